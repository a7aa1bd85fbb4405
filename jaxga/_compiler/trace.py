"""A traced function, split into its operations and the numbers that it captured.

Two functions that differ only in those numbers have one fingerprint, and share a program that
takes the numbers as arguments.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxga._compiler import equinox
from jaxga._compiler.analysis.effort import ends_of_steps, users_loops
from jaxga._compiler.fingerprint import fingerprint
from jaxga._compiler.jaxprs import bind, equations, is_jax_own, is_key, scan_counts, shape_of
from jaxga._kernels.arrays import destination, stored_apart

# Where a whole number is a quantity. Elsewhere it is an index, a shift or a divisor, and XLA makes
# far better code if it knows it.
_ARITHMETIC = {"add", "sub", "mul", "max", "min", "lt", "le", "gt", "ge", "eq", "ne", "select_n"}
_ARITHMETIC |= {"_where", "clip", "convert_element_type", "random_seed"}
# XLA turns these powers into products and roots, which are many times faster.
_CHEAP_POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4)
# A Python loop repeats its numbers. Beyond this many, equal ones share an argument.
_SEPARATE_NUMBERS = 128
# The equations whose bodies are opened, and the parameters that hold those bodies.
_BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
# A watched loop may have been made endless by its watcher.
_MOST_WATCHED_TURNS = 10**6
_LONG_TRACE = 400

Watcher = Callable[[Any, list[Any], list[Any]], list[Any]]


class _Known(NamedTuple):
    """A value that does not depend on the arguments: captured, or computed from what was."""

    number: int
    shape: Any


class _Fixed(NamedTuple):
    """A value that is compiled in."""

    value: Any


# An int is the number of a variable within its block.
_Operand = int | _Known | _Fixed


class _Step(NamedTuple):
    equation: Any
    inputs: list[_Operand]
    outputs: list[int]
    bodies: list["_Block"]


class _Block(NamedTuple):
    inputs: list[int]
    steps: list[_Step]
    outputs: list[_Operand]


class Trace:
    """A jaxpr whose captured numbers can be exchanged.

    Attributes:
        constants: The captured numbers and arrays, copied.
        fingerprint: Of everything else.
        known_shapes: The shapes of what `prepare` returns and `replay` takes.
        calls_remembered_code: Called as plain Python, the function might still use an old trace.
    """

    calls_remembered_code = False

    def __init__(self, closed: Any) -> None:
        closed = equinox.without_exceptions(closed)
        self.closed, self.jaxpr = closed, closed.jaxpr
        self.constants: list[np.ndarray] = []
        self._captured: list[int] = []  # the number of each constant among the known values
        self._setup: list[_Step] = []  # computes the other known values
        self._known_count = 0
        self._scalars: dict[tuple[Any, bytes], _Known] = {}
        self._needed: dict[int, Any] = {}
        self._block = self._read(closed)
        self.known_shapes = list(self._needed.values())
        layout = [shape_of(constant) for constant in self.constants], self._captured
        inputs = [shape_of(each) for each in self.jaxpr.invars]
        self.fingerprint = fingerprint(layout, inputs, self._setup, self._block)

    def prepare(self, constants: Sequence[Any]) -> list[Any]:
        """Do the work that needs no argument, so that a program can keep it out of its loops."""
        known = dict(zip(self._captured, constants, strict=True))
        for step in self._setup:
            inputs = [_value(operand, {}, known) for operand in step.inputs]
            known.update(zip(step.outputs, bind(step.equation, inputs), strict=True))
        return [known[number] for number in self._needed]

    def replay(
        self, prepared: Sequence[Any], arguments: Sequence[Any], watcher: Watcher | None = None
    ) -> list[Any]:
        """Run the function. `watcher(equation, inputs, outputs)` may replace any outputs."""
        known = dict(zip(self._needed, prepared, strict=True))
        ends = self._ends_of_steps if destination.value.keeps_barriers else set()
        return _Replay(known, watcher, ends).block(self._block, *arguments)

    @functools.cached_property
    def is_long(self) -> bool:
        """As an ODE solver is. Each copy of it then takes about a second to trace or to compile."""
        return sum(1 for _ in equations(self.jaxpr)) > _LONG_TRACE

    @functools.cached_property
    def loops(self) -> list[Any]:
        return list(users_loops(self.jaxpr))

    @functools.cached_property
    def _ends_of_steps(self) -> set[int]:
        """None in a function with loops, as a barrier would keep them from being one kernel."""
        return set() if self.loops else ends_of_steps(self.jaxpr)

    def _read(self, closed: Any) -> _Block:
        jaxpr = closed.jaxpr
        numbers = {id(variable): index for index, variable in enumerate(jaxpr.invars)}
        # Values that are known beforehand, and those among them that XLA would not have to store.
        known = {
            id(variable): self._capture(value, variable.aval)
            for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
        }
        cheap: set[int] = set()

        def in_block(atom: Any, literal: _Operand | None) -> _Operand:
            if literal is None and id(atom) in numbers:
                return numbers[id(atom)]
            operand = known[id(atom)] if literal is None else literal
            if isinstance(operand, _Known):
                self._needed[operand.number] = operand.shape
            return operand

        steps = []
        for equation in jaxpr.eqns:
            literals = self._literals(equation.invars, equation)
            operands = list(zip(equation.invars, literals, strict=True))
            early: list[Any] = [
                known.get(id(atom)) if literal is None else literal for atom, literal in operands
            ]
            bodies = _bodies(equation)
            if None not in early and not bodies and _can_run_early(equation):
                results = [self._new_known(variable.aval) for variable in equation.outvars]
                known.update(zip(map(id, equation.outvars), results, strict=True))
                self._setup.append(_Step(equation, early, [each.number for each in results], []))
                is_fixed = all(
                    isinstance(operand, _Fixed) or id(atom) in cheap
                    for atom, operand in zip(equation.invars, early, strict=True)
                )
                if is_fixed:
                    cheap.update(map(id, equation.outvars))
                elif equation.primitive.name != "broadcast_in_dim":
                    continue
            inputs = [in_block(*each) for each in operands]
            outputs = [numbers.setdefault(id(each), len(numbers)) for each in equation.outvars]
            stripped = _without_bodies(equation) if bodies else equation
            steps.append(_Step(stripped, inputs, outputs, list(map(self._read, bodies))))
        returned = map(in_block, jaxpr.outvars, self._literals(jaxpr.outvars, None))
        return _Block(list(range(len(jaxpr.invars))), steps, list(returned))

    def _literals(self, atoms: Sequence[Any], equation: Any) -> list[Any]:
        """An operand for each literal, and None for each variable."""
        return [
            None
            if not isinstance(atom, Literal)
            else self._capture(atom.val, atom.aval)
            if _is_quantity(atom, place, equation)
            else _Fixed(atom)
            for place, atom in enumerate(atoms)
        ]

    def _capture(self, value: Any, kind: Any) -> _Known | _Fixed:
        is_array = np.isscalar(value) or hasattr(value, "__array__")
        if isinstance(value, jax.core.Tracer) or not is_array or is_key(kind):
            return _Fixed(value)
        constant = np.array(value, kind.dtype)
        name = (constant.dtype, constant.tobytes()) if constant.ndim == 0 else None
        if name in self._scalars:
            return self._scalars[name]
        operand = self._new_known(kind)
        if name and len(self.constants) >= _SEPARATE_NUMBERS:
            self._scalars[name] = operand
        self.constants.append(constant)
        self._captured.append(operand.number)
        return operand

    def _new_known(self, kind: Any) -> _Known:
        self._known_count += 1
        return _Known(self._known_count - 1, jax.ShapeDtypeStruct(kind.shape, kind.dtype))


def _is_quantity(literal: Any, place: int, equation: Any) -> bool:
    """Whether a literal becomes an argument; `equation` is None for a function's result."""
    kind = getattr(literal.aval.dtype, "kind", "")
    if equation is None:
        return kind in ("f", "c", "i")
    name = equation.params.get("name", equation.primitive.name)
    if kind in ("f", "c"):
        return not (name == "pow" and place == 1 and literal.val in _CHEAP_POWERS)
    meets_variable = not all(isinstance(each, Literal) for each in equation.invars)
    return kind in ("i", "u") and name in _ARITHMETIC and (meets_variable or name == "random_seed")


