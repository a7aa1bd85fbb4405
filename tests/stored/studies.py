"""The studies whose files are kept in tests/fixtures/format-1.

Release 0.1.0 wrote each file by `run(name, checkpoint=...)`, stopped by a callback at generation
`STOPPED_AT`. Neither the files nor these definitions may change.
"""

import math

import jax.numpy as jnp

import jaxga
from jaxga import operators as ops

STOPPED_AT, GENERATIONS = 5, 40
SQUARE = [(-1.0, 1.0), (-1.0, 1.0)]


def bowl(x):
    return jnp.sum((x - 0.5) ** 2)


def two_bowls(x):
    return jnp.sum(x**2), jnp.sum((x - 0.5) ** 2)


def three_bowls(x):
    return *two_bowls(x), (x[0] + 0.5) ** 2 + x[1] ** 2


def below_diagonal(x):
    return x[0] + x[1] - 0.8


def distance(x):
    return math.hypot(x[0] - 0.5, x[1] - 0.5)


STUDIES = {
    "default": (bowl, None, {"constraints": below_diagonal}),
    "default-front": (two_bowls, None, {"max_evaluations": 2000}),
    "adaptive": (bowl, jaxga.Adaptive(8), {}),
    "ga": (bowl, jaxga.GA(8, regions=2), {}),
    "nsga2": (two_bowls, jaxga.NSGA2(8), {}),
    "nsga3": (three_bowls, jaxga.NSGA3(8), {}),
    "goset": (bowl, jaxga.GOSET(8), {}),
    "gaot": (bowl, jaxga.GAOT(8, selection=ops.GeometricRanking(0.2)), {}),
    "vgga": (bowl, jaxga.VGGA(8), {}),
    "host": (distance, None, {"host": True}),
}


def run(name, **options):
    objective, algorithm, own = STUDIES[name]
    return jaxga.minimize(objective, SQUARE, algorithm, generations=GENERATIONS, **own | options)
