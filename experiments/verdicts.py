"""How often `fit` misjudges: good fits that it refuses, and bad ones that it calls a success.

    python experiments/verdicts.py [good] [bad] [devices] [narrow]

Each cell is the share of simulated curves with the wrong verdict, over several levels of noise.
VERDICT_SEED chooses other curves; the thresholds were set with seed 1.
"""

import os
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import signal
from timing import run_script, show

import jaxga

RANDOM = np.random.default_rng(int(os.environ.get("VERDICT_SEED", 0)))
CURVES = {12: 300, 40: 300, 256: 300, 4096: 60}
NOISES = ("normal", "heavy tails", "drifting", "growing", "rounded")


def peak(x: Any, p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def tone(x: Any, p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.sin(2 * np.pi * p[1] * x + p[2]) + p[3]


def decay(x: Any, p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-x / p[1]) + p[2]


# Each model with its space, and the ranges that the true parameters are drawn from.
MODELS = {
    "peak": (
        peak,
        [(-3, 3), (0, 1), (0.005, 0.5), (-3, 3)],
        [(1, 2), (0.3, 0.7), (0.06, 0.15), (0, 1)],
    ),
    "tone": (tone, [(0, 3), (0.5, 5), (-4, 4), (-3, 3)], [(0.5, 1), (1, 3), (-3, 3), (0, 1)]),
    "decay": (decay, [(-3, 3), (0.02, 5), (-3, 3)], [(1, 2), (0.15, 0.5), (0, 1)]),
}


def noise(kind: str, clean: np.ndarray, levels: np.ndarray) -> np.ndarray:
    drawn = RANDOM.normal(size=clean.shape)
    if kind == "heavy tails":
        drawn = RANDOM.standard_t(3, clean.shape) / 3**0.5
    elif kind == "drifting":
        drawn = signal.lfilter([0.6], [1, -0.8], drawn)
    elif kind == "growing":
        drawn *= np.abs(clean) / np.abs(clean).max(axis=1, keepdims=True) + 0.02
    elif kind == "rounded":
        return np.round(clean / (3 * levels) + 0.2 * drawn) * 3 * levels - clean
    return levels * drawn


def truths(name: str, x: np.ndarray, count: int) -> np.ndarray:
    model, _, ranges = MODELS[name]
    return model(x, [RANDOM.uniform(*each, (count, 1)) for each in ranges], np)


def levels(count: int, low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, count)[:, None]


def share(name: str, x: np.ndarray, curves: np.ndarray, is_success: bool) -> str:
    fits = jaxga.fit(MODELS[name][0], x, curves, MODELS[name][1], progress=False)
    return f"{np.mean(fits.success == is_success):.1%}"


def good() -> None:
    rows = []
    for name in MODELS:
        for kind in NOISES:
            rows.append([name, kind])
            for points, count in CURVES.items():
                clean = truths(name, x := np.linspace(0, 1, points), count)
                curves = clean + noise(kind, clean, levels(count, 1e-5, 0.1))
                rows[-1].append(share(name, x, curves, False))
    show("The right model, refused", ["model", "noise", *map(str, CURVES)], rows)


def bad() -> None:
    rows = []
    for name in MODELS:
        for kind in NOISES[:2]:
            rows.append([name, f"nothing but noise, {kind}"])
            for points, count in CURVES.items():
                level = np.ones((count, points)) * RANDOM.integers(0, 2, (count, 1))
                curves = level + noise(kind, level, levels(count, 1e-4, 0.3))
                rows[-1].append(share(name, np.linspace(0, 1, points), curves, True))
    for what in "peak", "tone":
        rows.append(["decay", f"a {what} left over", "", ""])
        for points, count in list(CURVES.items())[2:]:
            clean = truths("decay", x := np.linspace(0, 1, points), count)
            sigma, at = levels(count, 0.003, 0.03), RANDOM.uniform(0.3, 0.9, (count, 1))
            if what == "peak":  # of 20 deviations, and 1.5 to 5 points wide
                extra = peak(x, [20 * sigma, at, RANDOM.uniform(1.5, 5, at.shape) / points, 0], np)
            else:
                extra = tone(x, [0.15, at * points / 2, 0, 0], np)
            rows[-1].append(share("decay", x, clean + extra + noise("normal", clean, sigma), True))
    show("Called a success", ["model", "data", *map(str, CURVES)], rows)


def currents(kind: str, volts: np.ndarray) -> np.ndarray:
    def between(low: float, high: float) -> float:
        return float(np.exp(RANDOM.uniform(np.log(low), np.log(high))))

    floor, clean = between(1e-13, 1e-9), np.zeros(len(volts))
    if kind == "diode":
        values = {"Is": between(1e-13, 1e-7), "n": RANDOM.uniform(1, 2), "Rs": between(0.05, 100)}
        clean = jaxga.models.Shockley()(volts, values)
        floor = min(floor, clean.max() / 1000)
    elif kind != "open":
        clean = volts / (between(0.05, 5) if kind == "short" else between(20, 1e6))
    relative, absolute = RANDOM.normal(size=(2, len(volts)))
    measured = clean * (1 + between(1e-4, 0.05) * relative) + floor * (absolute + RANDOM.normal())
    return np.clip(measured, -0.1, 0.1) if kind != "diode" else measured


def devices() -> None:
    sweeps = {f"{n} from {a} V": np.linspace(a, 1, n) for n in (8, 40, 200) for a in (-0.5, 0.3)}
    rows = []
    for kind in "diode", "open", "short", "ohmic":
        rows.append([kind])
        for volts in sweeps.values():
            curves = [currents(kind, volts) for _ in range(200)]
            fits = jaxga.fit(jaxga.models.Shockley(), volts, curves, progress=False, effort=0.2)
            is_dead = np.array(["the device is" in each for each in fits.fault])
            rows[-1].append(f"{np.mean(is_dead if kind == 'diode' else fits.success):.1%}")
    show("Diodes called dead, and dead devices called a success", ["device", *sweeps], rows)


def narrow() -> None:
    rows = []
    for name in "peak", "dip", "tone":
        for points in 4096, 16_384, 100_000:
            x, seconds, found = np.arange(float(points)), [], []
            for _ in range(20):
                at, height = RANDOM.uniform(0.05, 0.45), -20 if name == "dip" else 20
                model, true = peak, [height, 2 * at * points, RANDOM.uniform(1, 4), 3]
                space = [(-100, 100), (0, points), (0.5, 50), (-10, 10)]
                if name == "tone":
                    model, true = tone, [1, at, RANDOM.uniform(-3, 3), 3]
                    space = [(0, 10), (0, 0.5), (-4, 4), (-10, 10)]
                errors, began = RANDOM.normal(size=points), time.perf_counter()
                fit = jaxga.fit(model, x, model(x, true, np) + errors, space, progress=False)
                seconds.append(time.perf_counter() - began)
                found.append((fit.rss <= errors @ errors, fit.success))
            is_found, is_success = np.array(found).T
            wrong = np.sum(is_found != is_success)
            rows.append([name, f"{points:,}", is_found.sum(), wrong, float(np.median(seconds))])
    show("Of 20 curves", ["feature", "points", "found", "wrong verdicts", "median (s)"], rows)


if __name__ == "__main__":
    run_script(globals(), {"good": good, "bad": bad, "devices": devices, "narrow": narrow})
