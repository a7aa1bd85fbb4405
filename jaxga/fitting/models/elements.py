"""The elements of an equivalent circuit, under the names and formulas that impedance.py uses."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.problem.genes import Gene, Log, Real

# How far beyond what the data show a size may lie.
_MARGIN = 1e4
_LEAST_EXPONENT = 0.05


class Scales(NamedTuple):
    """The smallest and largest impedance and angular frequency of a spectrum."""

    ohms: np.ndarray
    rates: np.ndarray


class Parameter(NamedTuple):
    """Its size is about `ohms**of_ohms * rate**power` for some power within `of_rate`."""

    unit: str
    of_ohms: int = 0
    of_rate: tuple[float, float] = (0, 0)
    is_exponent: bool = False

    @property
    def gene(self) -> Gene:
        return Real(_LEAST_EXPONENT, 1) if self.is_exponent else Log(1, 1)

    def bounds(self, scales: Scales) -> tuple[float, float]:
        if self.is_exponent:
            return _LEAST_EXPONENT, 1
        sizes = np.outer(scales.ohms**self.of_ohms, np.power.outer(scales.rates, self.of_rate))
        return sizes.min() / _MARGIN, sizes.max() * _MARGIN


class Element(NamedTuple):
    """`impedance` takes the angular frequency and then the parameters."""

    impedance: Callable[..., Array]
    parameters: tuple[Parameter, ...]


def reciprocal(z: Array) -> Array:
    """Several times as fast as XLA's complex division."""
    size = z.real**2 + z.imag**2
    return lax.complex(z.real / size, -z.imag / size)


def _power(rate: Array, exponent: Array | float) -> Array:
    """(j rate) ** exponent"""
    size, angle = jnp.exp(exponent * jnp.log(rate)), exponent * jnp.pi / 2
    return lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


def _root(rate: Array) -> Array:
    """The square root of j rate."""
    part = jnp.sqrt(rate / 2)
    return lax.complex(part, part)


def _tanh(z: Array) -> Array:
    """For a real part that is not negative; it neither overflows nor cancels."""
    decay = jnp.expm1(-2 * z)
    return -decay * reciprocal(2 + decay)


def _porous(rate: Array, first: Array, second: Array, a: Array, b: Array) -> Array:
    beta = jnp.sqrt(a + 1j * rate * b)
    over_sinh = -2 * jnp.exp(-beta) * reciprocal(jnp.expm1(-2 * beta))
    return (first * reciprocal(_tanh(beta)) + second * over_sinh) * reciprocal(beta)


def _line(rate: Array, ohms: Array, size: Array, exponent: Array) -> Array:
    root = jnp.sqrt(ohms * size) * _power(rate, exponent / 2)
    return ohms * reciprocal(root * _tanh(root))


def _finite_gerischer(rate: Array, ohms: Array, tau: Array, phi: Array) -> Array:
    root = jnp.sqrt(1 + 1j * rate * tau)
    return ohms * reciprocal(root * _tanh(phi * root))


_OHMS, _TIME = Parameter("ohm", 1), Parameter("s", 0, (-1, -1))
_CPE, _EXPONENT = Parameter("s^α/ohm", -1, (-1, -0.3)), Parameter("", is_exponent=True)
_NUMBER = Parameter("")

ELEMENTS = {
    "R": Element(lambda w, r: lax.complex(r * jnp.ones_like(w), jnp.zeros_like(w)), (_OHMS,)),
    "C": Element(
        lambda w, c: lax.complex(jnp.zeros_like(w), -1 / (w * c)), (Parameter("F", -1, (-1, -1)),)
    ),
    "L": Element(
        lambda w, henries: lax.complex(jnp.zeros_like(w), w * henries),
        (Parameter("H", 1, (-1, -1)),),
    ),
    "CPE": Element(lambda w, q, alpha: _power(w, -alpha) / q, (_CPE, _EXPONENT)),
    "W": Element(
        lambda w, sigma: lax.complex(sigma / jnp.sqrt(w), -sigma / jnp.sqrt(w)),
        (Parameter("ohm/√s", 1, (0.5, 0.5)),),
    ),
    "Wo": Element(
        lambda w, r, tau: r * reciprocal(_root(w * tau) * _tanh(_root(w * tau))), (_OHMS, _TIME)
    ),
    "Ws": Element(
        lambda w, r, tau: r * _tanh(_root(w * tau)) * reciprocal(_root(w * tau)), (_OHMS, _TIME)
    ),
    "G": Element(lambda w, r, tau: r * reciprocal(jnp.sqrt(1 + 1j * w * tau)), (_OHMS, _TIME)),
    "Gs": Element(_finite_gerischer, (_OHMS, _TIME, _NUMBER)),
    "T": Element(_porous, (_OHMS, _OHMS, _NUMBER, _TIME)),
    "TLMQ": Element(_line, (_OHMS, _CPE, _EXPONENT)),
}
