"""How a traced `f(x, parameters)` depends on each entry of its vector of parameters."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxga._compiler.jaxprs import bind, equations, inner_jaxprs
from jaxga._core.arrays import Numbers

_LINEAR = {"add", "add_any", "sub", "neg", "copy", "complex", "real", "imag", "conj", "cumsum"}
_LINEAR |= {"broadcast_in_dim", "concatenate", "pad", "reduce_sum", "rev", "stack", "transpose"}
_PICKS = {"slice", "squeeze", "reshape", "split", "unstack"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_JUMPS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign"}
_JUMPS |= {"argmax", "argmin"}

_UNMARKED = np.zeros(1, bool)


class Dependence(NamedTuple):
    """Whatever cannot be shown to be linear counts as not linear.

    Attributes:
        is_coupled: (parameters, parameters), whether that second derivative may be other than 0.
        has_jumps: Some parameter may act only through a comparison or a rounding, which no
            derivative shows.
    """

    is_coupled: np.ndarray
    has_jumps: bool
    reads_x: bool

    def linear_among(self, is_allowed: np.ndarray) -> np.ndarray:
        """Many of the allowed parameters in which the function is linear, all at once."""
        chosen = np.zeros(len(is_allowed), bool)
        is_allowed = is_allowed & ~self.is_coupled.diagonal()
        for index in np.argsort((self.is_coupled & is_allowed).sum(axis=1), kind="stable"):
            chosen[index] = is_allowed[index] and not self.is_coupled[index, chosen].any()
        return chosen


def dependence_of(closed: ClosedJaxpr) -> Dependence:
    sources = np.eye((size := closed.in_avals[1].shape[0]) + 1, dtype=bool)
    inputs, reader = [sources[size], sources[:size]], _Reader(size, stops_at_jumps=False)
    (read,) = map(_whole, reader.follow(closed.jaxpr, inputs))
    (smooth,) = map(_whole, _Reader(size, stops_at_jumps=True).follow(closed.jaxpr, inputs))
    has_jumps = bool(np.any((read & ~smooth)[:size]))
    return Dependence(reader.is_coupled[:size, :size], has_jumps, bool(read[size]))


def differentiable_by(
    function: Callable[[Array], Numbers], is_chosen: np.ndarray
) -> Callable[[Array], Array]:
    """A function of a vector, with no derivatives by the entries that are not chosen.

    JAX would carry zeros for those through the function, and 0 times an infinite slope is NaN.
    """

    def run(jaxpr: Jaxpr, inputs: list[Array], marks: list[np.ndarray]) -> list[Array]:
        values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), inputs, strict=True))
        known = dict(zip(map(id, jaxpr.invars), marks, strict=True))

        def value_of(atom: Var | Literal) -> Array:
            return atom.val if isinstance(atom, Literal) else values[id(atom)]

        for equation in jaxpr.eqns:
            operands = list(map(value_of, equation.invars))
            given = [known.get(id(each), _UNMARKED) for each in equation.invars]
            if equation.primitive.name == "jit" and any(each.ndim > 1 for each in given):
                called = equation.params["jaxpr"]
                outputs = run(called.jaxpr, [*called.consts, *operands], given)
            else:
                outputs = bind(equation, operands)
                for place, part in enumerate(_picked(equation, given) or ()):
                    known[id(equation.outvars[place])] = part
                    if not part.any():
                        outputs[place] = jax.lax.stop_gradient(outputs[place])
            values.update(zip(map(id, equation.outvars), outputs, strict=True))
        return list(map(value_of, jaxpr.outvars))

    def restricted(vector: Array) -> Array:
        closed = jax.make_jaxpr(lambda each: function(each))(vector)
        return run(closed.jaxpr, [*closed.consts, vector], [is_chosen[:, None]])[0]

    return restricted


def _whole(sources: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce(sources.reshape(-1, sources.shape[-1]))


def _shape(variable: Var) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _is_float(variable: Var) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


class _Reader:
    """A value's sources mark each parameter that it reads, and then x.

    A part of the vector of parameters has a row of them for each of its entries.
    """

    def __init__(self, size: int, *, stops_at_jumps: bool) -> None:
        self.is_coupled, self._stops_at_jumps = np.zeros((size + 1, size + 1), bool), stops_at_jumps
        self._none = np.zeros(size + 1, bool)

    def follow(self, jaxpr: Jaxpr, inputs: list[np.ndarray]) -> list[np.ndarray]:
        known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
        for equation in jaxpr.eqns:
            given = [known.get(id(each), self._none) for each in equation.invars]
            if equation.primitive.name == "jit":
                found = self.follow(inner_jaxprs(equation)[0], given)
            else:
                found = _picked(equation, given) or self._merged(equation, given)
            known.update(zip(map(id, equation.outvars), found, strict=True))
        return [known.get(id(each), self._none) for each in jaxpr.outvars]

    def _merged(self, equation: JaxprEqn, given: list[np.ndarray]) -> list[np.ndarray]:
        name, inputs = equation.primitive.name, list(map(_whole, given))
        every = np.any([self._none, *inputs], axis=0)
        is_float = all(map(_is_float, equation.outvars))
        if name in _PRODUCTS:
            self._couple(*inputs)
        elif name == "div":
            self._couple(inputs[1], every)
        elif name == "select_n":
            self._couple(inputs[0], every)
        elif name in ("gather", "dynamic_slice"):
            self._couple(np.any([self._none, *inputs[1:]], axis=0), every)
        elif not (name in _LINEAR | _PICKS | {"convert_element_type"} and is_float):
            self._couple(every, every)
            inner = (each for body in inner_jaxprs(equation) for each in equations(body))
            names = {name, *(each.primitive.name for each in inner)}
            if self._stops_at_jumps and (names & _JUMPS or not is_float):
                every = self._none
        return [every] * len(equation.outvars)

    def _couple(self, one: np.ndarray, other: np.ndarray) -> None:
        self.is_coupled |= np.outer(one, other) | np.outer(other, one)


def _picked(equation: JaxprEqn, given: list[np.ndarray]) -> list[np.ndarray] | None:
    """The sources of each entry, if the equation only takes entries of the parameters."""
    name, params = equation.primitive.name, equation.params
    if not given or given[0].ndim == 1:
        return None
    sources, shapes = given[0], [_shape(each) for each in equation.outvars]
    if name == "slice":
        strides = params["strides"] or itertools.repeat(1)
        return [sources[*map(slice, params["start_indices"], params["limit_indices"], strides)]]
    if name == "dynamic_slice":
        starts = [int(each.val) for each in equation.invars[1:] if isinstance(each, Literal)]
        if len(starts) < len(shapes[0]):
            return None
        part = sources[*map(slice, starts, np.add(starts, shapes[0]))]
        return [part] if part.shape[:-1] == shapes[0] else None
    if name == "split":
        return np.split(sources, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return list(np.moveaxis(sources, params["axis"], 0))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [sources.reshape(*shapes[0], -1)]
    return None
