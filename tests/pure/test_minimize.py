"""`jaxga.pure.minimize` inside users' programs, beside optima and derivatives known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import pure

SMALL = {"algorithm": jaxga.DE(16), "generations": 150}


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2) + x[0] ** 2


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def tolerance(request):
    with jax.enable_x64(request.param):
        yield 1e-6 if request.param else 2e-3


@pytest.mark.slow_after_first
def test_the_default_under_jit_and_vmap_with_everything_traced(tolerance):
    def best(key, centre, most, start):
        space = [(-most, most), (0, most)]
        return pure.minimize(bowl, space, key=key, data=centre, initial=start, max_evaluations=1500)

    centres, most = jnp.array([[2, 1], [2, -1], [9, 9], [1, 1.0]]), jnp.array([5, 5, 3, -1.0])
    keys = jax.random.split(jax.random.key(0), 4)
    found = jax.jit(jax.vmap(best))(keys, centres, most, centres)
    np.testing.assert_allclose(found.x[:3], [[1, 1], [1, 0], [3, 3]], atol=tolerance)
    np.testing.assert_allclose(found.fun[:3], jax.vmap(bowl)(found.x, centres)[:3], 1e-6)
    assert found.x.dtype == found.fun.dtype == centres.dtype
    assert found.success.tolist() == [True, True, True, False] and "bounds" in found.message[3]
    assert np.all(found.nfev[:3] <= 1500)


@pytest.mark.slow_after_first
def test_derivatives_with_an_active_bound_and_a_whole_number(tolerance):
    def best(p):
        def cost(x):
            return (x["a"] - p[0] * x["n"]) ** 2 + (x["b"] - 9) ** 2 + (x["n"] - 2.2) ** 2 + x["a"]

        space = {"a": (-20, 20), "b": jaxga.Log(0.1, p[1]), "n": jaxga.Integer(0, 5)}
        found = pure.minimize(cost, space, **SMALL)
        return jnp.stack([found.x["a"], found.x["b"], found.fun])

    jacobian = jax.jit(jax.jacobian(best))(jnp.array([0.3, 4.0]))
    np.testing.assert_allclose(jacobian, [[2, 0], [0, 1], [2, -10]], atol=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_derivatives_on_a_circle(kind, tolerance):
    def best(radius):
        limit = {kind: lambda x: x @ x - radius**2}
        limit["equality_tolerance"] = tolerance / 100
        found = pure.minimize(
            lambda x: 3 * x[0] + 4 * x[1], [(-9, 9)] * 2, **limit, generations=200
        )
        return jnp.append(found.x, found.fun)

    np.testing.assert_allclose(jax.jit(jax.jacfwd(best))(2.0), [-0.6, -0.8, -5], atol=2e-3)


@pytest.mark.slow
def test_derivatives_at_a_vertex_and_on_a_simplex(tolerance):
    def vertex(c):
        def limits(x):
            return jnp.array([x[0] + 2 * x[1] - c, 2 * x[0] + x[1] - 3, x[0] - 8])

        return pure.minimize(lambda x: -x.sum(), [(0, 9)] * 2, constraints=limits, **SMALL).x

    def shares(c):
        return pure.minimize(lambda x: x @ x + c * x[0], jaxga.Simplex(3), **SMALL).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(vertex))(3.0), [-1 / 3, 2 / 3], atol=2e-3)
    np.testing.assert_allclose(jax.jit(jax.jacrev(shares))(0.2), [-1 / 3, 1 / 6, 1 / 6], atol=2e-3)


@pytest.mark.slow
def test_where_there_is_no_derivative_it_is_nan(tolerance):
    def kink(d):
        return pure.minimize(lambda x: abs(x[0] - d) + x[0] ** 2 / 10, [(-3, 3)], **SMALL).x[0]

    def valley(d):
        found = pure.minimize(lambda x: (x.sum() - d) ** 2 + d**2, [(-3, 3)] * 2, **SMALL)
        return found.x[0], found.fun

    assert np.isnan(jax.grad(jax.jit(kink))(1.0))
    of_x, of_fun = jax.jit(jax.jacfwd(valley))(0.5)
    assert np.isnan(of_x) and of_fun == pytest.approx(1, abs=1e-2)


def test_a_front_has_a_mask_and_refuses_derivatives():
    def front(d):
        costs = lambda x: (x[0] ** 2, (x[0] - d) ** 2)  # noqa: E731
        return pure.minimize(costs, [(-5, 5)], jaxga.NSGA2(12), generations=1)

    found = jax.jit(front)(2.0)
    fun = np.asarray(found.fun)
    is_beaten = ((fun[None] <= fun[:, None]).all(2) & (fun[None] < fun[:, None]).any(2)).any(1)
    np.testing.assert_array_equal(found.is_on_front, ~is_beaten)
    with pytest.raises(TypeError, match="several objectives has no derivative"):
        jax.grad(lambda d: front(d).fun.sum())(2.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GA", "GOSET", "GAOT", "VGGA", "CMAES", "Adaptive", "OpenES"])
def test_every_algorithm_without_float64(name):
    def best(centre):
        algorithm = getattr(jaxga, name)()
        return pure.minimize(bowl, [(-5, 5)] * 2, algorithm, data=centre, max_evaluations=4000)

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(best))(jnp.array([[2, 1.0], [-4, 3]]))
    np.testing.assert_allclose(found.x, [[1, 1], [-2, 3]], atol=0.5)


@pytest.mark.slow
def test_a_noisy_run_reports_a_fresh_mean_and_a_traced_tree_may_be_its_start():
    def best(start):
        def cost(x, context):
            return jnp.sum((x["w"] - 1) ** 2) + 0.3 * jax.random.normal(context.key)

        space = jaxga.Unbounded({"w": start}, 0.5)
        return pure.minimize(cost, space, context=True, noisy=True, max_evaluations=3000)

    found = jax.jit(best)(jnp.zeros(3))
    exact = np.sum((found.x["w"] - 1) ** 2)
    assert exact < 0.05 and abs(found.fun - exact) < 0.06 and found.nfev <= 3000


@pytest.mark.parametrize("where", ["data", "captured", "bounds", "seed"])
def test_minimize_under_jit_points_to_the_pure_form(where):
    def run(c):
        options = {"data": {"data": c}, "seed": {"seed": c.astype(int)}}.get(where, {})
        shift, high = (c if where == "captured" else 0), (c if where == "bounds" else 1)
        return jaxga.minimize(lambda x, *_: x[0] + shift, [(0, high)], **options).fun

    with pytest.raises(TypeError, match=r"jaxga\.pure\.minimize"):
        jax.jit(run)(1.0)
