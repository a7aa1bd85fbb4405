"""Finding where integer genes make a compiled objective silently wrong.

Compiled integers wrap around, give nonsense for negative powers, and read the nearest entry for an
index that is out of range. To see whether that matters, the objective is run on a spread of points
twice: as it is, and with the result of each such operation altered. A fault that the objective
guards against, as with `jnp.where`, changes nothing.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._core.tracing.calls import watching
from jaxga._core.tracing.jaxprs import bind, equations, is_bracket_index
from jaxga._core.tracing.trace import Trace
from jaxga.backend.local import LocalPrograms
from jaxga.backend.programs import Tile
from jaxga.backend.threads import thread_devices
from jaxga.engine.host.point_function import evaluate_point, plain_context
from jaxga.problem.space import Space
from jaxga.pure.objective import Evaluation, Objective

_POINTS = 64
_MAY_OVERFLOW = {"add", "sub", "mul", "neg", "square", "integer_pow", "dot_general"}
_MAY_OVERFLOW |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
# jax.numpy raises an integer to a power by shifting the bits of the exponent.
_POWER = "shift_right_logical"
_READS = {"dynamic_slice", "gather"}
_OPENED = {"_take", "take_along_axis", "cumsum", "cumprod", "matmul", "dot", "polyval"}


class _Fault(enum.IntEnum):
    NONE = 0
    ARITHMETIC = 1
    INDEX = 2


def with_sound_integers(objective: Objective, space: Space) -> tuple[Objective, str]:
    """The objective, mended if need be by giving it integer genes as floats, and any doubt left.

    Raises if a gene is used as an index beyond the end of a table.
    """
    if not _is_at_risk(objective, space):
        return objective, ""
    probe, points = _Probe(objective, space), _spread(space)
    if names := probe.culprits(points, _Fault.INDEX):
        raise ValueError(
            f"gene {_listed(names)} is used as an index that is out of bounds for some of its "
            "values, and compiled code would silently read the nearest entry. Bounds are "
            "inclusive, so a table of n entries takes Integer(0, n - 1)"
        )
    if not (names := probe.culprits(points, _Fault.ARITHMETIC)):
        return objective, ""
    integers = space.integer_names
    for chosen in dict.fromkeys([tuple(name for name in names if name in integers), integers]):
        mended = objective.replace(as_reals=chosen)
        try:
            if not _Probe(mended, space).culprits(points, _Fault.ARITHMETIC):
                return mended, ""
        except (TypeError, ValueError, IndexError):  # such a gene is also needed as an integer
            continue
    return objective, (
        f"Integer arithmetic on gene {_listed(names)} overflows or takes a negative power for some "
        "of its values, which gives wrong numbers; convert it to float first, as in 1.0 * gene."
    )


def integer_fault_at(points: np.ndarray, objective: Objective, space: Space) -> str:
    """The doubt about the points that a search ended on, which no sample could foresee."""
    if not _is_at_risk(objective, space):
        return ""
    probe, points = _Probe(objective, space), np.unique(points, axis=0)[:_POINTS]
    rows = np.vstack([points, _spread(space)[3 : _POINTS - len(points)]])
    faults = {_Fault.INDEX: "an index out of bounds", _Fault.ARITHMETIC: "an integer overflow"}
    for fault, text in faults.items():
        if probe.is_faulty(points, fault).any() and (names := probe.culprits(rows, fault)):
            return f"At the best point, gene {_listed(names)} leads to {text}."
    return ""


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + ", ..." * (len(names) > 5)


def _is_at_risk(objective: Objective, space: Space) -> bool:
    return bool(space.discrete.any()) and any(
        _fault_of(equation) for equation in equations(objective.trace(space).trace.jaxpr)
    )


def _spread(space: Space) -> np.ndarray:
    """The centre, two corners of the discrete genes, and random points, some on their bounds."""
    random = np.random.default_rng(0)
    genes = random.uniform(0.01, 0.99, (_POINTS, space.size))
    at_end = space.discrete & (random.random(genes.shape) < np.linspace(0, 1, _POINTS)[:, None])
    genes = np.where(at_end, genes.round(), genes)
    genes[:3] = np.where(space.discrete, [[0.5], [0.0], [1.0]], genes[:3])
    return space.decode(genes.astype(space.dtype))


class _Probe:
    def __init__(self, objective: Objective, space: Space) -> None:
        self._space, self._context = space, plain_context(objective)
        self._device = thread_devices(1)[0]
        self._programs = LocalPrograms((objective, space), Tile(_POINTS), [self._device])
        self._programs.prepare(_altered, (space.low, self._context, np.int32(0)), is_tuned=False)

    def is_faulty(self, points: np.ndarray, fault: _Fault) -> np.ndarray:
        """Whether the fault changes each point's numbers; an infeasible point's do not count."""
        usual, altered = (self._evaluate(points, each) for each in (_Fault.NONE, fault))
        is_changed = ~self._is_same(usual, altered)
        if usual.violation is None:
            return is_changed
        is_feasible, stays_feasible = usual.violation == 0, altered.violation == 0
        return (is_feasible & is_changed) | (is_feasible != stays_feasible)

    def culprits(self, points: np.ndarray, fault: _Fault) -> list[str]:
        """The discrete genes whose values cause the fault at any of the points."""
        is_faulty, space = self.is_faulty(points, fault), self._space
        slots = [slot for slot in space.slots if slot.gene.is_discrete]
        if not is_faulty.any() or is_faulty.all():
            return [slot.name for slot in slots if is_faulty.all()]
        faulty, sound = points[is_faulty], points[~is_faulty]
        sound = sound[np.arange(len(faulty)) % len(sound)]

        def is_cured_by(columns: Any) -> bool:
            mixed = faulty.copy()
            mixed[:, columns] = sound[:, columns]
            kept = self._evaluate(mixed, _Fault.NONE), self._evaluate(mixed, fault)
            return bool(self._is_same(*kept).any())

        if not is_cured_by(space.discrete):  # a real gene is the cause, and may mean to be clamped
            return []
        alone = [slot for slot in slots if is_cured_by(slot.columns)]
        return [slot.name for slot in alone or slots]

    def _is_same(self, usual: Evaluation, altered: Evaluation) -> np.ndarray:
        """Up to rounding, since the compiler may sum in another order for each kind of fault."""
        rounding = 64 * float(np.finfo(self._space.dtype).eps)
        size = np.median(np.nan_to_num(np.abs(usual.fun), posinf=0), axis=0)
        return np.isclose(usual.fun, altered.fun, rounding, rounding * size, True).all(axis=1)

    def _evaluate(self, points: np.ndarray, fault: _Fault) -> Evaluation:
        def repeated(value: Any) -> np.ndarray:
            return np.repeat(np.asarray(value)[None], len(points), axis=0)

        rows = (points, *jax.tree.map(repeated, (self._context, np.int32(fault))))
        return self._programs.call(_altered, self._device, rows)


def _altered(shared: tuple[Objective, Space], row: tuple[Any, Any, Array]) -> Evaluation:
    values, context, chosen = row
    with watching(functools.partial(_alter, chosen)):
        return evaluate_point(shared, (values, context))


def _alter(chosen: Array, equation: Any, inputs: list[Any], outputs: list[Any]) -> list[Any]:
    """Change the entries of an equation's result that the chosen kind of fault has touched."""
    if equation.primitive.name == "jit" and equation.params["name"] in _OPENED:
        inner = Trace(equation.params["jaxpr"])
        watcher = functools.partial(_alter, chosen)
        return inner.replay(inner.prepare(inner.constants), inputs, watcher)
    if not (fault := _fault_of(equation)):
        return outputs
    (result,) = outputs
    find = _is_out_of_bounds if fault == _Fault.INDEX else _overflows
    is_touched = find(equation, [jnp.asarray(each) for each in inputs]) & (chosen == fault.value)
    # Finite, so that a mask which multiplies by 0 still hides it.
    other = ~result if result.dtype == bool else jnp.where(abs(result) < 1.5, 2, 1)
    return [jnp.where(is_touched, other.astype(result.dtype), result)]


