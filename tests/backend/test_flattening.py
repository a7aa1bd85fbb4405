import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxga._compiler.jax_0_10 import flattened
from jaxga._compiler.jaxprs import equations


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="no other is flattened")
def test_calls_and_unused_results_go_while_values_and_effects_stay():
    seen, both = [], jax.jit(lambda a, b: (b, 2.0, a * b))

    def turn(x):
        jnp.sin(x)
        jax.debug.callback(lambda x: seen.append(float(x)), x, ordered=True)
        same, two, square = both(x, x)
        return lax.cond(x > 2, lambda: both(same, two)[2], lambda: jnp.where(x > 0, square + 1, 0))

    closed = jax.make_jaxpr(lambda x: lax.while_loop(lambda x: x < 9, turn, x) + np.arange(2))(1.0)
    flat = flattened(closed.jaxpr)
    names = [{each.primitive.name for each in equations(jaxpr)} for jaxpr in (closed.jaxpr, flat)]
    assert {"jit", "sin"} <= names[0] - names[1]
    (found,) = jax.jit(jaxpr_as_fun(ClosedJaxpr(flat, closed.consts)))(1.0)
    jax.effects_barrier()
    assert found.tolist() == [10, 11] and seen == [1, 2, 5]
