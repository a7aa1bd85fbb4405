"""Table III of Houck, Joines and Kay: Corana's function to 1e-6, ten seeds."""

import functools

import numpy as np
from timing import show

import jaxga
from jaxga import operators as ops
from jaxga.benchmarks import corana
from jaxga.plots.canvas import save

SEEDS, TARGET = 10, 1e-6
# The paper's mean solution and mean evaluations.
PAPER = {
    2: {
        "float": (5.75e-7, 6.90e3),
        "float, SLSQP": (0, 6.02e2),
        "binary": (4.51e-7, 9.60e3),
        "binary, SLSQP": (8.45e-15, 8.48e2),
    },
    4: {
        "float": (6.80e-7, 1.06e5),
        "float, SLSQP": (0, 3.76e3),
        "binary": (5.34e-7, 3.07e5),
        "binary, SLSQP": (2.53e-9, 3.32e4),
    },
    10: {
        "float": (6.15e-7, 2.31e5),
        "float, SLSQP": (0, 5.38e4),
        "binary": (1.74e2, 1.47e6),
        "binary, SLSQP": (5.74e2, 8.26e2),
    },
}
SQP_BUDGET = 107_600  # twice the largest of the paper's means with SQP
TABLE_I = jaxga.GAOT(
    crossovers=[(ops.Blend(0, 1, vector=True), 4), (ops.Heuristic(3), 2), (ops.SinglePoint(), 4)]
)
joint_corana = functools.partial(corana, joint=True)


def reproduce(figures):
    rows, bands = [], {}
    for genes, paper in PAPER.items():
        for form, algorithm in ("float", TABLE_I), ("binary", jaxga.GAOT.binary()):
            # The paper gives no G_max; the budget is twice the plain form's mean evaluations.
            budget = int(2 * paper[form][1])
            variants = {
                form: (corana, None),
                f"{form}, SLSQP": (joint_corana, ops.SLSQP()),
                f"{form}, joint pockets": (joint_corana, None),
            }
            for name, (function, local_search) in variants.items():
                result = jaxga.minimize(
                    function,
                    corana.space(genes),
                    algorithm.replace(local_search=local_search),
                    max_evaluations=min(budget, SQP_BUDGET) if "SLSQP" in name else budget,
                    target=TARGET,
                    runs=SEEDS,
                    name=f"Corana, {genes} genes",
                )
                theirs = [f"{value:.3g}" for value in paper[name]] if name in paper else ["", ""]
                ours = f"{result.fun.mean():.3g}", f"{result.nfev.mean():.3g}"
                rows.append(
                    (genes, name, np.sum(result.success), ours[0], theirs[0], ours[1], theirs[1])
                )
                if genes == 4 and name == form:
                    bands[name] = result
    header = ["genes", "GAOT", "runs at 1e-6", "mean result", "paper", "mean evaluations", "paper"]
    show("Corana, ten seeds", header, rows)
    save(
        figures / "gaot_corana.png",
        lambda ax: [jaxga.plots.band(r, ax, label=n) for n, r in bands.items()],
    )
