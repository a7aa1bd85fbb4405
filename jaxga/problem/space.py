"""A search space, and the three forms that an individual takes.

genes   a vector in the unit cube, which operators work on
values  the same vector in the user's units, with a choice held as its index
x       what the objective receives: an array or a dict
"""

import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import Component, static
from jaxga._core.held import Held
from jaxga.problem.with_options import WithOptions


class Slot(NamedTuple):
    """Where one declared gene, possibly an array, sits in the flat vector."""

    name: str
    kind: str
    shape: tuple[int, ...]
    start: int
    chromosome: int
    objects: Held | None = None  # options of a choice that are not numbers
    given: Held | None = None  # numeric options as they were written, for a host objective

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


def _per_gene(slots: tuple[Slot, ...], attribute: str) -> np.ndarray:
    sizes = [math.prod(slot.shape) for slot in slots]
    return np.repeat([getattr(slot, attribute) for slot in slots], sizes)


@functools.lru_cache(maxsize=256)
def _kind_mask(slots: tuple[Slot, ...], kinds: tuple[str, ...]) -> np.ndarray:
    return np.isin(_per_gene(slots, "kind"), kinds)


def _module(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple | list | np.ndarray) and isinstance(other, tuple | list | np.ndarray):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return one is other or (one == other) is True or (one == other) is np.True_


def _at_most(values: Any, limit: Any) -> Any:
    # Three times as fast as XLA's minimum, which has to propagate NaN.
    return _module(values).where(values < limit, values, limit)