def _can_run_early(equation: Any) -> bool:
    kinds = [variable.aval for variable in equation.outvars]
    is_pure = not equation.effects and "callback" not in equation.params
    return is_pure and all(hasattr(kind, "dtype") and not is_key(kind) for kind in kinds)


def _bodies(equation: Any) -> list[Any]:
    """The user's code inside an equation, if `_Replay` can rebuild the equation around it."""
    name, params = equation.primitive.name, equation.params
    if name not in _BODIES or params.get("branches_platforms"):
        return []
    if name == "jit" and is_jax_own(params["jaxpr"].jaxpr):
        return []
    if name == "scan" and not scan_counts(equation):
        return []
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape:  # one verdict for each row
        return []
    return list(params["branches"]) if name == "cond" else [params[key] for key in _BODIES[name]]


def _without_bodies(equation: Any) -> Any:
    name = equation.primitive.name
    kept = {key: value for key, value in equation.params.items() if key not in _BODIES[name]}
    return equation.replace(params={} if name == "jit" else kept)


def _value(operand: _Operand, variables: dict[int, Any], known: dict[int, Any]) -> Any:
    if isinstance(operand, _Fixed):
        value = operand.value
        return np.asarray(value.val, shape_of(value).dtype) if isinstance(value, Literal) else value
    return known[operand.number] if isinstance(operand, _Known) else variables[operand]


