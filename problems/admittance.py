"""Fit six first-order terms to the d-axis admittance of a brushless DC motor.

The 60 points are table 7.3 of the GOSET 2.3 manual (Sudhoff and Lee, Purdue University), whose
parameters score 0.0023706. The table prints the imaginary parts with the wrong sign for a winding,
so they are negated here.
"""

import jax.numpy as jnp
import numpy as np

import jaxga

# fmt: off
HERTZ = np.array([
    20, 23, 25, 29, 32, 37, 41, 47, 53, 59, 67, 76, 85, 96, 109, 123, 138, 156, 176, 199,
    224, 253, 286, 322, 364, 410, 463, 523, 590, 666, 751, 848, 957, 1079, 1218, 1375, 1551, 1750,
    1975, 2229, 2516, 2839, 3203, 3615, 4079, 4603, 5195, 5862, 6615, 7465, 8424, 9506, 10728,
    12106, 13661, 15416, 17397, 19632, 22154, 25000,
], float)
SIEMENS = 1e-4 * (np.array([
    2754, 2470, 2299, 1992, 1794, 1517, 1336, 1117, 948, 815, 679, 565, 480, 401, 333, 280, 238,
    201, 171, 146, 126, 108, 94, 82, 72, 63, 56, 49, 44, 40, 35, 32, 29, 26, 23, 21, 19, 17, 16, 14,
    13, 12, 11, 10, 9, 8, 8, 7, 6, 6, 5, 5, 4, 4, 4, 3, 3, 3, 3, 2,
]) - 1j * np.array([
    2059, 2106, 2116, 2100, 2066, 1987, 1914, 1798, 1685, 1579, 1452, 1326, 1219, 1108, 999, 903,
    818, 735, 661, 593, 533, 478, 428, 385, 345, 310, 278, 249, 223, 201, 180, 162, 145, 130, 117,
    105, 95, 85, 76, 69, 62, 56, 50, 45, 40, 36, 33, 29, 27, 24, 21, 19, 17, 16, 14, 12, 11, 10,
    9, 8,
]))
# fmt: on


def admittance(genes, hertz):
    """The real and imaginary parts of the sum of a / (tau s + 1); real arithmetic is faster."""
    real = imaginary = 0.0
    for gain, tau in zip(genes["a"], genes["tau"], strict=True):
        phase = 2 * np.pi * hertz * tau
        term = gain / (1 + phase**2)
        real, imaginary = real + term, imaginary - term * phase
    return real, imaginary


def error(genes):
    real, imaginary = admittance(genes, HERTZ)
    squares = ((real - SIEMENS.real) ** 2 + (imaginary - SIEMENS.imag) ** 2) / np.abs(SIEMENS) ** 2
    return jnp.sqrt(jnp.sum(squares)) / len(HERTZ)


space = {"a": jaxga.Log(1e-8, 10, shape=6), "tau": jaxga.Log(1e-8, 1, shape=6)}
problem = jaxga.Problem(error, space, name="Motor admittance")


def plot(result, ax):
    hertz = np.geomspace(HERTZ[0], HERTZ[-1], 300)
    real, imaginary = admittance(result.best().x, hertz)
    fitted, angles = real + 1j * imaginary, ax.twinx()
    ax.loglog(HERTZ, np.abs(SIEMENS), "C0x", label="measured")
    ax.loglog(hertz, np.abs(fitted), "C0", label="fitted")
    angles.plot(HERTZ, np.angle(SIEMENS, deg=True), "C1x")
    angles.plot(hertz, np.angle(fitted, deg=True), "C1")
    ax.set(xlabel="frequency (Hz)", title=problem.name)
    ax.set_ylabel("magnitude (S)", color="C0")
    angles.set_ylabel("phase (degrees)", color="C1")
    ax.legend()
