import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.operators import SBX, Tournament
from tests.support import SQUARE, compilations, trade_off


def branches(x):
    return x[0] if x[0] > 0 else 0.0


def assigns(x):
    x[0] = 1
    return x.sum()


def fills_an_array(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out.sum()


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: math.sin(x[0]),
        lambda x: np.sin(x[0]),
        lambda x: x[x > 0].sum(),
        branches,
        assigns,
        fills_an_array,
    ],
)
def test_untraceable_objective(objective):
    with pytest.raises(
        TypeError, match=r"test_bad_input.py, line \d+.*jax\.numpy.*host=True"
    ) as caught:
        jaxga.minimize(objective, SQUARE)
    assert len(str(caught.value)) < 300 and caught.value.__suppress_context__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generatons": 5}, "'generatons'. Did you mean 'generations'.*max_evaluations"),
        ({"args": (1,)}, "'args'; pass data="),
        ({"maxiter": 5}, "'maxiter'; use generations="),
        ({"x0": [0, 0]}, "'x0'; use initial="),
        ({"popsize": 5}, r"'popsize'.*Adaptive\(population="),
        ({"generations": -1}, "generations must be"),
        ({"generations": 2.5}, "generations must be a whole number"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"seed": "a"}, "seed must be a whole number"),
        ({"dtype": "float16"}, "dtype must be one of"),
        ({"target": np.nan}, "target must be finite"),
        ({"target": [1, 2]}, "target needs 1"),
        ({"max_evaluations": 10}, "max_evaluations=10 is less than the first population"),
        ({"sweep": {"crosover.eta": [1]}}, "Did you mean 'crossover.eta'.*mutation.rate"),
        ({"sweep": {"around_start": [True]}}, "cannot be swept"),
        ({"sweep": {"mutation.rate": [0.1, 2]}}, "'mutation.rate' must be between 0 and 1"),
        ({"sweep": {"mutation.rate": 0.1}}, "non-empty list"),
        ({"datasets": {"a": np.zeros(3), "b": np.zeros(4)}}, r"leading axis.*\(3,\), \(4,\)"),
        ({"datasets": [np.zeros(3), np.zeros(4)]}, r"dataset 1 has shapes \[\(4,\)\]"),
        ({"datasets": []}, "non-empty"),
        ({"datasets": np.zeros(2), "data": 1}, "not both"),
        ({"initial": np.zeros((101, 2))}, "101 starting individuals"),
        ({"initial": [0, 0, 0]}, "expected 2 genes"),
        ({"constraints": 3}, "constraints must be a function"),
        ({"constraints": lambda x: x[0] > 0}, "not True or False"),
        ({"constraints": lambda x: None}, "constraint must return real numbers"),
        ({"constraints": True}, r"tuple \(value, constraints\)"),
    ],
)
def test_bad_options_are_refused_before_compiling(options, message):
    with compilations() as seen, pytest.raises((TypeError, ValueError), match=message):
        jaxga.minimize(jnp.sum, SQUARE, jaxga.GA(), **options)
    assert not seen


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxga.GA(populaton=3), "Did you mean 'population'.*crossover"),
        (lambda: jaxga.GA(1), "GA.population must be at least 2"),
        (lambda: jaxga.GA(10, regions=3), "regions=3"),
        (lambda: jaxga.GA(crossover=SBX), r"write SBX\(\)"),
        (lambda: jaxga.GA(crossover=Tournament()), "must be a Crossover"),
        (lambda: jaxga.GA(encoding=abs), r"must be Digits\(\).*a plain function cannot"),
        (lambda: jaxga.GA(local_search=abs), r"GradientSteps\(\) or SLSQP\(\).*function cannot"),
        (lambda: jaxga.GOSET(random_search=abs), r"must be RandomSearch\(\)"),
        (lambda: SBX(rate=1.5), "SBX.rate must be between 0 and 1"),
        (lambda: jaxga.minimize(jnp.sum, SQUARE, jaxga.GA), "must be an instance"),
        (lambda: jaxga.minimize(jnp.sum, (0, 1)), r"\[\(low, high\)\]"),
        (lambda: jaxga.minimize(jnp.sum, bounds=SQUARE), "'bounds'.*second argument"),
        (
            lambda: jaxga.minimize(sum, [jaxga.Choice([("a", jaxga.Real(0, 1))])], host=True),
            "option is itself a gene",
        ),
        (lambda: jaxga.minimize(jnp.sum, []), "no genes"),
        (lambda: jaxga.minimize(lambda x: None, SQUARE), "real numbers, got NoneType"),
        (lambda: jaxga.minimize(lambda x: 1j * x[0], SQUARE), "real numbers, got complex"),
        (lambda: jaxga.minimize(lambda x: jnp.outer(x, x), SQUARE), r"shape \(2, 2\)"),
        (lambda: jaxga.minimize(lambda x: x[2], SQUARE), "out of bounds"),
        (lambda: jaxga.minimize(trade_off, SQUARE, jaxga.GA(), data=0.0), "2 values.*NSGA2"),
        (lambda: jaxga.minimize(sum, {"metal": jaxga.Choice(["tin"])}), "'metal'.*host=True"),
        (
            lambda: jaxga.minimize(jnp.sum, SQUARE, jaxga.GA(selection=lambda k, f, n: f)),
            "integer indices",
        ),
        (
            lambda: jaxga.minimize(jnp.sum, SQUARE, stop=lambda run: run.fun < 0 or run.nfev > 9),
            "stop rule",
        ),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call()


@pytest.mark.parametrize(("population", "runs"), [(100, 10**10), (10**12, None)])
def test_an_impossible_size_is_refused_with_its_estimate(population, runs):
    with compilations() as seen, pytest.raises(MemoryError, match=r"about [\d,.]+ GiB"):
        jaxga.minimize(jnp.sum, SQUARE, jaxga.GA(population), runs=runs)
    assert not seen


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.sum(x**2).astype("float32"),
        lambda x: jnp.sum(1e4 * x**2).astype(int),
        lambda x: jnp.sum(x**2)[None],
    ],
    ids=["float32", "integer", "shape (1,)"],
)
def test_unusual_but_valid_return_values(objective):
    result = jaxga.minimize(objective, SQUARE, jaxga.GA(20), generations=30)
    assert np.shape(result.fun) == () and np.abs(result.x).max() < 0.05
