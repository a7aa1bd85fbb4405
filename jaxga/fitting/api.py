"""`fit`."""

import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Never, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxga._core import checks
from jaxga._core.docstrings import without_catch_all
from jaxga._kernels import random
from jaxga.backend.loaded_code import one_look
from jaxga.engine.keywords import Submitter
from jaxga.engine.progress import progress_bar
from jaxga.fitting import preparation
from jaxga.fitting.inputs import allowed_mendings, given_curves, is_from_file
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.outcome import Fit
from jaxga.fitting.passes import fit_given
from jaxga.fitting.running import Clock, Controls
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.layout import GeneLike, SpaceLike

# One curve's numbers, a stack of them, or a list of curves of any lengths.
Series: TypeAlias = ArrayLike | Sequence[ArrayLike]
_OPTIONS = (
    "space",
    "weights",
    "loss",
    "shared",
    "temperature",
    "as_measured",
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
    x: Series | Measurement | Sequence[Measurement],
    y: Series | None = None,
    space: SpaceLike | Mapping[str, GeneLike | float] | None = None,
    *,
    weights: Series | None = None,
    loss: str | Callable[..., Any] | None = None,
    shared: str | Sequence[str] | None = None,
    temperature: ArrayLike | None = None,
    as_measured: bool | str | Collection[str] = False,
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
        x: (points,) or (points, predictors); the same for all datasets, or one for each. One
            or several curves from `read_curves` take the place of both x and y.
        y: (points,), (datasets, points), or a list of curves of any lengths; real or complex.
            A point with NaN in it is left out.
        space: The genes that make up `params`. A built-in model draws its own from each curve,
            and a dict here replaces some of them. A bare number fixes a parameter.
        weights: They multiply the residuals, so use 1 / sigma.
        loss: "squared", "absolute" or "robust"; "relative" or "log" residuals, squared unless
            joined to one of those, as in "log-robust"; or a smooth function of the sizes of the
            residuals. By default "squared", or a built-in model's own.
        shared: The names of parameters that have one value for all curves. For a transfer
            function, "poles" names those that place its poles.
        temperature: In kelvin, for a diode model: one for all curves, or one for each.
        as_measured: What not to mend in a diode's curve: any of "signs", "clipping" and "floor",
            or True for all.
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
    measure = None if loss is None else parse_loss(loss)
    if is_from_file(x) and space is None:
        y, space = None, y  # type: ignore[assignment]
    given, mendings = given_curves(model, x, y, weights, temperature), allowed_mendings(as_measured)
    shared = [shared] if isinstance(shared, str) else shared
    space = preparation.with_numbers_fixed(space)
    with progress_bar(progress) as show, one_look():

        def on_progress(share: float) -> None:
            show(lambda: (share, "fitting"))

        controls = Controls(key, effort, clock, on_progress, threads, workers)
        outcome = fit_given(model, given, measure, space, shared, mendings, controls)
    return outcome if given.is_batch else outcome[0]
