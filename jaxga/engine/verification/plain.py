"""Evaluating a compiled objective the way its user would, apart from the engine's programs."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxga._core.arrays import one_row
from jaxga._core.modes import usual_jax, without_warnings
from jaxga._core.tracing.jaxprs import equations, inner_jaxprs, is_library_call
from jaxga.backend.libraries import has_matrices
from jaxga.engine.host.point_function import PointFunction, plain_context
from jaxga.pure.data import for_plain_call
from jaxga.pure.objective import Evaluation

# Outside a program JAX compiles each kind of operation by itself, which takes some 15 ms.
_MOST_KINDS_OF_OPERATION, _MOST_OPERATIONS = 30, 300


class PlainObjective:
    """`(values, dataset) -> numbers`: the objectives of one individual, then its violation.

    A short function is simply called on NumPy values. One with loops, or one that NumPy values do
    not suit, is compiled alone and without our compiler options.
    """

    def __init__(self, function: PointFunction) -> None:
        self.compiled, self.objective, self.space = function, function.objective, function.space
        self.traced = self.objective.trace(self.space)
        is_as_written = not (self.objective.context or self.objective.has_wide_integers)
        trace = self.traced.trace
        self._is_direct = (
            is_as_written and not trace.calls_remembered_code and is_short(trace.jaxpr)
        )

    def __call__(self, values: np.ndarray, dataset: int, region: int = 0) -> np.ndarray:
        return numbers_of(self.evaluate(values, dataset, region))

    def evaluate(self, values: np.ndarray, dataset: int, region: int = 0) -> Evaluation:
        if self._is_direct:
            with contextlib.suppress(Exception):
                return self._call_directly(values, dataset)
            self._is_direct = False
        return self.compiled(values, dataset, plain_context(self.objective, region=region))

    @property
    def rounding(self) -> float:
        """The relative precision of the coarsest floats that the functions compute with."""
        return rounding_of(self.traced.trace.jaxpr, self.space.dtype)

    def _call_directly(self, values: np.ndarray, dataset: int) -> Evaluation:
        data = for_plain_call(self.compiled.data(dataset), self.space.dtype)
        block = values[None] if self.objective.vectorized else values
        with usual_jax(), np.errstate(all="ignore"), without_warnings():
            found = self.objective.call(np, self.space, block, data, None)
        return one_row(found) if self.objective.vectorized else found


def numbers_of(evaluation: Evaluation) -> np.ndarray:
    return np.append(np.asarray(evaluation.fun, float), evaluation.violation or 0)


def rounding_of(jaxpr: Any, dtype: Any) -> float:
    results = (v.aval for each in equations(jaxpr) for v in each.outvars)
    kinds = {dtype, *(getattr(each, "dtype", int) for each in results)}
    floats = (kind for kind in kinds if jax.dtypes.issubdtype(kind, np.inexact))
    return max(float(jax.numpy.finfo(kind).eps) for kind in floats)


def is_short(jaxpr: Any) -> bool:
    """Whether to call the function as plain Python, operation by operation."""
    kinds = {(each.primitive, *(v.aval.str_short() for v in each.invars)) for each in jaxpr.eqns}
    has_bodies = any(inner_jaxprs(each) and not is_library_call(each) for each in jaxpr.eqns)
    is_small = len(kinds) <= _MOST_KINDS_OF_OPERATION and len(jaxpr.eqns) <= _MOST_OPERATIONS
    calls_back = any("callback" in each.params for each in jaxpr.eqns) or jaxpr.effects
    calls_library = has_matrices(jaxpr)  # only a program keeps LAPACK from hanging
    return is_small and not calls_library and not has_bodies and not calls_back
