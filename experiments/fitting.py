"""How reliable and how fast `jaxga.fit` is, with default settings.

python experiments/fitting.py [reference] [goset] [batch] [hard]
"""

import time
import warnings
from pathlib import Path
from typing import Any

import nist
import numpy as np
from timing import (
    in_new_process,
    peak_gib,
    run_script,
    show,
    timed,
    timed_on_all_cores,
)

BOXES, CURVES = 10, 1024
THERMAL_VOLTS = 1.380649e-23 / 1.602176634e-19 * 300
VOLTS = np.linspace(0.35, 0.95, 36)


def reference() -> None:
    import jaxga

    names = [*(nist.MODELS if nist.folder() else ()), *nist.SYNTHETIC]
    rows = []
    for name in names:
        rng, reached, errors, runs, seconds = np.random.default_rng(0), 0, [], [], []
        for _ in range(BOXES):
            case = nist.certified(name) if name in nist.MODELS else nist.synthetic(name, rng)
            began = time.perf_counter()
            fit = jaxga.fit(case.model, case.x, case.y, case.box(rng), progress=False)
            seconds.append(time.perf_counter() - began)
            reached += fit.rss <= case.rss * (1 + 1e-6)
            runs.append(fit.runs)
            if abs(fit.rss / case.rss - 1) <= 1e-6:  # terms may come in another order
                errors.append(np.abs(np.sort(fit.errors) / np.sort(case.errors) - 1).max())
        rows.append(
            (
                name,
                reached,
                f"{max(errors, default=np.nan):.0e}",
                int(np.median(runs)),
                f"{np.median(seconds):.2g}",
            )
        )
    header = [
        "data",
        f"boxes of {BOXES} at the residual sum",
        "worst standard error, relative",
        "median runs",
        "warm (s)",
    ]
    show("Boxes 3 to 10 times around each value", header, rows)


def goset() -> None:
    import jaxga

    problems = Path(__file__).parent.parent / "problems"
    diode, motor = (jaxga.load_problem(problems / f"{n}.py").names for n in ("diode", "admittance"))
    fits = [
        jaxga.fit(jaxga.models.PowerDiode(), diode["AMPS"], diode["VOLTS"], seed=s)
        for s in range(10)
    ]
    errors = {"diode": [fit.cost / 36 for fit in fits]}
    fits = [
        jaxga.fit(jaxga.models.FirstOrderSum(6), motor["HERTZ"], motor["SIEMENS"], seed=s)
        for s in range(10)
    ]
    errors["admittance, order 6"] = [np.sqrt(fit.rss) / 60 for fit in fits]
    show(
        "The GOSET manual's data, ten seeds",
        ["problem", "best error", "worst error"],
        [(n, f"{min(e):.5g}", f"{max(e):.5g}") for n, e in errors.items()],
    )


def shockley(parameters: np.ndarray) -> np.ndarray:
    """Currents for (log10 Is, n, Rs) along the first axis."""
    from scipy.special import wrightomega

    exponent, ideality, series = np.asarray(parameters)[..., None]
    saturation, slope = 10.0**exponent, ideality * THERMAL_VOLTS
    z = np.log(saturation * series / slope) + (VOLTS + saturation * series) / slope
    return slope / series * wrightomega(z) - saturation


def noisy_curves(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = rng.uniform([-13, 1, 0.2], [-8, 2, 10], (count, 3))
    return truth, shockley(truth.T) * np.exp(rng.normal(0, 0.02, (count, len(VOLTS))))


def log_residuals(parameters: np.ndarray, amps: np.ndarray) -> np.ndarray:
    return np.log(shockley(parameters) / amps)


BOUNDS = [(-18, -4), (0.5, 4), (1e-3, 100)]


def scipy_fit(amps: np.ndarray) -> float:
    from scipy.optimize import differential_evolution, least_squares

    def cost(parameters: np.ndarray) -> np.ndarray:
        return np.sum(log_residuals(parameters, amps) ** 2, axis=-1)

    start = differential_evolution(
        cost, BOUNDS, vectorized=True, updating="deferred", polish=False, seed=0
    ).x
    return 2 * least_squares(log_residuals, start, bounds=np.transpose(BOUNDS), args=(amps,)).cost


def scipy_side() -> dict[str, Any]:
    return timed_on_all_cores(scipy_fit, noisy_curves(CURVES)[1])


def own_model(volts: Any, p: dict[str, Any]) -> Any:
    """The logarithm of `shockley` as a user would write it, with Newton's method for omega."""
    import jax.numpy as jnp

    saturation, slope = 10.0 ** p["exponent"], p["n"] * THERMAL_VOLTS
    z = jnp.log(saturation * p["Rs"] / slope) + (volts + saturation * p["Rs"]) / slope
    log_omega = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z)
    for _ in range(6):
        omega = jnp.exp(log_omega)
        log_omega -= (omega + log_omega - z) / (omega + 1)
    return jnp.log(slope / p["Rs"] * jnp.exp(log_omega) - saturation)


