"""Random small models and objectives: what jaxga reports is what plain NumPy and Python give."""

import itertools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._compiler.analysis.ranges import Analysis, between

# More of them for a longer hunt: JAXGA_GRAMMAR_CASES=100 pytest tests/test_grammar.py
CASES = int(os.environ.get("JAXGA_GRAMMAR_CASES", 5))
OF_POINTS = ["xp.sin({})", "xp.tanh({})", "({}) ** 2 / 4", "xp.where(x > 1, {}, 1)", "({} * x)"]
OF_CURVE = ["xp.cumsum({}) / 9", "({0} - xp.mean({0}))", "xp.roll({}, 2)", "({} * 20 / len(x))"]
OF_CURVE += ["xp.convolve({}, xp.ones(3), 'same')", "({0} - ({0})[0])", "({})[::-1]"]
OF_INTEGERS = ["({} + {})", "({} - {})", "({} * {})", "({} // {})", "({} % {})", "least({}, {})"]
OF_INTEGERS += ["({} ** 9 - {})", "(({} << 9 * a) + {})", "(2 ** (11 * b) - {} * {})"]
OF_INTEGERS += ["(look({}) + {})", "(put({}) * {})", "loop({}, {})"]
TABLE = [7, -2, 5, 0, 3, 9]


def term(random, rules):
    text = "x"
    for rule in random.choice(rules, 2):
        text = rule.format(text)
    return text


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(CASES))
def test_a_fit_has_the_least_squares_of_the_users_own_rows(seed):
    random = np.random.default_rng(seed)
    rules = OF_POINTS + OF_CURVE * (seed % 3 > 0)
    text = f"p[0] * {term(random, rules)} + p[1] * {term(random, rules)} + p[2]"
    formula = eval(f"lambda x, p, xp: {text}")
    xs = [random.uniform(0, 3, length) for length in (19, 19, 19 + 3 * (seed % 2))]
    ys = [formula(x, [2, -1, 0.5], np) + random.normal(0, 0.01, len(x)) for x in xs]
    ys[1][random.choice(19, 3)] = np.nan
    fits = jaxga.fit(lambda x, p: formula(x, p, jnp), xs, ys, [(-50, 50)] * 3)
    for fit, x, y in zip(fits, xs, ys, strict=True):
        is_there = ~np.isnan(y)
        columns = np.array([formula(x, each, np) for each in np.eye(3)]).T[is_there]
        least = np.sum((columns @ np.linalg.lstsq(columns, y[is_there])[0] - y[is_there]) ** 2)
        own = np.nansum((formula(x, fit.params, np) - y) ** 2)
        assert fit.rss == pytest.approx(own, rel=1e-6), text
        assert fit.rss == pytest.approx(least, rel=1e-5) or fit.at_bound.any(), text


def expression(random, depth=2):
    if depth == 0:
        return str(random.choice(["a", "b", "d", "a", "b", "3"]))
    return random.choice(OF_INTEGERS).format(*(expression(random, depth - 1) for _ in range(2)))


def put(index):
    marks = [0] * 6
    marks[index] += 1
    return sum(mark * each for mark, each in zip(marks, TABLE, strict=True))


IN_PYTHON = {"least": min, "look": TABLE.__getitem__, "put": put}
IN_PYTHON["loop"] = lambda first, step: first + sum(step * turn for turn in range(4))
IN_JAX = {
    "least": jnp.minimum,
    "look": lambda index: jnp.asarray(TABLE)[index],
    "put": lambda index: jnp.zeros(6, int).at[index].add(1) @ jnp.asarray(TABLE),
    "loop": lambda first, step: jax.lax.fori_loop(0, 4, lambda i, t: t + step * i, first),
}


def both_forms(seed):
    text = f"lambda a, b, d: {expression(np.random.default_rng(seed))} + 0 * a"
    return text, eval(text, dict(IN_PYTHON)), eval(text, dict(IN_JAX))


def exact_values(function, d):
    """None where Python would raise."""
    found = {}
    for point in itertools.product(range(8), repeat=2):
        try:
            found[point] = function(*point, d)
        except (ZeroDivisionError, IndexError):
            found[point] = None
    return found


def test_ranges_hold_every_value_and_miss_no_fault(x64):
    proved = 0
    for seed in range(60 * CASES):
        text, in_python, in_jax = both_forms(seed)
        values = [each for d in (1, 2, 3) for each in exact_values(in_python, d).values()]
        try:
            closed = jax.make_jaxpr(in_jax)(*np.zeros(3, int))
        except (ZeroDivisionError, IndexError):  # among its constants
            continue
        analysis = Analysis(closed, [between(0, 7), between(0, 7), between(1, 3)])
        if not analysis.suspects:
            ((low, high),) = analysis.outputs
            assert None not in values, text
            assert (
                low <= min(values) + 1e-9 * abs(low) and max(values) - 1e-9 * abs(high) <= high
            ), text
            proved += 1
    assert proved > 8 * CASES


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(2 * CASES))
def test_a_success_on_integers_is_the_exact_minimum(seed):
    text, in_python, in_jax = both_forms(seed)
    datasets, space = [1, 3, 2], [jaxga.Integer(0, 7)] * 2
    exact = [exact_values(in_python, d) for d in datasets]
    is_sound = all(v is not None and abs(v) < 2**31 for each in exact for v in each.values())
    try:
        with warnings.catch_warnings(action="ignore"):
            result = jaxga.minimize(
                lambda x, d: in_jax(*x, d), space, jaxga.GA(600), datasets=datasets, generations=1
            )
    except ValueError as error:
        assert "out of bounds" in str(error) and not is_sound, text
        return
    assert result.success.all() or not is_sound, text
    for run, values in zip(result, exact, strict=True):
        if run.success:
            least = min(each for each in values.values() if each is not None)
            assert values[tuple(run.x)] == pytest.approx(least, rel=1e-12) == run.fun, text
