"""Frozen pytree dataclasses: rates are traced leaves, sizes and choices are static."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from types import UnionType
from typing import Any, Self, TypeVar, Union, dataclass_transform, get_args, get_origin

import jax
import numpy as np

from jaxga._core import checks
from jaxga._core.docstrings import with_arguments
from jaxga._core.held import Held

Kind = TypeVar("Kind")
Check = Callable[[str, Any], Any]
_STATIC_ANNOTATIONS = (int, bool, str, "int", "bool", "str")


@dataclass_transform(frozen_default=True)
class Component:
    """Base of operators, algorithms and states: a subclass is a frozen dataclass and a pytree.

    Fields annotated `int`, `bool` or `str`, or declared static, are compiled into the program.
    All others are traced, so changing or sweeping them compiles nothing.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own_text = vars(cls).get("__doc__")
        dataclasses.dataclass(frozen=True)(cls)
        every = fields(cls)
        if meanings := {each.name: _meaning(each) for each in every if each.metadata.get("help")}:
            cls.__doc__ = with_arguments(own_text or "", meanings)
        fixed = tuple(field.name for field in every if is_static(field))
        traced = tuple(field.name for field in every if not is_static(field))

        def flatten(self: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return children, tuple(getattr(self, name) for name in fixed)

        def unflatten(constants: tuple[Any, ...], children: Any) -> Any:
            # JAX rebuilds pytrees around placeholders, which must not be validated.
            self = object.__new__(cls)
            vars(self).update(zip(fixed + traced, (*constants, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        cls.__init__ = _listing_valid_names(cls.__init__, [f.name for f in every])  # type: ignore

    def __post_init__(self) -> None:
        for field in fields(self):
            value, check = getattr(self, field.name), field.metadata.get("check")
            is_absent = value is None and field.metadata.get("optional")
            if check and not is_absent and not isinstance(value, jax.core.Tracer):
                vars(self)[field.name] = check(f"{type(self).__name__}.{field.name}", value)
            elif not check and _without_none(field.type) in (float, "float"):
                _require_number(f"{type(self).__name__}.{field.name}", value)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def fields(component: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(component)


def is_static(field: dataclasses.Field[Any]) -> bool:
    return field.metadata.get("static", _without_none(field.type) in _STATIC_ANNOTATIONS)


def _without_none(annotation: Any) -> Any:
    if isinstance(annotation, str):
        return annotation.removesuffix(" | None").removeprefix("Optional[").removesuffix("]")
    members = [each for each in get_args(annotation) if each is not type(None)]
    is_optional = get_origin(annotation) in (Union, UnionType) and len(members) == 1
    return members[0] if is_optional else annotation


def _require_number(name: str, value: Any) -> None:
    """Of a field that is annotated `float`, where an array of them has always passed too."""
    if value is not None and not hasattr(value, "dtype") and np.asarray(value).dtype.kind in "OSU":
        raise TypeError(f"{name} must be a number, got {value!r}")


def _meaning(field: dataclasses.Field[Any]) -> str:
    choices = field.metadata.get("choices", ())
    listed = f" One of {', '.join(map(repr, choices))}." if len(choices) > 2 else ""
    return field.metadata["help"] + listed


def _listing_valid_names(init: Callable[..., None], names: list[str]) -> Callable[..., None]:
    @functools.wraps(init)
    def checked_init(self: Any, *args: Any, **kwargs: Any) -> None:
        for name in kwargs:
            if name not in names:
                raise TypeError(checks.unknown(f"{type(self).__name__} option", name, names))
        init(self, *args, **kwargs)

    return checked_init


def declare(default: Any, help: str, check: Check | None, *, static: bool, **more: Any) -> Any:
    """A field with its help text and its check, which may also convert the value."""
    metadata = {"help": help, "check": check, "static": static, "optional": default is None}
    return dataclasses.field(default=default, metadata=metadata | more)


def number(
    default: float | None, help: str, low: float = 0, high: float = math.inf, **more: Any
) -> Any:
    """A traced real setting."""
    check = functools.partial(checks.real_number, low=low, high=high)
    return declare(default, help, check, static=False, kind="number", **more)


def probability(default: float | None, help: str) -> Any:
    """A traced setting between 0 and 1."""
    return number(default, help, 0, 1)


def count(default: int | None, help: str, low: int = 1, high: float = math.inf, **more: Any) -> Any:
    """A static whole number."""
    check = functools.partial(checks.whole_number, low=low, high=high)
    return declare(default, help, check, static=True, kind="count", **more)


def option(default: Any, help: str, choices: tuple[Any, ...] = (False, True)) -> Any:
    """A static choice; a flag unless `choices` is given."""
    check = functools.partial(checks.one_of, choices=choices)
    return declare(default, help, check, static=True, kind="option", choices=choices)


def text(default: str, help: str, check: Check) -> Any:
    """A static string."""
    return declare(default, help, check, static=True, kind="text")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A static field that takes any hashable value."""
    return declare(default, "", None, static=True)


def function(default: Any = dataclasses.MISSING, help: str = "") -> Any:
    """A static field for a user's callable, held as a `Held`."""

    def check(name: str, value: Any) -> Held:
        if isinstance(value, Held):
            return value
        if not callable(value):
            raise TypeError(f"{name} must be a function, got {value!r}")
        return Held(value)

    return declare(default, help, check, static=True, kind="function")


def walk(node: Any, path: str = "") -> Iterator[tuple[str, Component]]:
    """Every component under `node`, itself first, with a dotted prefix such as "crossover."."""
    if isinstance(node, Component):
        yield path, node
        for field in fields(node):
            yield from walk(getattr(node, field.name), f"{path}{field.name}.")
    elif isinstance(node, tuple):
        for index, member in enumerate(node):
            yield from walk(member, f"{path}{index}.")


def assign(node: Any, path: str, value: Any) -> Any:
    """A copy of `node` with the setting at a dotted path replaced, unchecked."""
    name, _, rest = path.partition(".")
    if isinstance(node, tuple):
        at = int(name)
        return (*node[:at], assign(node[at], rest, value) if rest else value, *node[at + 1 :])
    changed = copy.copy(node)
    vars(changed)[name] = assign(getattr(node, name), rest, value) if rest else value
    return changed


def with_setting(node: Any, path: str, value: Any) -> Any:
    """`assign`, with the checks of a new component at every level."""
    name, _, rest = path.partition(".")
    if isinstance(node, tuple):
        return assign(node, name, with_setting(node[int(name)], rest, value) if rest else value)
    return node.replace(**{name: with_setting(getattr(node, name), rest, value) if rest else value})


def setting_paths(component: Component) -> list[str]:
    return [path + field.name for path, node in walk(component) for field in fields(node)]


def is_foreign(kind: type) -> bool:
    """Whether a class is the user's."""
    return not kind.__module__.startswith("jaxga.")


def holds_users_code(component: Component) -> bool:
    return is_foreign(type(component)) or any(isinstance(v, Held) for v in vars(component).values())


def reshapes_engine(kind: type) -> bool:
    """Whether a user's component may do more than answer calls, as an algorithm's methods do.

    A base class that sets `is_only_called` promises that its direct subclasses cannot.
    """
    if not (issubclass(kind, Component) and is_foreign(kind)):
        return False
    ours = [base for base in kind.__mro__ if not is_foreign(base)]
    return not vars(ours[0]).get("is_only_called", False)


def subclasses(base: type[Kind]) -> list[type[Kind]]:
    """Every class derived from `base`, in the order they were defined."""
    children = base.__subclasses__()
    found = [each for child in children for each in (child, *subclasses(child))]
    return list(dict.fromkeys(found))
