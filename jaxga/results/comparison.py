"""Which algorithm or setting did best, and whether that is more than luck."""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga._core import checks
from jaxga.results import statistics, tables
from jaxga.results.contests import Runs, contest_of, hypervolumes, label_of

if TYPE_CHECKING:
    import pandas

# Mean numbers of evaluations within this ratio count as equal.
_EVEN = 1.05
_NONE: Any = None


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One entry for each algorithm, or for each setting of a sweep.

    Values of different problems or datasets are never pooled. With several, each has its own
    comparison in `parts`, and the entries here are made of ranks.

    Attributes:
        settings: The value of each sweep key, or the name under "algorithm".
        measure: "fun"; "hypervolume" for fronts; or "rank".
        scores: (entries, runs), padded with NaN. An infeasible run is infinitely bad. Over datasets
            a score is the run's rank within its dataset, from 0 for the best to 1. Over problems it
            is the rank of the entry's median, from 1.
        success_rate: The share of runs with `success`, that also reached any `target` given.
        best: The index of the entry with the best mean rank.
        p_value: Of Wilcoxon's signed-rank test against the best, with Holm's correction; NaN for
            the best itself. Where the runs do not pair up, it is Mann and Whitney's test.
        low: With `high`, a 95% interval for the median; NaN for fewer than six runs.
        effect: Vargha and Delaney's A: the chance that one of its runs beats one of the best's.
        nfev: The mean evaluations of a run, and `njev` its derivatives.
        ert: The expected running time to `target`, in evaluations up to the end of a generation.
        reached: The share of runs that reached it.
        target: As given, or else the runs' own, or else the median of the best entry.
        reference: The point up to which hypervolumes are measured.
        mean_rank: Over the `parts`, by their medians; 1 is best.
        friedman: The p-value of Friedman's test that all entries rank alike over the parts.
        critical_difference: Nemenyi's, at 5%, between two mean ranks.
        sign: 1 if lower scores are better, and otherwise -1.
        notes: What makes the comparison less than fair or whole.
    """

    settings: list[dict[str, Any]]
    measure: str
    scores: np.ndarray
    median: np.ndarray
    q25: np.ndarray
    q75: np.ndarray
    success_rate: np.ndarray
    best: int
    p_value: np.ndarray
    low: np.ndarray = _NONE
    high: np.ndarray = _NONE
    effect: np.ndarray = _NONE
    nfev: np.ndarray = _NONE
    njev: np.ndarray = _NONE
    ert: np.ndarray | None = None
    reached: np.ndarray | None = None
    target: float | None = None
    reference: np.ndarray | None = None
    parts: dict[Any, "Comparison"] = _NONE
    mean_rank: np.ndarray | None = None
    friedman: float | None = None
    critical_difference: float | None = None
    notes: tuple[str, ...] = ()
    sign: int = 1

    @property
    def names(self) -> list[str]:
        return list(map(label_of, self.settings))

    def rows(self) -> list[dict[str, Any]]:
        """One for each entry."""
        names = (
            "median q25 q75 success_rate p_value low high effect nfev njev ert reached mean_rank"
        )
        columns = {name: getattr(self, name) for name in names.split()}
        return [
            setting
            | {name: float(each[index]) for name, each in columns.items() if each is not None}
            for index, setting in enumerate(self.settings)
        ]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each entry, on each problem or dataset."""
        import pandas

        return pandas.DataFrame(tables.records(self))

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """The table of `to_pandas` as text, which is also written if there is a `path`."""
        return tables.written(tables.as_csv(self), path)

    def to_markdown(self, path: str | PathLike[str] | None = None) -> str:
        """The printed tables in Markdown."""
        return tables.written(tables.as_markdown(self), path)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """The printed tables in LaTeX, for the package booktabs."""
        return tables.written(tables.as_latex(self), path)

    def __repr__(self) -> str:
        return tables.as_text(self)

    def _repr_html_(self) -> str:
        return tables.as_html(self)


