"""The fits whose files are kept in tests/fixtures/fits-0.5.

Release 0.5.0 saved and pickled `finished()` and `diodes()`. It wrote the checkpoint of `run` with
`checkpoint_seconds=0`, cancelled at its second save. Neither the files nor these may change.
"""

import jax.numpy as jnp
import numpy as np

import jaxga

T, VOLTS = np.linspace(0, 5, 40), np.linspace(-0.2, 0.7, 40)
WIGGLE = 0.01 * np.sin(np.arange(240.0) ** 2).reshape(6, 40)
# Rounded, since a checkpoint knows its data by every bit, and the last one varies between machines.
CURVES = (3 * np.exp(-T / np.arange(1, 7)[:, None]) + WIGGLE).round(6)
SPACE = {"size": (0, 10), "tau": jaxga.Log(0.01, 100)}


def decay(t, size, tau):
    return size * jnp.exp(-t / tau)


def run(**options):
    return jaxga.fit(decay, T, CURVES, SPACE, threads=1, **options)


def finished():
    """A good fit, one with a pattern, a poor one and a failed one."""
    curves = [CURVES[0], CURVES[1] + 0.1 * np.sin(2 * T), np.sin(2 * T), T * np.nan]
    return jaxga.fit(decay, T, curves, SPACE, labels={"die": [1, 2, 3, 4]})


def diodes():
    """One over a noise floor, and one without."""
    amps = jaxga.models.Shockley()(VOLTS, {"Is": 1e-12, "n": 1.4, "Rs": 20}) * (1 + WIGGLE[0])
    curves = [amps + 2e-8 * WIGGLE[1], np.where(VOLTS > 0.1, amps, np.nan)]
    return jaxga.fit(jaxga.models.Shockley(), VOLTS, curves)