def _fault_of(equation: Any) -> _Fault:
    name = equation.primitive.name
    if name not in _READS | _MAY_OVERFLOW | {_POWER}:
        return _Fault.NONE
    dtype = equation.outvars[0].aval.dtype
    kind = getattr(dtype, "kind", "")
    if name not in _READS:
        return _Fault.ARITHMETIC if kind == "i" else _Fault.NONE
    if name == "dynamic_slice":
        is_silent = is_bracket_index(equation)
    else:  # `jnp.take` fills with NaN, a visible failure, but for integers with the lowest
        is_silent = equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS or (
            kind == "i" and equation.params["fill_value"] == np.iinfo(dtype).min
        )
    return _Fault.INDEX if is_silent and kind in tuple("biufc") else _Fault.NONE


def _overflows(equation: Any, inputs: list[Array]) -> Array:
    if equation.primitive.name == _POWER:
        return inputs[0] < 0
    params = equation.params | {
        name: None for name in ("preferred_element_type", "out_dtype") if name in equation.params
    }
    (exact,) = bind(equation.replace(params=params), [each.astype(float) for each in inputs])
    return jnp.abs(exact) > float(np.iinfo(equation.outvars[0].aval.dtype).max) + 1


def _is_out_of_bounds(equation: Any, inputs: list[Array]) -> Array:
    table, *starts = inputs
    if equation.primitive.name == "gather":
        filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        marking = equation.replace(params=equation.params | filling)
        return bind(marking, [jnp.zeros(table.shape, bool), *starts])[0]
    is_outside = jnp.bool_(False)
    for start, size, length in zip(
        starts, equation.params["slice_sizes"], table.shape, strict=True
    ):
        if size == 1:
            is_outside |= (start < 0) | (start >= length)
    return is_outside
