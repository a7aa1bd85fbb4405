"""The CPU's forms of small operations agree with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga._kernels import arrays, linear, scalars

pytestmark = pytest.mark.usefixtures("x64")


def test_a_loop_carries_every_kind_of_single_number_to_the_last_bit():
    first = [
        np.array([[-1e-300]]),
        np.float32(np.nan),
        np.float32(-2.5),
        np.uint64(2**64 - 1),
        np.uint32(2**32 - 1),
        np.int32(-7),
        np.True_,
        np.complex128(1 - 2j),
        np.arange(3.0),
    ]

    def three_turns(first):
        return scalars.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1]), (0, first))

    turns, last = jax.jit(three_turns)(first)
    assert turns == 3
    for before, after in zip(first, last, strict=True):
        np.testing.assert_array_equal(np.asarray(after), before, strict=True)


@pytest.mark.parametrize("size", [1, 3, 6, 7])
def test_the_solver_leaves_a_small_residual_however_ill_the_matrix(size):
    rng = np.random.default_rng(size)
    solve = jax.jit(lambda matrix, vector: linear.positive_solver(matrix)(vector))
    rotation, truth = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=size)
    for condition in (10, 1e12):
        matrix = rotation * np.geomspace(1, condition, size) @ rotation.T
        found = solve(matrix, matrix @ truth)
        np.testing.assert_allclose(found, truth, atol=condition * 1e-14)
        assert np.abs(matrix @ (found - truth)).max() < condition * 1e-12
    assert np.isnan(solve(-matrix, truth)).all()


def test_products_sums_and_sizes():
    left, right = np.random.default_rng(0).normal(size=(2, 5, 9))
    counts = np.arange(-3, 9)

    def everything(left, right):
        products = linear.product(left, right.T), linear.gram(left), linear.dots(left, right[0])
        return *products, arrays.running_sum(jnp.asarray(counts)), arrays.largest_size(left)

    expected = left @ right.T, left @ left.T, left @ right[0], counts.cumsum(), abs(left).max()
    for found, exact in zip(jax.jit(everything)(left, right), expected, strict=True):
        np.testing.assert_allclose(found, exact, 1e-13)
    assert np.isnan(arrays.largest_size(jnp.array([np.inf, -np.nan, 1])))
