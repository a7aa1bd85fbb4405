"""`jaxga.pure.fit` inside users' programs, beside `jaxga.fit`, SciPy and exact derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxga
from jaxga import pure

T = np.linspace(0, 4, 24)
NOISE = np.random.default_rng(0).normal(size=(6, 24))
CURVES = 3 * np.exp(-T / np.linspace(0.5, 2, 6)[:, None]) + 0.05 * NOISE


def decay(t, size, tau):
    return size * jnp.exp(-t / tau)


def scipys(y, sigma=None):
    def plain(t, size, tau):
        return size * np.exp(-t / tau)

    values, covariance = optimize.curve_fit(
        plain, T, y, [3, 1], sigma, sigma is not None, xtol=1e-14, ftol=1e-14
    )
    return values, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("has_x64", [False, True])
def test_it_agrees_with_fit_under_jit_and_vmap_with_everything_traced(has_x64):
    curves, order = CURVES.copy(), np.random.default_rng(0).permutation(24)
    curves[1, ::5], curves[2], curves[3], curves[4] = np.nan, np.nan, NOISE[0], np.sin(2 * T)

    def one(t, y, most, guess, key):
        space = {"size": (0, most), "tau": jaxga.Log(most / 1000, 100)}
        return pure.fit(decay, t, y, space, initial={"tau": guess}, key=key)

    with jax.enable_x64(has_x64):
        arguments = T[order], curves[:, order], np.full(6, 10.0), np.ones(6), jax.random.key(1)
        traced = jax.jit(jax.vmap(one, (None, 0, 0, 0, None))).trace(*arguments)
        assert "callback" not in str(traced.jaxpr)
        found = traced.lower().compile()(*arguments)
        assert found.rss.dtype == (np.float64 if has_x64 else np.float32)
    expected = jaxga.fit(decay, T, curves, {"size": (0, 10), "tau": jaxga.Log(0.01, 100)})
    assert found.success.tolist() == expected.success.tolist() == [1, 1, 0, 0, 0, 1]
    good, tolerance = expected.success, 1e-6 if has_x64 else 1e-3
    for name in expected.names:
        np.testing.assert_allclose(
            np.array(found.params[name])[good], expected.params[name][good], tolerance
        )
        np.testing.assert_allclose(
            np.array(found.stderr[name])[good], expected.stderr[name][good], tolerance
        )
    np.testing.assert_allclose(found.rss, expected.rss, tolerance)
    assert found.flags[2] == found.Flag.BAD_INPUT and found.flags[4] & found.Flag.MISFIT
    assert found.message[0] == "ok" and "explains nothing" in found.message[3]


def test_derivatives_are_those_of_scipys_fit(x64):
    def numbers(y, sigma):
        found = pure.fit(decay, T, y, [(0, 10), (0.01, 100)], sigma=sigma)
        return jnp.concatenate([found.params, found.stderr])

    y, sigma = CURVES[2], 0.05 + T / 50
    by_y, by_sigma = jax.jacrev(jax.jit(numbers), (0, 1))(y, sigma)
    for jacobian, steps in (by_y, (1e-3 * NOISE[0], 0)), (by_sigma, (0, 1e-3 * NOISE[1])):
        up, down = (np.ravel(scipys(y + e * steps[0], sigma + e * steps[1])) for e in (1, -1))
        np.testing.assert_allclose(jacobian @ sum(steps), (up - down) / 2, 5e-3)


@pytest.mark.slow
def test_derivatives_by_an_active_bound_and_by_what_the_model_captures():
    def fitted(most, offset):
        space = {"slope": (-9, most), "level": (-9, 9), "twice": "2 * level"}
        found = pure.fit(
            lambda t, p: p["slope"] * t + p["twice"] + offset, T, 2 * T + NOISE[0], space
        )
        return found.params["slope"], found.params["twice"]

    # With the slope on its bound, the rest is the mean of what that leaves.
    found = jax.jit(jax.jacfwd(fitted, (0, 1)))(1.0, 0.5)
    np.testing.assert_allclose(found, [[1, 0], [-T.mean(), -1]], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "absolute", "robust", "log"])
def test_derivatives_under_other_losses(loss, x64):
    y = np.random.default_rng(0).poisson(90 * np.exp(-T / 2)) + (loss != "poisson") * NOISE[0] / 2

    def tau(y):
        return pure.fit(decay, T, y, [(0, 900), (0.01, 100)], loss=loss).params[1]

    step, both = 1e-3 * NOISE[1], jax.jit(jax.value_and_grad(tau))
    value, gradient = both(y)
    assert float(value) == pytest.approx(
        jaxga.fit(decay, T, y, [(0, 900), (0.01, 100)], loss=loss).values[1], 1e-5
    )
    np.testing.assert_allclose(gradient @ step, (both(y + step)[0] - both(y - step)[0]) / 2, 0.02)


@pytest.mark.slow
def test_a_model_that_needs_the_whole_x_with_correlated_errors(x64):
    covariance, y = 0.04 * 0.8 ** np.abs(np.subtract.outer(*[np.arange(24)] * 2)), T + NOISE[0] / 5
    y[3], kept = np.nan, np.arange(24) != 3
    found = pure.fit(
        lambda t, a, b: a + b * jnp.cumsum(t), T[::-1], y, [(-9, 9)] * 2, sigma=covariance
    )
    design = np.c_[np.ones(24), np.cumsum(T[::-1])][kept]
    weighted = design.T @ np.linalg.inv(covariance[np.ix_(kept, kept)])
    np.testing.assert_allclose(found.params, np.linalg.solve(weighted @ design, weighted @ y[kept]))
    np.testing.assert_allclose(found.stderr**2, np.diag(np.linalg.inv(weighted @ design)))


@pytest.mark.slow
def test_a_built_in_model_and_a_whole_number():
    space = {"amplitude": (0, 9), "tau": (0.1, 9)}
    found = pure.fit(jaxga.models.Exponential(), T, CURVES[2], space)
    np.testing.assert_allclose([*found.params.values()], scipys(CURVES[2])[0], 1e-3)
    found = pure.fit(
        lambda t, a, n: a * t**n, T, 2 * T**3 + NOISE[0], {"a": (0, 9), "n": jaxga.Integer(1, 5)}
    )
    assert found.success and found.params["n"] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((decay, T, CURVES, [(0, 9)] * 2), "use jax.vmap"),
        ((decay, T, CURVES[0], {"size": (0, 9), "tau": (0, None)}), "closed range for tau"),
        ((jaxga.models.Exponential(), T, CURVES[0], {"tau": (1, 9)}), "closed range for amplitude"),
        ((lambda t, p: p, T, CURVES[0], [(0, 9)] * 2), "one value for each point"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pure.fit(*arguments)


def test_fit_under_jit_points_here():
    with pytest.raises(TypeError, match=r"jaxga\.pure\.fit"):
        jax.jit(lambda y: jaxga.fit(decay, T, y, [(0, 9)] * 2).values)(CURVES[0])


@pytest.mark.slow
def test_a_failed_curve_leaves_the_gradient_of_the_others_alone():
    x = jnp.arange(1.0, 9)

    def total(shift, curves):
        def fit(y):
            return jaxga.pure.fit(lambda x, a: a * x + shift, x, y, {"a": (-9, 9)})

        found = jax.vmap(fit)(curves)
        return jnp.where(found.success, found.params["a"], 0).sum()

    slope = jax.jit(jax.grad(total))(0.0, jnp.stack([2 * x + 0.01 * jnp.cos(3 * x), jnp.nan * x]))
    np.testing.assert_allclose(slope, -x.sum() / (x @ x), rtol=1e-4)


def test_data_that_float32_cannot_hold_are_bad_input():
    x = np.linspace(0, 1000, 30)
    y = 2 + np.cos(x) / 100

    def fit(x, y):
        return jaxga.pure.fit(lambda x, a: a + 0 * x, x, y, {"a": (-9, 9)})

    with jax.enable_x64(False):
        found = jax.vmap(fit)(np.stack([x, x + 1.7e9, x]), np.stack([y, y, 1e-20 * y]))
    assert (found.flags == found.Flag.BAD_INPUT).tolist() == [False, True, True]
