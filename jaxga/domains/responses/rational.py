"""The general stable rational function."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxga._core.arrays import one_row
from jaxga._core.component import count, option
from jaxga._kernels.linear import triangle_of
from jaxga.backend.executor import reader, writer
from jaxga.domains.responses import projection, structure, vector_fitting
from jaxga.domains.responses.projection import polished
from jaxga.domains.responses.transfer import (
    BEYOND,
    MOST_POLES,
    ORDER_HELP,
    TransferFunction,
    band,
    first_order,
    sizes_of,
)
from jaxga.domains.responses.vector_fitting import Poles
from jaxga.fitting.batch import FitRequest, Method
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.model import Params
from jaxga.fitting.search.finish import Solution
from jaxga.fitting.search.runner import Found
from jaxga.fitting.search.target import Recipe
from jaxga.problem.genes import Log, Real

# For least squares above this order, vector fitting is as good as the search and far quicker.
_MOST_ORDER_SEARCHED = 4
# Up to this one every start is polished, and beyond it only the best.
_MOST_ORDER_COMPARED = 24
_OPEN = (None, False, True)


class Rational(TransferFunction):
    """A stable rational function: a constant, real poles, and pairs of poles.

    `constant + Σ gain / (1 + s tau) + Σ (lowpass + bandpass u) / (1 + 2 damping u + u²)`, with
    `u = s / (2π frequency)`. Terms come in order of rising `tau` and `frequency`.
    """

    order: int | None = count(None, ORDER_HELP, low=0, high=MOST_POLES)
    pairs: int | None = count(
        None, "How many of the poles form complex pairs; by default as the data suggest.", low=0
    )
    delay: bool | None = option(
        None, "Multiply by exp(-s delay). Without an order, by default if the data need it.", _OPEN
    )
    proportional: bool | None = option(
        None, "Add proportional * s, as a series inductance does. By default like `delay`.", _OPEN
    )

    name = "rational"
    linear = projection.LINEAR
    terms = (("tau", "gain"), ("frequency", "damping", "lowpass", "bandpass"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pairs is not None and (self.order is None or 2 * self.pairs > self.order):
            raise ValueError(
                f"Rational.pairs={self.pairs} needs an order of at least {max(2 * self.pairs, 1)}"
            )

    @property
    def is_searched(self) -> bool:
        return self._order <= structure.MOST_ORDER

    @property
    def _order(self) -> int:
        return 1 if self.order is None else self.order

    def formula(self, x: Array, params: Params) -> Array:
        real, imaginary = first_order(x, params)
        sections = [params[name] for name in self.terms[1] if name in params]
        if self.is_searched or not sections:  # a few terms run fastest one by one
            for section in zip(*sections, strict=True):
                across, along = _second_order(x, *section)
                real, imaginary = real + across, imaginary + along
        else:
            every = (each.reshape((1,) * x.ndim + (-1,)) for each in sections)
            across, along = _second_order(x[..., None], *every)
            real, imaginary = real + across.sum(axis=-1), imaginary + along.sum(axis=-1)
        if self.proportional:
            imaginary += 2 * jnp.pi * x * params["proportional"]
        total = params["constant"] + real + 1j * imaginary
        return total * jnp.exp(-2j * jnp.pi * x * params["delay"]) if self.delay else total

    def genes(self) -> dict[str, Any]:
        pairs = self.pairs or 0
        singles = self._order - 2 * pairs
        genes: dict[str, Any] = {"constant": Real(0, 1)}
        if singles:
            genes |= {"gain": Real(0, 1, singles), "tau": Log(1, 1, singles)}
        if pairs:
            genes |= {name: Log(1, 1, pairs) for name in ("frequency", "damping")}
            genes |= {name: Real(0, 1, pairs) for name in ("lowpass", "bandpass")}
        return genes | {n: Real(0, 1) for n in ("proportional", "delay") if getattr(self, n)}

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        (lowest, highest), (least, most) = band(curve), sizes_of(curve)
        linear, top = np.array([-(BEYOND**3) * most, BEYOND**3 * most, least]), curve.x.max()
        return dict.fromkeys(self.linear, tuple(linear)) | {
            "proportional": tuple(linear / (2 * np.pi * top)),
            "tau": (1 / (2 * np.pi * highest), 1 / (2 * np.pi * lowest)),
            "frequency": (lowest, highest),
            # Above 1 it is two real poles, which a mixed batch may need.
            "damping": (1e-7, BEYOND),
            "delay": (0, (max(structure.lag(curve), 0) / np.pi + 2) / (top - curve.x.min() or top)),
        }

    def guess(self, curve: Curve) -> Params | None:
        if not self.is_searched:
            return self.solve([structure.relative(curve)])[0]
        found = structure.of_order(curve, self._order, bool(self.proportional), bool(self.delay))
        return None if found.error == np.inf else self._start(found.poles, found.delay)

    def loss_for(self, curves: Sequence[Curve]) -> str:
        is_even = not self.is_searched and structure.has_even_noise(curves)
        return "squared" if is_even else self.usual_loss

    def method_for(self, request: FitRequest) -> Method:
        loss, shared = request.loss, request.shared
        common = {name for name in projection.POLES if name in self.genes()}
        suits = loss.penalty == "squared" and loss.kind != "log"
        is_large = self._order > _MOST_ORDER_SEARCHED or bool(self.delay)
        is_direct = (
            suits
            and not (request.declared or request.calling.is_host)
            and (set(shared) == common if shared else is_large)
        )
        return _Direct() if is_direct else Method()

    def solve(self, curves: Sequence[Curve]) -> list[Params]:
        """With common poles, by vector fitting and a descent from there."""
        is_proportional = bool(self.proportional)
        unweighted = [curve._replace(weights=np.ones(len(curve.y))) for curve in curves]
        delays = self._delays(unweighted)
        removed = map(structure.without_delay, curves, delays)
        responses = vector_fitting.responses_of(
            [c.subset(c.x > 0) for c in removed], is_proportional
        )
        starts = vector_fitting.poles_of_order(responses, self._order)
        if self._order > _MOST_ORDER_COMPARED:
            starts = [min(starts, key=lambda each: each.squares)]
        every = [self.bounds(curve) for curve in curves]
        widest = {
            name: (min(each[name][0] for each in every), max(each[name][1] for each in every))
            for name in every[0]
        }
        ends = (polished(curves, [self._start(s, d) for d in delays], widest) for s in starts)
        return min(ends, key=lambda each: each.cost).params

    def with_derivatives(self, hertz: np.ndarray, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """The response, and (points, parameters) of its slopes."""
        columns = projection.basis(hertz, params)
        columns |= projection.slopes(hertz, params, columns)
        return projection.response(hertz, params), np.hstack(
            [columns[name] for name in self.genes()]
        )

    def fractions(self, params: Params) -> list[tuple[Polynomial, Polynomial]]:
        found = super().fractions(params)
        for frequency, damping, lowpass, bandpass in zip(
            *(params.get(n, ()) for n in self.terms[1]), strict=True
        ):
            period = 1 / (2 * np.pi * frequency)
            top, bottom = [lowpass, bandpass * period], [1, 2 * damping * period, period**2]
            found.append((Polynomial(top), Polynomial(bottom)))
        return found

    def _delays(self, curves: Sequence[Curve]) -> list[float | None]:
        order, is_proportional = min(6 if self.order is None else self.order, 6), self.proportional
        return [
            structure.estimate_delay(curve, order, bool(is_proportional)) if self.delay else None
            for curve in curves
        ]

    def _start(self, found: Poles, delay: float | None) -> Params:
        """Pairs become real poles, or the reverse, until the structure is this model's."""
        pairs = self.pairs or 0
        by_damping = sorted(found.pairs, key=lambda pole: -pole.real / abs(pole))
        spare = [abs(pole) * factor for pole in by_damping[pairs:] for factor in (0.7, 1.4)]
        rates = sorted([*-found.real, *spare])
        sections = [(abs(pole), -pole.real / abs(pole)) for pole in by_damping[:pairs]]
        while len(sections) < pairs:
            at = int(np.argmin(np.diff(np.log(rates))))
            one, other = rates.pop(at), rates.pop(at)
            sections.append((np.sqrt(one * other), (one + other) / (2 * np.sqrt(one * other))))
        natural, damping = np.reshape(sections, (-1, 2)).T
        known = {"tau": 1 / np.array(rates), "frequency": natural / (2 * np.pi), "damping": damping}
        known["delay"] = np.array(delay)
        return {name: known.get(name, np.zeros(gene.shape)) for name, gene in self.genes().items()}

    def _settled(self, curves: Sequence[Curve], has_common_poles: bool) -> Self:
        if self.pairs is not None:
            return self
        if not curves:
            return self.replace(order=self._order, pairs=0)
        if has_common_poles and len(curves) > 1:
            return self._settled_together(curves)
        settled = self
        if self.order is None:
            found = [structure.choose(curve, self.proportional, self.delay) for curve in curves]
            settled = self.replace(
                order=max(each.poles.order for each in found),
                delay=any(each.delay is not None for each in found) or self.delay,
                proportional=any(each.is_proportional for each in found) or self.proportional,
            )
        order, extras = settled._order, (bool(settled.proportional), bool(settled.delay))
        if not settled.is_searched and len(curves) > 1:
            return settled.replace(pairs=order // 2)  # which can hold any poles
        counts = (len(structure.of_order(curve, order, *extras).poles.pairs) for curve in curves)
        return settled.replace(pairs=max(counts))

    def _settled_together(self, curves: Sequence[Curve]) -> Self:
        removed = list(map(structure.without_delay, curves, self._delays(curves)))
        if self.order is None:
            found = structure.common(removed, bool(self.proportional)).poles
        else:
            responses = structure.responses_of(removed, bool(self.proportional))
            found = min(
                vector_fitting.poles_of_order(responses, self.order), key=lambda p: p.squares
            )
        return self.replace(order=found.order, pairs=len(found.pairs))


def _second_order(
    x: Array, frequency: Array, damping: Array, lowpass: Array, bandpass: Array
) -> tuple[Array, Array]:
    """Real and imaginary parts."""
    ratio = x / frequency
    below, across = 1 - ratio**2, 2 * damping * ratio
    size = below**2 + across**2
    return (
        (lowpass * below + bandpass * ratio * across) / size,
        (bandpass * ratio * below - lowpass * across) / size,
    )


class _Direct(Method):
    """On the host, by vector fitting, which needs no search."""

    takes_guesses = False

    def solve(
        self, recipe: Recipe, parts: list[Group], is_shared: np.ndarray, request: FitRequest
    ) -> tuple[list[Group], list[Found]]:
        found = [Found.nothing(recipe, g.whole) for g in parts]
        jobs = [
            one_row(reader(g.whole)(np.array([row])))
            for g in parts
            for row in range(len(g.indices))
        ]
        kept = request.journal.kept(jobs, np.full((len(jobs), recipe.space.size), np.nan))
        driver = request.driver
        driver.measure = lambda: (float(np.mean(~np.isnan(kept[:, 0]))) if jobs else 1, "fitting")
        is_tried = ~np.isnan(kept[:, 0])
        with driver.interruptible():
            for rows in driver.rounds(lambda: np.flatnonzero(~is_tried)):
                rows = rows if is_shared.any() else rows[:1]
                curves = [jobs[row].curve.subset(jobs[row].curve.weights > 0) for row in rows]
                solved = recipe.model.solve([_weighted(recipe, curve) for curve in curves])
                kept[rows], is_tried[rows] = [recipe.space.pack(each) for each in solved], True
        places = [
            (each, np.array([row])) for each in found for row in range(len(each.finding.runs))
        ]
        for index in np.flatnonzero(is_tried).tolist():
            each, row = places[index]
            params = recipe.space.unpack(kept[index])
            writer(each.solution)(row, _measured(recipe, jobs[index], params))
            each.finding.runs[row], each.finding.is_done[row] = 1, True
        return parts, found


def _weighted(recipe: Recipe, curve: Curve) -> Curve:
    """With the weights that make the loss a plain sum of squares."""
    sizes = np.abs(curve.y) if recipe.loss.kind == "relative" else 1
    return curve._replace(weights=curve.weights / sizes)


def _measured(recipe: Recipe, job: Job, params: Any) -> Solution:
    x, y, weights = _weighted(recipe, job.curve)
    values = recipe.space.pack(params)
    predicted, derivatives = recipe.model.with_derivatives(x, params)
    slopes = job.box.slopes(values)
    columns = derivatives * slopes * weights[:, None]
    residuals = (predicted - y) * weights
    whole = np.column_stack([columns, residuals])
    size, count = len(values), 2 * np.sum(weights > 0)
    triangle = triangle_of(np.vstack([whole.real, whole.imag]))
    rss = np.sum(np.abs(residuals) ** 2)
    return Solution(
        unit=job.box.to_unit(values, np),
        values=values,
        slopes=slopes,
        triangle=triangle[:size, :size],
        along=triangle[:size, size],
        predicted=predicted,
        leverage=np.zeros(len(x)),
        rss=rss,
        cost=rss,
        variance=rss / count,
    )
