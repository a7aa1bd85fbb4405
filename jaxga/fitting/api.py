"""`fit`."""

import inspect
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Never, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxga._compiler.loaded_code import one_look
from jaxga._core import checks
from jaxga._core.component import fields
from jaxga._core.docstrings import without_catch_all
from jaxga._core.modes import usual_jax
from jaxga._kernels import random
from jaxga.backend.driver import Driver
from jaxga.engine.options import FilePath, Submitter
from jaxga.fitting import preparation
from jaxga.fitting.batch import FitRequest, fit_request
from jaxga.fitting.curves import NOTHING, Curve, Details, split_curves
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.model import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.search.journal import Journal, digest_of
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.layout import GeneLike, SpaceLike, build_space, describe_space
from jaxga.results.settings import describe

# One curve's numbers, a stack of them, or a list of curves of any lengths.
Series: TypeAlias = ArrayLike | Sequence[ArrayLike]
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
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 5.0,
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
        checkpoint: A file that keeps the search as it goes, and is resumed if it exists.
        checkpoint_seconds: The time between two saves of the checkpoint.

    Returns:
        A `Fit`, with `params`, `stderr` and `status`; for several curves, along a leading axis.

    Example:
        >>> x, space = np.linspace(0, 4, 9), {"a": (-9, 9), "b": (-9, 9)}
        >>> result = fit(lambda x, p: p["a"] * x + p["b"], x, 3 * x - 1, space)
        >>> round(float(result.params["a"]), 9), str(result.status)
        (3.0, 'ok')
    """
    checks.require_known(unknown, list(inspect.signature(fit).parameters)[3:], _EQUIVALENTS)
    if isinstance(model, type) or not callable(model):
        raise TypeError(
            f"the model must be a function or an instance such as Shockley(), got {model!r}"
        )
    seed = checks.whole_number("seed", seed, 0, 2**64 - 1)
    effort = checks.real_number("effort", effort, 0.01)
    driver = Driver(
        threads=threads and checks.whole_number("threads", threads, 1),
        workers=workers,
        max_time=max_time and checks.real_number("max_time", max_time, 0),
        cancel=cancel,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checks.real_number("checkpoint_seconds", checkpoint_seconds, 0),
    )
    if _is_from_file(x) and space is None:
        y, space = None, y  # type: ignore[assignment]
    curves, details, is_batch = _given_curves(model, x, y, weights)
    details = _with_setting("temperature", temperature, model, details)
    request = FitRequest(
        model,
        curves,
        details,
        None if loss is None else parse_loss(loss),
        preparation.with_numbers_fixed(space),
        [shared] if isinstance(shared, str) else shared,
        as_measured,
        random.run_words(seed, np.zeros(1))[0],
        effort,
        driver,
        Journal(driver.checkpoint),
    )
    if driver.checkpoint:
        _require_same_request(request)
    with driver, one_look():
        driver.write = request.journal.write
        is_model = isinstance(model, Model)
        outcome = model.conduct(request, fit_request) if is_model else fit_request(request)  # type: ignore[attr-defined]
        driver.save()
    return outcome if is_batch else outcome[0]


def _is_from_file(x: Any) -> bool:
    members = x if isinstance(x, list | tuple) else [x]
    return bool(members) and all(isinstance(each, Measurement) for each in members)


def _given_curves(
    model: Any, x: Any, y: Any, weights: Any
) -> tuple[list[Curve], list[Details], bool]:
    """Last, whether they came as a batch."""
    if not _is_from_file(x):
        if y is None:
            raise TypeError("fit needs x and y, or in their place the curves of read_curves")
        curves, is_batch = split_curves(x, y, weights)
        return curves, [NOTHING] * len(curves), is_batch
    is_batch, is_model = not isinstance(x, Measurement), isinstance(model, Model)
    members: Sequence[Measurement] = x if is_batch else [x]
    pairs = [model.axes(each) if is_model else (each.x, each.y) for each in members]
    xs, ys = map(list, zip(*pairs, strict=True)) if is_batch else pairs[0]
    # A value that was set on the model outranks the file's.
    name = model.varied if is_model else ""
    outranked = {name: None} if name and getattr(model, name) != getattr(type(model), name) else {}
    details = [Details(facts=each.facts | outranked) for each in members]
    return split_curves(xs, ys, weights)[0], details, is_batch


def _with_setting(name: str, values: Any, model: Any, details: list[Details]) -> list[Details]:
    """With each curve's own value of the setting that the model varies."""
    if values is None:
        return details
    if not (isinstance(model, Model) and model.varied == name):
        raise TypeError(f"{name}= applies only to a built-in model that has that setting")
    if np.shape(values) not in ((), (len(details),)):
        raise ValueError(
            f"{name} needs one value, or one for each of the {len(details)} curve(s); "
            f"got shape {np.shape(values)}"
        )
    field = next(each.metadata for each in fields(model) if each.name == name)
    label = f"{name}, in {field['unit']}," if "unit" in field else name
    checked = [
        field["check"](label, each) for each in np.broadcast_to(values, len(details)).tolist()
    ]
    return [each.knowing(**{name: value}) for each, value in zip(details, checked, strict=True)]


def _require_same_request(request: FitRequest) -> None:
    """A function is told from another by its values, once it has been traced."""
    model, loss, require = request.model, request.loss, request.journal.require
    require("data", digest_of(request.curves))
    require("model", describe(model) if isinstance(model, Model) else "a function")
    require("space", request.declared is not None and describe_space(build_space(request.declared)))
    require("loss", loss.name)
    with usual_jax():
        require("loss: its values", np.asarray(loss.penalties(jnp.geomspace(1e-9, 1e9, 7))))
    require(
        "seed, effort or sharing", [int(request.key), request.effort, [*(request.shared or ())]]
    )
