"""A call answers the problem as it stands, however that has changed since the last call."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxga
from jaxga import operators as ops
from jaxga._compiler import calls
from jaxga._compiler.calls import call_user
from jaxga._core.held import Held
from jaxga.pure import Algorithm, Offspring
from tests.support import compilations

LINE, TINY = [(0.0, 5.0)], jaxga.GA(20)


def solve(objective, algorithm=TINY, **options):
    return jaxga.minimize(objective, LINE, algorithm, **{"generations": 60} | options)


@dataclasses.dataclass(slots=True)
class Slotted:
    level: float


# Each defines `level()`, and a way to set it. The objective is (x - level())².
CHANGES = {
    "a global": ("c = 1.0\ndef level(): return c", "c = {}"),
    "a helper": ("def level(): return 1.0", "def level(): return {}"),
    "a DataFrame": (
        "t = pandas.DataFrame({'c': [1.0]})\ndef level(): return t['c'].to_numpy()[0]",
        "t = pandas.DataFrame({{'c': [{}]}})",
    ),
    "a class attribute": ("class P: c = 1.0\ndef level(): return P.c", "P.c = {}"),
    "a module's constant": (
        "m = types.ModuleType('m'); m.c = 1.0\ndef level(): return m.c",
        "m.c = {}",
    ),
    "a slots dataclass": ("s = Slotted(1.0)\ndef level(): return s.level", "s.level = {}"),
    "a variable in __call__": (
        "c = 1.0\nclass F:\n  def __call__(self): return c\nlevel = F()",
        "c = {}",
    ),
    "an integer in a dict": ("d = {'c': 1}\ndef level(): return d['c']", "d['c'] = int({})"),
    "an array, in place": ("a = np.ones(1)\ndef level(): return a", "a[0] = {}"),
    "a JAX array": ("a = jnp.ones(1)\ndef level(): return a", "a = jnp.full(1, {})"),
}


@pytest.mark.parametrize(("setup", "change"), CHANGES.values(), ids=CHANGES.keys())
def test_a_changed_objective_gets_its_own_answer(setup, change):
    names = {"np": np, "jnp": jnp, "pandas": pandas, "types": types, "Slotted": Slotted}
    exec(setup + "\ndef objective(x): return jnp.sum((x - level()) ** 2)", names)
    assert solve(names["objective"]).x == pytest.approx(1, abs=0.01)
    exec(change.format(3.0), names)
    with compilations() as seen:
        result = solve(names["objective"])
    assert result.x == pytest.approx(3, abs=0.01) and result.success
    assert not [each for each in seen if "over_tile" in each["fun_name"]]


class Plant:
    gain = 1.0


def times_gain(x):
    return x * Plant.gain


def scan_body(total, _):
    return times_gain(total), None


def loop_body(_, total):
    return times_gain(total)


def while_body(carry):
    return carry[0] + 1, times_gain(carry[1])


def slope(y, t):
    return times_gain(jnp.ones_like(y))


def piece(x):
    return times_gain(x)


jitted, with_rule = jax.jit(times_gain), jax.custom_jvp(times_gain)
with_rule.defjvps(lambda tangent, result, x: times_gain(tangent))
# JAX traces each of these inner functions once, and would keep the gain of that time.
REMEMBERED = {
    "jit": jitted,
    "vmap of jit": lambda x: jax.vmap(jitted)(x[None])[0],
    "grad of jit": lambda x: x * jax.grad(jitted)(x),
    "scan": lambda x: lax.scan(scan_body, x, length=1)[0],
    "fori_loop": lambda x: lax.fori_loop(0, 1, loop_body, x),
    "while_loop": lambda x: lax.while_loop(lambda c: c[0] < 1, while_body, (0, x))[1],
    "cond": lambda x: lax.cond(x > 0, times_gain, jnp.negative, x),
    "checkpoint": jax.checkpoint(times_gain),
    "custom_jvp": with_rule,
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [piece, 0.0]),
    "odeint": lambda x: x * odeint(slope, 0.0, jnp.array([0.0, 1.0]))[1],
}


@pytest.mark.parametrize("function", REMEMBERED.values(), ids=REMEMBERED.keys())
def test_what_jax_remembers_of_inner_functions_is_not_trusted(function, monkeypatch, x64):
    def value():
        return jax.jit(lambda x: call_user(lambda f, x: f.value(x), Held(function), x))(1.5)

    assert value() == pytest.approx(1.5)
    monkeypatch.setattr(Plant, "gain", 4.0)
    assert value() == pytest.approx(6)


def test_a_changed_constraint_and_edited_data():
    plant, table = types.SimpleNamespace(budget=4), pandas.DataFrame({"price": [1.0]})

    def most():
        def spent(x, table):
            return x[0] * table["price"].to_numpy()[0] - plant.budget

        return solve(lambda x, table: -x[0], constraints=spent, data=table).x[0]

    assert most() == pytest.approx(4, abs=0.02)
    plant.budget = 2
    assert 1.98 < most() <= 2
    table.loc[0, "price"] = 2.0
    assert 0.98 < most() <= 1


def test_numbers_inside_loops_and_branches_compile_once():
    def decayed(rate, weights):
        def objective(x):
            last = lax.scan(lambda y, w: (y * rate + w, None), x[0], weights)[0]
            last = lax.while_loop(lambda y: y < -rate, lambda y: y + rate, last)
            return lax.cond(last > 100, lambda: last * rate, lambda: (last - 1) ** 2)

        return objective

    assert solve(decayed(0.5, np.zeros(2))).x == pytest.approx(4, abs=0.02)
    with compilations() as seen:
        result = solve(decayed(0.8, np.array([0, 0.36])))
    assert result.x == pytest.approx(1, abs=0.02) and not seen


@pytest.mark.slow
def test_nothing_keeps_a_finished_call_alive():
    def one_call(level):
        table = np.full(50, level)
        objective = functools.partial(lambda table, x: jnp.mean((x - table) ** 2), table)
        assert solve(objective).x == pytest.approx(level, abs=0.01)
        return weakref.ref(table), weakref.ref(objective)

    one_call(1.0)
    references = [each for level in (2.0, 3.0) for each in one_call(level)]
    gc.collect()
    assert [each() for each in references] == [None] * 4


@pytest.mark.slow
def test_the_traces_of_a_lasting_loop_body_do_not_pile_up():
    def traced_afresh():
        trace, _ = calls.trace_afresh(REMEMBERED["scan"], [jax.ShapeDtypeStruct((), np.float32)])
        return weakref.ref(trace.jaxpr.eqns[0].params["jaxpr"].jaxpr)

    bodies = [traced_afresh() for _ in range(200)]
    gc.collect()
    assert sum(body() is not None for body in bodies) < 100


def test_operators_and_stop_rules_as_they_stand():
    now = types.SimpleNamespace(gene=0.2, last=3)

    class ToGene(ops.Mutation):
        shift: float = 0.0

        def __call__(self, key, genes):
            return jnp.full_like(genes, now.gene + self.shift)

    def run(mutation):
        algorithm = jaxga.GA(4, mutation=mutation, survival=ops.Generational())
        result = solve(lambda x: x[0], algorithm, stop=lambda run: run.generation >= now.last)
        return result.population.ravel().tolist(), result.nit

    plain = lambda key, genes: jnp.full_like(genes, now.gene)  # noqa: E731
    assert run(plain) == run(ToGene()) == ([1.0] * 4, 3)
    now.gene, now.last = 0.5, 7
    with compilations() as seen:
        assert run(plain) == run(ToGene()) == ([2.5] * 4, 7)
        assert run(lambda key, genes, context: jnp.full_like(genes, 0.8))[0] == [4.0] * 4
    assert not seen


def test_an_algorithm_of_the_users_as_it_stands(monkeypatch):
    class Pinned(Algorithm):
        def ask(self, key, memory, context, stage):
            members = context.population
            return Offspring(jnp.full_like(members.genes, Plant.gain / 5), members), memory

        def tell(self, key, memory, offspring, context, stage):
            return offspring, memory

    assert solve(lambda x: x[0], Pinned(2)).population.tolist() == [[1.0]] * 2
    with compilations() as seen:
        solve(lambda x: x[0], Pinned(2))
    monkeypatch.setattr(Plant, "gain", 2.0)
    assert not seen and solve(lambda x: x[0], Pinned(2)).population.tolist() == [[2.0]] * 2


def test_a_fit_model_and_its_loss_as_they_stand():
    now, x = types.SimpleNamespace(offset=1.0, size=1.0), np.linspace(0, 1, 8)

    def fitted():
        def model(x, p):
            return p[0] * x + now.offset * x

        return jaxga.fit(model, x, 3 * x + np.resize([0.1, -0.1], 8), [(-9, 9)], loss=loss)

    def loss(sizes):
        return now.size * sizes**2

    first = fitted()
    now.offset, now.size = 2.0, 5.0
    with compilations() as seen:
        second = fitted()
    assert second.params[0] == pytest.approx(first.params[0] - 1) and not seen
    assert second.cost == pytest.approx(5 * first.cost)


def test_a_search_passed_to_the_users_own_jit(x64, monkeypatch):
    traces = []

    @jax.jit
    def first_cost(search):
        traces.append(search)
        return search.init(jax.random.key(0)).best.costs[0]

    def cost(data):
        problem = jaxga.Problem(constant, LINE, data=data)
        return first_cost(jaxga.pure.build(problem, jaxga.GA(2)))

    def constant(x, data):
        return 0 * x[0] + data * Plant.gain

    assert (cost(2.0), cost(3.0), len(traces)) == (2, 3, 1)
    monkeypatch.setattr(Plant, "gain", 4.0)
    assert cost(3.0) == 12


def test_a_callback_is_known_by_its_code_and_variables():
    def through(function):
        def objective(x):
            single = jax.ShapeDtypeStruct((), np.float32)
            return jax.pure_callback(
                lambda v: function(np.asarray(v)[0]), single, x, vmap_method="sequential"
            )

        return solve(objective, jaxga.GA(4), generations=0, dtype="float32")

    assert through(np.sqrt).fun > 0
    with compilations() as seen:
        through(np.sqrt)
    assert not seen and through(np.negative).fun < 0
