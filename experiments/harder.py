"""The default on constraints, orderings and fronts, beside its peers. Needs the `peers` extra.

python experiments/harder.py [cec] [combinatorial] [permutation_peer] [large] [pymoo_fronts]

SEED in the environment picks other seeds and instances. The methods were chosen with 0.
"""

import multiprocessing
import os
import time
import warnings

import numpy as np
from scipy import optimize
from timing import CORES, run_script, show

SEED = int(os.environ.get("SEED", 100))
# Problem 20 has no feasible point, and no published method has solved problem 22.
CEC_PROBLEMS = [number for number in range(1, 25) if number not in (20, 22)]
FRONT_PROBLEMS = [
    *(f"mw{n}" for n in range(1, 15)),
    *(f"ctp{n}" for n in range(1, 9)),
    *(f"wfg{n}" for n in range(1, 10)),
    *(f"dtlz{n}" for n in range(1, 8)),
    *("dtlz1^-1", "convex_dtlz2", "convex_dtlz4", "sdtlz1", "c1dtlz1", "c1dtlz3", "c2dtlz2"),
    *("c3dtlz4", "dc1dtlz1", "dc1dtlz3", "dc2dtlz1", "dc2dtlz3", "dc3dtlz1", "dc3dtlz3"),
]


def in_parallel(function, cases):
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        return pool.map(function, cases, 1)


def cec_gaps(number: int) -> np.ndarray:
    """How far each of five runs ends above the best known value."""
    import pygmo

    import jaxga

    known = pygmo.cec2006(number)
    problem = pygmo.problem(known)
    split = 1 + problem.get_nec()
    result = jaxga.minimize(
        lambda x: problem.fitness(x)[0],
        np.transpose(problem.get_bounds()),
        constraints=lambda x: problem.fitness(x)[split:],
        equalities=(lambda x: problem.fitness(x)[1:split]) if split > 1 else None,
        equality_tolerance=1e-4,
        host=True,
        max_evaluations=50_000,
        target=problem.fitness(known.best_known())[0] + 1e-4,
        runs=5,
        seed=SEED,
        progress=False,
    )
    return np.where(result.success, result.nfev, np.inf)


def cec() -> None:
    spent = np.array(in_parallel(cec_gaps, CEC_PROBLEMS))
    rows = [
        (f"g{number:02}", int(np.isfinite(row).sum()), f"{np.median(row):.0f}")
        for number, row in zip(CEC_PROBLEMS, spent, strict=True)
    ]
    rows.append(("solved by each run", *[" ".join(map(str, np.isfinite(spent).sum(axis=0))), ""]))
    header = ["problem", "runs of 5 within 1e-4", "median evaluations"]
    show("CEC 2006, host mode, 50,000 evaluations", header, rows)


def shortest_tour(distances: np.ndarray) -> float:
    """Exact, by integer programming with a cut for each subtour that turns up."""
    from scipy.sparse.csgraph import connected_components

    size = len(distances)
    first, second = np.triu_indices(size, 1)
    touches = (first == np.arange(size)[:, None]) | (second == np.arange(size)[:, None])
    rules = [optimize.LinearConstraint(touches, 2, 2)]
    while True:
        found = optimize.milp(
            distances[first, second], integrality=1, bounds=(0, 1), constraints=rules
        )
        edges = np.zeros_like(distances)
        edges[first, second] = found.x.round()
        count, labels = connected_components(edges, directed=False)
        if count == 1:
            return found.fun
        for inside in labels == np.arange(count)[:, None]:
            rules.append(
                optimize.LinearConstraint(inside[first] & inside[second], 0, inside.sum() - 1)
            )


