"""Algorithms and versions as plain JSON values, and algorithms from those again."""

import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

from jaxga._core.component import Component, fields, subclasses
from jaxga._core.held import Held


def describe(value: Any) -> Any:
    """A component as nested dicts, each with its class under "type"."""
    if isinstance(value, Component):
        settings = {field.name: describe(getattr(value, field.name)) for field in fields(value)}
        return {"type": type(value).__name__} | settings
    if isinstance(value, tuple | list):
        return [describe(member) for member in value]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Held) or np.asarray(value).dtype.kind not in "biuf":
        return repr(value)
    return np.asarray(value).tolist()


def rebuild(description: Any, own: dict[str, Any] | None = None) -> Any:
    """The component that `describe` described; the user's classes and functions are in `own`."""
    if isinstance(description, list):
        return tuple(rebuild(member, own) for member in description)
    if not isinstance(description, dict):
        return description
    built_in = [cls for cls in subclasses(Component) if cls.__module__.startswith("jaxga.")]
    known = {cls.__name__: cls for cls in built_in} | (own or {})

    def named(name: str) -> Any:
        if not callable(known.get(name)):
            raise ValueError(f"{name} is the user's own code, which is never saved; pass it again")
        return known[name]

    cls = named(description["type"])
    functions = [field.name for field in fields(cls) if field.metadata.get("kind") == "function"]
    settings = {key: value for key, value in description.items() if key != "type"}
    return cls(
        **{key: named(v) if key in functions else rebuild(v, own) for key, v in settings.items()}
    )


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "machine": platform.machine()}
    for name in ("jaxga-opt", "jax", "jaxlib", "numpy"):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
