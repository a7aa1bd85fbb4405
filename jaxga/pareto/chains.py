"""Ranking for accelerators: every loop has a length that is known beforehand.

Peeling off one front after another would make the host wait for the device after each front. But a
point's rank is also the length of the longest chain of dominators above it, and the longest chains
within a small block come from squaring a matrix a few times.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import positions, take

_BLOCK = 32
_NO_CHAIN = -2 * _BLOCK  # two of these still fit in 8 bits


def rank_by_chains(points: Array, shares_rank: Array | None) -> Array:
    """The same as `rank_by_blocks`, for points in lexicographic order."""
    size, count = len(points), -(-len(points) // _BLOCK)
    compared = points[:, 1:] if points.shape[1] > 1 else points
    able = compared if shares_rank is None else jnp.where(shares_rank[:, None], jnp.nan, compared)
    padding = ((0, count * _BLOCK - size), (0, 0))
    own, rivals = (jnp.pad(each, padding, constant_values=jnp.nan) for each in (compared, able))
    own_blocks, rival_blocks = (each.reshape(count, _BLOCK, -1) for each in (own, rivals))

    # longest[b, i, j] is the most steps from point j of block b down to its point i.
    rows, columns = positions(_BLOCK)[:, None], positions(_BLOCK)[None]
    dominates = jnp.all(rival_blocks[:, None] <= own_blocks[:, :, None], axis=-1) & (columns < rows)
    longest = jnp.where(rows == columns, 0, jnp.where(dominates, 1, _NO_CHAIN)).astype(jnp.int8)
    for _ in range((_BLOCK - 1).bit_length()):
        longest = jnp.max(longest[:, :, :, None] + longest[:, None], axis=2)
        longest = jnp.where(longest < 0, jnp.int8(_NO_CHAIN), longest)

    def settle(floors: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        """Rank one block, and raise the least rank of every point that it dominates."""
        start, chains, theirs = block
        floor = lax.dynamic_slice_in_dim(floors, start, _BLOCK)
        ranks = jnp.max(jnp.where(chains >= 0, floor[None] + chains, 0), axis=1)
        is_behind = jnp.all(theirs[None] <= own[:, None], axis=-1)
        return jnp.maximum(floors, jnp.max(jnp.where(is_behind, ranks[None] + 1, 0), axis=1)), ranks

    blocks = (_BLOCK * positions(count), longest, rival_blocks)
    ranks = lax.scan(settle, jnp.zeros(len(own), jnp.int32), blocks)[1].ravel()[:size]
    if shares_rank is None:
        return ranks
    return take(ranks, lax.cummax(jnp.where(shares_rank, 0, positions(size))))
