"""From a space and starting individuals as users write them to checked arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxga._core import checks
from jaxga._core.held import Held, name_of
from jaxga.problem.genes import Choice, Gene, Integer, Interval, Log, Real
from jaxga.problem.space import Slot, Space

KINDS: dict[str, type] = {"real": Real, "log": Log, "integer": Integer, "choice": Choice}


def build_space(declared: Any, dtype: Any = np.float64, *, host: bool = False) -> Space:
    """Check a list or dict of genes, or one array-shaped gene, and lay it out flat.

    With `host`, choices unpack as the very options that were given, not as arrays of them.
    """
    form, named = _named_genes(declared)
    slots: list[Slot] = []
    lows, highs, options = [], [], {}
    for name, written in named.items():
        try:
            gene = _as_gene(written)
            kind = next(kind for kind, cls in KINDS.items() if isinstance(gene, cls))
            table = _option_table(gene, form, dtype, host) if isinstance(gene, Choice) else None
            low, high = _bounds(gene, kind, dtype)
            chromosome = checks.whole_number("chromosome", gene.chromosome)
        except (TypeError, ValueError) as error:
            raise type(error)(f"gene {name!r}: {error}") from None
        objects = Held(table) if table is not None and table.dtype == object else None
        given = None
        if isinstance(gene, Choice) and objects is None:
            options[name] = table
            given = Held(_as_objects(gene.options)) if host else None
        start = slots[-1].columns.stop if slots else 0
        slots.append(Slot(name, kind, low.shape, start, chromosome, objects, given))
        lows.append(low.ravel())
        highs.append(high.ravel())
    low, high = np.concatenate(lows), np.concatenate(highs)
    space = Space(low, high, low, high - low, options, tuple(slots), form)
    return _with_scales(space)


def _with_scales(space: Space) -> Space:
    is_log = space.is_kind("log")
    origin, end = (
        np.where(is_log, np.log(np.where(is_log, b, 1)), b) for b in (space.low, space.high)
    )
    width = end - origin
    # Rounded up where needed, so that a gene of 1 reaches the upper bound exactly.
    width = np.where(origin + width < end, np.nextafter(width, np.inf), width)
    return space.replace(origin=origin, width=np.where(space.discrete, width + 1, width))


def _named_genes(declared: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(declared, Interval | Choice):
        return "single", {"x": declared}
    if hasattr(declared, "lb") and hasattr(declared, "ub"):  # scipy.optimize.Bounds
        declared = list(zip(*np.broadcast_arrays(declared.lb, declared.ub), strict=True))
    if isinstance(declared, Mapping):
        form, named = "dict", dict(declared)
        if not all(isinstance(name, str) for name in named):
            raise TypeError(f"gene names must be strings, got {list(named)}")
    elif isinstance(declared, list | tuple) or np.ndim(declared) == 2:
        form, named = "list", {f"x[{index}]": gene for index, gene in enumerate(declared)}
    else:
        raise TypeError(f"the space must be a list or a dict of genes, got {declared!r}")
    if not named:
        raise ValueError("the space has no genes")
    return form, named


def _as_gene(written: Any) -> Gene:
    if isinstance(written, Interval | Choice):
        return written
    is_pair = isinstance(written, list | tuple) or np.ndim(written) > 0
    if not is_pair or len(written) != 2:
        raise TypeError(
            f"expected (low, high), Real, Log, Integer or Choice, got {written!r}; "
            "a space of one gene is written [(low, high)]"
        )
    return Real(written[0], written[1])


def _option_table(gene: Choice, form: str, dtype: Any, host: bool) -> np.ndarray:
    if isinstance(gene.options, str | Mapping | set) or not hasattr(gene.options, "__len__"):
        raise TypeError(f"the options must be a list, got {gene.options!r}")
    if len(gene.options) == 0:
        raise ValueError("a choice needs at least one option")
    if any(isinstance(leaf, Interval | Choice) for leaf in _nested(gene.options)):
        raise TypeError(
            "an option is itself a gene, and would not be searched; declare it beside the "
            "Choice, and let the objective ignore it when another option is chosen"
        )
    try:
        table = np.array(gene.options)
    except ValueError:  # ragged
        table = np.array(None)
    if table.dtype.kind not in "biuf" or (host and table.ndim > 1 and form == "list"):
        return _as_objects(gene.options)
    if table.ndim > 1 and form == "list":
        raise ValueError("options that are arrays need a dict space")
    if np.isnan(table).any():
        raise ValueError("an option is NaN")
    return table.astype(dtype) if table.dtype.kind == "f" else table


def _nested(options: Any) -> Iterator[Any]:
    for option in options:
        if isinstance(option, list | tuple | Mapping):
            yield from _nested(option.values() if isinstance(option, Mapping) else option)
        else:
            yield option


def _as_objects(options: Any) -> np.ndarray:
    return np.fromiter(options, object, len(options))


def _bounds(gene: Gene, kind: str, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    sizes = gene.shape if isinstance(gene.shape, Sequence) else (gene.shape,)
    shape = tuple(checks.whole_number("shape", size, 1) for size in sizes)
    written = (0, len(gene.options) - 1) if isinstance(gene, Choice) else (gene.low, gene.high)
    if any(np.asarray(bound).dtype.kind not in "iuf" for bound in written):
        raise TypeError(f"bounds must be finite numbers, got {written}")
    low, high = np.broadcast_arrays(*(np.asarray(bound, np.float64) for bound in written))
    if shape:
        try:
            low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        except ValueError:
            raise ValueError(f"bounds of shape {low.shape} do not fit shape {shape}") from None
    if low.size == 0:
        raise ValueError("the bounds are empty")

    def require(holds: np.ndarray, rule: str) -> None:
        if not holds.all():
            at = tuple(int(i) for i in np.argwhere(~holds)[0])
            place = f" at {list(at)}" if at else ""
            raise ValueError(f"{rule}, got [{low[at]:g}, {high[at]:g}]{place}")

    limits, name = np.finfo(dtype), np.dtype(dtype).name
    require(np.isfinite(low) & np.isfinite(high), "bounds must be finite")
    require(low <= high, "the lower bound is above the upper")
    largest = np.maximum(abs(low), abs(high))
    in_range = (largest <= limits.max) & (high / 2 - low / 2 < float(limits.max) / 2)
    require(in_range, f"the range overflows {name}")
    if kind == "log":
        require(low > 0, "a logarithmic gene needs positive bounds")
        require(low >= limits.tiny, f"the lower bound underflows {name}")
    if kind == "integer":
        require((low == low.round()) & (high == high.round()), "bounds must be whole numbers")
        exact = (high - low < 2**limits.nmant) & (largest <= 2 ** (limits.nmant + 1))
        require(exact, f"{name} holds integer genes of at most {limits.nmant} bits")
    return _round_inward(low, high, dtype)


def _round_inward(low: np.ndarray, high: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    near_low, near_high = low.astype(dtype), high.astype(dtype)
    inner_low = np.where(near_low < low, np.nextafter(near_low, np.inf), near_low)
    inner_high = np.where(near_high > high, np.nextafter(near_high, -np.inf), near_high)
    has_room = inner_low <= inner_high
    return np.where(has_room, inner_low, near_low), np.where(has_room, inner_high, near_low)


def starting_values(space: Space, initial: Any) -> np.ndarray:
    """Rows of values from one `x`, a list of them, or an `x` with one leading axis."""
    rows = []
    for index, x in enumerate(_individuals(space, initial)):
        try:
            rows.append(_checked_start(space, space.pack(x)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"starting individual {index}: {error}") from None
    return np.array(rows, space.dtype).reshape(-1, space.size)


def _individuals(space: Space, initial: Any) -> list[Any]:
    single = space.unpack(space.low)
    if isinstance(initial, Mapping):
        first = space.slots[0].name
        if space.form != "dict" or np.ndim(initial.get(first, 0)) <= np.ndim(single[first]):
            return [initial]
        if len({np.shape(column)[:1] for column in initial.values()}) > 1:
            raise ValueError("starting individuals: the genes have different numbers of rows")
        rows = range(len(initial[first]))
        return [{name: column[row] for name, column in initial.items()} for row in rows]
    if space.form == "dict":
        return list(initial) if isinstance(initial, list | tuple) else [initial]
    is_sequence = isinstance(initial, list | tuple) or np.ndim(initial) > 0
    if is_sequence and any(slot.objects for slot in space.slots) and _is_one(space, initial):
        return [initial]
    is_several = is_sequence and (len(initial) == 0 or np.ndim(initial[0]) >= np.ndim(single))
    return list(initial) if is_several else [initial]


def _is_one(space: Space, initial: Any) -> bool:
    """Whether it is one `x`. Its shape cannot tell, since an option may be a tuple."""
    try:
        return not np.isnan(space.pack(initial)).any()
    except (TypeError, ValueError):
        return False


def _checked_start(space: Space, values: np.ndarray) -> np.ndarray:
    low, high = space.low, space.high
    if space.dtype != np.float64:  # the bounds were rounded inward by at most one step
        low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
    faults = {
        "is not one of its options": np.isnan(values) & space.is_kind("choice"),
        "is {value:g}, outside its bounds [{low:g}, {high:g}]": ~(
            (low <= values) & (values <= high)
        ),
        "is {value:g}, not a whole number": space.discrete & (values != values.round()),
    }
    for fault, mask in faults.items():
        if mask.any():
            at = int(mask.argmax())
            detail = fault.format(value=values[at], low=space.low[at], high=space.high[at])
            raise ValueError(f"gene {space.names[at]!r} {detail}")
    return np.clip(values, space.low, space.high)


def describe_space(space: Space) -> dict[str, Any]:
    """The space as JSON values. Options that JSON cannot hold are kept by name."""
    genes = []
    for slot in space.slots:
        gene = {
            "name": slot.name,
            "kind": slot.kind,
            "shape": list(slot.shape),
            "chromosome": slot.chromosome,
        }
        if slot.kind == "choice":
            options = slot.given.value if slot.given else space.options_of(slot)
            gene["options"] = [_plain_option(option) for option in options.tolist()]
        else:
            gene["low"], gene["high"] = (
                b[slot.columns].reshape(slot.shape).tolist() for b in (space.low, space.high)
            )
        genes.append(gene)
    return {"form": space.form, "genes": genes}


def _plain_option(option: Any) -> Any:
    if isinstance(option, np.ndarray | np.generic | jax.Array):
        option = option.tolist()
    if isinstance(option, list | tuple):
        return [_plain_option(member) for member in option]
    return option if option is None or isinstance(option, int | float | str) else name_of(option)


def declared_space(description: dict[str, Any]) -> Any:
    """The list or dict of genes that `describe_space` describes."""
    genes = {}
    for gene in description["genes"]:
        bounds = [gene[name] for name in ("options", "low", "high") if name in gene]
        genes[gene["name"]] = KINDS[gene["kind"]](
            *bounds, tuple(gene["shape"]), chromosome=gene["chromosome"]
        )
    listed = list(genes.values())
    return {"dict": genes, "list": listed, "single": listed[0]}[description["form"]]
