"""Parameters that all curves have in common, at a cost that is linear in the curves.

For given shared values every curve is an ordinary small fit. What its own parameters cannot absorb
of a change in the shared ones (the Schur complement of its Jacobian) is summed over the curves, and
gives a Gauss-Newton step for the shared values alone.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxga._core import checks
from jaxga._core.arrays import Numbers
from jaxga._kernels.linear import factorise, triangle_of
from jaxga.backend.driver import Driver
from jaxga.backend.executor import reader, writer
from jaxga.fitting.jobs import Group
from jaxga.fitting.runner import Found, GroupRunner
from jaxga.fitting.solver.errors import standard_errors
from jaxga.fitting.solver.finalize import Solution
from jaxga.fitting.solver.spec import Job
from jaxga.problem.space import Space
from jaxga.solvers.least_squares import Squares, levenberg_marquardt
from jaxga.solvers.simplex import nelder_mead

# Curves on which starts are compared, and how many of their own fits serve as starts.
_SAMPLE, _STARTS = 24, 4
_ITERATIONS, _ROUNDS = 200, 4
# Less of a column than this is lost in the rounding of the Schur complements.
_DEPENDENT = 1e-10


def mask_of(space: Space, shared: Sequence[str]) -> np.ndarray:
    """A name covers a whole array of parameters, and "tau[0]" one of them."""
    names = np.array(space.names)
    stems = np.array([name.partition("[")[0] for name in space.names])
    mask = np.zeros(space.size, bool)
    for name in shared:
        if not (is_named := (names == name) | (stems == name)).any():
            raise ValueError(
                checks.unknown("shared parameter", name, dict.fromkeys(stems.tolist()))
            )
        mask |= is_named
    if (mask & space.discrete).any():
        raise TypeError(
            f"a shared parameter must be real, and {names[mask & space.discrete][0]} is not"
        )
    return mask


def from_unit(jobs: Job, unit: np.ndarray, space: Space) -> Job:
    """With starts that are given in unit coordinates. Whole numbers keep their own."""
    with np.errstate(all="ignore"):
        values = jobs.box.to_values(unit, space)
    return jobs._replace(start=np.where(space.discrete, jobs.start, values))


def search(
    runners: Sequence[GroupRunner], parts: list[Group], is_shared: np.ndarray, driver: Driver
) -> list[Found]:
    """Choose a start on a sample of the curves, then fit all of them."""
    stride = sum(len(group.indices) for group in parts) // _SAMPLE + 1
    sample = [reader(group)(np.arange(0, len(group.indices), stride)) for group in parts]
    alone = [runner.run(group.jobs).solution for runner, group in zip(runners, sample, strict=True)]
    ends = [_unit(g, each)[each.cost < np.inf] for g, each in zip(sample, alone, strict=True)]
    if len(units := np.concatenate(ends or [np.zeros((0, 1))])) == 0:
        return [runner.run(group.jobs) for runner, group in zip(runners, parts, strict=True)]
    starts = [np.median(units, axis=0), *units[:: len(units) // _STARTS + 1]]

    def from_start(groups: list[Group], unit: np.ndarray) -> list[Found]:
        found = _searched(runners, groups, unit, is_shared)
        return descend(runners, groups, found, is_shared, driver)

    found = min((from_start(sample, unit) for unit in starts), key=_standing)
    if driver.should_halt() and stride == 1:
        return found
    if stride > 1:
        found = from_start(parts, _shared_unit(sample, found))
    # Once the shared values have moved, a curve's own best valley may be another.
    for _ in range(_ROUNDS):
        fresh = _searched(runners, parts, _shared_unit(parts, found), is_shared)
        if driver.should_halt() or not sum(map(_take_better, found, fresh)):
            break
        found = descend(runners, parts, found, is_shared, driver)
    for each in found if driver.should_halt() else ():
        each.is_done[:] = False
    return reviewed(runners, parts, found, is_shared)


def reviewed(
    runners: Sequence[GroupRunner], parts: list[Group], found: list[Found], is_shared: np.ndarray
) -> list[Found]:
    """With the verdicts, which the steps of a descent go without."""
    return [
        runner.refit(
            _holding(jobs._replace(start=each.solution.values), is_shared), each, with_review=True
        )
        for runner, (_, jobs), each in zip(runners, parts, found, strict=True)
    ]


def _unit(group: Group, solution: Solution) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(group.jobs.box.to_unit(solution.values))


def _holding(jobs: Job, is_shared: np.ndarray) -> Job:
    return jobs._replace(held=np.broadcast_to(is_shared, jobs.start.shape))


def _searched(
    runners: Sequence[GroupRunner], parts: list[Group], unit: np.ndarray, is_shared: np.ndarray
) -> list[Found]:
    found = []
    for runner, (_, jobs) in zip(runners, parts, strict=True):
        start = np.where(is_shared, from_unit(jobs, unit, runner.spec.space).start, jobs.start)
        found.append(runner.run(_holding(jobs._replace(start=start), is_shared)))
    return found


def _standing(found: list[Found]) -> tuple[int, float]:
    """How many curves have no fit, and the cost of the others."""
    costs = np.concatenate([each.solution.cost for each in found])
    return int(np.sum(~(costs < np.inf))), float(np.sum(costs, where=costs < np.inf))


def _shared_unit(parts: list[Group], found: list[Found]) -> np.ndarray:
    """A whole point, of which the shared entries count."""
    costs = np.concatenate([each.solution.cost for each in found])
    units = np.concatenate([_unit(g, each.solution) for g, each in zip(parts, found, strict=True)])
    return np.nan_to_num(units[np.argmax(costs < np.inf)], nan=0.5)


def _take_better(kept: Found, fresh: Found) -> bool:
    old, new = np.nan_to_num(kept.solution.cost, nan=np.inf), fresh.solution.cost
    rows = np.flatnonzero(new < old * (1 - 1e-6))
    writer(kept)(rows, reader(fresh)(rows))
    return len(rows) > 0


class _Split(NamedTuple):
    """Columns of each curve's triangle, split by what its own parameters can do about them.

    Attributes:
        left: (curves, parameters, columns), the part that they cannot absorb.
        absorbed: The same shape, the change in each of them that mimics the rest.
    """

    left: np.ndarray
    absorbed: np.ndarray


def _split(triangle: np.ndarray, is_own: np.ndarray, columns: np.ndarray) -> _Split:
    own = np.where(is_own[:, None, :], triangle, 0)
    lengths = np.linalg.norm(own, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)
    absorbed = np.linalg.pinv(own / lengths, rcond=1e-11) @ columns / lengths.swapaxes(1, 2)
    return _Split(columns - own @ absorbed, absorbed)


def _finite(array: Numbers, solution: Solution) -> np.ndarray:
    is_solved = (solution.cost < np.inf).reshape(-1, *[1] * (array.ndim - 1))
    return np.where(is_solved & np.isfinite(array), array, 0)


def _linearised(solution: Solution, is_shared: np.ndarray) -> _Split:
    """The columns are those of the shared parameters, and last the residuals."""
    r = _finite(solution.r, solution)
    return _split(r[..., :-1], ~is_shared & ~solution.at_bound, r[..., np.r_[is_shared, True]])


class _Standing(NamedTuple):
    """All curves' fits at the shared values `x`. Losing a curve's fit costs infinitely much."""

    x: np.ndarray
    cost: float
    found: list[Found]
    splits: list[_Split]

    @property
    def system(self) -> np.ndarray:
        """The triangle of the shared parameters' slopes, with the residuals as its last column."""
        rows = [each.left.reshape(-1, len(self.x) + 1) for each in self.splits]
        return triangle_of(np.concatenate(rows))


