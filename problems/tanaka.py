"""Tanaka's problem (1995): two objectives, and constraints that break the front into pieces."""

import jax.numpy as jnp
import numpy as np

import jaxga


def objectives(genes):
    return genes["x1"], genes["x2"]


def constraints(genes):
    x1, x2 = objectives(genes)
    outside_ripple = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(x1, x2)) - x1**2 - x2**2
    inside_circle = (x1 - 0.5) ** 2 + (x2 - 0.5) ** 2 - 0.5
    return outside_ripple, inside_circle


space = {"x1": (0, np.pi), "x2": (0, np.pi)}
problem = jaxga.Problem(objectives, space, constraints=constraints, name="Tanaka")


def true_front(points=4000):
    """The feasible points of the rippled circle that nothing dominates, in order of x1."""
    angle = np.linspace(0, np.pi / 2, points)
    edge = np.sqrt(1 + 0.1 * np.cos(16 * angle))[:, None] * np.c_[np.sin(angle), np.cos(angle)]
    edge = edge[((edge - 0.5) ** 2).sum(axis=1) <= 0.5]
    edge = edge[np.argsort(edge[:, 0])]
    return edge[edge[:, 1] == np.minimum.accumulate(edge[:, 1])]


def plot(result, ax):
    x1, x2 = np.meshgrid(*[np.linspace(0, 1.25, 500)] * 2)
    excess = np.maximum(*constraints({"x1": x1, "x2": x2}))
    ax.contourf(x1, x2, excess, [-9, 0], colors="0.92")
    jaxga.plots.pareto(result, ax, labels=["x1", "x2"], reference=true_front())
    ax.set(xlim=(0, 1.25), ylim=(0, 1.25), aspect="equal")
