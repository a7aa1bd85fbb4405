"""How often the 95% intervals and bands of `jaxga.fit` hold the truth.

python experiments/intervals.py
"""

import time
from typing import Any

import numpy as np
from timing import run_script, show

CURVES = 2000


def cases() -> dict[str, Any]:
    """Each has a model, x, the true parameters, a way to measure the true curve, and options."""
    from jaxga import models

    t, volts = np.linspace(0, 4, 30), np.linspace(0.35, 0.95, 36)
    diode, peak = (
        {"Is": 1e-10, "n": 1.5, "Rs": 2},
        {"height": 8, "center": 2, "fwhm": 1, "baseline": 0.5},
    )

    def added(sigma: Any) -> Any:
        return lambda rng, y: rng.normal(y, sigma)

    def multiplied(rng: Any, y: Any) -> Any:
        return y * np.exp(rng.normal(0, 0.02, y.shape))

    return {
        "A diode": (models.Shockley(), volts, diode, multiplied, {}),
        "A diode, robust loss": (
            models.Shockley(),
            volts,
            diode,
            multiplied,
            {"loss": "log-robust"},
        ),
        "A diode whose Rs barely shows": (
            models.Shockley(),
            volts - 0.3,
            diode | {"Rs": 0.3},
            multiplied,
            {},
        ),
        "A peak, known errors": (
            models.Gaussian(True),
            t,
            peak,
            added(0.2 + t / 5),
            {"sigma": 0.2 + t / 5},
        ),
        "A peak of few counts": (
            models.Gaussian(True),
            t,
            peak,
            lambda rng, y: rng.poisson(y),
            {"loss": "poisson"},
        ),
        "A decay, measured for a third of its time": (
            models.Exponential(True),
            t,
            {"amplitude": 5, "tau": 12, "baseline": 1},
            added(0.03),
            {},
        ),
        "A saturation that is not reached": (
            models.Formula("top * x / (half + x)"),
            t,
            {"top": 10, "half": 20},
            added(0.1),
            {"space": {"top": (0, 1e5), "half": (1e-3, 1e5)}},
        ),
        "Two close decays": (
            2 * models.Exponential(),
            t,
            {"amplitude1": 2, "tau1": 0.5, "amplitude2": 2, "tau2": 1.5},
            added(0.02),
            {},
        ),
    }


def coverage() -> None:
    import jaxga

    rows = []
    for name, (model, x, truth, measure, options) in cases().items():
        rng, exact = np.random.default_rng(1), np.tile(model(x, truth), (CURVES, 1))
        fit = jaxga.fit(model, x, measure(rng, exact), progress=False, **options)

        def held(ends: Any, truth: Any = truth) -> str:
            shares = [np.mean((ends[0][n] <= v) & (v <= ends[1][n])) for n, v in truth.items()]
            return f"{100 * min(shares):.1f} to {100 * max(shares):.1f}"

        began, profile = time.perf_counter(), fit.interval(method="profile")
        seconds = time.perf_counter() - began
        is_open = np.any([np.isinf(end[n]) for end in profile for n in truth], axis=0)
        pairs = (fit.band(x), exact), (fit.band(x, prediction=True), measure(rng, exact))
        bands = [f"{100 * np.mean((low <= y) & (y <= high)):.1f}" for (low, high), y in pairs]
        rows.append(
            (
                name,
                held(fit.interval()),
                held(profile),
                f"{is_open.mean():.0%}",
                *bands,
                f"{seconds:.2g}",
            )
        )
    header = [
        "case",
        "linear",
        "profile",
        "open",
        "confidence band",
        "prediction band",
        "profiles (s)",
    ]
    show(f"Per cent of {CURVES:,} curves in which the truth is held", header, rows)


if __name__ == "__main__":
    run_script(globals(), {"coverage": coverage})