def tour(seed: int):
    import jax.numpy as jnp

    import jaxga

    cities = np.random.default_rng(seed).random((60, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=2)
    problem = jaxga.Problem(
        lambda x, d: d[x, jnp.roll(x, 1)].sum(), jaxga.Permutation(60), data=distances
    )
    return problem, shortest_tour(distances)


def assignment(seed: int):
    import jaxga

    costs = np.random.default_rng(seed).random((30, 30))
    problem = jaxga.Problem(
        lambda x, c: c[np.arange(30), x].sum(), jaxga.Permutation(30), data=costs
    )
    return problem, costs[optimize.linear_sum_assignment(costs)].sum()


def knapsack(seed: int):
    import jaxga

    values, weights = np.random.default_rng(seed).uniform(1, 100, (2, 500))
    room = weights.sum() * (0.1, 0.3, 0.5)[seed % 3]
    fits = optimize.LinearConstraint(weights, ub=room)
    space = jaxga.Integer(0, 1, shape=500)
    problem = jaxga.Problem(lambda x: values @ x, space, constraints=fits, maximize=True)
    return problem, -optimize.milp(-values, integrality=1, bounds=(0, 1), constraints=fits).fun


def combinatorial() -> None:
    import jaxga

    rows = []
    for make in tour, assignment, knapsack:
        instances = [make(SEED + index) for index in range(3)]
        for budget in None, 100_000:
            runs = [
                (
                    jaxga.solve(problem, runs=8, seed=SEED, max_evaluations=budget, progress=False),
                    best,
                )
                for problem, best in instances
            ]
            gaps = [np.where(r.feasible, np.abs(r.fun / best - 1), np.inf) for r, best in runs]
            spent = int(np.median([result.nfev for result, _ in runs]))
            rows.append(
                (make.__name__, f"{spent:,}", f"{np.median(gaps):.2%}", f"{np.max(gaps):.2%}")
            )
    header = ["problem", "evaluations", "median gap", "worst gap"]
    show("Gap to the exact optimum; three instances, eight runs each", header, rows)


def pymoo_tour(seed: int) -> float:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import PermutationRandomSampling
    from pymoo.optimize import minimize

    cities = np.random.default_rng(SEED).random((60, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=2)

    class Tour(Problem):
        def _evaluate(self, x, out, *_, **__):
            out["F"] = distances[x, np.roll(x, 1, axis=1)].sum(axis=1)

    operators = {"crossover": OrderCrossover(), "mutation": InversionMutation()}
    algorithm = GA(
        100, sampling=PermutationRandomSampling(), eliminate_duplicates=True, **operators
    )
    return minimize(Tour(60, xl=0, xu=59, vtype=int), algorithm, ("n_eval", 100_000), seed=seed).F[
        0
    ]


def permutation_peer() -> None:
    import jaxga

    (problem, best), rows = tour(SEED), []

    def ours(algorithm):
        return jaxga.solve(problem, algorithm, runs=4, max_evaluations=100_000, progress=False).fun

    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        sides = {
            "jaxga": lambda: ours(None),
            "jaxga GA()": lambda: ours(jaxga.GA()),
            "pymoo": lambda: np.array(pool.map(pymoo_tour, range(4))),
        }
        for name, side in sides.items():
            side()
            began, lengths = time.perf_counter(), side()
            rows.append(
                (name, f"{time.perf_counter() - began:.2f}", f"{np.median(lengths) / best - 1:.1%}")
            )
    show("60 cities, 100,000 evaluations, 4 runs", ["library", "warm (s)", "median gap"], rows)


def large() -> None:
    import jax.numpy as jnp

    import jaxga

    rng, rows = np.random.default_rng(SEED), []
    scales, centre = rng.permutation(np.logspace(0, 6, 2000)), rng.uniform(-3, 3, 2000)

    def coupled(x):
        z = np.sqrt(scales) * (x - centre)
        return jnp.sum((z + 0.45 * jnp.roll(z, 1)) ** 2)

    for name, function, options in (
        ("badly scaled", lambda x: scales @ (x - centre) ** 2, {}),
        ("also coupled", coupled, {}),
        ("badly scaled, host", lambda x: scales @ (x - centre) ** 2, {"host": True}),
    ):
        space = jaxga.Real(-5, 5, shape=2000)
        found = jaxga.minimize(function, space, target=1e-6, seed=SEED, progress=False, **options)
        rows.append((name, f"{found.fun:.1e}", found.nfev, found.njev, f"{found.seconds:.1f}"))
    show("Quadratics in 2,000 genes", ["problem", "value", "nfev", "njev", "cold (s)"], rows)


def front_shares(name: str) -> tuple[float, float]:
    """The median hypervolume of each side, as a share of that of all their fronts together."""
    import moocore
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    import jaxga

    warnings.simplefilter("ignore")
    problem = get_problem(name, **({"n_var": 12, "n_obj": 3} if name.startswith("wfg") else {}))
    is_constrained = problem.n_ieq_constr > 0
    ours = jaxga.minimize(
        lambda x: problem.evaluate(x, return_values_of=["F", "G"] if is_constrained else ["F"]),
        np.transpose(problem.bounds()),
        constraints=is_constrained,
        host=True,
        vectorized=True,
        max_evaluations=25_000,
        runs=5,
        seed=SEED,
        progress=False,
    )
    theirs = [minimize(problem, NSGA2(100), ("n_eval", 25_000), seed=SEED + n).F for n in range(5)]
    fronts = [run.fun[: run.front_size] for run in ours]
    fronts += [np.zeros((0, problem.n_obj)) if each is None else each for each in theirs]
    together = np.vstack(fronts)
    if not len(together):
        return 0.0, 0.0
    best = moocore.filter_dominated(together)
    low, high = best.min(axis=0), np.percentile(best, 99, axis=0)

    def volume(front: np.ndarray) -> float:
        return moocore.hypervolume((front - low) / (high - low + 1e-12), 1.1) if len(front) else 0

    shares = np.reshape(list(map(volume, fronts)), (2, -1)) / volume(best)
    return tuple(np.median(shares, axis=1))


def pymoo_fronts() -> None:
    found = in_parallel(front_shares, FRONT_PROBLEMS)
    rows = [
        (name, f"{ours:.3f}", f"{theirs:.3f}", f"{ours - theirs:+.3f}")
        for name, (ours, theirs) in zip(FRONT_PROBLEMS, found, strict=True)
    ]
    header = ["problem", "default", "pymoo's NSGA-II", "lead"]
    show("Share of the best hypervolume; 25,000 evaluations, median of 5 runs", header, rows)


if __name__ == "__main__":
    parts = (cec, combinatorial, permutation_peer, large, pymoo_fronts)
    run_script({}, {each.__name__: each for each in parts})
