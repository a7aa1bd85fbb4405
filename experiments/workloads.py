"""Objectives of the kinds that users bring: loops, matrix solves, networks and transforms."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

PROBLEMS = Path(__file__).parents[1] / "problems"


def from_file(name: str) -> jaxga.Problem:
    return runpy.run_path(str(PROBLEMS / name))["problem"]


def runge_kutta(slope: Callable[[Any], Any], state: Any, step: float) -> Any:
    def moved(length: float, along: Any) -> Any:
        return jax.tree.map(lambda now, change: now + length * change, state, along)

    k1 = slope(state)
    k2 = slope(moved(step / 2, k1))
    k3 = slope(moved(step / 2, k2))
    k4 = slope(moved(step, k3))
    return moved(step / 6, jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, k1, k2, k3, k4))


def controller() -> jaxga.Problem:
    """Three PID gains for a third-order plant, by the error of 300 steps of its response."""

    def cost(gains: Any) -> Any:
        def slope(state: Any) -> Any:
            output, speed, drive, integral = state
            command = gains[0] * (1 - output) + gains[1] * integral - gains[2] * speed
            push = jnp.clip(command, -5, 5) - drive
            return jnp.array([speed, drive - 0.8 * speed - output, 5 * push, 1 - output])

        def step(state: Any, time: Any) -> tuple[Any, Any]:
            state = runge_kutta(slope, state, 0.04)
            return state, time * jnp.abs(1 - state[0])

        return jax.lax.scan(step, jnp.zeros(4), 0.04 * jnp.arange(300))[1].mean()

    return jaxga.Problem(cost, [(0, 20), (0, 10), (0, 10)])


def pendulum() -> jaxga.Problem:
    """A driven pendulum, whose state is a tuple and whose equation has a sine."""
    angles = 0.8 * np.exp(-0.004 * np.arange(250)) * np.cos(0.11 * np.arange(250))

    def cost(x: Any) -> Any:
        def slope(state: Any) -> Any:
            return state[1], x[3] - x[0] * jnp.sin(state[0]) - x[1] * state[1]

        def step(carry: Any, measured: Any) -> tuple[Any, None]:
            state, total = carry
            return (runge_kutta(slope, state, 0.05), total + (state[0] - measured) ** 2), None

        return jax.lax.scan(step, ((x[2], 0 * x[2]), 0 * x[2]), angles)[0][1]

    return jaxga.Problem(cost, [(0.5, 10), (0, 1), (-1.5, 1.5), (-1, 1)])


def state_space() -> jaxga.Problem:
    """The eight gains of a regulator for four states and two inputs, over 200 steps."""
    random = np.random.default_rng(0)
    plant, inputs = np.eye(4) + 0.02 * random.normal(size=(4, 4)), 0.02 * random.normal(size=(4, 2))

    def cost(x: Any) -> Any:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            command = jnp.tanh(x.reshape(2, 4) @ state)
            return plant @ state + inputs @ command, state @ state + 0.1 * command @ command

        return jnp.log(jax.lax.scan(step, jnp.ones(4), length=200)[1].mean())

    return jaxga.Problem(cost, [(-3, 3)] * 8)


def rod() -> jaxga.Problem:
    """Eight heat sources along a rod of 64 cells, by its temperatures after 100 steps."""
    wanted = np.sin(np.linspace(0, np.pi, 64)) ** 3

    def cost(sources: Any) -> Any:
        def step(_: Any, heat: Any) -> Any:
            flow = jnp.diff(jnp.pad(heat, 1), 2)
            return heat + 0.4 * flow - 0.01 * heat**2 + jnp.repeat(sources, 8)

        return jnp.mean((jax.lax.fori_loop(0, 100, step, jnp.zeros(64)) - wanted) ** 2)

    return jaxga.Problem(cost, [(0, 0.05)] * 8)


def junction() -> jaxga.Problem:
    """A diode with a resistance, solved at 40 voltages by Newton's method until it converges."""
    volts = np.linspace(0.3, 1, 40)

    def log_current(x: Any) -> Any:
        def improve(carry: Any) -> Any:
            drop = x[2] * jnp.exp(carry[0])
            change = (x[1] * (carry[0] - x[0]) + drop - volts) / (x[1] + drop)
            return carry[0] - change, jnp.abs(change).max()

        first = jnp.log(volts / x[2]), jnp.inf
        return jax.lax.while_loop(lambda carry: carry[1] > 1e-10, improve, first)[0]

    with jax.enable_x64(True):
        wanted = np.asarray(log_current(np.array([-20, 0.04, 2])))
    space = [(-30, -10), (0.02, 0.08), (0.1, 10)]
    return jaxga.Problem(lambda x: jnp.mean((log_current(x) - wanted) ** 2), space)


def ladder() -> jaxga.Problem:
    """Twelve conductances that give a network of 24 nodes its voltages, by one linear solve."""
    random = np.random.default_rng(0)
    links = random.normal(size=(24, 24))
    fixed, currents = links @ links.T / 24 + np.eye(24), random.normal(size=24)
    wanted = np.linalg.solve(fixed + np.diag(np.repeat(random.uniform(0, 5, 12), 2)), currents)

    def cost(x: Any) -> Any:
        volts = jnp.linalg.solve(fixed + jnp.diag(jnp.repeat(x, 2)), currents)
        return jnp.sum((volts - wanted) ** 2)

    return jaxga.Problem(cost, [(0, 5)] * 12)


def network() -> jaxga.Problem:
    """Twelve hidden units on 200 samples of four inputs."""
    samples = np.random.default_rng(0).normal(size=(200, 4))
    wanted = np.sin(samples[:, 0]) * samples[:, 1] + np.abs(samples[:, 2])

    def cost(x: Any) -> Any:
        hidden = jnp.tanh(samples @ x[:48].reshape(4, 12) + x[None, 48:60])
        return jnp.mean((hidden @ x[60:] - wanted) ** 2)

    return jaxga.Problem(cost, [(-2, 2)] * 72)


def low_pass() -> jaxga.Problem:
    """The 24 taps of a filter, by its response at 257 frequencies."""
    share = np.linspace(0, 1, 257)
    wanted, matters = 1.0 * (share < 0.35), np.abs(share - 0.35) > 0.05

    def cost(taps: Any) -> Any:
        return jnp.mean(matters * (jnp.abs(jnp.fft.rfft(taps, 512)) - wanted) ** 2)

    return jaxga.Problem(cost, [(-0.5, 0.5)] * 24)


WORKLOADS: dict[str, Callable[[], jaxga.Problem]] = {
    "ode": lambda: from_file("predators.py"),
    "pid": controller,
    "pendulum": pendulum,
    "regulator": state_space,
    "rod": rod,
    "newton": junction,
    "solve": ladder,
    "truss": lambda: from_file("truss.py"),
    "network": network,
    "fft": low_pass,
}
