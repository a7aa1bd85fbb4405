"""A result as a table and as a JSON document."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.results.summary import named_genes, optimised_values, spread_of

if TYPE_CHECKING:
    from jaxga.results.result import Result

_OUTCOME = ("success", "status", "violation", "nit", "nfev")


def columns(result: "Result") -> dict[str, Any]:
    """A row for each run, or for each point of each front."""
    objectives = len(result.settings["maximize"])
    fun = np.reshape(result.fun, (-1, objectives))
    values = result.values.reshape(-1, result.space.size)
    is_point = ~np.isnan(fun[:, 0])
    per_run = len(fun) // max(int(np.prod(result.shape)), 1)

    def spread_out(column: Any) -> np.ndarray:
        return np.repeat(np.ravel(column), per_run)[is_point]

    table: dict[str, Any] = {axis: spread_out(at) for axis, at in result.coordinates.items()}
    for index, column in enumerate(fun[is_point].T):
        table["fun" if objectives == 1 else f"fun[{index}]"] = column
    table |= {name: spread_out(getattr(result, name)) for name in _OUTCOME}
    for name, column in result.space.columns(values[is_point]).items():
        while name in table:  # a gene may be called "run" or "status"
            name = f"x.{name}"
        table[name] = column if column.ndim == 1 else [str(row.tolist()) for row in column]
    return table


def document(result: "Result") -> dict[str, Any]:
    """The summary's figures, every run, and the settings."""
    head: dict[str, Any] = {"title": result.settings["title"], "seconds": result.seconds}
    if not result.is_pareto:
        best = result.best()
        head["best"] = {"fun": best.fun, "x": named_genes(best), **best.coordinates}
        head |= spread_of(optimised_values(result)[result.feasible])
    if result.settings["sweep"]:
        head["sweep"] = result.compare().rows()
    runs = [_run_document(result[index]) for index in np.ndindex(result.shape)]
    return head | {"runs": runs, "settings": result.settings}


def _run_document(run: "Result") -> dict[str, Any]:
    outcome = {name: getattr(run, name) for name in (*_OUTCOME, "message")}
    return {**run.coordinates, "fun": run.fun, "x": named_genes(run), **outcome}
