"""vgGA's arithmetic against the manual's numbers, and against real strings of digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga import Integer
from jaxga import operators as ops
from jaxga.operators.digits import encoding as digits
from jaxga.operators.digits.crossover import draw_cuts
from jaxga.operators.digits.encoding import spell
from jaxga.operators.digits.mutation import advance_clock
from tests.support import assert_counts, assert_follows, assert_share, at_once, context, key

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 6000


def setting(space, **encoding):
    where = context(space)
    return where._replace(encoding=ops.Digits(**encoding).grid(where.space))


def strings(where, genes):
    grid = jax.tree.map(np.asarray, where.encoding)
    return [text.replace(" ", "") for text in spell(grid, np.asarray(genes))]


def test_the_manuals_integer_examples():
    assert digits.low_part(248, 25) - digits.low_part(580, 25) == 18
    assert digits.exchange_low(248, 580, 25) == (int("1410", 5), int("4343", 5)) == (230, 598)
    assert (digits.low_part(297, 5), digits.high_part(297, 125)) == (2, 250)
    assert [digits.rewrite(297, 5, 25, n) for n in range(25)] == [252 + 5 * n for n in range(25)]
    assert (digits.low_part(586, 25), digits.high_part(586, 25)) == (11, 575)
    assert (digits.segment(586, 5, 5), digits.segment(586, 5, 25)) == (2, 17)
    assert [digits.rewrite(10, 2, 4, n) for n in range(4)] == [8, 10, 12, 14]
    assert [digits.rewrite(12, 3, 4, n) for n in range(4)] == [12, 15, 18, 21]
    assert [digits.rewrite(12, 3, 4, n) for n in range(digits.legal_rewrites(12, 3, 4, 15))] == [
        12,
        15,
    ]
    assert digits.rewrite(15, 7, 2, 1) == 22 and digits.legal_rewrites(15, 7, 2, 15) == 1


def test_the_manuals_real_examples():
    where = setting([(-1, 1)], length=4)
    parents = where.space.encode(jnp.array([[-0.875], [0.5]]))
    assert strings(where, parents) == ["0001", "1100"]
    children = jnp.stack(digits.exchange_low(*where.encoding.to_numbers(parents), 4))
    assert where.space.decode(where.encoding.to_genes(children, float)).tolist() == [[-1], [0.625]]
    assert max(digits.exchange_low(0.9, 0.4, 0.7)) == pytest.approx(1.1)


def test_the_manuals_genotypes():
    where = setting([Integer(0, 63), Integer(0, 124)], base=[2, 5])
    genes = where.space.encode(jnp.array([[8.0, 114], [61, 120], [41, 4]]))
    grid = jax.tree.map(np.asarray, where.encoding)
    assert spell(grid, np.asarray(genes)).tolist() == ["001000 424", "111101 440", "101001 004"]


def test_the_lectures_decoding_reaches_both_bounds():
    where = setting([(0, 31)], length=5, closed=True)
    genes = where.encoding.to_genes(jnp.array([[0], [5], [31]]), float)
    np.testing.assert_allclose(where.space.decode(genes).ravel(), [0, 5, 31])
    assert setting([(-1e4, 1e4)], precision=1e-6, closed=True).encoding.length == 35


@pytest.mark.parametrize(
    ("correction", "expected"),
    [("skip", (15, 7)), ("traditional", (15, 7)), ("clip", (15, 6)), ("complement", (9, 6))],
)
def test_the_four_corrections(correction, expected):
    assert digits.exchange_low(15, 7, 3) == (16, 6)
    assert digits.corrected_exchange(*jnp.array([15, 7, 3, 15, 2]), correction) == expected
    legal = digits.corrected_exchange(*jnp.array([13, 8, 3, 15, 2]), correction)
    assert legal == (14, 7)


def test_the_second_correction_moves_to_the_digit_below():
    assert digits.exchange_low(14, 5, 7) == (19, 0)
    assert digits.corrected_exchange(*jnp.array([14, 5, 7, 15, 2]), "traditional") == (
        0b1101,
        0b0110,
    )


SEGMENTS = [
    ([Integer(0, 63), Integer(0, 124)], {"base": [2, 5]}),
    ([Integer(0, 2**52 - 1), Integer(0, 5**22 - 1), Integer(0, 3**32 - 1)], {"base": [2, 5, 3]}),
    ([(-1, 1), (0, 1e-20), (3, 7)], {"base": [2, 7, 10], "length": [52, 18, 15]}),
]


@pytest.mark.parametrize(("space", "encoding"), SEGMENTS)
def test_arithmetic_equals_the_same_operation_on_strings(space, encoding):
    where = setting(space, **encoding)
    snap = jax.jit(type(where.space).snap)
    first, second = snap(
        where.space, where.encoding.from_uniform(jax.random.uniform(key(), (2, 300, len(space))))
    )
    mothers, fathers = strings(where, first), strings(where, second)

    def run(operator, *genes):
        return snap(where.space, jnp.asarray(jax.jit(lambda w: operator(key(1), *genes, w))(where)))

    children = [strings(where, each) for each in run(ops.DigitCrossover(), first, second)]
    for a, b, pair in zip(mothers, fathers, zip(*children, strict=True), strict=True):
        assert pair in {(a[:cut] + b[cut:], b[:cut] + a[cut:]) for cut in range(1, len(a))}

    children = [strings(where, each) for each in run(ops.UniformCrossover(0.3), first, second)]
    columns = list(zip(*("".join(each) for each in (mothers, fathers, *children)), strict=True))
    assert all((c, d) in ((a, b), (b, a)) for a, b, c, d in columns)
    assert_share([c == b for a, b, c, _ in columns if a != b], 0.3)

    rng = np.random.default_rng(0)
    for base, length in zip(
        where.encoding.base.tolist(), where.encoding.length.tolist(), strict=True
    ):
        for _ in range(100):
            text, new = ("".join(map(str, rng.integers(0, base, size))) for size in (length, 2))
            at = int(rng.integers(length - 1))
            rewritten = digits.rewrite(
                int(text, base), base ** (length - at - 2), base**2, int(new, base)
            )
            assert rewritten == int(text[:at] + new + text[at + 2 :], base)

    # Each digit is redrawn with probability rate / length, and may come out as it was.
    mutants = strings(where, run(ops.DigitMutation(2.0), first))
    differs = np.array(
        [
            [x != y for x, y in zip(*pair, strict=True)]
            for pair in zip(mothers, mutants, strict=True)
        ]
    )
    length, base = int(where.encoding.length[0]), int(where.encoding.base[0])
    assert_share(differs[:, :length], 2 / length * (1 - 1 / base))


def cuts(space, **encoding):
    return map(
        np.asarray, at_once(draw_cuts, key(0), key(1), ROWS, setting(space, **encoding).encoding)
    )


def test_crossover_sites():
    gene, site, is_between = cuts([Integer(0, 7), Integer(0, 8)], base=[2, 3])
    assert_counts(np.unique(gene * 10 - site, return_inverse=True)[1], np.ones(4))
    assert_share(is_between, 1 / 4)
    _, site, _ = cuts([Integer(0, 15)], kind="generalized", sites="uniform")
    assert_counts(site, np.r_[0, np.ones(15)])
    _, site, _ = cuts([Integer(0, 15)], kind="generalized")
    assert_counts(site, np.r_[0, np.diff(np.log(np.arange(1, 17)))])
    _, site, _ = cuts([Integer(0, 15)], sites="uniform")
    assert_counts(np.log2(site), [0, 3, 4, 8])
    assert_follows(list(cuts(1, kind="continuous"))[1], "uniform")
    assert_follows(
        -np.log2(list(cuts(1, kind="continuous", sites="exponential"))[1]) / 20, "uniform"
    )


@pytest.mark.parametrize(
    ("encoding", "chances"),
    [
        ({}, [0, 1, 1, 0, 1, 0, 0, 0, 1]),
        ({"kind": "generalized"}, np.r_[0, np.diff(np.log(np.arange(1, 17)))]),
        ({"sites": "uniform"}, [0, 1, 2, 0, 4]),
        ({"kind": "generalized", "sites": "uniform"}, np.r_[0, np.ones(7)]),
        ({"kind": "continuous"}, None),
    ],
    ids=["1", "2", "3", "4", "5"],
)
def test_the_five_mutation_clocks(encoding, chances):
    where = setting(1, length=4, **encoding)
    clock, sites, hits = jnp.zeros((ROWS, 1)), [], 0
    advance = jax.jit(
        lambda *both: advance_clock(*both, jnp.array(0.6), jnp.array([2]), where.encoding)
    )
    for turn in range(12):
        clock, site, is_hit = advance(jax.random.uniform(key(turn), clock.shape), clock)
        sites, hits = sites + np.asarray(site)[is_hit].tolist(), hits + is_hit
    law = stats.poisson(0.6) if encoding else stats.binom(4, 0.15)
    assert_counts(np.minimum(hits, 3), [*law.pmf(range(3)), law.sf(2)])
    assert_follows(sites, "uniform") if chances is None else assert_counts(sites, chances)

    genes = where.encoding.from_uniform(jax.random.uniform(key(), (ROWS, 1)))
    mutated, counts = at_once(ops.DigitMutation(0.6).counted, key(5), genes, where)
    assert counts["mutations"] / ROWS == pytest.approx(0.6, abs=0.04)
    assert 0 <= mutated.min() <= mutated.max() <= (1 if chances is None else 15 / 16)


def test_each_segment_mutates_at_its_own_rate():
    rates, where = np.array([0, 0.05, 0.7]), setting(3, length=[4, 5, 1])
    mutated = ops.DigitMutation(tuple(rates))(key(), jnp.zeros((ROWS, 3)), where)
    # Half of the bits that are redrawn stay 0.
    changed = 1 - (1 - rates / [4, 5, 1] / 2) ** np.array([4, 5, 1])
    for column, chance in zip(np.asarray(mutated).T, changed, strict=True):
        assert_share(column != 0, chance)


def test_bit_flips():
    where = setting(2, length=[3, 40])
    flipped, counts = ops.BitFlip(0.05).counted(key(), jnp.zeros((ROWS, 2)), where)
    bits = np.array([list(map(int, text)) for text in strings(where, flipped)])
    assert counts["mutations"] == bits.sum()
    for column in bits.T[[0, 2, 3, 42]]:
        assert_share(column, 0.05)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"encoding": ops.Digits(53)}, {}, r"Digits.length gives gene 'x\[0\]' 53 digits.*52 bits"),
        ({"encoding": ops.Digits(23, 5)}, {}, "Digits.length.*53.4 bits"),
        ({"encoding": ops.Digits(precision=1e-30)}, {}, "Digits.precision"),
        (
            {"encoding": ops.Digits(30)},
            {"dtype": "float32"},
            "Digits.length.*float32 holds at most 23",
        ),
        ({"encoding": ops.Digits([4, 4])}, {}, "Digits.length has 2 entries"),
        (
            {"encoding": ops.Digits(kind="continuous"), "crossover": ops.UniformCrossover()},
            {},
            "UniformCrossover needs Digits.kind",
        ),
        ({"encoding": ops.Digits(kind="continuous", sites="exponential")}, {}, "Digits.sites"),
        ({"encoding": ops.Digits(base=3), "mutation": ops.BitFlip()}, {}, "Digits.base=2"),
        ({"mutation": ops.DigitMutation(delta=3)}, {}, "delta=3 must be a power"),
        ({"mutation": ops.DigitMutation(21)}, {}, "rate=21.0 is more"),
    ],
)
def test_impossible_settings_are_named(settings, options, message):
    with pytest.raises(ValueError, match=message):
        jaxga.minimize(jnp.sum, [(0, 1)], jaxga.VGGA(**settings), **options)


def test_digit_operators_need_an_encoding():
    with pytest.raises(ValueError, match="encoding=Digits"):
        jaxga.minimize(jnp.sum, [(0, 1)], jaxga.GA(mutation=ops.BitFlip()))
