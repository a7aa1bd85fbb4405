"""Checking a model and the space of its parameters."""

import functools
import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxga._compiler import cache
from jaxga._compiler.analysis.faults import refuse_indices_out_of_bounds
from jaxga._compiler.calls import Traces
from jaxga._compiler.fingerprint import fingerprint
from jaxga._core import checks
from jaxga._core.held import Held
from jaxga._core.modes import usual_jax
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Model
from jaxga.fitting.search.target import Recipe, UsersFunction, trace_model
from jaxga.problem.genes import Gene, Real
from jaxga.problem.layout import build_space
from jaxga.problem.space import Space


def with_numbers_fixed(declared: Any) -> Any:
    """The space with each bare number turned into a range that holds only that number."""

    def as_range(gene: Any) -> Any:
        is_number = isinstance(gene, numbers.Real) or getattr(gene, "ndim", None) == 0
        return (gene, gene) if is_number else gene

    if isinstance(declared, Mapping):
        return {name: as_range(gene) for name, gene in declared.items()}
    # A list of nothing but numbers is a starting guess or one pair of bounds, not a space.
    if isinstance(declared, list | tuple) and any(as_range(gene) is gene for gene in declared):
        return list(map(as_range, declared))
    return declared


def parameter_space(model: Any, declared: Any) -> Space:
    """A built-in model's genes are placeholders, except those that the caller gave."""
    if not isinstance(model, Model):
        if declared is None:
            raise TypeError(
                "fit needs the space of the model's parameters: a list or dict of bounds"
            )
        space = build_space(declared)
        if any(slot.objects for slot in space.slots):
            raise TypeError("the options of a Choice must be numbers to be fitted")
        if any(slot.gene.is_joint for slot in space.slots) or space.scale is not None:
            raise TypeError(
                "fit needs a range for each parameter: (low, high), Real, Log, Integer or Choice; "
                "for other kinds of gene, give the sum of squares to jaxga.minimize"
            )
        return space
    genes = model.genes()
    if declared is not None and not isinstance(declared, Mapping):
        raise TypeError(f"for a built-in model, space is a dict with any of: {', '.join(genes)}")
    for name, gene in (declared or {}).items():
        if name not in genes:
            raise ValueError(checks.unknown("parameter", name, genes))
        given = build_space({name: gene})
        if not given.is_kind("real", "log").all():
            raise TypeError(
                f"parameter {name!r} of a built-in model must be a real number in a range"
            )
        low, high = (bound.reshape(given.slots[0].shape) for bound in (given.low, given.high))
        kind: Any = (
            type(gene)
            if isinstance(gene, Gene)
            else type(genes[name])
            if np.all(given.low > 0)
            else Real
        )
        genes[name] = kind(low, high, genes[name].shape)
    return build_space(genes)


def plain_recipe(model: Any, space: Space, loss: Loss) -> Recipe:
    if isinstance(model, Model):
        linear = model.linear if loss.is_linear else ()
        return Recipe(space, loss, model, True, linear)
    _require_two_arguments(model)
    return Recipe(space, loss, UsersFunction(Held(model), Traces()))


def _require_two_arguments(model: Any) -> None:
    try:
        inspect.signature(model, follow_wrapped=False).bind("x", "params")
    except ValueError:  # it has no signature to look at
        return
    except TypeError:
        raise TypeError(
            "the model must take x and one more argument that holds all parameters; for "
            "f(x, a, b), pass lambda x, p: f(x, *p), or f(x, **p) if the space is a dict"
        ) from None


def make_recipe(recipe: Recipe, x: np.ndarray, y: np.ndarray) -> Recipe:
    """Trace a user's model on the x that it will get, which shows its faults and its gradient."""
    if not recipe.is_users:
        return recipe
    with usual_jax():
        found = trace_model(recipe, x)
        refuse_indices_out_of_bounds(found.trace.jaxpr, shortest=1)
        if found.result.shape not in ((), x.shape[:1]):
            raise ValueError(
                "the model must return one value for each point: for x of shape "
                f"{x.shape} it gave {found.result.shape}"
            )
        if found.result.dtype.kind == "c" and y.dtype.kind != "c":
            raise ValueError(
                "the model is complex but y is real; pass complex y, or return a real part"
            )
        key = fingerprint("has a gradient", found.trace.fingerprint)
        if (verdict := cache.recall(key)) is None:
            cache.remember(key, verdict := _has_gradient(recipe, x), on_disk=not key.live)
    return recipe.replace(is_differentiable=verdict)


def _has_gradient(recipe: Recipe, x: np.ndarray) -> bool:
    def differentiate(recipe: Recipe, x: Any) -> Any:
        return jax.jacfwd(functools.partial(recipe.predict, x))(recipe.space.low)

    try:
        jax.eval_shape(differentiate, recipe, x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
