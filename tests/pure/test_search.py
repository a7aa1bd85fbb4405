import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxga
from jaxga._kernels import random
from tests.support import EVERY_ALGORITHM, SMALL, SQUARE, bowl, key, landscape, shape, trade_off

PROBLEM = jaxga.Problem(landscape, SQUARE, data=shape())


def run(search, key, generations=60):
    return jax.lax.scan(lambda state, _: search.step(state), search.init(key), length=generations)


def test_own_jit_vmap_and_scan_follow_the_engine(x64):
    search = jaxga.pure.build(PROBLEM, jaxga.GA(SMALL), generations=10)
    keys = jax.vmap(random.to_key)(random.run_words(0, np.arange(3)))
    state, statistics = jax.jit(jax.vmap(lambda key: run(search, key, 10)))(keys)
    expected = bowl(runs=3, generations=10)
    np.testing.assert_allclose(statistics.best[..., 0], expected.history[:, 1:], rtol=1e-6)
    np.testing.assert_array_equal(state.nfev, expected.nfev)
    assert jax.vmap(search.status)(state).all()


def test_ask_and_tell_count_only_changed_individuals(x64):
    search = jaxga.pure.build(PROBLEM, jaxga.GA(SMALL))
    ask, tell = jax.jit(search.ask), jax.jit(search.tell)
    state, calls = search.init(key(), evaluate=False), 0
    for _ in range(30):
        candidates = ask(state)
        fun = ((np.asarray(search.x(candidates)) - 0.5) ** 2).sum(axis=1)
        state = tell(state, candidates, np.where(candidates.changed, fun, -1))
        calls += int(candidates.changed.sum())
    assert state.nfev == calls < 30 * SMALL and state.generation == 29
    assert 0 <= state.best.objectives[0, 0] < 1e-4


def test_without_x64_the_error_says_what_to_do():
    with pytest.raises(RuntimeError, match="enable_x64"):
        jaxga.pure.build(PROBLEM).init(key())


CUDA_CASES = {name: (PROBLEM, algorithm) for name, algorithm in EVERY_ALGORITHM.items()} | {
    "two objectives": (jaxga.Problem(trade_off, SQUARE, data=0.0), jaxga.NSGA2(SMALL, regions=2)),
    "three objectives": (
        jaxga.Problem(jaxga.benchmarks.dtlz2, [(0, 1)] * 4, constraints=jnp.sum),
        None,
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("problem", "algorithm"), CUDA_CASES.values(), ids=CUDA_CASES.keys())
def test_lowers_for_cuda_without_callbacks(problem, algorithm, x64):
    search = jaxga.pure.build(problem, algorithm)
    batched = jax.jit(jax.vmap(lambda word: run(search, random.to_key(word))[1].best))
    module = export.export(batched, platforms=["cuda"])(jnp.zeros(4, jnp.uint64)).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", module)


def test_derivatives_and_traced_settings_are_refused_with_the_reason(x64):
    def best(centre, **more):
        problem = jaxga.Problem(lambda x: (x[0] - centre) ** 2, **{"space": [(0, 1)]} | more)
        return jaxga.pure.build(problem, jaxga.GA(4)).init(jax.random.key(0)).best.objectives.sum()

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.make_jaxpr(jax.grad(best))(0.3)
    with pytest.raises(TypeError, match="bounds cannot be traced"):
        jax.jit(lambda high: best(0.3, space=[(0, high)]))(1.0)
    with pytest.raises(ValueError, match="individual 0: it cannot be traced"):
        jax.jit(lambda start: best(0.3, initial=start))(np.zeros(1))
