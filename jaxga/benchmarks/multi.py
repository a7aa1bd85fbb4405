"""The ZDT (Zitzler, Deb and Thiele, 2000) and DTLZ (Deb et al., 2002) problems.

The DTLZ functions and their fronts take `objectives=`, which is 3 by default.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.benchmarks.benchmark import multi
from jaxga.operators.pareto_survival import simplex_lattice

# The lowest value of ZDT6's first objective.
_ZDT6_START = 0.2807753191


def _convex_front(points: int) -> np.ndarray:
    root = np.linspace(0, 1, points)
    return np.column_stack([root**2, 1 - root])


def _concave_front(points: int, start: float = 0.0) -> np.ndarray:
    first = np.linspace(start, 1, points)
    return np.column_stack([first, 1 - first**2])


def _broken_front(points: int) -> np.ndarray:
    first = np.linspace(0, 1, 400 * points)
    second = 1 - np.sqrt(first) - first * np.sin(10 * np.pi * first)
    front = np.column_stack([first, second])[second == np.minimum.accumulate(second)]
    return front[np.linspace(0, len(front) - 1, points).astype(int)]


def _plane_front(points: int, objectives: int = 3) -> np.ndarray:
    return simplex_lattice(objectives, points) / 2


def _sphere_front(points: int, objectives: int = 3) -> np.ndarray:
    lattice = simplex_lattice(objectives, points)
    return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)


@multi(30, _convex_front)
def zdt1(x: Array) -> Array:
    """A convex front."""
    g = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


@multi(30, _concave_front)
def zdt2(x: Array) -> Array:
    """A concave front."""
    g = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], g * (1 - (x[0] / g) ** 2)])


@multi(30, _broken_front)
def zdt3(x: Array) -> Array:
    """A front in five pieces."""
    g = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g)) - x[0] * jnp.sin(10 * jnp.pi * x[0])])


@multi(10, _convex_front, bounds=(-5.0, 5.0))
def zdt4(x: Array) -> Array:
    """A convex front behind very many local ones."""
    g = 1 + jnp.sum(x[1:] ** 2 + 10 * (1 - jnp.cos(4 * jnp.pi * x[1:])))
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


@multi(10, lambda points: _concave_front(points, _ZDT6_START))
def zdt6(x: Array) -> Array:
    """A concave front that is reached very unevenly."""
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
    g = 1 + 9 * jnp.mean(x[1:]) ** 0.25
    return jnp.stack([first, g * (1 - (first / g) ** 2)])


def _nested_products(kept: Array, turned: Array) -> Array:
    """(k1 k2 .. kn, k1 .. k(n-1) tn, ..., k1 t2, t1), the shape that all DTLZ fronts share."""
    product, terms = jnp.ones((), kept.dtype), []
    for keep, turn in zip(kept, turned, strict=True):
        terms.append(product * turn)
        product = product * keep
    return jnp.stack([product, *reversed(terms)])


def _on_sphere(position: Array) -> Array:
    return _nested_products(jnp.cos(position * jnp.pi / 2), jnp.sin(position * jnp.pi / 2))


def _bowl(distance: Array) -> Array:
    return 1 + jnp.sum((distance - 0.5) ** 2)


def _rippled_bowl(distance: Array) -> Array:
    return 1 + 100 * jnp.sum((distance - 0.5) ** 2 + (1 - jnp.cos(20 * jnp.pi * (distance - 0.5))))


@multi(7, _plane_front)
def dtlz1(x: Array, objectives: int = 3) -> Array:
    """A flat front behind very many local ones."""
    position, distance = jnp.split(x, [objectives - 1])
    return _rippled_bowl(distance) * _nested_products(position, 1 - position) / 2


@multi(12, _sphere_front)
def dtlz2(x: Array, objectives: int = 3) -> Array:
    """A spherical front."""
    return _bowl(x[objectives - 1 :]) * _on_sphere(x[: objectives - 1])


@multi(12, _sphere_front)
def dtlz3(x: Array, objectives: int = 3) -> Array:
    """A spherical front behind very many local ones."""
    return _rippled_bowl(x[objectives - 1 :]) * _on_sphere(x[: objectives - 1])


@multi(12, _sphere_front)
def dtlz4(x: Array, objectives: int = 3) -> Array:
    """A spherical front, with most of the space mapped near its edges."""
    return _bowl(x[objectives - 1 :]) * _on_sphere(x[: objectives - 1] ** 100)