def compare(results: Any, *, target: Any = None, reference: Any = None) -> Comparison:
    """Set several algorithms' runs side by side, with intervals, tests and effect sizes.

    Args:
        results: Results of one problem by name; a dict of those by problem; an experiment; or any
            slice of a sweep.
        target: The value for success rates and expected running times, or a dict by problem.
        reference: For fronts, the point up to which hypervolumes reach, or a dict by problem.

    Returns:
        A `Comparison`, which prints as a table, and has `to_csv`, `to_markdown` and `to_latex`.

    Example:
        >>> import jaxga
        >>> def runs(generations):
        ...     space, few = [(-5, 5), (-5, 5)], jaxga.GA(4)
        ...     return jaxga.minimize(sum, space, few, runs=10, generations=generations)
        >>> comparison = compare({"short": runs(1), "long": runs(50)})
        >>> comparison.names[comparison.best], bool(comparison.p_value[0] < 0.01)
        ('long', True)
    """
    return compared(results, target, reference, is_timed=True)


def compared(source: Any, target: Any, reference: Any, *, is_timed: bool) -> Comparison:
    """Without `is_timed` the histories, which may be large, are left alone."""
    entrants, problems = contest_of(source)
    for given in (each for each in (target, reference) if isinstance(each, Mapping)):
        for name in given.keys() - problems.keys():
            raise ValueError(checks.unknown("problem", name, problems))
    parts, notes = {}, []
    for name, entered in problems.items():
        present = [(entrant, runs) for entrant, runs in zip(entrants, entered, strict=True) if runs]
        if absent := [label_of(e) for e, runs in zip(entrants, entered, strict=True) if not runs]:
            left_out = ", so it is left out of the ranks" * (len(problems) > 1)
            notes.append(f"{name or 'the problem'} has no runs of {', '.join(absent)}{left_out}")
        if present:
            goal, corner = [
                each.get(name) if isinstance(each, Mapping) else each
                for each in (target, reference)
            ]
            who, what = map(list, zip(*present, strict=True))
            parts[name] = _on_problem(who, what, goal, corner, is_timed)
            notes += parts[name].notes
    if not parts:
        raise ValueError("there are no runs to compare")
    whole = _over_problems(entrants, parts) if len(problems) > 1 else parts[name]
    return dataclasses.replace(whole, notes=tuple(dict.fromkeys(notes)))


def _on_problem(
    entrants: Any, entered: Any, target: Any, reference: Any, is_timed: bool
) -> Comparison:
    datasets = [np.unique(runs.index("dataset")).tolist() for runs in entered]
    if any(each != datasets[0] for each in datasets):
        raise ValueError("the results were not run on the same datasets")
    parts = {
        dataset: _on_dataset(
            entrants, [r.on_dataset(dataset) for r in entered], target, reference, is_timed
        )
        for dataset in datasets[0]
    }
    whole = parts[datasets[0][0]]
    if len(parts) > 1:
        sign = entered[0].sign
        ranks = [
            _shares([sign * row[~np.isnan(row)] for row in part.scores]) for part in parts.values()
        ]
        pooled = [np.concatenate(own) for own in zip(*ranks, strict=True)]
        whole = _summary(entrants, "rank", pooled, 1, _are_paired(entered), **_over_parts(parts))
    return dataclasses.replace(whole, notes=_notes(entrants, entered))


def _on_dataset(
    entrants: Any, entered: list[Runs], target: Any, reference: Any, is_timed: bool
) -> Comparison:
    sign, is_front = entered[0].sign, entered[0].result.is_pareto
    if is_front and target is not None:
        raise ValueError("target= is a value of one objective; fronts are compared by hypervolume")
    if is_front:
        scores, reference = hypervolumes(entered, reference)
    else:
        scores, reference = [sign * runs.costs() for runs in entered], None
    successes = [runs.column(runs.result.success) for runs in entered]
    if target is not None:
        target = checks.real_number("target", target)
        successes = [
            s & (sign * own <= sign * target) for s, own in zip(successes, scores, strict=True)
        ]
    found = _summary(
        entrants,
        "hypervolume" if is_front else "fun",
        scores,
        sign,
        _are_paired(entered),
        success_rate=np.array(list(map(np.mean, successes))),
        nfev=np.array([runs.column(runs.result.nfev).mean() for runs in entered]),
        njev=np.array([runs.column(runs.result.njev).mean() for runs in entered]),
        reference=reference,
    )
    if not is_timed or any(runs.why_no_progress for runs in entered):
        return found
    if target is None:
        own = [runs.result.settings["stopping"]["target"] for runs in entered]
        target = (
            own[0][0]
            if own[0] and own.count(own[0]) == len(own)
            else float(found.median[found.best])
        )
    if not np.isfinite(target):
        return found
    ert = [statistics.expected_running_time(*runs.progress(), sign * target) for runs in entered]
    reached = [np.mean(sign * each <= sign * target) for each in scores]
    return dataclasses.replace(found, ert=np.array(ert), reached=np.array(reached), target=target)