class Space(Component):
    """Bounds are traced, so other bounds compile nothing; kinds and shapes are static.

    A discrete gene with n levels cuts the unit interval into n equal cells and sits at the centre
    of one. A uniform draw therefore gives each level equally often.
    """

    low: Any
    high: Any
    origin: Any  # low, or its logarithm
    width: Any  # the range, the logarithmic range, or the number of levels
    options: dict[str, Any]  # numeric options of each choice
    slots: tuple[Slot, ...] = static()
    form: str = static()  # "dict", "list" or "single"

    @property
    def size(self) -> int:
        return self.slots[-1].columns.stop

    @property
    def dtype(self) -> Any:
        return self.low.dtype

    @property
    def names(self) -> list[str]:
        """One name for each entry of the flat vector."""
        return [
            slot.name + (str(list(index)) if index else "")
            for slot in self.slots
            for index in np.ndindex(slot.shape)
        ]

    @property
    def chromosomes(self) -> np.ndarray:
        """The chromosome of each gene, numbered from 0 without gaps."""
        return np.unique(_per_gene(self.slots, "chromosome"), return_inverse=True)[1]

    @property
    def discrete(self) -> np.ndarray:
        return self.is_kind("integer", "choice")

    def is_kind(self, *kinds: str) -> np.ndarray:
        return _kind_mask(self.slots, kinds)

    def with_reals(self, names: Collection[str]) -> "Space":
        """A view whose `unpack` gives the named genes as floats."""
        slots = (slot._replace(kind="real") if slot.name in names else slot for slot in self.slots)
        return self.replace(slots=tuple(slots)) if names else self

    def decode(self, genes: Any) -> Any:
        """Values from genes, always within the bounds."""
        xp = _module(genes)
        # The minimum also stops XLA fusing the multiply and add, so NumPy gets the same bits.
        offset = _at_most(genes * self.width, self.width)
        if self.discrete.any():
            offset = xp.where(self.discrete, xp.floor(offset), offset)
        values = self.origin + offset
        is_log = self.is_kind("log")
        if is_log.any():
            grown = xp.maximum(xp.exp(xp.where(is_log, values, 0)), self.low)
            grown = xp.where(genes <= 0, self.low, xp.where(genes >= 1, self.high, grown))
            values = xp.where(is_log, grown, values)
        return _at_most(values, self.high)

    def encode(self, values: Any) -> Any:
        """Genes from values."""
        xp, is_log = _module(values), self.is_kind("log")
        values = xp.clip(values, self.low, self.high)
        if is_log.any():
            values = xp.where(is_log, xp.log(xp.where(is_log, values, 1)), values)
        offset = values - self.origin
        offset = xp.where(self.discrete, xp.round(offset) + 0.5, offset)
        is_free = self.width > 0
        return xp.where(is_free, xp.clip(offset / xp.where(is_free, self.width, 1), 0, 1), 0.5)

    def snap(self, genes: Array) -> Array:
        """Legal genes: inside the cube, discrete ones centred, fixed ones constant.

        Equal individuals then have equal genes, which is how unchanged ones are recognised.
        """
        genes = jnp.where(genes > 0, jnp.where(genes < 1, genes, 1), 0).astype(self.dtype)
        if self.discrete.any():
            levels = jnp.where(self.discrete, self.width, 1)
            cell = jnp.minimum(jnp.floor(genes * levels), levels - 1)
            # XLA would turn a plain division into a product with the reciprocal, and lose a bit.
            exact = jnp.where(cell >= 0, levels, 1)
            genes = jnp.where(self.discrete, (cell + 0.5) / exact, genes)
        return jnp.where(self.width > 0, genes, 0.5)

    def unpack(self, values: Any) -> Any:
        """`x` from values; leading axes are kept."""
        xp = _module(values)
        if self.form == "list" and not self.is_kind("choice").any():
            return values.astype(xp.int64) if self.discrete.all() else values
        if self.form == "list" and xp is np and any(s.objects or s.given for s in self.slots):
            return self._list_with_options(values)
        parts = {slot.name: self._unpack_slot(slot, values) for slot in self.slots}
        if self.form == "dict":
            return parts
        if self.form == "single":
            return parts[self.slots[0].name]
        return self._joined(parts.values(), values)

    def _joined(self, parts: Iterable[Any], values: Any) -> Any:
        columns = [part.reshape(*values.shape[:-1], -1) for part in parts]
        joined = _module(values).concatenate(columns, axis=-1)
        return joined.astype(values.dtype) if joined.dtype.kind == "f" else joined

    def _list_with_options(self, values: np.ndarray) -> np.ndarray:
        """An array of objects, unless every option is a number."""
        block = values[None]  # so that a single gene is still an array
        parts = [np.asarray(self._unpack_slot(slot, block)) for slot in self.slots]
        entries = np.empty(block.shape, object)
        for slot, part in zip(self.slots, parts, strict=True):
            if slot.given:
                part = slot.given.value[block[..., slot.columns].astype(int)]
            entries[..., slot.columns] = part.reshape(*block.shape[:-1], -1)
        if any(slot.objects for slot in self.slots):
            return entries[0]
        entries[..., ~self.is_kind("choice")] = None
        return WithOptions.of(self._joined(parts, block), entries)[0]

    def unpack_with_gaps(self, values: np.ndarray) -> Any:
        """`unpack` where some values are NaN; an integer or a choice then takes its lower bound."""
        return self.unpack(np.where(np.isnan(values) & self.discrete, self.low, values))

    def _unpack_slot(self, slot: Slot, values: Any) -> Any:
        xp = _module(values)
        part = values[..., slot.columns].reshape(values.shape[:-1] + slot.shape)
        if slot.kind in ("integer", "choice"):
            part = part.astype(xp.int64)
        if slot.given and xp is np:
            options, numbers = slot.given.value[part], self.options[slot.name]
            if part.ndim == 0:
                return options
            return WithOptions.of(numbers[part], options) if numbers.ndim == 1 else numbers[part]
        # Compiled code, such as a stop rule, sees an option that is not a number as its index.
        if slot.kind == "choice" and (xp is np or not slot.objects):
            return self.options_of(slot, xp)[part]
        return part[()]

    def options_of(self, slot: Slot, xp: Any = np) -> Any:
        return slot.objects.value if slot.objects else xp.asarray(self.options[slot.name])

    def pack(self, x: Any, batch: tuple[int, ...] = (), xp: Any = np) -> Any:
        """Values from `x`, which has the leading axes `batch`. An unknown option becomes NaN."""
        columns = []
        for slot, part in self._parts(x, batch, xp):
            if slot.kind == "choice":
                part = self._option_index(slot, part, batch, xp)
            columns.append(xp.asarray(part, xp.float64).reshape(*batch, math.prod(slot.shape)))
        return xp.concatenate(columns, axis=-1)

    def _parts(self, x: Any, batch: tuple[int, ...], xp: Any) -> Iterator[tuple[Slot, Any]]:
        if self.form == "dict":
            names = [slot.name for slot in self.slots]
            if not isinstance(x, Mapping) or set(x) != set(names):
                raise ValueError(f"expected a dict with the genes {', '.join(names)}")
            yield from ((slot, x[slot.name]) for slot in self.slots)
        elif self.form == "single":
            yield self.slots[0], x
        else:
            has_objects = any(slot.objects for slot in self.slots)
            if has_objects and not batch and isinstance(x, list | tuple):
                x = np.fromiter(x, object, len(x))  # an option may be a tuple
            x = xp.asarray(x, object if has_objects else None)
            if x.shape != (*batch, self.size):
                raise ValueError(f"expected {self.size} genes, got shape {x.shape[len(batch) :]}")
            for slot in self.slots:
                yield slot, x[..., slot.columns].reshape(batch + slot.shape)

    def _option_index(self, slot: Slot, part: Any, batch: tuple[int, ...], xp: Any) -> Any:
        options = self.options_of(slot, xp)
        if slot.objects:
            is_array = batch + slot.shape or getattr(part, "dtype", None) == np.dtype(object)
            chosen = list(np.asarray(part, object).flat) if is_array else [part]
            matches = np.array([[_is_same(one, each) for each in options] for one in chosen])
        else:
            table = options.reshape(len(options), -1)
            part = xp.asarray(part, table.dtype if table.dtype.kind == "f" else None)
            matches = xp.all(part.reshape(-1, 1, table.shape[1]) == table, axis=-1)
        return xp.where(matches.any(axis=-1), matches.argmax(axis=-1), xp.nan)
