"""The problem file of the stored dashboard project."""

import jax.numpy as jnp

import jaxga

problem = jaxga.Problem(lambda x: jnp.sum((x - 0.5) ** 2), [(-1.0, 1.0)] * 2)
algorithm = jaxga.GOSET(8)