class _Replay(NamedTuple):
    """Runs blocks. Loops and conditions are built anew, so their bodies can read `known`."""

    known: dict[int, Any]
    watcher: Watcher | None
    ends: set[int]

    def block(self, block: _Block, *arguments: Any) -> list[Any]:
        variables = dict(zip(block.inputs, arguments, strict=True))
        for step in block.steps:
            inputs = [_value(operand, variables, self.known) for operand in step.inputs]
            outputs = self._nested(step, inputs) if step.bodies else bind(step.equation, inputs)
            if self.watcher and not step.bodies:
                outputs = self.watcher(step.equation, inputs, outputs)
            for number, output, variable in zip(
                step.outputs, outputs, step.equation.outvars, strict=True
            ):
                variables[number] = stored_apart(output) if id(variable) in self.ends else output
        return [_value(operand, variables, self.known) for operand in block.outputs]

    def _nested(self, step: _Step, inputs: list[Any]) -> list[Any]:
        name = step.equation.primitive.name
        if name == "cond":
            branches = [lambda *args, body=body: self.block(body, *args) for body in step.bodies]
            return lax.switch(inputs[0], branches, *inputs[1:])
        if name == "jit":
            return self.block(step.bodies[0], *inputs)
        return self._scan(step, inputs) if name == "scan" else self._while(step, inputs)

    def _scan(self, step: _Step, inputs: list[Any]) -> list[Any]:
        params, (shared, carried) = step.equation.params, scan_counts(step.equation)

        def turn(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self.block(step.bodies[0], *inputs[:shared], *carry, *slices)
            return outputs[:carried], outputs[carried:]

        first, rows = inputs[shared : shared + carried], inputs[shared + carried :]
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        last, stacked = lax.scan(turn, first, rows, **options)
        return [*last, *stacked]

    def _while(self, step: _Step, inputs: list[Any]) -> list[Any]:
        params, (test, body) = step.equation.params, step.bodies
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(carry: tuple[Any, list[Any]]) -> Any:
            (verdict,) = self.block(test, *inputs[:middle], *carry[1])
            return verdict & (carry[0] < _MOST_WATCHED_TURNS) if self.watcher else verdict

        def turn(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            following = self.block(body, *inputs[middle:end], *carry[1])
            return carry[0] + 1 if self.watcher else None, following

        return lax.while_loop(goes_on, turn, (0 if self.watcher else None, inputs[end:]))[1]
