"""What the dashboard knows and does, apart from how it looks."""

import contextlib
import copy
import dataclasses
import json
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

import jaxga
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
# Stop first waits this long for every run to reach the same generation.
_GRACE_SECONDS = 0.5
_KEPT = 5


class Session:
    """Work runs in a thread. `errors` holds the last fault of each area, such as "run".

    `layout` counts the changes after which the forms must be drawn again.
    """

    def __init__(self) -> None:
        self.file: ProblemFile | None = None
        self.data_path: str | None = None
        self.algorithm: Any = jaxga.GOSET()
        self.options: dict[str, Any] = dict(DEFAULT_OPTIONS)
        self.genes: Any = {"genes": []}
        self.labels: dict[str, str] = {}
        self.result: jaxga.Result | None = None
        self.timing: Any = None
        self.steps: list[Step] = []
        self.errors: dict[str, str] = {}
        self.activity, self.notice, self.layout = "", "", 0
        self._own_genes: Any = {}
        self._stop, self._cancel = threading.Event(), threading.Event()

    @contextlib.contextmanager
    def reporting(self, area: str) -> Iterator[None]:
        self.errors.pop(area, None)
        try:
            yield
        except (Exception, SystemExit) as error:
            self.errors[area] = explain(error, self.file and self.file.path)

    def open(self, path: str, data: str | None = None) -> None:
        with self.reporting("file"):
            path, data = _absolute(path), data and _absolute(data)
            try:
                file = jaxga.load_problem(path, data or None)
            except Exception as error:
                raise ValueError(explain(error, path)) from None
            self.file, self.data_path = file, data or None
            self._own_genes = describe_space(build_space(file.problem.space))
            self.genes, self.labels = copy.deepcopy(self._own_genes), {}
            self.result, self.timing, self.steps, self.errors, self.notice = None, None, [], {}, ""
            self.reset()
            remember(path)

    def reset(self, algorithm: Any = None) -> None:
        """The defaults of the given class, or those of the problem file."""
        given = self.file.options if self.file else {}
        self.algorithm = (
            algorithm() if algorithm else (self.file and self.file.algorithm) or jaxga.GOSET()
        )
        if algorithm is None:
            self.options = {name: given.get(name, usual) for name, usual in DEFAULT_OPTIONS.items()}
        self.layout += 1

    @property
    def problem(self) -> jaxga.Problem:
        if self.file is None:
            raise ValueError("open a problem file first")
        if self.genes == self._own_genes:
            return self.file.problem
        space = declared_space(self.genes)
        original: Any = self.file.problem.space
        listed = dict(enumerate(space)) if isinstance(space, list) else space
        for key, gene in listed.items() if isinstance(listed, dict) else ():
            if isinstance(gene, jaxga.Choice):  # a description only names options that are objects
                space[key] = dataclasses.replace(gene, options=original[key].options)
        return dataclasses.replace(self.file.problem, space=space)

    def start(self) -> None:
        self._launch(None)

    def carry_on(self) -> None:
        """Continue the last result; if it reached a limit, that limit is doubled."""
        if self.result is not None:
            for name, spent in (
                ("generations", self.result.nit),
                ("max_evaluations", self.result.nfev),
            ):
                if self.options[name] is not None and np.max(spent) >= self.options[name]:
                    self.options[name] += int(np.max(spent))
                    self.layout += 1
        self._launch(self.result)

    def stop(self) -> None:
        self._stop.set()
        if self.activity == "Compiling":  # that cannot be cut short, so it is left to finish unseen
            self._cancel.set()
            self.activity, self.notice = "", "Stopped."
        elif self.activity:
            timer = threading.Timer(_GRACE_SECONDS, self._cancel.set)
            timer.daemon = True
            timer.start()

    def trim(self) -> None:
        def work() -> None:
            if self.result is None:
                raise ValueError("there is no result to trim")
            self.result = jaxga.trimga(self.result, self.result.problem or self.problem)
            self.steps.append(Step())
            self.notice = "The best point was trimmed and has rejoined the population."

        self._in_background("Trimming", "run", work)

    def measure(self) -> None:
        self._in_background(
            "Timing",
            "timing",
            lambda: setattr(self, "timing", jaxga.profile(self.problem, self.algorithm)),
        )

    def script(self) -> str:
        """What was done, or what Start would do."""
        if self.file is None:
            return ""
        steps = self.steps or [self._step("start")]
        return as_script(str(self.file.path), self.data_path, steps, tuple(DEFAULT_OPTIONS))

    def save(self, path: str) -> None:
        with self.reporting("project"):
            if self.result is None or self.file is None:
                raise ValueError("a project holds a run; start one first")
            target = Path(_absolute(path))
            if target.exists():
                jaxga.load(target)  # never write over a file of another kind
            kept = copy.copy(self.result)
            kept.problem = self.result.problem
            kept.settings = kept.settings.copy()
            kept.settings["project"] = self._project(self.file)
            kept.save(target)
            self.notice = f"Saved {target}."

    def load(self, path: str) -> None:
        """A project names its problem file, which is run only if the user has opened it before."""
        with self.reporting("project"):
            result = jaxga.load(_absolute(path))
            project = result.settings.get("project")
            if project is not None:
                if project["file"] not in [
                    *recent_files(),
                    self.file and str(self.file.path),
                ]:
                    raise ValueError(f"this project needs {project['file']}; open that file first")
                self.open(project["file"], project["data"])
            if self.file is None or "file" in self.errors:
                raise ValueError(
                    self.errors.get("file", "open the problem file of this result first")
                )
            saved = project or {
                "algorithm": result.settings["algorithm"],
                "genes": result.settings["space"],
            }
            try:
                self.algorithm = rebuild(saved["algorithm"], self.file.names)
            except ValueError as error:
                self.errors["project"] = f"{error}; the problem file's own algorithm is shown"
            known: dict[str, Any] = dict(result.settings["stopping"]) | {
                "seed": result.settings["seed"],
                "runs": result.settings["axes"].get("run"),
            }
            self.options = saved.get("options") or {name: known[name] for name in DEFAULT_OPTIONS}
            self.genes, self.labels = saved["genes"], saved.get("labels", {})
            self.steps = [Step(**step) for step in saved.get("steps", [])]
            self.result, self.notice = result, f"Loaded {path}."
            self.layout += 1

    def _project(self, file: ProblemFile) -> dict[str, Any]:
        return {
            "file": str(file.path),
            "data": self.data_path,
            "algorithm": describe(self.algorithm),
            "options": self.options,
            "genes": self.genes,
            "labels": self.labels,
            "steps": [dataclasses.asdict(step) for step in self.steps],
        }

    def _step(self, origin: str) -> Step:
        options = {name: value for name, value in self.options.items() if value is not None}
        genes = None if self.genes == self._own_genes else copy.deepcopy(self.genes)
        return Step(source(self.algorithm), genes, options, origin)

    def _in_background(self, activity: str, area: str, work: Callable[[], None]) -> None:
        if self.activity:
            return
        self.activity, self.notice = activity, ""
        self._stop, self._cancel = stop, _ = threading.Event(), threading.Event()

        def run() -> None:
            warnings.filterwarnings("ignore", "some evaluations failed")  # the page shows them
            with self.reporting(area):
                work()
            if self._stop is stop:
                self.activity = ""

        threading.Thread(target=run, daemon=True).start()

    def _launch(self, previous: jaxga.Result | None) -> None:
        algorithm, step = self.algorithm, self._step("start" if previous is None else "resume")
        self._in_background("Compiling", "run", lambda: self._evolve(algorithm, step, previous))

    def _evolve(self, algorithm: Any, step: Step, previous: jaxga.Result | None) -> None:
        problem, file, stop, cancel = self.problem, self.file, self._stop, self._cancel
        assert file is not None
        earlier, is_seen = self.steps if previous else [], False

        def watch(so_far: jaxga.Result) -> bool:
            nonlocal is_seen
            if not cancel.is_set():
                is_seen, self.activity = True, "Running"
                self.result, self.steps = so_far, [*earlier, step]
                step.stopped_at = int(np.max(so_far.nit))
            return stop.is_set()

        options = {
            name: value for name, value in file.options.items() if name not in DEFAULT_OPTIONS
        }
        options |= step.options | {
            "callback": watch,
            "callback_every": None,
            "cancel": cancel,
            "progress": False,
        }
        if file.before:
            file.before(problem)
        try:
            result = jaxga.solve(problem, algorithm, resume=previous, allow_changes=True, **options)
        except CannotResume:
            assert previous is not None
            step.origin = "members"
            self.notice = "These settings need a new run; it began from the last members."
            members = members_within(previous, problem.space, algorithm)
            result = jaxga.solve(
                dataclasses.replace(problem, initial=members), algorithm, **options
            )
        except KeyboardInterrupt:  # stopped before the first evaluation
            return
        if cancel.is_set() and not is_seen:
            return
        is_cut = np.isin(result.status, ["callback", "interrupted", "time"]).any()
        step.stopped_at = int(np.max(result.nit)) if is_cut else None
        step.is_exact = not np.isin(result.status, ["interrupted", "time"]).any()
        self.result, self.steps = result, [*earlier, step]
        if stop.is_set():
            self.notice = "Stopped."
        if file.after:
            file.after(result)


def _absolute(path: str) -> str:
    if not path.strip():
        raise ValueError("give the path of a file")
    return str(Path(path.strip()).expanduser().resolve())


def _store() -> Path:
    return platformdirs.user_state_path("jaxga") / "recent.json"


def recent_files() -> list[str]:
    try:
        return [name for name in json.loads(_store().read_bytes()) if Path(name).is_file()]
    except (OSError, ValueError, TypeError):
        return []


def remember(path: str) -> None:
    with contextlib.suppress(OSError):
        names = list(dict.fromkeys([path, *recent_files()]))[:_KEPT]
        _store().parent.mkdir(parents=True, exist_ok=True)
        _store().write_text(json.dumps(names))
