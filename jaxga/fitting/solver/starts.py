"""Where the next descent begins: at the best member of a short genetic run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxga._core.arrays import Numbers
from jaxga._kernels.arrays import materialize, running_sum, select_rows, take
from jaxga._kernels.random import fold_in_32, uniform_32
from jaxga.fitting.solver.problem import Problem

# A run sees at most this many points of a curve.
SEARCH_POINTS = 512
_MEMBERS_FOR_EACH_GENE, _FEWEST_MEMBERS, _MOST_MEMBERS = 4, 6, 24
# Differential evolution: the chance that a gene is the mutant's, or is drawn anew.
_CROSSOVER_RATE, _MUTATION_RATE = 0.6, 0.08
_TURN = 2 * np.pi
# What a model may call a frequency f: multiples of it, and of its period. The likeliest come first.
_OF_FREQUENCY = np.array([1, _TURN, 0.5, _TURN / 2, 1e-3, 1e3, 1e-6, 1e6, 60])
_OF_PERIOD = np.array([1, 2, 1 / _TURN])
_IS_LIKELY = np.isin(np.arange(15), [0, 1, 2, 10])


class Aim(NamedTuple):
    """What the best fit so far has left in its residuals: a bump, and a tone."""

    row: Numbers
    place: Numbers
    frequency: Numbers


class Plan(NamedTuple):
    """One genetic run.

    Attributes:
        base: The values of the parameters that are not searched.
        is_even: It samples wide ranges evenly in their values, not in their logarithms.
        is_wide: It samples all that is possible of an open range, not only what is likely.
        is_aimed: Each member has a parameter set to the aim's place or frequency.
    """

    key: Numbers
    base: Numbers
    is_searched: Numbers
    generations: Numbers
    is_even: Numbers
    is_wide: Numbers
    is_aimed: Numbers
    aim: Aim


class _Members(NamedTuple):
    genes: Numbers
    values: Numbers
    costs: Numbers


def evolve(problem: Problem, plan: Plan) -> Numbers:
    """The best values of the run. Linear parameters are solved for, and need no genes."""
    spec, dtype, size = problem.spec, plan.base.dtype, len(plan.base)
    genes = size - len(spec.structure.linear)
    # Unless a model's size is solved for, few samples come near the data at all.
    count = _MEMBERS_FOR_EACH_GENE * genes * (1 if spec.structure.linear else 2)
    count = int(np.clip(count, _FEWEST_MEMBERS, _MOST_MEMBERS))
    weighting = materialize(problem.first_weighting())
    aimed = _aimed_values(problem, plan, count)

    def judge(values: Numbers) -> tuple[Numbers, Numbers]:
        if not spec.structure.linear:
            return values, problem.cost(problem.predict(values))
        values, predicted, _ = problem.solve_linear(values, weighting)
        return values, problem.cost(predicted)

    def generation(number: Numbers, members: _Members) -> _Members:
        draws = uniform_32(fold_in_32(plan.key, number), (3, count, size), dtype)
        genes = materialize(
            jnp.where(number == 0, _spread(draws[0], draws[1, 0]), _bred(members.genes, draws))
        )
        values = jnp.where(jnp.isnan(aimed), _decoded(problem, plan, genes), aimed)
        children = _Members(genes, *materialize(jax.vmap(judge)(materialize(values))))
        return select_rows(children.costs <= members.costs, children, members)

    blank = jnp.zeros((count, size), dtype)
    nobody = _Members(blank, blank, jnp.full(count, jnp.inf, dtype))
    last = lax.fori_loop(jnp.int32(0), plan.generations + 1, generation, nobody)
    return take(last.values, lax.argmin(last.costs, 0, jnp.int32))


def sampled_rows(problem: Problem, plan: Plan, predicted: Numbers) -> Numbers:
    """Of a long curve. They crowd where the best fit has narrow features, and around the aim."""
    is_used, dtype = problem.job.curve.weights > 0, plan.base.dtype
    rows = jnp.arange(len(is_used), dtype=dtype)
    bends = jnp.pad(abs(predicted[2:] + predicted[:-2] - 2 * predicted[1:-1]), 1)
    near = jnp.where(plan.is_aimed, 1 / (abs(rows - plan.aim.row) + 2), 0)
    densities = jnp.where(is_used[None], jnp.stack([jnp.ones_like(rows), bends / 2, near]), 0)
    densities = materialize(jnp.where(densities < jnp.inf, densities, 0))
    totals = densities.sum(axis=1, keepdims=True)
    shares = np.array([[1], [0.3], [0.7]], dtype) / jnp.where(totals > 0, totals, 1)
    # No row deserves two draws.
    density = jnp.minimum((densities * shares).sum(axis=0), 2 / SEARCH_POINTS)
    edges = running_sum(materialize(density))
    # One at random from each stretch, so that no period aliases.
    offsets = uniform_32(fold_in_32(plan.key, -2), (SEARCH_POINTS,), dtype)
    drawn = (jnp.arange(SEARCH_POINTS, dtype=dtype) + offsets) * (edges[-1] / SEARCH_POINTS)
    last = jnp.sum(is_used, dtype=jnp.int32) - 1
    return jnp.minimum(jnp.searchsorted(edges, drawn).astype(jnp.int32), last)


def _spread(draws: Numbers, shifts: Numbers) -> Numbers:
    """A Latin hypercube: each gene has one member in each of as many equal cells."""
    count, size = draws.shape
    cells = np.random.default_rng(0).permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    shifted = (cells.astype(draws.dtype) + draws + jnp.floor(shifts * count)[None]) / count
    return jnp.where(shifted < 1, shifted, shifted - 1)


def _bred(genes: Numbers, draws: Numbers) -> Numbers:
    """Each member is crossed with a random one plus a share of the difference of two others."""
    count = len(genes)
    # The lowest digits of a draw are as good as independent of it.
    picks = materialize((draws[:, :, 0] * 4096 % 1 * count).astype(jnp.int32))
    base, one, other = materialize(take(genes, picks))
    mutant = abs(base + (0.3 + 0.6 * draws[2, :, :1]) * (one - other))
    mutant = jnp.where(mutant > 1, 2 - mutant, mutant)
    crossed = jnp.where(draws[1] < _CROSSOVER_RATE, mutant, genes)
    return jnp.where(draws[1] > 1 - _MUTATION_RATE, draws[0], crossed)


def _decoded(problem: Problem, plan: Plan, genes: Numbers) -> Numbers:
    box, space = problem.job.box, problem.spec.space
    low, high, places = box.low, box.high, genes
    is_warped = (box.log_sign != 0) & ~space.logarithmic
    if box.focus is not None:
        near, far = jnp.stack(box.focus[:2]), jnp.stack(box.focus[2:])
        first, last = jnp.where(plan.is_wide, far, near)
        low, high = materialize(box.to_values(near, space))
        places = first + genes * (last - first)
        is_warped = (is_warped | (box.likely_width < 1)) & ~plan.is_wide
    even = low + genes * (high - low)
    values = jnp.where(plan.is_even & is_warped, even, box.to_values(places, space))
    return jnp.where(plan.is_searched, values, plan.base)


def _aimed_values(problem: Problem, plan: Plan, count: int) -> Numbers:
    """(members, parameters), NaN but for one parameter of each member of an aimed run.

    Nothing says which parameter is a place or a frequency, so selection finds out.
    """
    box, dtype, (_, place, frequency) = problem.job.box, plan.base.dtype, plan.aim
    x = problem.job.curve.x.reshape(len(problem.job.curve.y), -1)[:, 0].real
    rate = 1 / abs(x[1] - x[0])
    of_frequency, of_period = frequency * _OF_FREQUENCY.astype(dtype), _OF_PERIOD.astype(dtype)
    aliases = jnp.stack([rate - frequency, rate + frequency])
    values = materialize(
        jnp.concatenate([place[None], of_frequency, of_period / frequency, aliases])
    )
    is_open = problem.is_movable & ~problem.spec.is_linear & plan.is_aimed
    fits = (box.low[None] <= values[:, None]) & (values[:, None] <= box.high[None]) & is_open[None]
    # The unlikely names get their turn in the runs that sample widely.
    fits &= (_IS_LIKELY | plan.is_wide)[:, None]
    ranks = running_sum(materialize(jnp.ravel(fits).astype(jnp.int32)))
    offset = (fold_in_32(plan.key, -3) >> 8).astype(jnp.int32)
    wanted = (lax.iota(jnp.int32, count) + offset) % jnp.maximum(ranks[-1], 1) + 1
    is_chosen = (ranks[None] == wanted[:, None]).reshape(count, *fits.shape) & fits[None]
    chosen = jnp.where(is_chosen, values[None, :, None], 0).sum(axis=1)
    return materialize(jnp.where(is_chosen.any(axis=1), chosen, jnp.nan))
