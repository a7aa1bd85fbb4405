"""`fit`."""

import collections
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Never, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxga._core import checks
from jaxga._core.arrays import one_row
from jaxga._core.docstrings import without_catch_all
from jaxga._kernels import random
from jaxga.backend.executor import Executor
from jaxga.engine.progress import progress_bar
from jaxga.fitting import preparation
from jaxga.fitting.curves import Curve, split_curves
from jaxga.fitting.finish import Solution, finish
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.search import Job, search
from jaxga.fitting.simplex import trim
from jaxga.fitting.target import Recipe
from jaxga.fitting.uncertainty import uncertainty
from jaxga.problem.layout import GeneLike, SpaceLike
from jaxga.problem.space import Space

# One curve's numbers, a stack of them, or a list of curves of any lengths.
Series: TypeAlias = ArrayLike | Sequence[ArrayLike]
_ON_BOUND = 1e-9
_OPTIONS = ("space", "weights", "loss", "effort", "seed", "threads", "progress")
_EQUIVALENTS = {
    "p0 x0 initial guess": "it needs no starting guess, only bounds in space=",
    "bounds": "pass them as space=, one (low, high) for each parameter",
    "sigma": "pass weights=1 / sigma",
    "args data": "let the model capture them, as in lambda x, p: f(x, p, extra)",
    "maxiter maxfev max_nfev popsize": "use effort=",
}


@without_catch_all
def fit(
    model: Callable[..., Any],
    x: Series,
    y: Series,
    space: SpaceLike | Mapping[str, GeneLike | float] | None = None,
    *,
    weights: Series | None = None,
    loss: str | Callable[..., Any] | None = None,
    effort: float = 1.0,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    **unknown: Never,
) -> Fit:
    """Fit `model(x, params)` to one curve or to many, with no starting guess.

    Args:
        model: A function written with `jax.numpy`, or one of `jaxga.models`.
        x: (points,) or (points, predictors); shared, or one for each dataset.
        y: (points,), (datasets, points), or a list of curves of any lengths; real or complex.
            A point with NaN in it is left out.
        space: The genes that make up `params`. A built-in model draws its own from each curve,
            and a dict here replaces some of them. A bare number fixes a parameter.
        weights: They multiply the residuals, so use 1 / sigma.
        loss: "squared", "absolute" or "robust"; "relative" or "log" residuals, squared unless
            joined to one of those, as in "log-robust"; or a smooth function of the sizes of the
            residuals. By default "squared", or a built-in model's own.
        effort: Scales how long the search goes on before it trusts its best fit.
        seed: A curve's fit depends on this and on its own data, not on its place in the batch.
        threads: Worker threads; by default one for each core or accelerator.
        progress: Show a progress bar; by default only on a terminal.

    Returns:
        A `Fit`, with `params`, `stderr` and `status`; for several curves, along a leading axis.

    Example:
        >>> x, space = np.linspace(0, 4, 9), {"a": (-9, 9), "b": (-9, 9)}
        >>> result = fit(lambda x, p: p["a"] * x + p["b"], x, 3 * x - 1, space)
        >>> round(float(result.params["a"]), 9), str(result.status)
        (3.0, 'ok')
    """
    checks.require_known(unknown, _OPTIONS, _EQUIVALENTS)
    if isinstance(model, type) or not callable(model):
        raise TypeError(
            f"the model must be a function or an instance such as Shockley(), got {model!r}"
        )
    key = random.run_words(checks.whole_number("seed", seed, 0, 2**64 - 1), np.zeros(1))[0]
    effort = np.float64(checks.real_number("effort", effort, 0.01))
    threads = threads and checks.whole_number("threads", threads, 1)
    measure = parse_loss(getattr(model, "usual_loss", "squared") if loss is None else loss)
    given, is_batch = split_curves(x, y, weights)
    curves, missing, unusable = zip(
        *(preparation.usable_part(each, model, measure) for each in given), strict=True
    )
    if isinstance(model, Model):
        model = model.resolve(curves, measure)
    space = preparation.with_numbers_fixed(space)
    genes = preparation.parameter_space(model, space)

    counts = np.array([[len(each.y) for each in given], missing, unusable])
    outcome = _blank_outcome(model, measure, genes, counts)
    groups = collections.defaultdict(dict)  # type: ignore[var-annotated]
    for index, curve in enumerate(curves):
        try:
            job = _job(model, genes, space, curve, key, effort)
        except ValueError as error:
            outcome.fault[index] = str(error)
            continue
        is_long = len(curve.y) > preparation.SEARCH_POINTS
        groups[is_long and preparation.padded_length(len(curve.y))][index] = job
    with progress_bar(progress) as show:
        for jobs in groups.values():
            _fit_group(
                outcome, jobs, measure, threads, lambda share: show(lambda: (share, "fitting"))
            )
    return outcome if is_batch else outcome[0]


