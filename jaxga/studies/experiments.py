"""`experiment`: named problems by named algorithms by runs, at an equal budget."""

import dataclasses
import secrets
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga._compiler.loaded_code import one_look
from jaxga._core import checks
from jaxga._core.modes import warn_user
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.defaults import ALGORITHMS
from jaxga.backend.cluster import is_dask_client
from jaxga.engine.cells import Crew
from jaxga.engine.options import OPTION_NAMES, Options, require_known
from jaxga.io.text import explain, printable, write_csv
from jaxga.problem.definition import Problem
from jaxga.results import reports
from jaxga.results.comparison import Comparison, compare
from jaxga.results.contests import Runs, hypervolumes
from jaxga.results.result import Result
from jaxga.results.settings import label
from jaxga.studies import ioh
from jaxga.studies.folders import Cell, Folder

if TYPE_CHECKING:
    import pandas

_NOT_RUN = "it has not been run to its end"
_REFUSED = {
    "sweep": "give each setting as an algorithm of its own",
    "checkpoint": "use folder=",
    "resume": "use folder=, which skips what is done",
    "allow_changes": "name another folder",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Experiment:
    """What `experiment` returns. `done[problem, algorithm]` is one cell's `Result`.

    Attributes:
        results: For each problem, each algorithm's result; None for a cell that has none.
        errors: For each such cell, why.
        options: Those of `solve` that fix the results, to repeat the experiment with.
    """

    results: dict[str, dict[str, Result | None]]
    errors: dict[Cell, str]
    options: dict[str, Any]

    @property
    def problems(self) -> list[str]:
        return list(self.results)

    @property
    def algorithms(self) -> list[str]:
        return list(self.results[self.problems[0]])

    def __getitem__(self, cell: Cell) -> Result:
        if not (isinstance(cell, tuple) and len(cell) == 2):
            raise KeyError(f"a cell is named by its problem and its algorithm; got {cell!r}")
        for kind, name, valid in zip(
            ("problem", "algorithm"), cell, (self.problems, self.algorithms), strict=True
        ):
            if name not in valid:
                raise KeyError(checks.unknown(kind, name, valid))
        if (result := self.results[cell[0]][cell[1]]) is None:
            raise KeyError(f"{cell[1]} has no result on {cell[0]}: {self.errors[cell]}")
        return result

    def compare(self, *, target: Any = None, reference: Any = None) -> Comparison:
        """The table of a paper; see `jaxga.compare`."""
        return compare(self, target=target, reference=reference)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each run."""
        import pandas

        return pandas.DataFrame(self._records())

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a row for each run."""
        header = list(dict.fromkeys(key for row in self._records() for key in row))
        write_csv(path, header, (list(map(row.get, header)) for row in self._records()))

    def to_ioh(self, folder: str | PathLike[str]) -> None:
        """Write each run's progress as IOHprofiler does; IOHanalyzer opens that folder, zipped."""
        ioh.write(self, folder)

    def __repr__(self) -> str:
        has_runs = len(self.errors) < len(self.problems) * len(self.algorithms)
        failed = (
            printable(f"{name} on {problem}: {why}") for (problem, name), why in self.errors.items()
        )
        return "\n".join([repr(self.compare())] * has_runs + list(failed))

    def _repr_html_(self) -> str | None:
        return None if self.errors else self.compare()._repr_html_()

    def _records(self) -> list[dict[str, Any]]:
        records = []
        for problem, results in self.results.items():
            present = {name: result for name, result in results.items() if result is not None}
            for name, score in zip(present, scores_of(list(present.values())), strict=True):
                result = present[name]
                columns = result.coordinates | {"hypervolume" if result.is_pareto else "fun": score}
                columns |= {each: getattr(result, each) for each in (*reports.OUTCOME, "njev")}
                rows = zip(*(np.ravel(each).tolist() for each in columns.values()), strict=True)
                records += [
                    {"problem": problem, "algorithm": name} | dict(zip(columns, row, strict=True))
                    for row in rows
                ]
        return records


def scores_of(results: list[Result]) -> list[np.ndarray]:
    """`fun`, or for fronts of one problem their hypervolumes, up to one point for each dataset."""
    if not (results and results[0].is_pareto):
        return list(map(reports.optimised_values, results))
    entered = [Runs(each, np.arange(int(np.prod(each.shape)))) for each in results]
    scores = [np.zeros(len(runs.rows)) for runs in entered]
    for dataset in np.unique(entered[0].index("dataset")):
        own = [runs.on_dataset(dataset) for runs in entered]
        for score, runs, found in zip(scores, own, hypervolumes(own)[0], strict=True):
            score[runs.rows] = found
    return [score.reshape(each.shape) for score, each in zip(scores, results, strict=True)]


def experiment(
    problems: Mapping[str, Problem] | Sequence[Problem],
    algorithms: Mapping[str, Algorithm | str | None] | Sequence[Algorithm | str | None],
    *,
    runs: int = 30,
    max_evaluations: int | None = 10_000,
    folder: str | PathLike[str] | None = None,
    **options: Any,
) -> Experiment:
    """Run every algorithm on every problem. Each cell equals its own call of `solve`, bit for bit.

    Args:
        problems: By name; or a list, which takes each problem's title.
        algorithms: By name; or a list. None is the default, and a text such as "GA" stands for that
            algorithm with its usual settings.
        runs: Replicates in each cell. Run k has the same seed in every cell, so tests are paired.
        max_evaluations: The budget of each run.
        folder: Keeps each cell as it goes. The same call then skips what is done, also with more
            problems or algorithms; and `jaxga.load(folder)` gives the experiment back.
        options: Those of `solve`. Processes in `workers` serve the host objectives, and a Dask
            client serves all.

    Returns:
        An `Experiment`. A cell that fails is listed in its `errors`, and harms no other.

    Example:
        >>> import jaxga
        >>> slope = jaxga.Problem(sum, [(-5, 5), (-5, 5)])
        >>> done = experiment({"slope": slope}, {"small": jaxga.GA(4)}, max_evaluations=100)
        >>> done["slope", "small"].fun.shape
        (30,)
    """
    require_known(options, OPTION_NAMES)
    for name in options.keys() & _REFUSED.keys():
        raise TypeError(f"an experiment takes no {name}=; {_REFUSED[name]}")
    named, rivals = named_problems(problems), _named_algorithms(algorithms)
    store = None if folder is None else Folder(folder)
    if options.get("seed", 0) is None:
        options["seed"] = (store.options if store else {}).get("seed", secrets.randbits(63))
    checked = Options(runs=runs, max_evaluations=max_evaluations, **options)
    if store:
        store.require_same(named, rivals, checked)
    crew, cells = Crew(checked), [(problem, name) for problem in named for name in rivals]
    found = {cell: store.result(cell) if store else None for cell in cells}
    with one_look():
        studies = {
            cell: _study(crew, cell, named, rivals, checked, store, found[cell]) for cell in cells
        }
    counts = {problem: study.objectives for (problem, _), study in studies.items()}
    if len(known := {count: name for name, count in counts.items() if count}) > 1:
        listed = ", ".join(f"{name} has {count}" for count, name in known.items())
        raise ValueError(f"the problems must have equally many objectives, but {listed}")

    errors = {cell: _NOT_RUN for cell in cells if not found[cell]}
    pending = list(errors)
    if store:
        store.begin(named, rivals, checked, errors)

    def receive(place: int, outcome: Result | Exception) -> None:
        cell = pending[place]
        if isinstance(outcome, Exception):
            errors[cell] = explain(outcome, None)
        elif not np.any(outcome.interrupted):
            found[cell] = outcome
            del errors[cell]
        if store:
            store.keep(cell, found[cell], errors)

    crew.run([studies[cell] for cell in pending], receive)
    for cell, result in found.items():
        if result:
            result.problem = named[cell[0]]
    if errors:
        (problem, name), why = next(iter(errors.items()))
        warn_user(f"{len(errors)} of {len(cells)} cells have no result; {name} on {problem}: {why}")
    results = {
        problem: {name: found[problem, name] or None for name in rivals} for problem in named
    }
    return Experiment(results, dict(errors), Folder.fixing(checked))


def _study(
    crew: Crew,
    cell: Cell,
    problems: Any,
    algorithms: Any,
    options: Options,
    store: Folder | None,
    done: Any,
) -> Any:
    """Making it checks the cell, and that what the folder has of it is of this very problem."""
    problem, algorithm = problems[cell[0]], algorithms[cell[1]]
    changes: dict[str, Any] = {"resume": done} if done else {}
    if not problem.host:  # compiled code uses every core by itself
        changes |= {"timeout": None} | (
            {} if is_dask_client(options.workers) else {"workers": None}
        )
    path = store and not done and store.unfinished(cell)
    try:
        study = crew.study(
            problem,
            algorithm,
            **changes,
            checkpoint=path if path and path.parent.exists() else None,
        )
        if done:
            study.require_same_host_objective()
        elif path:
            study.save_to(path)
    except (TypeError, ValueError) as error:
        if store and (done or (path and path.exists())):
            raise store.of_another(
                f"{cell[1]} on {cell[0]}: {str(error).partition('. To go on')[0]}"
            ) from None
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{cell[1]} on {cell[0]}: {error}"
        ) from error
    return study


