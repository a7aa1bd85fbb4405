"""What a built-in model adds to a plain function."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import Component
from jaxga.fitting.curves import Curve
from jaxga.fitting.losses import Loss
from jaxga.problem.space import Space

Params = dict[str, Any]


class Model(Component):
    """Callable as `model(x, params)`, inside or outside compiled code."""

    usual_loss: ClassVar[str] = "squared"
    units: ClassVar[dict[str, str]] = {}
    # Parameters that enter linearly, which the search solves for.
    linear: ClassVar[tuple[str, ...]] = ()
    # Arrays that together describe interchangeable terms, sorted by the first of each group.
    terms: ClassVar[tuple[tuple[str, ...], ...]] = ()

    def __call__(self, x: Any, params: Params) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x, params))):
            return self.formula(x, params)
        with jax.enable_x64(True):
            given = {name: jnp.asarray(value, float) for name, value in params.items()}
            return np.asarray(self.formula(jnp.asarray(x, float), given))

    def formula(self, x: Array, params: Params) -> Array:
        raise NotImplementedError

    def genes(self) -> dict[str, Any]:
        """The kind and shape of each parameter; the bounds are placeholders."""
        raise NotImplementedError

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        """(low, high) of each parameter; a third number is the size below which a sign may turn."""
        raise NotImplementedError

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        """This model with its open choices, such as the order, settled from the data."""
        if any(curve.x.ndim != 1 or np.iscomplexobj(curve.x) for curve in curves):
            raise ValueError(f"{type(self).__name__} takes one real x for each point")
        return self

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray | bool:
        """The rows at which the model is defined for this loss."""
        return True

    def guess(self, curve: Curve) -> Params | None:
        """A first point for the search to try."""
        return None

    def canonical_order(self, space: Space, values: np.ndarray) -> np.ndarray:
        """The permutation of the flat parameters that sorts the terms."""
        order, slots = np.arange(space.size), {slot.name: slot for slot in space.slots}
        for group in self.terms:
            if group[0] in slots:
                sequence = np.argsort(values[slots[group[0]].columns], kind="stable")
                for name in group:
                    order[slots[name].columns] = slots[name].start + sequence
        return order
