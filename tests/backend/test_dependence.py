"""Which parameters of a model are found to be linear, or to act only through a jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga._compiler.analysis.dependence import dependence_of

X, P = np.linspace(1, 2, 5), np.array([0.7, 1.3, 1.6])


@pytest.mark.parametrize(
    ("model", "linear", "has_jumps"),
    [
        (lambda x, p: p[0] * jnp.exp(-x / p[1]) + p[2], [0, 2], False),
        (lambda x, p: p[0] * (x + p[1]) + p[2], [0, 2], False),
        (lambda x, p: p[0] * p[0] * x + x / p[1] + abs(p[2]), [], False),
        (lambda x, p: jnp.cumsum(p[0] * x) - p[1] + jnp.maximum(p[2], x), [0, 1], False),
        (lambda x, p: jnp.where(x < p[1], p[0], p[2]), [0, 2], True),
        (lambda x, p: jnp.floor(p[0] * x) + p[1] * x**2 + p[2], [1, 2], True),
    ],
)
def test_linear_parameters_and_jumps(model, linear, has_jumps):
    found = dependence_of(jax.make_jaxpr(model)(X, P))
    assert np.flatnonzero(found.linear_among(np.ones(3, bool))).tolist() == linear
    assert found.has_jumps == has_jumps and found.reads_x
    is_curved = np.any(jax.jit(jax.hessian(model, 1))(X, P), axis=0)
    assert found.is_coupled[is_curved].all()
