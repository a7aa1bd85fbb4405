"""The shortest round trip through 60 random places."""

import jax.numpy as jnp
import numpy as np

import jaxga

PLACES = np.random.default_rng(0).random((60, 2))


def length(order):
    stops = jnp.asarray(PLACES)[order]
    return jnp.linalg.norm(stops - jnp.roll(stops, 1, axis=0), axis=1).sum()


problem = jaxga.Problem(length, jaxga.Permutation(len(PLACES)), name="Tour")


def plot(result, ax):
    order = result.best().x
    ax.plot(*PLACES[np.append(order, order[0])].T, "o-", markersize=4)
    ax.set(aspect="equal", title=f"Tour of length {result.best().fun:.3f}")
