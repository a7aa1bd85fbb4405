import numpy as np
import pytest

from jaxga._kernels.powers import power


@pytest.mark.parametrize("exponent", [-1, -1 / 3, -1 / 21, 0, 1e-6, 1 / 6, 0.5, 1])
def test_agrees_with_numpy(exponent):
    bases = (2 ** np.linspace(-24, 0, 100_001)).astype(np.float32)
    np.testing.assert_allclose(power(bases, exponent), bases.astype(float) ** exponent, rtol=3e-6)
    assert power(bases, exponent)[-1] == 1
