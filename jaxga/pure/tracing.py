"""Short errors for the faults that tracing a user's function shows."""

import contextlib
import itertools
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SYMPTOMS = ("JAX arrays are immutable", "Tracer", "must have static", "concrete values")
_LIBRARIES = tuple(
    str(Path(file).parent) for file in (jax.__file__, np.__file__, Path(__file__).parent)
)
_HOST_ADVICE = "or pass host=True to call it as plain Python"


@contextlib.contextmanager
def explain_tracing_errors(subject: str, alternative: str = _HOST_ADVICE) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if not _comes_from_tracing(error):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            f
            for f in frames
            if not f.filename.startswith(_LIBRARIES) and "contextlib" not in f.filename
        ]
        place = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
        raise TypeError(
            f"JAX cannot trace {subject}{place}. Write it with jax.numpy (jnp.sin for math.sin or "
            f"np.sin, jnp.where for `if`), {alternative}."
        ) from None


def _comes_from_tracing(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, _TRACING_ERRORS) or any(sign in str(error) for sign in _SYMPTOMS):
            return True
        error = error.__cause__
    return False


def refuse_indices_out_of_bounds(jaxpr: Any, shortest: int) -> None:
    """JAX reads `x[2]` of two genes as `x[1]`, which would silently solve another problem.

    Such an index is traced as `index < 0` and then `index + length`, all of them constants.
    """
    for test, wrap in itertools.pairwise(jaxpr.eqns):
        if (test.primitive.name, wrap.primitive.name) != ("lt", "add"):
            continue
        constants = [np.asarray(getattr(v, "val", None)) for v in (*test.invars, *wrap.invars)]
        if any(each.dtype.kind != "i" or each.ndim for each in constants):
            continue
        index, zero, same, length = map(int, constants)
        if (zero, same) == (0, index) and length >= shortest and not -length <= index < length:
            raise ValueError(
                f"the objective or a constraint reads index {index}, "
                f"which is out of bounds for length {length}"
            )
