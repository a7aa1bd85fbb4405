"""Telling whether a saved run belongs to the problem and the settings at hand."""

import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxga._core.held import digest, name_of
from jaxga.engine.verification.plain import PlainObjective
from jaxga.problem.definition import Problem
from jaxga.results.result import CannotResume

_FIXED = ("space", "maximize", "constrained", "dtype", "axes", "seed", "focus")
_CHANGEABLE = ("algorithm", "sweep", "starts")
_GOLDEN = 0.6180339887498949
OTHER_VALUES = "the objective or the constraints give other values"


def identify(problem: Problem, plain: PlainObjective | None) -> dict[str, Any]:
    """What a problem is known by in a saved file; `plain` is None for a host objective.

    A compiled objective is known by its values at a few points, whatever its code looks like, and
    by the numbers that it captured. A host objective is known by its name and its bytecode here,
    and by its values in `resuming`.
    """
    data = problem.data if problem.datasets is None else problem.datasets
    leaves = [
        leaf for leaf in jax.tree.leaves(data) if np.isscalar(leaf) or hasattr(leaf, "__array__")
    ]
    identity: dict[str, Any] = {"data": digest([digest(leaf) for leaf in leaves])}
    if plain is None:
        functions = (problem.objective, *problem.constraint_functions)
        code = hashlib.sha256(repr([list(_code_parts(each)) for each in functions]).encode())
        python = ".".join(map(str, sys.version_info[:2]))
        return identity | {
            "names": list(map(name_of, functions)),
            f"code {python}": code.hexdigest()[:16],
        }
    space, trace = plain.space, plain.traced.trace
    genes = np.arange(1, 5 * space.size + 1).reshape(5, -1) * _GOLDEN % 1
    numbers = np.array([plain(point, 0) for point in space.decode(genes.astype(space.dtype))])
    return identity | {
        "values": [repr(number) for number in numbers.ravel().tolist()],
        f"numbers {trace.fingerprint.text}": [repr(_summary(each)) for each in trace.constants],
    }


def _summary(constant: np.ndarray) -> float:
    """One number that changes with any entry, yet unlike a hash forgives rounding."""
    entries = constant.ravel().astype(complex if np.iscomplexobj(constant) else float)
    entries = np.nan_to_num(entries, nan=_GOLDEN, posinf=1e150, neginf=-1e150)
    weights = 1 + np.arange(len(entries)) * _GOLDEN % 1
    with np.errstate(over="ignore", invalid="ignore"):
        return float(weights @ (entries.real + _GOLDEN * entries.imag))


def _code_parts(function: Any) -> Iterator[Any]:
    code = function if isinstance(function, types.CodeType) else getattr(function, "__code__", None)
    if code is not None:
        yield code.co_code, code.co_names
        for constant in code.co_consts:
            yield from [constant] if isinstance(constant, int | float) else _code_parts(constant)


def require_same_study(
    saved: Mapping[str, Any], now: Mapping[str, Any], allow_changes: bool, source: str
) -> bool:
    """Raise, naming the first difference, unless the saved run can be continued.

    Returns whether the problem itself differs, which only `allow_changes` lets pass.
    """
    fixed = [(name, saved[name], now[name]) for name in _FIXED]
    fixed.append(("algorithm", saved["algorithm"]["type"], now["algorithm"]["type"]))
    for difference in (each for entry in fixed for each in _differences(*entry)):
        raise CannotResume(f"{source} is from another problem or algorithm: {difference}")
    # The first population is long past, so its size no longer matters.
    now = {**now, "algorithm": dict(now["algorithm"])}
    now["algorithm"].pop("initial_population", None)
    changes = [each for name in _CHANGEABLE for each in _differences(name, saved[name], now[name])]
    if fault := _other_problem(saved.get("identity", {}), now["identity"], now["dtype"]):
        changes.insert(0, f"it is from another problem, as {fault}")
    if changes and not allow_changes:
        raise mismatch(source, changes[0])
    return bool(fault)


def mismatch(source: str, change: str) -> ValueError:
    return ValueError(
        f"{source} does not match: {change}. To go on anyway, pass allow_changes=True"
    )


def _other_problem(saved: dict[str, Any], now: dict[str, Any], dtype: str) -> str | None:
    for name in filter(saved.__contains__, now):
        if name == "values" or name.startswith("numbers"):
            before, after = np.array(saved[name], float), np.array(now[name], float)
            tolerance = 1e-9 if dtype == "float64" else 1e-4
            if before.shape != after.shape or not np.allclose(
                before, after, tolerance, 0, equal_nan=True
            ):
                return OTHER_VALUES
        elif saved[name] != now[name]:
            return "the data differ" if name == "data" else "the objective's code differs"
    return None


def _differences(name: str, saved: Any, now: Any) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(now, dict) and "type" in saved and "type" in now:
        # A setting that a later release added is absent from the file, which is no difference.
        for key in (
            [key for key in saved if key in now] if saved["type"] == now["type"] else ["type"]
        ):
            yield from _differences(f"{name}.{key}", saved[key], now[key])
    elif isinstance(saved, dict) and isinstance(now, dict) and list(saved) == list(now):
        for key in saved:
            yield from _differences(f"{name}.{key}", saved[key], now[key])
    elif isinstance(saved, list) and isinstance(now, list) and len(saved) == len(now):
        for index, pair in enumerate(zip(saved, now, strict=True)):
            yield from _differences(f"{name}[{index}]", *pair)
    elif saved != now:
        yield f"{name} was {str(saved)[:80]} and is now {str(now)[:80]}"
