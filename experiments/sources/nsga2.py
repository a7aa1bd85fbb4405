"""MOP1 and both forms of MOP2 at the settings of Seshadri's report, which shows only pictures."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from timing import show

import jaxga
from jaxga.benchmarks import dtlz2, zdt6
from jaxga.plots.canvas import save

SEEDS = 10


def mop1(x):
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
    g = 1 + 9 * (jnp.sum(x[1:]) / 4) ** 0.25
    return first, g * (1 - (first / g) ** 2)


def mop2_all(x):
    """The text's MOP2, whose g also sums the two genes that set the direction."""
    direction = dtlz2(jnp.concatenate([x[:2], jnp.full(10, 0.5)]))
    return (1 + jnp.sum((x - 0.5) ** 2)) * direction


def mop2_all_front(side=400):
    u, v = (each.ravel() for each in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    a, b = u * np.pi / 2, v * np.pi / 2
    surface = np.c_[np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
    surface *= 1 + (u[:, None] - 0.5) ** 2 + (v[:, None] - 0.5) ** 2
    import moocore

    return surface[moocore.is_nondominated(surface)]


def reproduce(figures):
    sphere, curve, bulge = dtlz2.front(200_000), zdt6.front(100_000), mop2_all_front()
    cases = [
        ("MOP1", mop1, 6, curve, 200, 50, 500),
        ("MOP2, g over all genes", mop2_all, 12, bulge, 200, 100, 1000),
        ("MOP2, g over all genes", mop2_all, 12, bulge, 200, 100, 2000),
        ("MOP2, g from the third gene", dtlz2, 12, sphere, 1000, 500, 1000),
    ]
    rows = []
    for number, (name, function, genes, front, size, pool, generations) in enumerate(cases, 1):
        algorithm = jaxga.NSGA2.seshadri(size, pool=pool)
        result = jaxga.minimize(
            function, [(0, 1)] * genes, algorithm, generations=generations, runs=SEEDS, name=name
        )
        tree = KDTree(front)
        to_front = [np.median(tree.query(run.fun)[0]) for run in result]
        rows.append(
            (
                name,
                size,
                pool,
                generations,
                f"{np.median(to_front):.2g}",
                f"{np.median(result.igd(front)):.2g}",
            )
        )
        shown = front[:: len(front) // 1500]
        save(
            figures / f"nsga2_{number}.png",
            lambda ax, r=result, f=shown: jaxga.plots.pareto(r, ax, reference=f),
            (5.5, 4.6),
        )
    header = ["problem", "population", "pool", "generations", "median distance to the front", "IGD"]
    show("Seshadri's NSGA-II, medians of ten seeds", header, rows)
