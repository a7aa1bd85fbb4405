import jax
import numpy as np
import pytest

from jaxga._kernels.powers import power, quick_log


@pytest.mark.parametrize("exponent", [-1, -1 / 3, -1 / 21, 0, 1e-6, 1 / 6, 0.5, 1])
def test_agrees_with_numpy(exponent):
    bases = (2 ** np.linspace(-24, 0, 100_001)).astype(np.float32)
    np.testing.assert_allclose(power(bases, exponent), bases.astype(float) ** exponent, rtol=3e-6)
    assert power(bases, exponent)[-1] == 1


def test_quick_logarithms_and_their_slopes(x64):
    rng = np.random.default_rng(0)
    x = np.r_[10 ** rng.uniform(-307, 308, 2000), 1 + rng.normal(0, 0.2, 2000) ** 3, 1, 2**0.5]
    np.testing.assert_allclose(quick_log(x), np.log(x), 1e-15)
    special = quick_log(np.array([0, -0.0, np.inf, -1, -np.inf, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, -np.inf, np.inf, np.nan, np.nan, np.nan])
    assert jax.grad(quick_log)(4.0) == 0.25