def _blank_outcome(model: Any, loss: Loss, space: Space, counts: np.ndarray) -> Fit:
    count, size = counts.shape[1], space.size
    return Fit(
        values=np.full((count, size), np.nan),
        errors=np.full((count, size), np.nan),
        correlation=np.full((count, size, size), np.nan),
        at_bound=np.zeros((count, size), bool),
        identifiable=np.zeros((count, size), bool),
        rss=np.full(count, np.nan),
        cost=np.full(count, np.nan),
        points=counts[0],
        missing=counts[1],
        unusable=counts[2],
        freedom=np.zeros(count, int),
        runs=np.zeros(count, int),
        fault=np.full(count, "", object),
        model=model,
        loss=loss.name,
        space=space,
    )


def _observations(curve: Curve) -> int:
    return len(curve.y) * (2 if np.iscomplexobj(curve.y) else 1)


def _job(model: Any, space: Space, declared: Any, curve: Curve, key: Any, effort: Any) -> Job:
    if len(curve.y) == 0:
        raise ValueError("no usable points")
    box = preparation.box_for(model, space, declared, curve)
    if _observations(curve) < (free := np.sum(box.high > box.low)):
        raise ValueError(f"{len(curve.y)} usable point(s) cannot determine {free} parameters")
    guess = model.guess(curve) if isinstance(model, Model) else None
    start = np.full(space.size, np.nan) if guess is None else box.to_unit(space.pack(guess), np)
    return Job(curve, box, start, key, effort)


def _stacked(jobs: list[Job], most_points: int) -> Job:
    curves = [job.curve.thinned(most_points) for job in jobs]
    length = preparation.padded_length(max(len(curve.y) for curve in curves))
    padded = [
        job._replace(curve=curve.padded(length)) for job, curve in zip(jobs, curves, strict=True)
    ]
    return jax.tree.map(lambda *rows: np.array(rows), *padded)


def _fit_group(
    outcome: Fit, jobs: dict[int, Job], loss: Loss, threads: int | None, on_progress: Any
) -> None:
    """Fit curves of similar length together, and write their rows of `outcome`."""
    listed = list(jobs.values())
    whole = thinned = _stacked(listed, 2**62)
    if whole.curve.y.shape[1] > preparation.SEARCH_POINTS:
        thinned = _stacked(listed, preparation.SEARCH_POINTS)
    recipe = preparation.make_recipe(outcome.model, outcome.space, loss, one_row(thinned.curve))
    with contextlib.closing(Executor(recipe, len(jobs), threads)) as executor:
        executor.prepare({search: one_row(thinned), finish: one_row(whole)})
        executor.wait()
        found, runs = executor.map(search, thinned, on_progress)
        solution = executor.map(finish, whole._replace(start=found), lambda _: None)
        solution = _trim_where_needed(executor, recipe, whole, solution)

    is_movable = whole.box.movable(outcome.space)
    observations = np.array([_observations(job.curve) for job in listed])
    errors = uncertainty(solution, is_movable, observations)
    on_bound = is_movable & (np.minimum(solution.unit, 1 - solution.unit) <= _ON_BOUND)
    for row, index in enumerate(jobs):
        outcome.runs[index] = runs[row]
        if solution.cost[row] == np.inf:
            outcome.fault[index] = "the model gave NaN or infinity wherever it was tried"
            continue
        order = (
            outcome.model.canonical_order(outcome.space, np.asarray(solution.values[row]))
            if isinstance(outcome.model, Model)
            else np.arange(outcome.space.size)
        )
        outcome.values[index] = solution.values[row, order]
        outcome.errors[index] = errors.stderr[row, order]
        outcome.correlation[index] = errors.correlation[row, order][:, order]
        outcome.at_bound[index] = on_bound[row, order]
        outcome.identifiable[index] = errors.identifiable[row, order]
        outcome.rss[index], outcome.cost[index] = solution.rss[row], solution.cost[row]
        outcome.freedom[index] = observations[row] - is_movable[row].sum()


def _trim_where_needed(
    executor: Executor, recipe: Recipe, jobs: Job, solution: Solution
) -> Solution:
    """Nelder-Mead where the loss has a kink at the optimum or a parameter shows no slope."""
    is_blind = (~solution.triangle.any(axis=1) & jobs.box.movable(recipe.space)).any(axis=1)
    is_rough = recipe.loss.penalty == "absolute" or not recipe.is_differentiable
    rows = np.flatnonzero((is_blind | is_rough) & (solution.cost < np.inf))
    if len(rows) == 0:
        return solution
    chosen = jax.tree.map(lambda column: column[rows], jobs._replace(start=solution.unit))
    trimmed = [
        trim(recipe, jax.tree.map(lambda column, row=row: column[row], chosen))
        for row in range(len(rows))
    ]
    effort = chosen.effort * (recipe.loss.penalty != "absolute")
    again = executor.map(
        finish, chosen._replace(start=np.array(trimmed), effort=effort), lambda _: None
    )
    for column, new in zip(solution, again, strict=True):
        column[rows] = new  # type: ignore[index]
    return solution
