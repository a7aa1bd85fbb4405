"""NIST's nonlinear regression files (StRD), and synthetic curves of the kinds that are hardest.

The files are not part of this project; JAXGA_REFERENCE_DATA names a folder that has them in nist/.
"""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    model: Any
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    rss: float

    def box(self, rng: np.random.Generator) -> list[tuple[float, float]]:
        """Bounds that reach 3 to 10 times below and above each value."""
        below, above = rng.uniform(3, 10, (2, len(self.values)))
        return [
            tuple(sorted(pair))
            for pair in zip(self.values / below, self.values * above, strict=True)
        ]


def decay_and_peaks(x, b):
    return b[0] * jnp.exp(-b[1] * x) + sum(
        b[i] * jnp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in range(2, len(b), 3)
    )


def exponentials(x, b):
    return sum(b[i] * jnp.exp(-b[i + 1] * x) for i in range(0, len(b), 2))


def cubic_ratio(x, b):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


MODELS = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": lambda x, b: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Gauss1": decay_and_peaks,
    "Lanczos3": exponentials,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda x, b: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Nelson": lambda x, b: b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]),
    "Rat43": lambda x, b: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": cubic_ratio,
}


def folder() -> Path | None:
    root = os.environ.get("JAXGA_REFERENCE_DATA")
    return Path(root) / "nist" if root else None


def certified(name: str) -> Case:
    lines = (folder() / f"{name}.dat").read_text().splitlines()
    values, errors = np.array(
        [line.split()[-2:] for line in lines if re.match(r"\s*b\d+ =", line)], float
    ).T
    (rss,) = (float(line.split()[-1]) for line in lines if line.startswith("Residual Sum"))
    table = np.loadtxt(lines[60:])
    y = np.log(table[:, 0]) if name == "Nelson" else table[:, 0]
    return Case(MODELS[name], table[:, 1:].squeeze(), y, values, errors, rss)


def cycles(x, b):
    periods = (12, b[3], b[6])
    waves = (
        (2 * jnp.pi * x / period, b[i], b[i + 1])
        for period, i in zip(periods, (1, 4, 7), strict=True)
    )
    return b[0] + sum(c * jnp.cos(angle) + s * jnp.sin(angle) for angle, c, s in waves)


# The model, x, the true parameters and the noise.
SYNTHETIC = {
    "two unknown periods": (
        cycles,
        np.arange(1.0, 181),
        [9, 2.5, 0.7, 51, -1.4, 0.6, 23, 0.25, 1.3],
        2.0,
    ),
    "blended peaks": (
        decay_and_peaks,
        np.arange(1.0, 251),
        [95, 0.012, 90, 105, 24, 70, 143, 18],
        2.5,
    ),
    "three peaks": (
        decay_and_peaks,
        np.arange(1.0, 251),
        [50, 0.02, 40, 60, 8, 70, 130, 12, 30, 200, 6],
        1.5,
    ),
    "close decays": (exponentials, np.linspace(0, 1.2, 25), [0.1, 1.1, 0.9, 3.2, 1.5, 5.1], 1e-6),
    "cancelling decays": (
        lambda x, b: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
        np.arange(0.0, 330, 10),
        [0.4, 2, -1.5, 0.012, 0.021],
        1e-3,
    ),
    "narrow distant peak": (
        lambda x, b: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        np.linspace(600, 700, 40),
        [2, 4, 655],
        6e-3,
    ),
    "steep exponential": (
        lambda x, b: b[0] * jnp.exp(b[1] / (x + b[2])),
        np.arange(50.0, 130, 5),
        [0.006, 6000, 340],
        2.5,
    ),
    "ratio with near poles": (
        cubic_ratio,
        np.linspace(15, 850, 200),
        [1.1, -0.12, 4e-3, -1.4e-6, -6e-3, 2.4e-4, -1.2e-7],
        0.08,
    ),
}


def synthetic(name: str, rng: np.random.Generator) -> Case:
    """Its reference is SciPy's least squares, started from the truth."""
    import jax
    from scipy.optimize import least_squares

    model, x, truth, noise = SYNTHETIC[name]
    with jax.enable_x64(True):
        y = np.asarray(model(x, np.array(truth))) + rng.normal(0, noise, len(x))
        residuals = jax.jit(lambda b: model(x, b) - y)
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10**5, "method": "lm"}
        best = least_squares(
            residuals, truth, jax.jit(jax.jacfwd(residuals)), x_scale=np.abs(truth), **tight
        )
    rss, inverse = 2 * best.cost, np.linalg.pinv(best.jac * best.x, rcond=1e-15)
    errors = np.abs(best.x) * np.linalg.norm(inverse, axis=1) * np.sqrt(rss / (len(x) - len(truth)))
    return Case(model, x, y, best.x, errors, rss)
