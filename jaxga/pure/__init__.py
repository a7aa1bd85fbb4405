"""The pure layer: `init`, `ask`, `tell` and `step`, to `jit`, `vmap` and `scan` yourself.

Call everything here inside `with jax.enable_x64(True):`. See docs/pure.md.
"""

from jaxga._core.component import count, number, option, probability
from jaxga._core.population import Population
from jaxga.algorithms.base import Algorithm, Offspring
from jaxga.pure.assembly import build
from jaxga.pure.search import Search

__all__ = [
    "Algorithm",
    "Offspring",
    "Population",
    "Search",
    "build",
    "count",
    "number",
    "option",
    "probability",
]
