"""Small dense linear algebra, in the form that suits the device."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import on_cpu, positions, write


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
