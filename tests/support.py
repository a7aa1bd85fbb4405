"""Shared by the tests. Reusing these very functions and shapes is what reuses compiled programs."""

import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxga
from jaxga.algorithms.defaults import ALGORITHMS
from jaxga.operators import Context
from jaxga.problem.layout import build_space
from jaxga.pure import Population

ROOT = Path(__file__).parent.parent
SQUARE = [(-1.0, 1.0), (-1.0, 1.0)]
SMALL = 40
# Annealing needs discrete genes, so it has tests of its own.
EVERY_ALGORITHM = {name: cls(SMALL) for name, cls in ALGORITHMS.items() if name != "ANNEALING"}
# Seeded statistical tests pass when their p-value is above this.
UNLIKELY = 1e-4


def landscape(x, shape):
    """A bowl about `centre`, scaled and lifted, that is `fill` left of `edge`."""
    bowl = jnp.sum((x - shape["centre"]) ** 2)
    return jnp.where(x[0] < shape["edge"], shape["fill"], shape["scale"] * bowl + shape["lift"])


def shape(centre=0.5, scale=1.0, lift=0.0, edge=-np.inf, fill=np.nan):
    numbers = {"scale": scale, "lift": lift, "edge": edge, "fill": fill}
    return {"centre": np.broadcast_to(centre, 2).astype(float)} | {
        name: float(value) for name, value in numbers.items()
    }


def bowl(algorithm=EVERY_ALGORITHM["GA"], data=None, space=SQUARE, **options):
    """Minimise `landscape`, for 60 generations unless told otherwise."""
    options = {"generations": 60} | options
    return jaxga.minimize(landscape, space, algorithm, data=data or shape(), **options)


def trade_off(x, edge):
    """The front is x[1] = 0 with x[0] from 0 to 1; the second objective is NaN left of `edge`."""
    second = (x[0] - 1) ** 2 + x[1] ** 2
    return x[0] ** 2 + x[1] ** 2, jnp.where(x[0] < edge, jnp.nan, second)


def population(objectives, violation=None, genes=None, age=None):
    objectives = jnp.asarray(objectives, float).reshape(len(objectives), -1)
    size = len(objectives)
    return Population(
        jnp.linspace(0, 1, size)[:, None] if genes is None else jnp.asarray(genes, float),
        objectives,
        None if violation is None else jnp.asarray(violation, float),
        jnp.ones(size, jnp.int32) if age is None else jnp.asarray(age, jnp.int32),
    )


def context(space, members=None, generation=1, progress=0.0, **more):
    space = [(0, 1)] * space if isinstance(space, int) else space
    space = jax.tree.map(jnp.asarray, build_space(space))
    return Context(
        space, members, jnp.int64(generation), jnp.float64(progress), jnp.int32(0), key(99), **more
    )


def at_once(function, *arguments, **keywords):
    """The call as one program; called plainly, each of its operations would compile apart."""
    return jax.jit(lambda: function(*arguments, **keywords))()


def key(seed=0):
    return jax.random.key(seed)


def assert_follows(samples, cdf):
    assert stats.kstest(np.ravel(samples), cdf).pvalue > UNLIKELY


def assert_counts(values, chances):
    """Integers from 0 occur with the given probabilities, and impossible ones never."""
    chances = np.asarray(chances, float)
    counts = np.bincount(np.ravel(values).astype(int), minlength=len(chances))
    assert len(counts) == len(chances)
    assert not counts[chances == 0].any()
    if np.count_nonzero(chances) > 1:
        expected = chances[chances > 0] / chances.sum() * counts.sum()
        assert stats.chisquare(counts[chances > 0], expected).pvalue > UNLIKELY


def assert_share(mask, chance):
    assert_counts(np.asarray(mask), [1 - chance, chance])


def assert_same(first, second):
    """Two results agree to the last bit."""
    for name in ("values", "fun", "nfev", "nit", "status", "history", "population_genes"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever JAX lowers a program, cached on disk or not."""
    seen = []

    def listen(event, duration, **details):
        if "jaxpr_to_mlir" in event:
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **options):
    """Run a new interpreter in the repository and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
