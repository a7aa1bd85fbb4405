"""`fit`."""

import contextlib
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Never, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxga._core import checks
from jaxga._core.arrays import one_row
from jaxga._core.docstrings import without_catch_all
from jaxga._kernels import random
from jaxga.backend.executor import reader
from jaxga.engine.keywords import Submitter
from jaxga.engine.progress import progress_bar
from jaxga.fitting import preparation
from jaxga.fitting.curves import split_curves
from jaxga.fitting.jobs import Bounds, Group, groups, usable_parts
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.running import Clock, Found, GroupRunner
from jaxga.fitting.uncertainty import uncertainty
from jaxga.problem.layout import GeneLike, SpaceLike
from jaxga.problem.space import Space

# One curve's numbers, a stack of them, or a list of curves of any lengths.
Series: TypeAlias = ArrayLike | Sequence[ArrayLike]
_ON_BOUND = 1e-9
_OPTIONS = (
    "space",
    "weights",
    "loss",
    "effort",
    "seed",
    "threads",
    "progress",
    "workers",
    "max_time",
    "cancel",
)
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
    workers: Submitter | None = None,
    max_time: float | None = None,
    cancel: threading.Event | None = None,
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
        workers: A Dask client, to fit the curves on a cluster.
        max_time: Seconds for the whole batch, not counting compilation.
        cancel: Another thread may set this event to end the call, as Ctrl-C does. The curves that
            are done keep their fits, and the others are no success.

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
    effort = checks.real_number("effort", effort, 0.01)
    clock = Clock(max_time and checks.real_number("max_time", max_time, 0), cancel)
    threads = threads and checks.whole_number("threads", threads, 1)
    measure = parse_loss(getattr(model, "usual_loss", "squared") if loss is None else loss)
    given, is_batch = split_curves(x, y, weights)
    curves, missing, unusable = usable_parts(given, model, measure)
    if isinstance(model, Model):
        model = model.resolve(curves, measure)
    space = preparation.with_numbers_fixed(space)
    genes = preparation.parameter_space(model, space)

    counts = np.array([[len(each.y) for each in given], missing, unusable])
    outcome, bounds = (
        _blank_outcome(model, measure, genes, counts),
        Bounds(model, genes, space, curves),
    )
    outcome.fault[:] = bounds.faults
    with progress_bar(progress) as show:

        def on_progress(share: float) -> None:
            show(lambda: (share, "fitting"))

        for group in groups(curves, bounds, key, effort):
            if clock.is_up():
                outcome.fault[group.indices] = f"not fitted: {clock.reason}"
                continue
            with clock.paused():
                recipe = preparation.make_recipe(
                    model, genes, measure, one_row(group.thinned.curve)
                )
            runner = GroupRunner(
                recipe, group, clock, on_progress, threads=threads, workers=workers
            )
            with contextlib.closing(runner):
                _record(outcome, group, runner.run(group), clock.reason)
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


def _record(outcome: Fit, group: Group, found: Found, early_end: str) -> None:
    """Write a group's rows of `outcome`."""
    finding, space = found.finding, outcome.space
    outcome.runs[group.indices] = finding.runs
    outcome.fault[group.indices] = np.select(
        [finding.runs == 0, ~finding.is_done, ~(found.solution.cost < np.inf)],
        [
            f"not fitted: {early_end}",
            f"{early_end}; this is the best fit so far",
            "the model gave NaN or infinity wherever it was tried",
        ],
        "",
    )
    rows = np.flatnonzero(found.solution.cost < np.inf)
    indices, (solution, jobs) = group.indices[rows], reader((found.solution, group.whole))(rows)
    is_movable, curve = jobs.box.movable(space), jobs.curve
    observations = np.sum(curve.weights > 0, axis=1) * (2 if np.iscomplexobj(curve.y) else 1)
    errors = uncertainty(solution, is_movable, observations)
    on_bound = is_movable & (np.minimum(solution.unit, 1 - solution.unit) <= _ON_BOUND)

    order = np.broadcast_to(np.arange(space.size), solution.values.shape)
    if isinstance(outcome.model, Model):
        order = outcome.model.canonical_order(space, solution.values)
    each = np.arange(len(rows))[:, None]
    outcome.values[indices] = solution.values[each, order]
    outcome.errors[indices] = errors.stderr[each, order]
    outcome.correlation[indices] = errors.correlation[
        each[..., None], order[..., None], order[:, None]
    ]
    outcome.at_bound[indices] = on_bound[each, order]
    outcome.identifiable[indices] = errors.identifiable[each, order]
    outcome.rss[indices], outcome.cost[indices] = solution.rss, solution.cost
    outcome.freedom[indices] = observations - is_movable.sum(axis=1)
