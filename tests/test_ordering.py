import jax
import numpy as np
import pytest
from scipy import stats

from jaxga import ordering

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 7, 200, 2500])
def test_agrees_with_numpy_on_ties_and_infinities(size):
    rng = np.random.default_rng(size)
    levels = [-np.inf, -1.0, -0.0, 0.0, 1.0, np.nextafter(1.0, 2), 7.0, np.inf]
    first, second = rng.choice(levels, size), rng.integers(0, 5, size).astype(float)
    expected = np.lexsort((second, first))
    for order in (ordering.order, ordering.order_by_sorting):
        np.testing.assert_array_equal(jax.jit(order)(first, second), expected)
    smaller = jax.jit(ordering.count_smaller)(first)
    np.testing.assert_array_equal(smaller, stats.rankdata(first, "min") - 1)

    median = jax.jit(ordering.median)
    for values in (rng.normal(size=size), np.sort(second)):
        valid = (rng.random(size) < 0.7) | (np.arange(size) == 0)
        assert median(values, valid) == np.median(values[valid])
        assert median(values, np.ones(size, bool)) == np.median(values)
    assert median(second, np.zeros(size, bool)) == np.inf
