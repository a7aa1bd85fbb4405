"""Small questions about jaxprs, JAX's record of a traced function."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

_JAX_FOLDER = str(Path(jax.__file__).parent / "_src")
# Those of JAX's jitted functions that inline a function of the caller's.
_TAKE_FUNCTIONS = ("_piecewise at", "ufunc_api.py")


def bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply one equation to new inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a loop, the branches of a condition, or a called function."""
    return list(jaxprs_in_params(equation.params))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def is_jax_own(jaxpr: Any) -> bool:
    """Whether this is the trace of one of JAX's functions, such as `jnp.where`."""
    return f" at {_JAX_FOLDER}" in (jaxpr.debug_info.func_src_info or "")


def is_library_call(equation: Any) -> bool:
    """Whether the equation calls one of JAX's functions, and that calls none of the user's."""
    if equation.primitive.name not in ("jit", "custom_jvp_call"):
        return False
    (called,) = inner_jaxprs(equation)
    if any(name in (called.debug_info.func_src_info or "") for name in _TAKE_FUNCTIONS):
        return False
    nested = (inner for each in equations(called) for inner in inner_jaxprs(each))
    return is_jax_own(called) and all(is_jax_own(inner) or not inner.eqns for inner in nested)


def is_bracket_index(equation: Any) -> bool:
    """Whether a slice was written `table[i]`; `table.at[i].get(mode="clip")` traces the same."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    ours = itertools.takewhile(lambda frame: frame.file_name.startswith(_JAX_FOLDER), frames)
    return any(frame.function_name.endswith("_getitem") for frame in ours)


def shape_of(value: Any) -> jax.ShapeDtypeStruct:
    """What tracing knows of an array, or of a jaxpr's variable."""
    kind = getattr(value, "aval", value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=getattr(kind, "weak_type", False))


def size_of(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def terms_of_product(equation: Any) -> int:
    """The terms in each entry of a matrix product or a convolution; 0 for any other equation."""
    if equation.primitive.name == "conv_general_dilated":
        return size_of(equation.invars[1])
    if equation.primitive.name != "dot_general":
        return 0
    (contracted, _), _ = equation.params["dimension_numbers"]
    return math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)


def is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
