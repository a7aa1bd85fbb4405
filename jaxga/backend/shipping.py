"""Sending users' functions to other processes, together with the state of their modules.

Pickle sends a function of an imported module by name. The other process imports the file anew, and
would not see that the user has since set `simulator.temperature = 3`.
"""

import contextlib
import importlib
import io
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib")})
# Libraries whose modules hold no model of the user's.
_TOOLS = {"jaxga", "jax", "jaxlib", "numpy", "scipy", "pandas", "cloudpickle", "__main__"}
_DATA = (bool, int, float, complex, str, np.ndarray, np.generic)

# A module's name, the name of a class in it or "", and the name of an attribute.
_Place = tuple[str, str, str]


def pack(value: Any) -> bytes:
    """The bytes differ for every call, so that no worker mistakes them for an earlier request's."""
    waiting: list[str] = []
    body, state, seen = _dumps(value, waiting), {}, set()
    while waiting:
        if (name := waiting.pop()) not in seen and _is_users(name):
            seen.add(name)
            for place, attribute in _attributes(sys.modules[name]):
                # What cannot be pickled, such as a lock, the other process makes for itself.
                with contextlib.suppress(Exception):
                    state[place] = _dumps(attribute, waiting)
    return cloudpickle.dumps((uuid.uuid4(), state, body))


def unpack(payload: bytes) -> Any:
    _, state, body = cloudpickle.loads(payload)
    # Objects of the other process are replaced only if they differ, which keeps their identities.
    changed = {place: sent for place, sent in state.items() if sent != _pickled_here(place)}
    for place, sent in changed.items():
        with contextlib.suppress(Exception):
            setattr(_holder(place), place[2], cloudpickle.loads(sent))
    return cloudpickle.loads(body)


class _Pickler(cloudpickle.Pickler):
    """Notes each module that it refers to."""

    modules: list[str]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            self.modules.append(value.__name__)
        elif callable(value) and isinstance(name := getattr(value, "__module__", None), str):
            self.modules.append(name)
        return super().reducer_override(value)


def _dumps(value: Any, modules: list[str]) -> bytes:
    with io.BytesIO() as file:
        pickler = _Pickler(file)
        pickler.modules = modules
        pickler.dump(value)
        return file.getvalue()


def _is_users(name: str) -> bool:
    package = name.partition(".")[0]
    is_imported = getattr(sys.modules.get(name), "__spec__", None) is not None
    return is_imported and package not in _TOOLS and package not in sys.stdlib_module_names


def _attributes(module: types.ModuleType) -> Iterator[tuple[_Place, Any]]:
    """Those of the module and of its classes. Of an installed package only plain data are taken."""
    is_installed = (getattr(module, "__file__", None) or "").startswith(_INSTALLED)
    holders = {"": vars(module)} | {
        name: vars(value)
        for name, value in vars(module).items()
        if isinstance(value, type) and value.__module__ == module.__name__
    }
    for holder, attributes in holders.items():
        for name, value in list(attributes.items()):
            is_machinery = name.startswith(("__", "_abc_")) or (
                holder and hasattr(value, "__get__")
            )
            if not is_machinery and (_is_data(value) or not is_installed):
                yield (module.__name__, holder, name), value


def _is_data(value: Any, depth: int = 3) -> bool:
    if type(value) in (list, tuple, dict) and depth:
        members = value.values() if isinstance(value, dict) else value
        return all(_is_data(member, depth - 1) for member in members)
    return value is None or isinstance(value, _DATA)


def _holder(place: _Place) -> Any:
    module = importlib.import_module(place[0])
    return getattr(module, place[1]) if place[1] else module


def _pickled_here(place: _Place) -> bytes | None:
    with contextlib.suppress(Exception):
        return _dumps(vars(_holder(place))[place[2]], [])
    return None