@dataclasses.dataclass
class _SharedValues(Squares[_Standing]):
    """Every curve's own parameters are fitted at each point."""

    runners: Sequence[GroupRunner]
    parts: list[Group]
    is_shared: np.ndarray
    driver: Driver
    first_damping = 1e-6

    def at(self, x: np.ndarray, best: _Standing) -> _Standing:
        found, is_shared = [], self.is_shared
        for number, each in enumerate(best.found):
            runner, group = self.runners[number], self.parts[number]
            start = _unit(group, each.solution)
            if best.splits:
                start -= best.splits[number].absorbed[..., :-1] @ (x - best.x)
            start[:, is_shared] = x
            jobs = group.jobs._replace(start=each.solution.values)
            jobs = from_unit(jobs, start.clip(0, 1), runner.spec.space)
            found.append(runner.refit(_holding(jobs, is_shared), each))
        failed, cost = _standing(found)
        cost = np.inf if best.splits and failed > _standing(best.found)[0] else cost
        return _Standing(x, cost, found, [_linearised(each.solution, is_shared) for each in found])

    def linearised(self, point: _Standing) -> tuple[np.ndarray, np.ndarray]:
        slopes, errors = np.split(point.system, [-1], axis=1)
        return slopes.T @ slopes, errors[:, 0] @ slopes

    def least_penalty(self, diagonal: np.ndarray) -> float:
        return 0

    def is_known(self, cost: float) -> bool:
        return self.driver.should_halt()