def jaxga_side(count: int, form: str) -> dict[str, Any]:
    import jaxga

    amps, model = noisy_curves(count)[1], jaxga.models.Shockley()
    arguments = {
        "own": (
            own_model,
            VOLTS,
            np.log(amps),
            dict(zip(["exponent", "n", "Rs"], BOUNDS, strict=True)),
        ),
        "bounds": (
            model,
            VOLTS,
            amps,
            {"Is": 10.0 ** np.array(BOUNDS[0]), "n": BOUNDS[1], "Rs": BOUNDS[2]},
        ),
        "data": (model, VOLTS, amps),
    }[form]
    return timed(lambda: jaxga.fit(*arguments, progress=False).rss.tolist()) | {"peak": peak_gib()}


def batch() -> None:
    from scipy.optimize import least_squares

    limits = {"bounds": np.transpose(BOUNDS), "xtol": 1e-14, "ftol": 1e-14}

    def optimum(count: int) -> np.ndarray:
        pairs = zip(*noisy_curves(count), strict=True)
        return np.array(
            [2 * least_squares(log_residuals, t, args=(a,), **limits).cost for t, a in pairs]
        )

    optima = {count: optimum(count) for count in (CURVES, 10 * CURVES)}
    sides = {
        "SciPy": in_new_process(scipy_side),
        "jaxga, a model of one's own": in_new_process(jaxga_side, CURVES, "own"),
        "jaxga's Shockley, the same bounds": in_new_process(jaxga_side, CURVES, "bounds"),
        "jaxga's Shockley, bounds from the data": in_new_process(jaxga_side, CURVES, "data"),
        "the same, ten times as many": in_new_process(jaxga_side, 10 * CURVES, "data"),
    }
    rows = []
    for name, side in sides.items():
        count = len(side["value"])
        ratio = sides["SciPy"]["warm"] / CURVES / (side["warm"] / count)
        share = np.mean(side["value"] <= optima[count] * (1 + 1e-6))
        rows.append(
            (
                name,
                count,
                side["warm"],
                f"{ratio:.3g}",
                side["cold"],
                f"{share:.2%}",
                side.get("peak", ""),
            )
        )
    header = [
        "library",
        "curves",
        "warm (s)",
        "speed against SciPy",
        "cold (s)",
        "at the optimum",
        "peak memory (GiB)",
    ]
    show("Noisy Shockley curves of 36 points", header, rows)


def hard() -> None:
    """A ringing decay of unknown frequency, from one generic guess."""
    import jax.numpy as jnp
    from scipy.optimize import curve_fit

    import jaxga

    def ringing(t: Any, size: Any, tau: Any, hertz: Any, phase: Any, xp: Any = jnp) -> Any:
        return size * xp.exp(-t / tau) * xp.sin(2 * np.pi * hertz * t + phase)

    rng, t, guess = np.random.default_rng(0), np.linspace(0, 1, 128), [1, 0.5, 10, 0]
    exact = ringing(t, *rng.uniform([0.5, 0.5, 2, -3], [2, 3, 50, 3], (CURVES, 4)).T[..., None], np)
    curves, plain = exact + rng.normal(0, 0.05, exact.shape), lambda t, *p: ringing(t, *p, np)

    def by_scipy(y: np.ndarray) -> float:
        try:
            return np.sum(curve_fit(plain, t, y, guess, full_output=True)[2]["fvec"] ** 2)
        except RuntimeError:
            return np.inf

    with warnings.catch_warnings(action="ignore"):
        sides = {
            "curve_fit": timed(lambda: list(map(by_scipy, curves)), 1),
            "jaxga, the same guess and no ranges": timed(
                lambda: jaxga.fit(ringing, t, curves, initial=guess, threads=1, progress=False).rss,
                1,
            ),
        }
    of_truth = np.sum((curves - exact) ** 2, axis=1)
    rows = [(n, s["warm"], f"{np.mean(s['value'] <= of_truth):.1%}") for n, s in sides.items()]
    show(f"{CURVES:,} ringing decays, on one thread", ["library", "warm (s)", "found"], rows)


if __name__ == "__main__":
    run_script(globals(), {each.__name__: each for each in (reference, goset, batch, hard)})
