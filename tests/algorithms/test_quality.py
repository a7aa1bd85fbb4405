"""Answers against known optima and fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import benchmarks, pareto
from jaxga.operators import Blend, Mutation, Ring
from tests.support import SMALL, SQUARE, bowl, trade_off


def test_mixed_genes_with_a_constraint():
    space = {
        "turns": jaxga.Integer(1, 200),
        "gap": jaxga.Log(1e-5, 1e-2),
        "w": jaxga.Real(0, 1, shape=2),
        "core": jaxga.Choice([9.0, 2.0, 5.0]),
    }

    def cost(x):
        return (x["turns"] - 37) ** 2 + (jnp.log10(x["gap"]) + 3) ** 2 + x["w"] @ x["w"] + x["core"]

    result = jaxga.minimize(cost, space, jaxga.GA(), constraints=lambda x: 1 - x["w"].sum())
    assert (result.x["turns"], result.x["core"]) == (37, 2.0)
    assert result.x["gap"] == pytest.approx(1e-3, rel=0.05)
    assert result.feasible and result.x["w"].sum() >= 1
    assert result.fun == pytest.approx(2.5, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "volume"),
    [(benchmarks.zdt1, 0.869), (benchmarks.zdt4, 0.866), (benchmarks.dtlz2, 0.70)],
    ids=["zdt1", "zdt4", "dtlz2"],
)
@pytest.mark.optimised
def test_nsga2_hypervolume(function, volume):
    result = jaxga.minimize(function, function.space(), jaxga.NSGA2(), generations=250, runs=16)
    assert np.median([pareto.hypervolume(run.fun, 1.1) for run in result]) >= volume
    np.testing.assert_allclose(function(result[3].x[7]), result[3].fun[7], atol=1e-14)


def test_a_constrained_front_with_one_objective_maximised():
    def objectives(x):
        first, second = trade_off(x, -1.0)
        return jnp.array([first, -second]), 0.25 - x[1]

    problem = jaxga.Problem(objectives, SQUARE, maximize=[False, True], constraints=True)
    result = jaxga.solve(problem, generations=100, runs=2)
    front = result[1]
    assert np.all(front.x[:, 1] >= 0.25) and np.median(front.x[:, 1]) < 0.26
    assert np.all(front.fun[:, 1] < 0) and pareto.nondominated(front.fun * [1, -1]).all()
    assert np.ptp(front.x[:, 0]) > 0.95
    assert result.fun.shape == (2, 100, 2) and result.front_size[1] == len(front.fun)


class Jitter(Mutation):
    width: float = 0.1

    def __call__(self, key, genes):
        return genes + self.width * jax.random.normal(key, genes.shape)


def truncation(key, fitness, count):
    return jnp.argsort(-fitness)[jax.random.randint(key, (count,), 0, len(fitness) // 4)]


def test_users_operators_run_and_their_rates_can_be_swept():
    algorithm = jaxga.GA(
        SMALL, selection=truncation, crossover=Blend(), mutation=Jitter(), repair=Ring()
    )
    result = bowl(algorithm, sweep={"mutation.width": [1e-6, 0.3]}, runs=9)
    fine, coarse = np.median(result.fun, axis=1)
    assert fine < 1e-10 and coarse > 1e-6
