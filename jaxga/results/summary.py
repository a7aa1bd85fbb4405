"""A result as text for people."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.io.text import printable, table

if TYPE_CHECKING:
    from jaxga.results.result import Result

_MOST_ROWS = 30


def summarise(result: "Result") -> str:
    settings, runs = result.settings, int(np.prod(result.shape))
    algorithm = settings["algorithm"]
    lines = [
        f"{printable(settings['title'])}: {runs:,} run{'s' * (runs != 1)} of {algorithm['type']}, "
        f"population {algorithm['population']:,}, seed {settings['seed']}"
    ]
    if runs == 0:
        return lines[0]
    setup = settings["setup_seconds"]
    facts = [
        *(_front_facts(result) if result.is_pareto else _value_facts(result)),
        ("success", f"{np.sum(result.success):,} of {runs:,}"),
        ("generations", _span(result.nit)),
        ("evaluations", f"{np.sum(result.nfev):,}"),
        *([("derivatives", f"{np.sum(result.njev):,}")] if np.any(result.njev) else []),
        *(
            [("failed", f"{np.sum(result.failures):,} evaluations")]
            if np.any(result.failures)
            else []
        ),
        ("time", f"{result.seconds:.2f} s, of which {setup:.2f} s compiling"),
    ]
    lines += ["", table(facts), "", *_endings(result)]
    lines += [f"{times:,} × {printable(error)}" for error, times in result.errors.items()]
    if settings["sweep"] and result.shape == tuple(settings["axes"].values()):
        lines += ["", repr(result.compare())]
    if not result.is_pareto:
        lines += ["", "best genes", table(_shortened(named_genes(result.best()).items()))]
    return "\n".join(lines)


def named_genes(run: "Result") -> dict[str, Any]:
    """The best point of one run, with an entry for each scalar gene."""
    return run.space.columns(run.values)


def optimised_values(result: "Result") -> np.ndarray:
    """`fun` of the one objective that was optimised."""
    focus, is_vector = result.settings["focus"], len(result.settings["maximize"]) > 1
    return np.asarray(result.fun[..., focus] if is_vector else result.fun)


def spread_of(values: np.ndarray) -> dict[str, float]:
    """Median, quartiles and standard deviation of the finite values."""
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return dict.fromkeys(("median", "q25", "q75", "std"), np.nan)
    q25, median, q75 = np.percentile(values, [25, 50, 75]).tolist()
    scale = np.abs(values).max() or 1.0  # so that squaring cannot overflow
    return {"median": median, "q25": q25, "q75": q75, "std": float(np.std(values / scale) * scale)}


def _value_facts(result: "Result") -> list[tuple[str, str]]:
    best = result.best()
    place = ", ".join(f"{axis} {value:g}" for axis, value in best.coordinates.items())
    notes = [place] * bool(place) + [f"infeasible by {best.violation:.3g}"] * (not best.feasible)
    notes += [f"standard error {np.max(best.fun_error):.2g}"] * bool(np.any(best.fun_error))
    facts = [("best", f"{optimised_values(best):.7g}" + "".join(f" ({note})" for note in notes))]
    values = optimised_values(result)[result.feasible]
    if values.size > 1:
        spread = spread_of(values)
        facts.append(("median", f"{spread['median']:.7g}"))
        facts.append(("spread", "quartiles {q25:.7g} to {q75:.7g}, std {std:.3g}".format(**spread)))
    return facts


def _front_facts(result: "Result") -> list[tuple[str, str]]:
    facts = [("front", f"{_span(result.front_size)} points")]
    for index, column in enumerate(np.moveaxis(result.fun, -1, 0)):
        column = column[~np.isnan(column)]
        if len(column):
            facts.append((f"objective {index}", f"{column.min():.6g} to {column.max():.6g}"))
    return facts


def _endings(result: "Result") -> list[str]:
    texts, counts = np.unique(np.ravel(result.message), return_counts=True)
    is_mixed = len(texts) > 1
    return [f"{n:,} run(s): " * is_mixed + text for text, n in zip(texts, counts, strict=True)]


def _span(counts: Any) -> str:
    low, high = np.min(counts), np.max(counts)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _shortened(genes: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    rows = list(genes)
    hidden = len(rows) - _MOST_ROWS
    return rows if hidden <= 0 else [*rows[:_MOST_ROWS], ("...", f"{hidden} more")]