def descend(
    runners: Sequence[GroupRunner],
    parts: list[Group],
    found: list[Found],
    is_shared: np.ndarray,
    driver: Driver,
    pinned: np.ndarray | None = None,
) -> list[Found]:
    """To the best shared values near those that were `found`; `pinned` is NaN for free ones."""
    problem = _SharedValues(runners, parts, is_shared, driver)
    unit, spec = _shared_unit(parts, found)[is_shared], runners[0].spec
    if pinned is not None:
        problem.low, problem.high = (np.nan_to_num(pinned[is_shared], nan=end) for end in (0, 1))
    start = _Standing(np.clip(unit, problem.low, problem.high), np.inf, found, [])
    best, trials = levenberg_marquardt(problem, start, _ITERATIONS, 1e-13)
    is_settled = trials < _ITERATIONS and not driver.should_halt()
    if is_settled and (
        spec.loss.penalty != "squared" or (spec.structure.has_jumps and _is_blind(best))
    ):
        best = _by_simplex(problem, best)
    return [each._replace(is_done=each.is_done & is_settled) for each in best.found]


def _is_blind(standing: _Standing) -> bool:
    """Whether a shared parameter has no derivative, as the place of a step has none."""
    return not standing.system[:, :-1].any(axis=0).all()


def _by_simplex(problem: _SharedValues, best: _Standing) -> _Standing:
    """For a loss that least squares only resembles; in coordinates where that one is round."""
    size, plain = len(best.x), best._replace(splits=[])
    slopes = best.system[:, :-1] / np.sqrt(best.cost + 1e-300)
    triangle = triangle_of(np.vstack([slopes, np.eye(size)]))

    def at(shift: np.ndarray) -> _Standing:
        return problem.at(
            np.clip(best.x + np.linalg.solve(triangle, shift), problem.low, problem.high), plain
        )

    def cost(shift: np.ndarray) -> float:
        failed, total = _standing((best if problem.driver.should_halt() else at(shift)).found)
        return total if failed <= _standing(best.found)[0] else np.inf

    return at(nelder_mead(cost, np.zeros(size), np.full(size, 0.1), 1e-5, most_calls=100 * size))


def with_joint_errors(
    space: Space, pairs: list[tuple[Group, Solution]], is_shared: np.ndarray, known: float | None
) -> list[Solution]:
    """The errors of the one big least-squares problem, with one variance for all curves.

    Each curve's R factor gets further rows, which hold what the others say of the shared values.
    `known` is that variance, if it need not be estimated.
    """
    is_movable = np.concatenate([group.jobs.box.movable(space) for group, _ in pairs])
    observations = np.concatenate([each.observations for _, each in pairs])
    r = np.nan_to_num(np.concatenate([each.r[..., :-1] for _, each in pairs]), posinf=0, neginf=0)
    left = _split(r, is_movable & ~is_shared, r[..., is_shared]).left
    others = np.zeros((len(left), 2 * is_shared.sum(), space.size))
    others[..., is_shared] = np.hstack([_of_those_before(left), _of_those_before(left[::-1])[::-1]])
    rows = np.pad(np.hstack([r, others]).mT, ((0, 0), (0, 1), (0, 0)))
    fitted = np.sum(is_movable & ~is_shared) + np.sum(is_movable.any(axis=0) & is_shared)
    freedom, found, first = observations.sum() - fitted, [], 0
    pooled = np.concatenate([each.raw_variance for _, each in pairs]) @ observations
    variance = known or (pooled / freedom if freedom > 0 else np.nan)
    for group, solution in pairs:
        own, box = slice(first, first := first + len(group.indices)), group.jobs.box
        lengths, deviation = (
            np.sum(rows[own, :-1] ** 2, axis=2),
            np.full_like(solution.rss, variance**0.5),
        )
        with np.errstate(all="ignore"):
            errors = standard_errors(
                factorise(rows[own], _DEPENDENT**2 * lengths).r,
                lengths,
                is_movable[own],
                box.stretch(solution.values),
                deviation,
                box.likely_width / deviation[:, None],
            )
        changes = {"freedom": np.full_like(deviation, freedom), "variance": deviation**2}
        found.append(solution._replace(**errors._asdict(), **changes))
    return found


def _of_those_before(blocks: np.ndarray) -> np.ndarray:
    """For each block, one triangle with the same Gram matrix as all earlier blocks together."""
    size = blocks.shape[-1]
    triangles = np.zeros((len(blocks), size, size))
    for index in range(1, len(blocks)):
        triangles[index] = triangle_of(np.vstack([triangles[index - 1], blocks[index - 1]]))
    return triangles
