"""What the optimising tab knows and does, apart from how it looks."""

import contextlib
import copy
import dataclasses
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxga
from jaxga.gui import projects
from jaxga.gui.problem_files import (
    Opened,
    as_plain,
    load_afresh,
    recent_files,
    remember,
    with_code_of,
)
from jaxga.gui.restart import members_within
from jaxga.gui.script import Step, as_script, source
from jaxga.io import ProblemFile, explain
from jaxga.problem import build_space, declared_space, describe_space
from jaxga.results import CannotResume, describe, rebuild

DEFAULT_OPTIONS = {
    "generations": 200,
    "runs": None,
    "seed": 0,
    "max_evaluations": None,
    "target": None,
    "stall": None,
    "max_time": None,
}
# Start means from the start, so a file's own checkpoint is left alone.
_UNUSED_OPTIONS = (
    "checkpoint",
    "checkpoint_seconds",
    "resume",
    "allow_changes",
    "callback",
    "callback_every",
    "cancel",
    "progress",
)
# Stop waits this long for every run to reach the same generation, unless it is pressed again.
_GRACE_SECONDS = 10.0


class _Job(NamedTuple):
    """`stop` asks it to end at a whole generation, and `cancel` at once."""

    stop: threading.Event
    cancel: threading.Event


class Session:
    """Work runs in a thread. `errors` holds the last fault of each area, such as "run".

    Attributes:
        typed: The paths of the problem and its data, as they stand on the page.
        layout: Counts the changes after which the forms must be drawn again.
    """

    def __init__(self) -> None:
        self.opened: Opened | None = None
        self.typed = {"path": "", "data": ""}
        self.algorithm: Any = jaxga.GOSET()
        self.options: dict[str, Any] = dict(DEFAULT_OPTIONS)
        self.genes: Any = {"genes": []}
        self.labels: dict[str, str] = {}
        self.result: jaxga.Result | None = None
        self.timing: Any = None
        self.steps: list[Step] = []
        self.errors: dict[str, str] = {}
        self.activity, self.notice, self.layout = "", "", 0
        self._job = _Job(threading.Event(), threading.Event())
        self._turn = threading.Lock()
        self._saved: jaxga.Result | None = None
        self._version_of_result = ""

    @property
    def file(self) -> ProblemFile | None:
        return self.opened and self.opened.file

    @property
    def is_open(self) -> bool:
        """Whether the files that the page names are the ones that were opened."""
        typed = [each.strip() and _absolute(each) for each in self.typed.values()]
        return self.opened is not None and typed == [
            str(self.opened.file.path),
            self.opened.data or "",
        ]

    @property
    def has_unsaved_run(self) -> bool:
        return self.result is not None and self.result is not self._saved

    @contextlib.contextmanager
    def reporting(self, area: str) -> Iterator[None]:
        self.errors.pop(area, None)
        try:
            yield
        except (Exception, SystemExit) as error:
            self.errors[area] = explain(error, self.file and self.file.path)

    @contextlib.contextmanager
    def _alone(self, activity: str, area: str) -> Iterator[None]:
        """For a short job in the caller's own thread."""
        with self.reporting(area):
            job = self._begin(activity)
            try:
                yield
            finally:
                self._end(job)

    def _begin(self, activity: str) -> _Job:
        with self._turn:
            if self.activity:
                raise ValueError("wait until the present job is done, or stop it")
            self.activity, self.notice = activity, ""
            self._job = _Job(threading.Event(), threading.Event())
            return self._job

    def _end(self, job: _Job) -> None:
        if self._job is job:
            self.activity = ""

    def open(self, path: str, data: str | None = None) -> None:
        self.typed.update(path=path, data=data or "")
        with self._alone("Opening", "file"):
            self._adopt(self._loaded(path, data))

    def _loaded(self, path: str, data: str | None) -> Opened:
        path, data = _absolute(path), _absolute(data) if data and data.strip() else None
        opened = load_afresh(path, data)
        if data and not opened.takes_data:
            if not (self.opened and self.opened.data == data):
                raise ValueError(
                    f"the objective of {Path(path).name} takes no data, so empty the field of the "
                    "data file"
                )
            self.notice = "The data file was the last problem's, and this one takes none."
            return load_afresh(path, None)
        _options_of(opened.file)
        return opened

    def _adopt(self, opened: Opened) -> None:
        self.opened, self.genes, self.labels = opened, copy.deepcopy(opened.genes), {}
        self.typed.update(path=str(opened.file.path), data=opened.data or "")
        self.result, self.timing, self.steps, self.errors = None, None, [], {}
        self.reset()
        if opened.file.options.keys() & {"checkpoint", "resume"}:
            self.notice = "The file's checkpoint is not used here; Save and Load keep a run."
        remember(str(opened.file.path))

    def _renew(self) -> Opened:
        """Run the file again. What it has changed replaces what the page had left as it was."""
        if (before := self.opened) is None or not self.is_open:
            raise ValueError("open the problem file first")
        now = self._loaded(str(before.file.path), before.data)
        shown = self.genes, describe(self.algorithm), self.options
        is_own = describe(self.algorithm) == describe(before.file.algorithm or jaxga.GOSET())
        self.algorithm = (
            (now.file.algorithm or jaxga.GOSET())
            if is_own
            else with_code_of(now.file, self.algorithm)
        )
        if now.genes != before.genes:
            edited = [
                a
                for a, b in zip(self.genes["genes"], before.genes["genes"], strict=False)
                if a != b and b in now.genes["genes"]
            ]
            kept = {each["name"]: each for each in edited}
            self.genes = now.genes | {"genes": [kept.get(e["name"], e) for e in now.genes["genes"]]}
        old, new = _options_of(before.file), _options_of(now.file)
        self.options = self.options | {
            name: each for name, each in new.items() if each != old[name]
        }
        self.opened = now
        self.layout += shown != (self.genes, describe(self.algorithm), self.options)
        return now

    def reset(self, algorithm: Any = None) -> None:
        """The defaults of the given class, or those of the problem file."""
        self.algorithm = (
            algorithm() if algorithm else (self.file and self.file.algorithm) or jaxga.GOSET()
        )
        if algorithm is None:
            self.options = _options_of(self.file) if self.file else dict(DEFAULT_OPTIONS)
        self.layout += 1

    @property
    def problem(self) -> jaxga.Problem:
        if self.opened is None:
            raise ValueError("open a problem file first")
        problem = self.opened.file.problem
        if self.genes == self.opened.genes:
            return problem
        space = declared_space(self.genes)
        original: Any = problem.space
        listed = dict(enumerate(space)) if isinstance(space, list) else space
        for key, gene in listed.items() if isinstance(listed, dict) else ():
            if isinstance(gene, jaxga.Choice):  # a description only names options that are objects
                space[key] = dataclasses.replace(gene, options=original[key].options)
        return dataclasses.replace(problem, space=space)

    def start(self) -> None:
        self._in_background("Compiling", "run", lambda job: self._evolve(job, None))

    def carry_on(self) -> None:
        """Continue the last result; if it reached a limit, that limit is doubled."""
        if (result := self.result) is None or self.activity:
            return
        for name, spent in ("generations", result.nit), ("max_evaluations", result.nfev):
            if self.options[name] is not None and np.max(spent) >= self.options[name]:
                self.options[name] += int(np.max(spent))
                self.layout += 1
        self._in_background("Compiling", "run", lambda job: self._evolve(job, result))

    def stop(self) -> None:
        stop, cancel = self._job
        if self.activity == "Compiling":  # that cannot be cut short, so it is left to finish unseen
            cancel.set()
            self._job = _Job(threading.Event(), threading.Event())
            self.activity, self.notice = "", "Stopped."
        elif self.activity == "Running":
            self.activity, timer = "Stopping", threading.Timer(_GRACE_SECONDS, cancel.set)
            timer.daemon = True
            timer.start()
        else:
            cancel.set()
        stop.set()

    def trim(self) -> None:
        self._in_background("Trimming", "run", self._trim)

    def _trim(self, job: _Job) -> None:
        if (result := self.result) is None:
            raise ValueError("there is no result to trim")
        opened, problem, steps, said = self._renew(), self.problem, [*self.steps], ""
        space = build_space(problem.space)
        if not space.movable.any():
            self.notice = (
                "There is nothing to trim: that moves only real genes, and this problem has none."
            )
            return
        if self._has_changed(result, opened) or describe_space(space) != result.settings["space"]:
            # Its values are those of another problem, so its members are evaluated anew.
            steps.append(step := self._step("members"))
            step.options = {"generations": 0, "seed": self.options["seed"] or 0}
            options = self._extra | step.options | {"cancel": job.cancel, "progress": False}
            result = _from_members(result, problem, self.algorithm, **options)
            said = "The problem has changed, so the population was evaluated again. "
        trimmed = jaxga.trimga(result, problem, cancel=job.cancel)
        is_better = np.any((trimmed.fun != result.fun) | (trimmed.violation != result.violation))
        self.result, self._version_of_result = trimmed, opened.version
        self.steps = [*steps, Step(is_exact=not job.cancel.is_set())]
        if doubt := trimmed.settings.get("doubt"):
            raise ValueError(doubt)
        outcome = (
            "The best point was trimmed and has rejoined the population."
            if is_better
            else "Trimming found nothing better."
        )
        self.notice = said + "Stopped. " * job.cancel.is_set() + outcome

    def measure(self) -> None:
        def work(job: _Job) -> None:
            self._renew()
            self.timing = jaxga.profile(self.problem, self.algorithm)

        self._in_background("Timing", "timing", work)

    def script(self) -> str:
        """What was done, or what Start would do."""
        if self.opened is None:
            return ""
        steps, unused = self.steps or [self._step("start")], (*DEFAULT_OPTIONS, *_UNUSED_OPTIONS)
        unused = tuple(each for each in unused if each in self.opened.file.options)
        return as_script(str(self.opened.file.path), self.opened.data, steps, unused)

    def would_overwrite(self, path: str) -> bool:
        return bool(path.strip()) and Path(_absolute(path)).is_file()

    def save(self, path: str) -> None:
        with self.reporting("project"):
            if (result := self.result) is None or self.opened is None:
                raise ValueError("a project holds a run; start one first")
            projects.save(result, self._project(self.opened), target := Path(_absolute(path)))
            self._saved, self.notice = result, f"Saved {target}."

    def load(self, path: str) -> None:
        """A project names its problem file, which is run only if the user has opened it before."""
        with self._alone("Loading", "project"):
            result, saved = projects.load(path := _absolute(path), list(DEFAULT_OPTIONS))
            if saved.file is not None:
                if saved.file not in [*recent_files(), self.file and str(self.file.path)]:
                    raise ValueError(f"this project needs {saved.file}; open that file first")
                opened = self._loaded(saved.file, saved.data)
            elif self.opened is None or not self.is_open:
                raise ValueError("open the problem file of this result first")
            else:
                opened = self._loaded(str(self.opened.file.path), self.opened.data)
            if not saved.has_genes_like(opened.genes):
                raise ValueError(f"this run has other genes than {opened.file.path.name} has now")
            self._adopt(opened)
            if saved.algorithm != describe(self.algorithm):
                try:
                    self.algorithm = rebuild(saved.algorithm, opened.file.names)
                except ValueError as error:
                    self.errors["project"] = f"{error}; the problem file's own algorithm is shown"
            self.options, self.genes, self.labels = saved.options, saved.genes, saved.labels
            self.steps, self._version_of_result = saved.steps, saved.version
            self.result = self._saved = result
            if not (has_changed := self._has_changed(result, opened)):
                self._version_of_result = opened.version  # so that Continue need not check again
            self.notice = (
                f"Loaded {path}." + " The problem has changed since this run." * has_changed
            )
            self.layout += 1

    def _has_changed(self, result: jaxga.Result, opened: Opened) -> bool:
        """Whether the run's values are those of another problem than the file has now."""
        is_edited = opened.version != self._version_of_result
        return is_edited and not _has_same_values(result, opened.file.problem)

    def _project(self, opened: Opened) -> projects.Project:
        return projects.Project(
            str(opened.file.path),
            opened.data,
            self._version_of_result,
            describe(self.algorithm),
            self.options,
            self.genes,
            self.labels,
            self.steps,
        )

    @property
    def _extra(self) -> dict[str, Any]:
        """The file's options that have no field on the page."""
        given = self.file.options.items() if self.file else ()
        return {n: each for n, each in given if n not in (*DEFAULT_OPTIONS, *_UNUSED_OPTIONS)}

    def _step(self, origin: str) -> Step:
        options = {name: value for name, value in self.options.items() if value is not None}
        is_edited = self.opened is not None and self.genes != self.opened.genes
        return Step(
            source(self.algorithm),
            copy.deepcopy(self.genes) if is_edited else None,
            options,
            origin,
        )

    def _in_background(self, activity: str, area: str, work: Callable[[_Job], None]) -> None:
        if self.activity:
            return
        job = self._begin(activity)

        def run() -> None:
            warnings.filterwarnings("ignore", "some evaluations failed")  # the page shows them
            self.errors.pop(area, None)
            try:
                work(job)
            except KeyboardInterrupt:  # stopped before the first evaluation
                pass
            except (Exception, SystemExit) as error:
                if self._job is job:
                    self.errors[area] = explain(error, self.file and self.file.path)
            self._end(job)

        threading.Thread(target=run, daemon=True).start()

    def _evolve(self, job: _Job, previous: jaxga.Result | None) -> None:
        opened, problem, algorithm = self._renew(), self.problem, self.algorithm
        step, earlier = (
            self._step("resume" if previous else "start"),
            self.steps if previous else [],
        )

        def show(result: jaxga.Result) -> None:
            if self._job is job:  # or it was stopped while it compiled, and another has its place
                self.result, self.steps = result, [*earlier, step]
                self._version_of_result = opened.version

        def watch(so_far: jaxga.Result) -> bool:
            step.stopped_at = int(np.max(so_far.nit))
            if self._job is job and not job.stop.is_set():
                self.activity = "Running"
            show(so_far)
            return job.stop.is_set()

        options = self._extra | step.options
        options |= {
            "callback": watch,
            "callback_every": None,
            "cancel": job.cancel,
            "progress": False,
        }
        if opened.file.before:
            opened.file.before(problem)
        try:
            if previous and self._has_changed(previous, opened):
                raise CannotResume
            result = jaxga.solve(problem, algorithm, resume=previous, allow_changes=True, **options)
        except CannotResume:
            if previous is None:
                raise
            step.origin = "members"
            self.notice = "These changes need a new run; it began from the last members."
            result = _from_members(previous, problem, algorithm, **options)
        is_cut = np.isin(result.status, ["callback", "interrupted", "time"]).any()
        step.stopped_at = int(np.max(result.nit)) if is_cut else None
        step.is_exact = not np.isin(result.status, ["interrupted", "time"]).any()
        show(result)
        if self._job is job:
            self.notice = "Stopped." if job.stop.is_set() else self.notice
            if opened.file.after:
                opened.file.after(result)


