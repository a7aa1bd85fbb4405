"""A saved run goes on only as a run of the problem that it belongs to."""

import types

import numpy as np
import pytest

import jaxga

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE, TINY = [(0.0, 5.0)], jaxga.GA(20)


def solve(objective, generations=40, **options):
    return jaxga.minimize(objective, LINE, TINY, generations=generations, **options)


class Case:
    def __init__(self, level, noise=0.0):
        self.level, self.noise, self.random = level, noise, np.random.default_rng()

    def __call__(self, x, context=None):
        random = np.random.default_rng(context.key) if context else self.random
        return (x[0] - self.level) ** 2 + self.noise * random.normal()


@pytest.fixture
def host(tmp_path):
    return {"host": True, "checkpoint": tmp_path / "run.npz"}


def test_another_host_object_is_refused(host):
    solve(Case(1.0), **host)
    before = host["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        solve(Case(3.0), **host)
    assert host["checkpoint"].read_bytes() == before
    assert solve(Case(1.0), 45, **host).nit == 45


def test_a_host_constraint_that_changed_away_from_the_best_point(host):
    limit = types.SimpleNamespace(most=2.0)

    def run():
        return solve(lambda x: -x[0], constraints=lambda x: x[0] - limit.most, **host)

    run()
    limit.most = 3.0
    with pytest.raises(ValueError, match="another problem"):
        run()


def test_a_noisy_host_objective_warns_and_goes_on(host):
    solve(Case(1.0, 0.1), **host)
    with pytest.warns(UserWarning, match="cannot tell.*noisy"):
        assert solve(Case(1.0, 0.1), 45, **host).nit == 45


def test_noise_from_the_context_is_repeated_exactly(host):
    solve(Case(1.0, 0.1), context=True, **host)
    assert solve(Case(1.0, 0.1), 45, context=True, **host).nit == 45
    with pytest.raises(ValueError, match="another problem"):
        solve(Case(3.0, 0.1), context=True, **host)


def test_a_result_remembers_the_function_as_it_was(tmp_path):
    limit = types.SimpleNamespace(most=4.9)

    def run(**options):
        return solve(lambda x: -x[0], constraints=lambda x: x[0] - limit.most, **options)

    first = run()
    limit.most = 4.95  # which no point of a small sample would show
    first.save(tmp_path / "run.npz")
    for saved in first, tmp_path / "run.npz":
        with pytest.raises(ValueError, match="another problem"):
            run(resume=saved)


@pytest.mark.parametrize("host", [False, True])
def test_with_changes_allowed_the_old_values_are_not_kept(host):
    def lifted(level, lift):
        return lambda x: (x[0] - level) ** 2 + lift

    first = solve(lifted(1.0, 0.0), host=host)
    later = solve(lifted(1.2, 5.0), 200, host=host, resume=first, allow_changes=True)
    assert later.success and later.fun == pytest.approx(5, abs=1e-4)
    assert later.x == pytest.approx(1.2, abs=0.01)


def test_the_default_keeps_its_cloud_when_the_budget_is_raised():
    def run(**options):
        return jaxga.minimize(lambda x: abs(x - 0.3).max(), [(-1, 1)] * 6, **options)

    short = run(max_evaluations=1000)
    longer = run(max_evaluations=5000, resume=short)
    assert longer.nfev == 5000 and longer.fun < short.fun
    assert longer.settings["algorithm"] == short.settings["algorithm"]
