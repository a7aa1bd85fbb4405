"""Fit the four rates of the Lotka-Volterra equations to counts of prey and predators.

The counts are simulated from known rates, with 3% of noise. Each evaluation integrates the
equations over 200 steps of the classical Runge-Kutta method.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxga

TRUE_RATES = {"birth": 0.55, "predation": 0.028, "death": 0.84, "gain": 0.026}
FIRST_COUNTS, STEP, STEPS = np.array([30.0, 4.0]), 0.1, 200
YEARS = STEP * np.arange(1, STEPS + 1)


def growth(counts, rates):
    prey, predators = counts
    return (
        prey * (rates["birth"] - rates["predation"] * predators),
        predators * (rates["gain"] * prey - rates["death"]),
    )


def simulate(rates):
    def slope(counts):
        return jnp.stack(growth(counts, rates))

    def step(counts, _):
        k1 = slope(counts)
        k2 = slope(counts + STEP / 2 * k1)
        k3 = slope(counts + STEP / 2 * k2)
        k4 = slope(counts + STEP * k3)
        counts = counts + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return counts, counts

    return jax.lax.scan(step, FIRST_COUNTS, length=STEPS)[1]


EXACT = solve_ivp(
    lambda _, counts: growth(counts, TRUE_RATES), (0, 21), FIRST_COUNTS, t_eval=YEARS, rtol=1e-9
).y.T
COUNTS = EXACT * np.random.default_rng(0).normal(1, 0.03, EXACT.shape)


def error(rates):
    """The mean square of the relative errors."""
    return jnp.mean((simulate(rates) / COUNTS - 1) ** 2)


FAST, SLOW = jaxga.Log(0.1, 2), jaxga.Log(0.005, 0.1)
SPACE = {"birth": FAST, "predation": SLOW, "death": FAST, "gain": SLOW}
problem = jaxga.Problem(error, SPACE, name="Prey and predators")


def plot(result, ax):
    ax.plot(YEARS, COUNTS, ".", markersize=3)
    ax.set_prop_cycle(None)
    ax.plot(YEARS, simulate(result.best().x), label=["prey", "predators"])
    ax.set(xlabel="years", ylabel="thousands", title=problem.name)
    ax.legend()
