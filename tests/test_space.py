import jax
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxga
from jaxga import Choice, Integer, Log, Real
from jaxga.problem.layout import build_space, starting_values
from tests.support import assert_counts, key

MIXED = {"n": Integer(1, 3), "gap": Log(1e-4, 0.1), "w": Real(0, [1, 2]), "k": Choice([2.5, 7.0])}


@pytest.mark.parametrize(
    ("gene", "cause"),
    [
        ((0, np.inf), "finite"),
        ((np.nan, 1), "finite"),
        ((3, 1), "above the upper"),
        (Log(0, 1), "positive"),
        (Integer(0.5, 3), "whole"),
        (Integer(0, 2**53), "52 bits"),
        ((-1e308, 1e308), "overflows"),
        (Real([0, 5], [1, 2]), r"\[5, 2\] at \[1\]"),
        (Real([0, 0], 1, shape=3), "shape"),
        (Choice([]), "at least one"),
        (Choice("abc"), "list"),
        (("a", "b"), "numbers"),
        ((0, 1, 2), "expected"),
        (5, "expected"),
    ],
)
def test_bad_genes_are_named(gene, cause):
    with pytest.raises((ValueError, TypeError), match=f"gene 'width'.*{cause}"):
        jaxga.Problem(sum, {"ok": (0, 1), "width": gene})
    with pytest.raises((ValueError, TypeError), match=r"gene 'x\[1\]'"):
        jaxga.Problem(sum, [(0, 1), gene])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gap": 0.2}, "'gap' is 0.2, outside"),
        ({"gap": np.nan}, "'gap' is nan"),
        ({"w": [0, 3]}, r"'w\[1\]' is 3"),
        ({"n": 1.5}, "'n' is 1.5, not a whole"),
        ({"k": 3.0}, "'k' is not one of its options"),
        ({"extra": 1}, "n, gap, w, k"),
    ],
)
def test_bad_starts_are_named(change, cause):
    good = {"n": 2, "gap": 0.01, "w": [0.5, 2], "k": 7.0}
    with pytest.raises(ValueError, match=f"starting individual 1: .*{cause}"):
        jaxga.Problem(sum, MIXED, initial=[good, good | change])


def test_the_manuals_normalised_and_raw_genes():
    space = build_space([Integer(0, 10), Real(1, 2), Log(10, 1000)])
    np.testing.assert_allclose(space.encode(np.array([5, 1.5, 500])), [0.5, 0.5, 0.8495], atol=5e-5)
    np.testing.assert_allclose(space.decode(np.full(3, 0.5)), [5, 1.5, 100])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ends_lie_within_the_bounds_and_are_accepted_as_starts(dtype, x64):
    rng = np.random.default_rng(0)
    low = 10.0 ** rng.uniform(-28, 5, 200)
    high = low * 10.0 ** rng.uniform(0.01, 8, 200)
    low[0], high[0] = 1e-4, 0.1
    space = build_space({"log": Log(low, high), "real": Real(-high, low)}, dtype)
    genes = np.array([0, 1e-17, 1 - 1e-16, 1], dtype)[:, None] * np.ones(400, dtype)
    for values in (space.decode(genes), np.asarray(jax.jit(space.decode)(genes))):
        assert np.all((values >= np.r_[low, -high]) & (values <= np.r_[high, low]))
        np.testing.assert_array_equal(values[[0, -1]], [space.low, space.high])
        np.testing.assert_array_equal(starting_values(space, space.unpack(values)), values)


def test_integer_levels_are_drawn_equally_often(x64):
    search = jaxga.pure.build(jaxga.Problem(sum, [Integer(1, 3)]), jaxga.GA(30_000))
    drawn = search.x(search.ask(search.init(key(), evaluate=False)))
    assert_counts(drawn, [0, 1, 1, 1])


def test_x_takes_the_declared_form():
    space = build_space(MIXED | {"row": Choice([[1, 2], [3, 4]])})
    assert space.names == ["n", "gap", "w[0]", "w[1]", "k", "row"]
    x = space.unpack(space.high)
    assert jax.tree.map(lambda a: a.tolist(), x) == {
        "n": 3,
        "gap": 0.1,
        "w": [1, 2],
        "k": 7,
        "row": [3, 4],
    }
    assert x["n"].dtype == np.int64
    np.testing.assert_array_equal(space.pack(x), space.high)

    grid = build_space(Real(0, 1, shape=(2, 3)))
    assert grid.unpack(np.zeros((5, 6))).shape == (5, 2, 3)
    listed = build_space([(0, 1), Choice([10, 20])])
    assert listed.unpack(listed.high).tolist() == [1, 20]
    for written in (np.array([[0, 1], [2, 3]]), Bounds([0, 2], [1, 3])):
        assert build_space(written).high.tolist() == [1, 3]