def named_problems(problems: Any) -> dict[str, Problem]:
    given = [problems] if isinstance(problems, Problem) else problems
    for each in _members("problems", given):
        if not isinstance(each, Problem):
            raise TypeError(f"each problem must be a jaxga.Problem(objective, space), got {each!r}")
    return _by_name("problems", given, lambda each: each.title)


def _named_algorithms(algorithms: Any) -> dict[str, Algorithm | None]:
    def algorithm_of(given: Any) -> Algorithm | None:
        if isinstance(given, str) and given.upper() not in (*ALGORITHMS, "DEFAULT"):
            valid = [each.__name__ for each in ALGORITHMS.values()]
            raise ValueError(checks.unknown("algorithm", given, [*valid, "default"]))
        if isinstance(given, str):
            return ALGORITHMS.get(given.upper(), lambda: None)()
        if not isinstance(given, Algorithm | None):
            raise TypeError(f"each algorithm must be an instance such as jaxga.GA(), got {given!r}")
        return given

    def name_of(given: Any) -> str:
        return (
            given
            if isinstance(given, str)
            else "default"
            if given is None
            else label(given).removesuffix("()")
        )

    _members("algorithms", algorithms)
    return {
        name: algorithm_of(each)
        for name, each in _by_name("algorithms", algorithms, name_of).items()
    }


def _members(kind: str, given: Any) -> list[Any]:
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise TypeError(f"{kind} must be a dict by name, with at least one entry; got {given!r}")
    return list(given.values() if isinstance(given, Mapping) else given)


def _by_name(kind: str, given: Any, name_of: Any) -> dict[str, Any]:
    named = dict(given) if isinstance(given, Mapping) else {name_of(each): each for each in given}
    if len(named) < len(given):
        raise ValueError(f"two of the {kind} have the same name; pass a dict with a name for each")
    if not all(isinstance(name, str) and name for name in named):
        raise TypeError(f"the names of the {kind} must be texts, got {list(named)}")
    return named


def load_experiment(path: str | PathLike[str]) -> Experiment:
    store = Folder(path)
    if not store.problems:
        raise ValueError(f"{path} is a folder, but holds no experiment")
    results = {
        p: {name: store.result((p, name)) for name in store.algorithms} for p in store.problems
    }
    absent = [(p, name) for p, own in results.items() for name, each in own.items() if each is None]
    return Experiment(
        results, {cell: store.errors.get(cell, _NOT_RUN) for cell in absent}, store.options
    )
