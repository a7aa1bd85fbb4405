"""Where release 0.1 kept its public classes. A pickle names a class by its module."""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from collections.abc import Callable
from typing import Any

_HOMES = {
    "random": "_kernels.random",
    "genes": "problem.genes",
    "space": "problem.space",
    "problem_file": "io.problem_file",
    "component": "_core.component",
    "population": "_core.population",
    "operators.digit_crossover": "operators.digits.crossover",
    "operators.digit_mutation": "operators.digits.mutation",
    "operators.encoding": "operators.digits.encoding",
    "engine.result": "results.result",
    "engine.history": "results.history",
    "engine.comparison": "results.comparison",
    "engine.asktell": "engine.host.asktell",
    "engine.polish": "engine.host.polish",
    "operators.michalewicz": "operators",
    "operators.perturbation": "operators",
    "snapshot": "_core.held",
}
_RENAMED = {"Snapshot": "Held"}


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes a stand-in for a former module when it is first imported."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        is_former = name.startswith("jaxga.") and name.removeprefix("jaxga.") in _HOMES
        return importlib.machinery.ModuleSpec(name, self) if is_former else None

    def exec_module(self, module: types.ModuleType) -> None:
        home = importlib.import_module("jaxga." + _HOMES[module.__name__.removeprefix("jaxga.")])

        def look_up(name: str) -> Any:
            return getattr(home, _RENAMED.get(name, name))

        vars(module)["__getattr__"] = look_up


sys.meta_path.append(_FormerModules())


def moved_to(home: str, *names: str) -> Callable[[str], Any]:
    """The `__getattr__` for a module that still exists, but has lost these classes."""

    def look_up(name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"jaxga.{home}"), name)

    return look_up


def former_module(name: str) -> Any:
    """The package's `__getattr__`: after `import jaxga`, `jaxga.random` used to be there."""
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxga' has no attribute {name!r}")
    return importlib.import_module(f"jaxga.{name}")
