"""A project's file: a saved run, whose settings also hold what the page showed."""

import copy
import dataclasses
from pathlib import Path
from typing import Any

import jaxga
from jaxga.gui.script import Step


@dataclasses.dataclass(frozen=True)
class Project:
    """The field names are those in saved files.

    Attributes:
        file: The path of the problem; None for a run that was saved elsewhere.
        version: That of the problem's files when the run was made.
        algorithm: Its description.
        options: Those that have a field on the page.
    """

    file: str | None
    data: str | None
    version: str
    algorithm: Any
    options: dict[str, Any]
    genes: Any
    labels: dict[str, str]
    steps: list[Step]

    def has_genes_like(self, genes: Any) -> bool:
        """In their names and shapes; the page may have changed their ranges."""
        own, other = (
            [(each["name"], *each["shape"]) for each in side["genes"]]
            for side in (self.genes, genes)
        )
        return own == other


def save(result: jaxga.Result, project: Project, path: Path) -> None:
    if path.exists() and not isinstance(jaxga.load(path), jaxga.Result):
        raise ValueError(f"{path} holds something else than a run; name another file")
    kept = copy.copy(result)
    kept.problem, kept.settings = result.problem, result.settings.copy()
    steps = [step.as_stored() for step in project.steps]
    kept.settings["project"] = vars(project) | {"steps": steps}
    kept.save(path)


def load(path: str, option_names: list[str]) -> tuple[jaxga.Result, Project]:
    """What the file does not say of the page is taken from the run's own settings."""
    if not isinstance(result := jaxga.load(path), jaxga.Result):
        raise ValueError(f"{path} holds no run; a saved fit is dropped on “Fit curves”")
    settings: Any = result.settings
    saved = settings.get("project") or {}
    used = settings["stopping"] | {"seed": settings["seed"], "runs": settings["axes"].get("run")}
    return result, Project(
        file=saved.get("file"),
        data=saved.get("data"),
        version=saved.get("version", ""),
        algorithm=saved.get("algorithm", settings["algorithm"]),
        options=saved.get("options") or {name: used[name] for name in option_names},
        genes=saved.get("genes", settings["space"]),
        labels=saved.get("labels", {}),
        steps=[Step(**step) for step in saved.get("steps", [])] or [Step(loaded=path)],
    )
