"""The test functions of the vgGA manual. All are to be maximised."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.benchmarks.benchmark import Benchmark
from jaxga.problem.genes import Gene, Integer, Real


class Maximised(Benchmark):
    """Its genes are those of the manual, and `maximum` is its highest value on them."""

    def __init__(self, function: Callable[..., Array], genes: list[Gene], maximum: float) -> None:
        super().__init__(function, (0, 1), len(genes))
        self._genes, self.maximum = genes, maximum

    def space(self, dimensions: int | None = None) -> list[Any]:
        """The usual genes; `dimensions` repeats the first."""
        return self._genes[:1] * dimensions if dimensions else list(self._genes)


def _on(*genes: Gene, maximum: float) -> Any:
    return lambda function: Maximised(function, list(genes), maximum)


def _digits(x: Array, base: int, length: int) -> Array:
    return x.astype(jnp.int64)[:, None] // base ** jnp.arange(length) % base


def _traps(ones: Array) -> Array:
    return jnp.sum(jnp.where(ones == 5, 5, 4 - ones))


@_on(Integer(0, 63), Integer(0, 124), maximum=63**2 + 124**2)
def x2y2(x: Array) -> Array:
    """The sum of squares of the tutorial, on six bits and three digits of base 5."""
    return jnp.sum(x**2)


@_on(Integer(0, 2**50 - 1), maximum=50)
def onemax(x: Array) -> Array:
    """The number of ones among 50 bits."""
    return jnp.sum(_digits(x, 2, 50))


@_on(Integer(0, 3**20 - 1), maximum=20)
def basemax(x: Array, base: int = 3, length: int = 20) -> Array:
    """The number of digits that are the highest of their base."""
    return jnp.sum(_digits(x, base, length) == base - 1)


@_on(Integer(0, 2**50 - 1), maximum=50)
def deceptive(x: Array) -> Array:
    """Ten traps of five adjacent bits: each is worth 5 when full, else the more the emptier."""
    return _traps(_digits(x, 2, 50).reshape(-1, 10, 5).sum(axis=2))


@_on(Integer(0, 2**50 - 1), maximum=50)
def inter_deceptive(x: Array) -> Array:
    """The same traps with their bits ten places apart, so that one-point crossover breaks them."""
    return _traps(_digits(x, 2, 50).reshape(-1, 5, 10).sum(axis=1))


@_on(Real(0, 1), maximum=1)
def debf1(x: Array) -> Array:
    """Deb's five equal peaks, at 0.1, 0.3 and so on."""
    return jnp.sin(5 * jnp.pi * x[0]) ** 6


@_on(Real(0, 1), maximum=1)
def debf2(x: Array) -> Array:
    """The same peaks, falling from the first."""
    return jnp.exp(-2 * jnp.log(2) * ((x[0] - 0.1) / 0.8) ** 2) * jnp.sin(5 * jnp.pi * x[0]) ** 6
