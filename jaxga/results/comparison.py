"""The answer of a sweep: which setting did best, and whether that is more than luck."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.io.text import html_table, table
from jaxga.pareto import hypervolume
from jaxga.results.reports import optimised_values

if TYPE_CHECKING:
    from jaxga.results.result import Result


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One entry for each setting, in the order of the sweep.

    Attributes:
        settings: The value of each sweep key.
        measure: "fun", or "hypervolume" for fronts, up to a point 10% beyond their worst values.
        scores: (settings, runs), over datasets too. An infeasible run is infinitely bad.
        best: The index of the setting with the best mean rank.
        p_value: Of Wilcoxon's signed-rank test against the best setting, pairing runs by dataset
            and index, with Holm's correction; NaN for the best itself.
    """

    settings: list[dict[str, float]]
    measure: str
    scores: np.ndarray
    median: np.ndarray
    q25: np.ndarray
    q75: np.ndarray
    success_rate: np.ndarray
    best: int
    p_value: np.ndarray

    def rows(self) -> list[dict[str, Any]]:
        names = ("median", "q25", "q75", "success_rate", "p_value")
        return [
            setting | {name: float(getattr(self, name)[index]) for name in names}
            for index, setting in enumerate(self.settings)
        ]

    def __repr__(self) -> str:
        return table(self._lines())

    def _repr_html_(self) -> str:
        header, *rows = self._lines()
        return html_table(rows, header)

    def _lines(self) -> list[Any]:
        lines: list[Any] = [
            (*self.settings[0], f"median {self.measure}", "quartiles", "success", "p against best")
        ]
        for index, setting in enumerate(self.settings):
            lines.append(
                (
                    *setting.values(),
                    f"{self.median[index]:.6g}",
                    f"{self.q25[index]:.4g} to {self.q75[index]:.4g}",
                    f"{self.success_rate[index]:.0%}",
                    "best" if index == self.best else f"{self.p_value[index]:.2g}",
                )
            )
        return lines


def compare(result: "Result") -> Comparison:
    from scipy import stats

    keys, axes = list(result.settings["sweep"]), result.settings["axes"]
    if not keys or result.shape != tuple(axes.values()):
        raise ValueError("compare() needs the whole result of a call with sweep=")
    count = int(np.prod(result.shape[: len(keys)]))
    if result.is_pareto:
        measure, sign, scores = "hypervolume", -1, _hypervolumes(result)
    else:
        measure = "fun"
        sign = -1 if result.settings["maximize"][result.settings["focus"] or 0] else 1
        scores = np.where(result.feasible, optimised_values(result), sign * np.inf)
    scores = scores.reshape(count, axes.get("dataset", 1), -1)
    # Ranks within each dataset, so that neither its scale nor an infinite score can dominate.
    ranks = np.stack(
        [stats.rankdata(sign * each).reshape(each.shape) for each in scores.swapaxes(0, 1)], 1
    )
    ranks, scores = ranks.reshape(count, -1), scores.reshape(count, -1)
    best = int(ranks.mean(axis=1).argmin())
    gaps = np.delete(ranks, best, axis=0) - ranks[best]
    raw = np.array([stats.wilcoxon(gap).pvalue if gap.any() else 1.0 for gap in gaps])
    with np.errstate(invalid="ignore"):
        quartiles = np.percentile(scores, [25, 50, 75], axis=1)
    q25, median, q75 = np.where(
        np.isnan(quartiles), np.percentile(scores, [25, 50, 75], 1, method="nearest"), quartiles
    )
    columns = [result.coordinates[key].reshape(count, -1)[:, 0].tolist() for key in keys]
    return Comparison(
        [dict(zip(keys, values, strict=True)) for values in zip(*columns, strict=True)],
        measure,
        scores,
        median,
        q25,
        q75,
        np.reshape(result.success, (count, -1)).mean(axis=1),
        best,
        np.insert(_holm(raw), best, np.nan),
    )


def _holm(p_values: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _hypervolumes(result: "Result") -> np.ndarray:
    costs = result.fun * np.where(result.settings["maximize"], -1, 1)
    points = costs[np.isfinite(costs).all(axis=-1)]
    corner = points.max(axis=0) + 0.1 * np.ptp(points, axis=0) if len(points) else 0
    return np.array([hypervolume(costs[index], corner) for index in np.ndindex(result.shape)])