def _options_of(file: ProblemFile) -> dict[str, Any]:
    """Those that have a field on the page."""
    found = {n: as_plain(file.options.get(n, usual)) for n, usual in DEFAULT_OPTIONS.items()}
    for name, value in found.items():
        if value is not None and np.asarray(value).dtype.kind not in "iuf":
            raise ValueError(f"{file.path.name}: options[{name!r}] must be a number, got {value!r}")
    return found


def _from_members(
    result: jaxga.Result, problem: jaxga.Problem, algorithm: Any, **options: Any
) -> jaxga.Result:
    members = members_within(result, problem.space, algorithm)
    return jaxga.solve(dataclasses.replace(problem, initial=members), algorithm, **options)


def _has_same_values(result: jaxga.Result, problem: jaxga.Problem) -> bool:
    """Resuming a run, even for no generation, checks that the objective gives what it gave."""
    settings: Any = result.settings
    options = {"seed": settings["seed"], "runs": settings["axes"].get("run"), "progress": False}
    try:
        problem = dataclasses.replace(problem, space=result.space)
        jaxga.solve(
            problem, result.algorithm, resume=result, generations=int(np.min(result.nit)), **options
        )
    except (ValueError, TypeError):
        return False
    return True


def _absolute(path: str) -> str:
    if not path.strip():
        raise ValueError("give the path of a file")
    try:
        return str(Path(path.strip()).expanduser().resolve())
    except (OSError, ValueError, RuntimeError):  # opening it will say what is wrong
        return path
