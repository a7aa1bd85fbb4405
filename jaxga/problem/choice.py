"""The gene that picks one of several options."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxga._core.arrays import Numbers, module_of
from jaxga._core.held import name_of
from jaxga.problem.genes import Gene, OptionList, require_few_entries

if TYPE_CHECKING:
    from jaxga.problem.space import Slot, Space


@dataclass(frozen=True, eq=False)
class Choice(Gene):
    """One of several unordered options, such as `Choice([8, 16, 32])`.

    Args:
        options: The objective receives the option itself. A compiled objective needs numbers, or
            arrays of one shape. With `host=True` any objects will do.
        shape: Makes an array of such genes.
        chromosome: Genes with the same number cross as one string in single-point and vector
            crossovers.
    """

    options: Sequence[Any]
    shape: int | tuple[int, ...] = ()
    _: KW_ONLY
    chromosome: int = 0

    kind = "choice"
    is_discrete = True
    is_ordered = False

    def bounds(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._shaped(0, len(self.options) - 1)
        return low.astype(dtype), high.astype(dtype)

    def tables(self, dtype: np.dtype, *, host: bool, in_list: bool) -> OptionList:
        options = self.options
        if isinstance(options, str | Mapping | set) or not hasattr(options, "__len__"):
            raise TypeError(f"the options must be a list, got {options!r}")
        if require_few_entries(len(options)) == 0:
            raise ValueError("a choice needs at least one option")
        if any(isinstance(each, Gene) for each in _nested(options)):
            raise TypeError(
                "an option is itself a gene, and would not be searched; declare it beside the "
                "Choice, and let the objective ignore it when another option is chosen"
            )
        objects = np.fromiter(options, object, len(options))
        try:
            numbers = np.array(options)
        except ValueError:  # ragged
            numbers = objects
        if numbers.dtype.kind not in "biuf" or (host and in_list and numbers.ndim > 1):
            return OptionList(objects=objects)
        if numbers.ndim > 1 and in_list:
            raise ValueError("options that are arrays need a dict space")
        if np.isnan(numbers).any():
            raise ValueError("an option is NaN")
        numbers = numbers.astype(dtype) if numbers.dtype.kind == "f" else numbers
        return OptionList(numbers, objects if host else None)

    @classmethod
    def unpack(cls, values: Numbers, slot: "Slot", space: "Space") -> Any:
        xp, index = module_of(values), values.astype(np.int64)
        if xp is not np:
            # Compiled code, such as a stop rule, sees an option that is no number as its index.
            return index if slot.objects else space.options_of(slot, xp)[index]
        found = space.options_of(slot)[index]
        if slot.given is None:
            return found
        if index.ndim == 0:
            return slot.given.value[index]
        return (
            WithOptions.of(found, slot.given.value[index]) if found.shape == index.shape else found
        )

    @classmethod
    def pack(cls, given: Any, slot: "Slot", space: "Space", batch: tuple[int, ...], xp: Any) -> Any:
        """The index of each option; NaN for one that is unknown."""
        options = space.options_of(slot, xp)
        if slot.objects:
            is_array = batch + slot.shape or getattr(given, "dtype", None) == np.dtype(object)
            chosen = list(np.asarray(given, object).flat) if is_array else [given]
            matches = np.array([[_is_same(one, each) for each in options] for one in chosen])
        else:
            table = options.reshape(len(options), -1)
            given = xp.asarray(given, table.dtype if table.dtype.kind == "f" else None)
            matches = xp.all(given.reshape(-1, 1, table.shape[1]) == table, axis=-1)
        return xp.where(matches.any(axis=-1), matches.argmax(axis=-1), xp.nan)

    @classmethod
    def describe(cls, slot: "Slot", space: "Space") -> dict[str, Any]:
        """Options that JSON cannot hold are kept by name."""
        options = slot.given.value if slot.given else space.options_of(slot)
        return {"options": [_as_json(option) for option in options.tolist()]}


class NameOnly(str):
    """All that a file kept of an option."""


def has_unsaved_options(slot: "Slot") -> bool:
    def is_kept(option: Any) -> bool:
        if isinstance(option, list | tuple):
            return all(map(is_kept, option))
        is_plain = option is None or isinstance(option, int | float | str | np.ndarray | np.generic)
        return is_plain and not isinstance(option, NameOnly)

    return bool(slot.objects and not is_kept(slot.objects.value.tolist()))


def _nested(options: Any) -> Iterator[Any]:
    for option in options:
        if isinstance(option, list | tuple | Mapping):
            yield from _nested(option.values() if isinstance(option, Mapping) else option)
        else:
            yield option


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple | list | np.ndarray) and isinstance(other, tuple | list | np.ndarray):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return one is other or (one == other) is True or (one == other) is np.True_


def _as_json(option: Any) -> Any:
    if isinstance(option, np.ndarray | np.generic | jax.Array):
        option = option.tolist()
    if isinstance(option, list | tuple):
        return [_as_json(member) for member in option]
    return option if option is None or isinstance(option, int | float | str) else name_of(option)


class WithOptions(np.ndarray):
    """Arithmetic sees plain numbers, but a single entry is the very option that was given.

    So `x[1]` of the genes `[(0, 1), Choice([50, 100])]` is the int 50, and `np.exp(x)` works too.
    """

    _options: np.ndarray | None = None  # of the same shape; None for a gene that is no choice

    @classmethod
    def of(cls, numbers: np.ndarray, options: np.ndarray) -> "WithOptions":
        array = np.asarray(numbers).view(cls)
        array._options = options
        return array

    def __getitem__(self, index: Any) -> Any:
        numbers = np.asarray(self)[index]
        if self._options is None:
            return numbers
        options = self._options[index]
        if isinstance(numbers, np.ndarray):
            return self.of(numbers, np.asarray(options, object))
        return options if options == numbers else numbers  # it may have been overwritten

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        return (self[index] for index in range(len(self)))

    def tolist(self) -> Any:
        if self.ndim == 0:
            return self.item()
        return [each.tolist() if hasattr(each, "tolist") else each for each in self]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        if self._options is None:
            return np.asarray(self).__reduce__()
        return self.of, (np.asarray(self), self._options)
