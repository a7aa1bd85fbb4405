"""One short error for a function that JAX cannot trace."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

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
