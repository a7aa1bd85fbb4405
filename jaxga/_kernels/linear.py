"""Small dense linear algebra, in the form that suits the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.arrays import materialize, on_cpu, positions, write

_LARGEST_INLINE = 4


def orthogonalise(matrix: Array) -> tuple[Array, Array]:
    """Q and R of a tall matrix. On a GPU JAX's own QR makes one solver call for each matrix."""
    return on_cpu(lambda tall: tuple(jnp.linalg.qr(tall)), gram_schmidt, matrix)


def gram_schmidt(matrix: Array) -> tuple[Array, Array]:
    """Each column is projected twice, which keeps Q orthogonal however ill the matrix is."""

    def add(basis: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        index, column = numbered
        overlaps = jnp.zeros(len(basis), matrix.dtype)
        for _ in range(2):
            along = jnp.sum(basis * column[None], axis=1)
            column, overlaps = column - jnp.sum(basis * along[:, None], axis=0), overlaps + along
        length = jnp.linalg.norm(column)
        direction = column / jnp.where(length > 0, length, 1)
        return write(basis, index, direction), write(overlaps, index, length)

    columns = matrix.T
    basis, triangle = lax.scan(add, jnp.zeros_like(columns), (positions(len(columns)), columns))
    return basis.T, triangle.T


def positive_solver(matrix: Array) -> Callable[[Array], Array]:
    """Solves with a positive definite matrix. A tiny one is factored with no library call."""
    size = len(matrix)
    if size > _LARGEST_INLINE:
        factor = jnp.linalg.cholesky(matrix)
        return lambda vector: jax.scipy.linalg.cho_solve((factor, True), vector)
    lower: dict[tuple[int, int], Array] = {}
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = jnp.sqrt(rest) if i == j else rest / lower[j, j]

    def solve(vector: Array) -> Array:
        x = list(vector)
        for i in range(size):
            x[i] = (x[i] - sum(lower[i, k] * x[k] for k in range(i))) / lower[i, i]
        for i in reversed(range(size)):
            x[i] = (x[i] - sum(lower[k, i] * x[k] for k in range(i + 1, size))) / lower[i, i]
        return materialize(jnp.stack(x))

    return solve


def triangle_of(matrices: np.ndarray) -> np.ndarray:
    """On the host, the R of each QR decomposition; square even if the matrix is wide."""
    *batch, rows, columns = matrices.shape
    padding = np.zeros((*batch, max(columns - rows, 0), columns))
    return np.asarray(np.linalg.qr(np.concatenate([matrices, padding], axis=-2), mode="r"))
