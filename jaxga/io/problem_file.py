"""Loading a Python file that defines `problem = jaxga.Problem(...)`."""

import dataclasses
import itertools
import sys
import types
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax

from jaxga.io.data_file import read_data
from jaxga.problem.definition import Problem

_module_numbers = itertools.count()


@dataclasses.dataclass(frozen=True)
class ProblemFile:
    """The names that a problem file may define; only `problem` is required.

    Attributes:
        names: Everything that the file defines.
        algorithm: Used unless the user picks another.
        options: Keyword arguments of `solve`.
        plot: `plot(result, ax)` draws the problem's own picture of a result.
        before: `before(problem)` is called ahead of each run.
        after: `after(result)` is called when it ends.
    """

    path: Path
    names: dict[str, Any]
    problem: Problem
    algorithm: Any
    options: dict[str, Any]
    plot: Callable[..., Any] | None
    before: Callable[..., Any] | None
    after: Callable[..., Any] | None


def load_problem(path: str | PathLike[str], data: str | PathLike[str] | None = None) -> ProblemFile:
    """Run the file, as Python would run a script but not as `__main__`.

    Args:
        path: A Python file that defines `problem = jaxga.Problem(...)`.
        data: An .npz, .npy, .mat, .json or CSV file that replaces the problem's own `data`.

    Returns:
        A `ProblemFile`, with the `problem`, and the file's `algorithm` and `options` if any.

    Example:
        >>> file = load_problem("problems/diode.py")  # doctest: +SKIP
        >>> jaxga.solve(file.problem, file.algorithm, **file.options)  # doctest: +SKIP
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    source = path.read_bytes()
    if source[:2] in (b"\xff\xfe", b"\xfe\xff"):  # as Windows PowerShell saves text
        source = source.decode("utf-16").encode()
    module = types.ModuleType(f"jaxga_problem_{next(_module_numbers)}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    with jax.enable_x64(True):  # so that the file's own jnp constants keep their precision
        exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))

    problem, options = getattr(module, "problem", None), getattr(module, "options", {})
    if not isinstance(problem, Problem):
        raise ValueError(f"{path} must define `problem = jaxga.Problem(...)`")
    if not isinstance(options, Mapping):
        raise ValueError(f"{path}: `options` must be a dict of the keyword arguments of solve")
    if data is not None:
        problem = dataclasses.replace(problem, data=read_data(data))
    hooks = [getattr(module, name, None) for name in ("plot", "before", "after")]
    return ProblemFile(
        path,
        vars(module),
        problem if problem.name else dataclasses.replace(problem, name=path.stem),
        getattr(module, "algorithm", None),
        dict(options),
        *(hook if callable(hook) else None for hook in hooks),
    )
