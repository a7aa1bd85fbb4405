"""A result that a plain call of the function contradicts is never returned as a success."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxga
from jaxga.benchmarks import ackley, rastrigin

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE, TINY = [(0.0, 5.0)], jaxga.GA(20)


def solve(objective, space=LINE, algorithm=TINY, **options):
    return jaxga.minimize(objective, space, algorithm, **{"generations": 60} | options)


def test_an_objective_that_hides_its_failure_to_trace(tmp_path):
    def guarded(x):
        try:
            return math.cos(x[0])
        except Exception:
            return 1e10

    with pytest.warns(UserWarning, match="recorded 1e\\+10.*plain call"):
        result = solve(guarded, runs=3)
    assert not result.success.any() and "Doubtful" in result.message[0]
    result.save(tmp_path / "run.npz")
    assert not jaxga.load(tmp_path / "run.npz").success.any()


def test_a_program_that_computes_something_else(monkeypatch):
    """As after a miscompilation. The loop keeps the plain evaluation in compiled code."""

    def objective(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + (x[0] - 1) ** 2, 1.0)

    assert solve(objective).success
    write = jaxga.engine.runner.RunTable.write

    def slightly_off(self, *args, **options):
        write(self, *args, **options)
        self.arrays["best.objectives"] *= 0.9999

    monkeypatch.setattr(jaxga.engine.runner.RunTable, "write", slightly_off)
    with pytest.warns(UserWarning, match="plain call"):
        assert not solve(objective).success


def test_a_constraint_that_changes_during_the_run():
    limit = [4.0]
    with pytest.warns(UserWarning, match="violation of 0.*violation of (2|1.9)"):
        result = solve(
            lambda x: -x[0],
            constraints=lambda x: x[0] - limit[0],
            callback=lambda _: limit.insert(0, 2.0),
        )
    assert not result.success


def test_numpy_draws_are_frozen_and_said_to_be():
    with pytest.warns(UserWarning, match="context.key.*host=True"):
        assert not solve(lambda x: (x[0] - 1) ** 2 * np.random.uniform(1, 2)).success
    with pytest.warns(UserWarning, match="jitter gives other numbers"):

        def jitter(key, genes):
            return genes + np.random.normal(size=genes.shape)

        solve(lambda x: x[0], algorithm=jaxga.GA(4, mutation=jitter), generations=1)


def noisy(x, context):
    return x[0] + jax.random.normal(context.key)


def stepped(x):
    return (x[0] - 1) ** 2, x - 0.25 * (x - 1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("objective", "space", "options"),
    [
        (rastrigin, [(-5, 5)] * 2, {"algorithm": None, "generations": 400}),
        (ackley, [(-5, 5)] * 2, {"algorithm": None, "generations": 400, "dtype": "float32"}),
        (lambda x: (1e6 + 3 * x[0] * x[0]) - 1e6 - 2 * x[0] + 1 / 3, LINE, {"polish": True}),
        (lambda x: x[0] - jnp.floor(0.7 * x[0] + 0.1) * 2, LINE, {"polish": True}),
        (lambda x: jnp.exp(x[0].astype(np.float32) - 1) - x[0], LINE, {}),
        (noisy, LINE, {"context": True}),
        (stepped, LINE, {"repairs": True, "generations": 0}),
    ],
    ids=["cancellation", "float32", "offset", "steps", "mixed precision", "noise", "repairs"],
)
def test_rounding_noise_and_repairs_raise_no_alarm(objective, space, options):
    assert solve(objective, space, runs=4, **options).success.all()


@pytest.mark.parametrize(
    ("objective", "gene", "best"),
    [
        (lambda x: (x["n"] - 4_000_000_000) ** 2, jaxga.Integer(0, 10**10), 4_000_000_000),
        (lambda x: (10 ** x["n"] - 1e-3) ** 2, jaxga.Integer(-6, 0), -3),
    ],
    ids=["overflow", "negative power"],
)
def test_integer_arithmetic_that_would_go_wrong_is_done_in_floats(objective, gene, best):
    result = jaxga.minimize(objective, {"n": gene})
    assert result.x["n"] == best and result.fun == pytest.approx(0, abs=1e-30) and result.success


def test_an_overflow_that_floats_cannot_mend_names_the_gene():
    space = {"a": (0, 1), "bits": jaxga.Integer(0, 10**10), "m": jaxga.Integer(0, 3)}
    with pytest.warns(UserWarning, match="gene 'bits' overflows"):
        assert not solve(lambda x: (x["bits"] ** 2 | 1) + x["m"] + x["a"], space).success
    with pytest.warns(UserWarning, match="'x\\[0\\]' has probably overflowed"):
        result = solve(lambda x: np.sum(x**2), [space["bits"]], host=True)
    assert not result.success


TABLE = np.array([3, 2, 1, 0])


@pytest.mark.parametrize(
    "read",
    [
        lambda i: jnp.asarray(TABLE)[i],
        lambda i: jnp.asarray(TABLE * 0.5)[jnp.stack([i, 0])].sum(),
        lambda i: jnp.take(TABLE, i),
        lambda i: jax.lax.scan(lambda t, _: (t + jnp.asarray(TABLE)[i], None), 0, length=2)[0],
    ],
    ids=["one index", "several", "take", "in a loop"],
)
def test_an_index_beyond_a_table_is_an_error(read):
    space = {"other": jaxga.Integer(0, 9), "row": jaxga.Integer(0, 4)}
    with pytest.raises(ValueError, match="gene 'row' is used as an index"):
        solve(lambda x: read(x["row"]) + x["other"], space)


def test_an_index_that_is_guarded_or_infeasible_is_fine():
    def objective(x):
        table = jnp.asarray(TABLE)
        return jnp.where(x[0] < 4, table[x[0]], 9) + table[x[1]] + table.at[x[0]].get(mode="clip")

    result = solve(objective, [jaxga.Integer(0, 4)] * 2, constraints=lambda x: x[1] - 3)
    assert result.x.tolist() == [3, 3] and result.success


def test_masks_and_labels_in_data_are_not_dropped_silently():
    def squares(x, data):
        return jnp.sum((x - data) ** 2)

    with pytest.raises(ValueError, match=r"masked array.*compressed"):
        solve(squares, data={"y": np.ma.masked_equal([2, 2, -999], -999)})
    series = pandas.Series([1.0, 2.0, 4.0], index=[2, 1, 0])
    with pytest.raises(ValueError, match=r"Series whose index.*to_numpy"):
        solve(lambda x, d: (x[0] - d["y"][0]) ** 2, data={"name": "a", "y": series, "a": 1})
    assert solve(squares, data=series).x == pytest.approx(7 / 3, abs=0.02)
    with pytest.warns(UserWarning, match="plain call"):  # pandas divides by n - 1
        assert not solve(lambda x, d: (x[0] - d.std()) ** 2, data=series).success


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, table: jnp.sum((table["y"] - x[0]) ** 2),
        lambda x, table: (x[0] * table["y"]).sum(),
        lambda x, table: x[0] + jnp.sum(table["y"]),
    ],
)
def test_arithmetic_on_a_column_points_at_the_users_line(objective):
    with pytest.raises(TypeError, match=r"test_verification.py, line \d+.*\.to_numpy\(\)"):
        solve(objective, data=pandas.DataFrame({"y": [1.0, 2.0]}))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("objective", "high", "best"),
    [
        (lambda k: 1 << k, 100, 1),
        (lambda k: (2**k - 1e21) ** 2, 100, 70),
        (lambda k: ((1 << k) - 1e21) ** 2, 100, 70),
        (lambda k: jax.lax.fori_loop(0, 2, lambda _, t: t + 99 // (k - 1) + 1.5 * k, 0.0), 20, 9),
    ],
    ids=["shift", "power", "shift beside a float", "division in a loop"],
)
def test_shifts_powers_and_divisions_are_right(objective, high, best):
    result = solve(
        lambda x: objective(x[0]), [jaxga.Integer(1, high)], jaxga.GA(600), generations=1
    )
    assert result.x == best and result.success


def test_every_dataset_counts():
    space, table = [jaxga.Integer(1, 10**5)], jnp.arange(10.0)
    result = solve(lambda x, d: -d * x[0] ** 3, space, datasets=[1, 10**6, 2])
    np.testing.assert_allclose(result.fun, [-1e15, -1e21, -2e15])
    with pytest.raises(ValueError, match="out of bounds"):
        solve(lambda x, d: table[x[0] + d], [jaxga.Integer(0, 5)], datasets=[1, 5, 2])


def test_a_write_or_a_rare_read_out_of_bounds_is_an_error():
    jobs, signs = np.array([3.0, 1, 4, 1]), np.resize([1, -1, -1], 18)
    with pytest.raises(ValueError, match="drop what it should write"):
        solve(lambda x: jnp.zeros(3).at[x].add(jobs).max(), [jaxga.Integer(0, 3)] * 4)
    meant = solve(
        lambda x: jnp.zeros(3).at[x].add(jobs, mode="drop").max(), [jaxga.Integer(0, 3)] * 4
    )
    assert meant.success and meant.fun == 0
    with pytest.raises(ValueError, match="out of bounds"):  # at one point of 262,144
        solve(lambda x: jnp.arange(18.0)[x @ signs + 12], [jaxga.Integer(0, 1)] * 18)


def test_a_fault_in_any_one_of_many_runs_is_found(monkeypatch):
    def objective(x):
        return 1 + (x[0] - 1) ** 2

    write = jaxga.engine.runner.RunTable.end

    def one_is_off(self, *args):
        write(self, *args)
        self.arrays["best.objectives"][17] *= 1.001

    assert solve(objective, runs=40).success.all()
    monkeypatch.setattr(jaxga.engine.runner.RunTable, "end", one_is_off)
    with pytest.warns(UserWarning, match="plain call"):
        assert not solve(objective, runs=40).success[17]


@pytest.mark.parametrize("host", [False, True])
def test_a_resume_checks_every_run(host):
    spot = []

    def objective(x):
        return (x[0] - 1) ** 2 + 1 + sum(0.01 * (abs(x[0] - each) < 1e-9) for each in spot)

    first = solve(objective, runs=6, generations=1, host=host)
    spot.append(float(first.x[4, 0]))
    with pytest.raises(ValueError, match="other values"):
        solve(objective, runs=6, generations=2, host=host, resume=first)


def test_an_inlined_helper_reads_its_global_afresh():
    centre = [1.0]
    helper = jax.jit(lambda x: (x - centre[0]) ** 2, inline=True)
    for centre[0] in 1.0, 3.0:
        result = solve(lambda x: helper(x[0]))
        assert result.success and result.x == pytest.approx(centre[0], abs=0.01)


def test_what_only_looks_like_an_optimum_is_no_success():
    endless = solve(lambda x: jnp.log(x[0]), initial=[0.0])
    assert endless.fun == -np.inf and not endless.success and "infinitely good" in endless.message
    with pytest.warns(UserWarning, match="creeps towards a bound"):
        assert not solve(lambda x: jnp.log(x[0]), [(0, 1)], initial=[1e-200], generations=0).success
    for reach, is_fine in (1e3, True), (1e15, False):
        wide = solve(lambda x: (x[0] - 1) ** 2, [(-reach, reach)], initial=[1.0])
        assert wide.success == is_fine and ("bounds are too wide" in wide.message) != is_fine
    masked = solve(lambda x: np.ma.masked if x[0] < 2 else x[0], host=True, generations=3)
    assert masked.fun >= 2 and masked.failures > 0
