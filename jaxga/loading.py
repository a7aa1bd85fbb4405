"""`load`, for everything that jaxga stores."""

from os import PathLike
from pathlib import Path
from typing import Any

from jaxga.results import result
from jaxga.studies.experiments import load_experiment


def load(path: str | PathLike[str]) -> Any:
    """Read a saved result, a checkpoint or an experiment. Nothing in it is executed.

    Args:
        path: A file written by `Result.save`, by `checkpoint=` or by the dashboard; or the
            `folder` of an experiment.

    Returns:
        The `Result`, which `resume=` can continue; or the experiment.

    Example:
        >>> load("study.npz").best().x  # doctest: +SKIP
    """
    return load_experiment(path) if Path(path).is_dir() else result.load(path)