def _over_problems(entrants: list[Any], parts: dict[str, Comparison]) -> Comparison:
    whole = {name: part for name, part in parts.items() if part.settings == entrants}
    if not whole:  # every problem lacks an entrant, so nothing can be ranked
        nan = np.full(len(entrants), np.nan)
        return Comparison(
            entrants, "rank", np.zeros((len(entrants), 0)), nan, nan, nan, nan, 0, nan, parts=parts
        )
    facts = _over_parts(whole) | {"parts": parts}
    return _summary(entrants, "rank", list(_ranks_of_medians(whole).T), 1, True, **facts)


def _over_parts(parts: dict[Any, Comparison]) -> dict[str, Any]:
    ranks, averaged = _ranks_of_medians(parts), ("success_rate", "nfev", "njev")
    return {
        name: np.mean([getattr(p, name) for p in parts.values()], axis=0) for name in averaged
    } | {
        "parts": parts,
        "mean_rank": ranks.mean(axis=0),
        "friedman": statistics.friedman(ranks),
        "critical_difference": statistics.critical_difference(*ranks.shape),
    }


def _ranks_of_medians(parts: dict[Any, Comparison]) -> np.ndarray:
    from scipy import stats

    return stats.rankdata([part.sign * part.median for part in parts.values()], axis=1)


def _summary(
    entrants: Any, measure: str, scores: list[np.ndarray], sign: int, is_paired: bool, **more: Any
) -> Comparison:
    costs = [sign * each for each in scores]
    best = int(np.argmin(list(map(np.mean, _shares(costs)))))
    others = [each for index, each in enumerate(costs) if index != best]
    raw = np.array([statistics.p_value(each, costs[best], is_paired=is_paired) for each in others])
    q25, median, q75 = np.transpose(list(map(statistics.quartiles, scores)))
    low, high = np.transpose(list(map(statistics.median_interval, scores)))
    padded = np.full((len(scores), max(map(len, scores))), np.nan)
    for row, own in zip(padded, scores, strict=True):
        row[: len(own)] = own
    return Comparison(
        entrants,
        measure,
        padded,
        median,
        q25,
        q75,
        best=best,
        p_value=np.insert(statistics.holm(raw), best, np.nan),
        low=low,
        high=high,
        effect=np.array([statistics.chance_to_beat(each, costs[best]) for each in costs]),
        sign=sign,
        **more,
    )


def _shares(costs: list[np.ndarray]) -> list[np.ndarray]:
    """Each run's rank among all, from 0 to 1."""
    from scipy import stats

    ranks = stats.rankdata(np.concatenate(costs)) - 1
    return np.split(ranks / max(len(ranks) - 1, 1), np.cumsum(list(map(len, costs)))[:-1])


def _are_paired(entered: list[Runs]) -> bool:
    places = [np.r_[runs.index("dataset"), runs.index("run")] for runs in entered]
    return all(np.array_equal(each, places[0]) for each in places)


def _notes(entrants: list[Any], entered: list[Runs]) -> tuple[str, ...]:
    def named(holds: Any) -> str:
        chosen = [label_of(e) for e, runs in zip(entrants, entered, strict=True) if holds(runs)]
        return "; ".join(chosen[:8]) + "; ..." * (len(chosen) > 8)

    notes, spent = [], [runs.column(runs.result.nfev).mean() for runs in entered]
    budgets = {runs.result.settings["stopping"]["max_evaluations"] for runs in entered}
    if max(spent) > _EVEN * min(spent) and (len(budgets) > 1 or None in budgets):
        notes.append("the budgets are unequal, as nfev shows; max_evaluations= makes them equal")
    uses = [runs.column(runs.result.njev).any() for runs in entered]
    if any(uses) and not all(uses):
        notes.append(
            f"the budgets are unequal, since {named(lambda r: r.column(r.result.njev).any())} also "
            "used the derivatives that njev counts; derivatives=False makes them equal"
        )
    if cut_short := named(lambda runs: runs.column(runs.result.interrupted).any()):
        notes.append(f"runs of {cut_short} were interrupted")
    if doubted := named(lambda runs: runs.result.settings.get("doubt")):
        notes.append(f"the values of {doubted} are in doubt, as the result's message says")
    return tuple(notes)
