"""What the user's functions return, put into the engine's form."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._core import trees
from jaxga.problem.constraints import Sides


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Legend:
    """The names of the objectives, if they have any, and the path of each output."""

    objectives: tuple[str, ...] = ()
    outputs: tuple[trees.Path, ...] = ()


class Evaluation(NamedTuple):
    """What is known about a block of individuals, in the user's signs.

    Attributes:
        fun: (n, objectives).
        violation: (n,), the summed excess of the constraints, or None.
        values: (n, genes) if the individuals were repaired or improved.
        spent: The evaluations used, if not one for each changed individual.
        excess: (n, constraints), the value of each constraint, at most 0 where it is met.
        outputs: What only the result needs: the leaves of the aux and of the named constraints.
    """

    fun: Any
    violation: Any = None
    values: Any = None
    spent: Any = None
    excess: Any = None
    outputs: Any = None
    legend: Legend | None = None

    def in_order(self, names: tuple[str, ...]) -> "Evaluation":
        """With the objectives in the order of these names, however the dict was written."""
        own = self.legend.objectives if self.legend else ()
        if not (own and names) or own == names:
            return self
        if sorted(own) != sorted(names):
            raise ReturnError(f"expected the objectives {list(names)}, but got {list(own)}")
        assert self.legend
        legend = dataclasses.replace(self.legend, objectives=names)
        return self._replace(fun=self.fun[..., np.array([*map(own.index, names)])], legend=legend)


class ReturnError(ValueError):
    """A user's function returned something of the wrong form: a mistake, not a failed point."""


def named_objectives(xp: Any, returned: Any, batch: tuple[int, ...]) -> tuple[Any, tuple[str, ...]]:
    """`as_objectives`, and their names if a dict was returned."""
    if not isinstance(returned, Mapping):
        return as_objectives(xp, returned, batch), ()
    if not returned or not all(isinstance(name, str) for name in returned):
        raise ReturnError(f"the names of objectives must be strings, got {list(returned)}")
    columns = {name: as_objectives(xp, each, batch) for name, each in returned.items()}
    names = [
        name if own.shape[-1] == 1 else f"{name}[{index}]"
        for name, own in columns.items()
        for index in range(own.shape[-1])
    ]
    return xp.concatenate(list(columns.values()), axis=-1), tuple(names)


def as_objectives(xp: Any, returned: Any, batch: tuple[int, ...]) -> Any:
    """(*batch, objectives) from a number, a vector, or a tuple with one entry for each."""
    is_block_list = bool(batch) and isinstance(returned, list) and len(returned) == batch[0]
    if is_block_list and any(map(np.ma.is_masked, returned)):
        returned = np.ma.stack(returned)
    if isinstance(returned, tuple | list) and returned and not is_block_list:
        return xp.concatenate([as_objectives(xp, each, batch) for each in returned], axis=-1)
    array = _real_array(xp, "the objective", returned, batch)
    own_shape = array.shape[len(batch) :]
    if array.size == 0 or sum(length > 1 for length in own_shape) > 1:
        raise ReturnError(
            f"the objective must return a number or a vector of objectives, got shape {own_shape}"
        )
    return array.reshape(*batch, -1)


def total_violation(xp: Any, excesses: Any, batch: tuple[int, ...]) -> Any:
    """The sum of the positive constraint values of each individual."""
    total = xp.zeros(batch)
    for excess in jax.tree.leaves(excesses, is_leaf=lambda node: node is None):
        if getattr(excess, "dtype", type(excess)) in (bool, np.bool_):
            raise ReturnError(
                "constraints must return numbers, at most 0 where feasible, not True or False"
            )
        array = _real_array(xp, "a constraint", excess, batch)
        total = total + xp.maximum(array, 0).sum(axis=tuple(range(len(batch), array.ndim)))
    return total


def each_excess(xp: Any, excesses: Any, batch: tuple[int, ...]) -> Any:
    """(*batch, constraints), from what `total_violation` has accepted."""
    arrays = [_real_array(xp, "a constraint", each, batch) for each in jax.tree.leaves(excesses)]
    columns = [each.reshape(*batch, -1) for each in arrays if each.size]
    return xp.concatenate([xp.zeros((*batch, 0)), *columns], axis=-1)


def constraint_values(xp: Any, returned: list[Any], excess: Any) -> Any:
    """As a result shows them: by name if all were returned in dicts, and otherwise in one row."""
    parts = [each.worse if isinstance(each, Sides) else each for each in returned]
    if all(isinstance(each, Mapping) for each in parts):
        named = {name: value for each in parts for name, value in each.items()}
        if len(named) == sum(map(len, parts)):
            return named
    is_as_seen = not any(isinstance(each, Sides | Mapping) for each in returned)
    return (
        excess
        if is_as_seen
        else each_excess(xp, [*trees.by_path(parts).values()], excess.shape[:-1])
    )


def as_outputs(xp: Any, parts: dict[str, Any], batch: tuple[int, ...]) -> dict[trees.Path, Any]:
    """Their leaves as arrays. On the host these are copies, and may hold any objects."""
    leaves = {}
    for path, leaf in trees.by_path(parts).items():
        if xp is np:
            leaves[path] = _copied(leaf)
        elif trees.is_numeric(leaf):
            leaves[path] = xp.asarray(leaf)
        if path in leaves and leaves[path].shape[: len(batch)] != batch:
            raise ReturnError(
                f"with vectorized=True {trees.path_name(path)} must be an array with one row for "
                f"each of the {batch[0]} individuals, got shape {leaves[path].shape}"
            )
    return leaves


def _copied(leaf: Any) -> np.ndarray:
    if trees.is_numeric(leaf) or isinstance(leaf, str | np.ndarray):
        return np.array(leaf)
    return np.fromiter([leaf], object, 1).reshape(())


def _real_array(xp: Any, source: str, returned: Any, batch: tuple[int, ...]) -> Any:
    if np.ma.isMaskedArray(returned):  # a masked value is a failed one
        returned = np.ma.filled(returned.astype(np.result_type(returned.dtype, float)), np.nan)
    try:
        array = None if returned is None else xp.asarray(returned)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind in "cOSU":
        found = type(returned).__name__ if array is None else array.dtype
        hint = "; to return more than the value, pass has_aux=True" * isinstance(returned, Mapping)
        raise ReturnError(f"{source} must return real numbers, got {found}{hint}")
    if array.shape[: len(batch)] != batch:
        raise ReturnError(
            f"with vectorized=True {source} must return one row for each of the {batch[0]} "
            f"individuals, got shape {array.shape}"
        )
    return array.astype(float)
