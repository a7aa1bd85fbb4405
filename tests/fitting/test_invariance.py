"""A fit does not depend on origins, on units, or on the other curves of its batch."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.models import DampedSine, Exponential, Gaussian, Line, Polynomial

X = np.linspace(0, 10, 64)


def bump(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2) / 2)


# Each model, a random curve of it, and how many spans from 0 its formula lets x begin.
CASES = {
    "line": (Line(), lambda u: 1 + (1 + u[0]) * X, 1e7),
    "cubic": (Polynomial(3), lambda u: 1 + X - 0.3 * X**2 + 0.02 * (1 + u[0]) * X**3, 200),
    "peak": (Gaussian(baseline=True), lambda u: 1 + 4 * bump(X, 3 + 4 * u[0], 0.5 + u[1]), 1e6),
    "decay": (Exponential(baseline=True), lambda u: 1 + 4 * np.exp(-X / (1 + 2 * u[0])), 20),
    "ringing": (DampedSine(), lambda u: 4 * np.exp(-X / 5) * np.sin((2 + u[0]) * X + u[1]), 20),
}


def random_curves(shape, rng):
    """Four that the model describes, one with a peak left over, and one of mere noise."""
    exact = [shape(rng.random(2)) for _ in range(5)]
    exact[-1] += 3 * bump(X, 8.5, 0.2)
    return rng.normal([*exact, np.ones(len(X))], 0.03)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_rss_and_verdict_are_the_same_at_any_origin_and_in_any_unit(name):
    model, shape, furthest = CASES[name]
    rng = np.random.default_rng(list(CASES).index(name))
    curves = random_curves(shape, rng)
    plain = jaxga.fit(model, X, curves)
    assert plain.success[:4].all() and not plain.success[4]
    for _ in range(6):
        origin = rng.choice([-1, 1]) * np.ptp(X) * furthest ** rng.random()
        x_unit, y_unit = 10 ** rng.uniform(-9, 9, 2)
        moved = jaxga.fit(model, (X + origin) * x_unit, curves * y_unit)
        assert moved.success.tolist() == plain.success.tolist(), (origin, x_unit, y_unit)
        np.testing.assert_allclose(moved.rss[:4] / y_unit**2, plain.rss[:4], 1e-5)
        assert moved.status[:4].tolist() == plain.status[:4].tolist()


def own_peak(x, height, centre, width, base):
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + base


@pytest.mark.slow
def test_a_model_of_ones_own_needs_no_ranges_at_any_origin_and_in_any_unit():
    rng = np.random.default_rng(0)
    curves = random_curves(CASES["peak"][1], rng)[:5]
    plain = jaxga.fit(own_peak, X, curves)
    assert plain.success.tolist() == [True] * 4 + [False]
    for _ in range(6):
        origin, (x_unit, y_unit) = rng.uniform(-1e4, 1e4), 10 ** rng.uniform(-9, 9, 2)
        moved = jaxga.fit(own_peak, (X + origin) * x_unit, curves * y_unit)
        assert moved.success.tolist() == plain.success.tolist()
        np.testing.assert_allclose(moved.rss[:4] / y_unit**2, plain.rss[:4], 1e-5)


@pytest.mark.slow
def test_the_other_curves_change_no_bit_of_a_fit():
    model, shape, _ = CASES["peak"]
    rng, long_x = np.random.default_rng(0), np.linspace(0, 10, 700)
    curves = np.concatenate([random_curves(shape, rng) for _ in range(4)])
    alone = jaxga.fit(model, X, curves)
    others = [bump(long_x, 5, 1), X * np.nan, X[:3], 1e200 * X]
    order = rng.permutation(len(curves) + len(others))
    xs, ys = [*[X] * len(curves), long_x, X, X[:3], X], [*curves, *others]
    mixed = jaxga.fit(model, [xs[i] for i in order], [ys[i] for i in order])
    for found in mixed[np.argsort(order)[: len(curves)]], jaxga.fit(model, X, curves[:5]):
        for name in "values", "errors", "rss", "status", "runs":
            np.testing.assert_array_equal(getattr(found, name), getattr(alone, name)[: len(found)])
