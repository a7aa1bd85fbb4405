"""Cutting and splicing digit strings by arithmetic on the numbers they spell.

A site is the value of the lowest digit above a cut: 25 cuts 4321 in base 5 into 43 and 21. Nothing
requires it to be a power of the base, or even whole. All numbers count from 0, so a real gene is
first normalised by its lower bound and step, which makes the arithmetic exact.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def low_part(number: Any, site: Any) -> Any:
    return number % site


def high_part(number: Any, site: Any) -> Any:
    return number - number % site


def segment(number: Any, site: Any, delta: Any) -> Any:
    """What the digits from `site` up to `site * delta` spell."""
    return number // site % delta


def exchange_low(first: Any, second: Any, site: Any) -> tuple[Any, Any]:
    """Each keeps its own high part and takes the other's low part."""
    difference = low_part(first, site) - low_part(second, site)
    return first - difference, second + difference


def power_below(site: Array, base: Array) -> Array:
    """The largest power of the base that does not exceed `site`."""
    exponent = jnp.floor(jnp.log(site.astype(float)) / jnp.log(base.astype(float)) + 1e-9)
    if jnp.issubdtype(site.dtype, jnp.floating):
        return base.astype(float) ** exponent
    power = base ** exponent.astype(site.dtype)
    return jnp.where(power > site, power // base, power)


def corrected_exchange(
    first: Array, second: Array, site: Array, top: Array, base: Array, correction: str
) -> tuple[Array, Array]:
    """`exchange_low`, corrected where a site off the digits takes a child past `top`."""
    one, other = exchange_low(first, second, site)
    is_invalid = (one > top) | (other > top)
    if correction == "skip":
        return jnp.where(is_invalid, first, one), jnp.where(is_invalid, second, other)
    if correction == "traditional":
        one, other = exchange_low(
            first, second, jnp.where(is_invalid, power_below(site, base), site)
        )
    if correction == "complement":
        return jnp.where(one > top, top - other, one), jnp.where(other > top, top - one, other)
    return jnp.minimum(one, top), jnp.minimum(other, top)


def rewrite(number: Any, site: Any, delta: Any, spelled: Any) -> Any:
    """`number` with its `segment` replaced by `spelled`."""
    return low_part(number, site) + high_part(number, site * delta) + site * spelled


def legal_rewrites(number: Any, site: Any, delta: Any, top: Any) -> Any:
    """The gamma correction: how many of the values 0, 1, ... keep `rewrite` at or below `top`."""
    return jnp.minimum((top - rewrite(number, site, delta, 0)) // site + 1, delta)
