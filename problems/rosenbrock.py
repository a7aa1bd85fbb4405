"""Rosenbrock's banana function, the GOSET manual's first tutorial. Its minimum is at (1, 1)."""

import numpy as np

import jaxga


def banana(genes):
    return 100 * (genes["x2"] - genes["x1"] ** 2) ** 2 + (1 - genes["x1"]) ** 2


problem = jaxga.Problem(banana, {"x1": (-2, 2), "x2": (-1, 3)}, name="Rosenbrock's banana")


def plot(result, ax):
    x1, x2 = np.meshgrid(np.linspace(-2, 2, 300), np.linspace(-1, 3, 300))
    ax.contour(
        x1,
        x2,
        banana({"x1": x1, "x2": x2}),
        np.geomspace(0.1, 1000, 9),
        colors="0.7",
        linewidths=0.7,
    )
    best = result.best()
    ax.plot(best.population["x1"], best.population["x2"], ".", label="last population")
    ax.plot(best.x["x1"], best.x["x2"], "*", markersize=12, label="best")
    ax.set(xlabel="x1", ylabel="x2", title=problem.name)
    ax.legend()
