"""How good the default algorithms' answers are. Needs the `peers` extra.

python experiments/quality.py [bbob] [bbob_more_instances] [bbob_other_sizes] [design] [fronts]
"""

import functools
import multiprocessing

import designs
import numpy as np
from timing import CORES, run_script, show

TARGETS = np.logspace(2, -8, 51)
EVALUATIONS_PER_GENE = 2000


def bbob_run(side: str, genes: int, case: tuple[int, int]) -> float:
    """The share of the targets that one run reaches; the problem itself keeps the count."""
    import ioh

    problem = ioh.get_problem(case[0], case[1], genes)
    budget, bounds, best = EVALUATIONS_PER_GENE * genes, [(-5, 5)] * genes, [np.inf]

    def objective(x: np.ndarray) -> float:
        value = problem(x)
        if problem.state.evaluations <= budget:
            best[0] = min(best[0], value)
        return value

    target = problem.optimum.y + TARGETS[-1]
    if side == "SciPy":
        from scipy.optimize import differential_evolution

        generations = int(0.8 * budget) // (15 * genes)  # the rest is for its gradient finish
        differential_evolution(objective, bounds, maxiter=generations, tol=0, seed=case[1])
    else:
        import jaxga

        algorithm = jaxga.GA() if side == "GA()" else None
        options = {"max_evaluations": budget, "target": target, "seed": case[1], "progress": False}
        jaxga.minimize(objective, bounds, algorithm, host=True, **options)
    return float(np.mean(best[0] - problem.optimum.y <= TARGETS))


def bbob_table(sizes: list[int], instances: range, sides: list[str]) -> None:
    groups = {
        "separable": (0, 5),
        "moderate": (5, 9),
        "ill-conditioned": (9, 14),
        "many minima": (14, 19),
        "weak structure": (19, 24),
    }
    cases, rows = [(function, instance) for function in range(1, 25) for instance in instances], []
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for genes in sizes:
            for side in sides:
                shares = np.reshape(
                    pool.map(functools.partial(bbob_run, side, genes), cases, 1), (24, -1)
                )
                rows.append(
                    (
                        genes,
                        side,
                        f"{shares.mean():.3f}",
                        *(f"{shares[a:b].mean():.2f}" for a, b in groups.values()),
                    )
                )
    title = f"BBOB, instances {instances[0]} to {instances[-1]}, share of the targets reached"
    show(title, ["genes", "algorithm", "all", *groups], rows)


def bbob() -> None:
    bbob_table([10], range(6, 11), ["default", "GA()", "SciPy"])


def bbob_more_instances() -> None:
    bbob_table([10], range(11, 21), ["default"])


def bbob_other_sizes() -> None:
    bbob_table([2, 30], range(1, 3), ["default", "GA()"])


def design() -> None:
    import jaxga

    rows = []
    for name, (problem, known) in designs.PROBLEMS.items():
        row = [name, f"{known:.6g}"]
        for algorithm in (None, jaxga.GA()):
            result = jaxga.solve(
                problem, algorithm, max_evaluations=20_000, runs=50, progress=False
            )
            values = np.where(result.feasible, result.fun, np.inf)
            row += [
                f"{np.median(values):.6g}",
                int(np.sum(values <= known + 1e-3 * max(abs(known), 1e-3))),
            ]
        rows.append(row)
    header = [
        "problem",
        "best known",
        "default: median",
        "runs within 0.1%",
        "GA(): median",
        "runs within 0.1%",
    ]
    show("20,000 evaluations, 50 runs", header, rows)


def fronts() -> None:
    import jaxga
    from jaxga import benchmarks, operators

    algorithms = {
        "NSGA2()": jaxga.NSGA2(),
        "with PrunedCrowding": jaxga.NSGA2(survival=operators.PrunedCrowding()),
        "NSGA3()": jaxga.NSGA3(),
        "with ShiftedDensity": jaxga.NSGA2(survival=operators.ShiftedDensity()),
    }
    rows = []
    for name in ("zdt1", "zdt3", "zdt4", "dtlz1", "dtlz2", "dtlz4"):
        function = getattr(benchmarks, name)
        results = [
            jaxga.minimize(
                function, function.space(), each, generations=250, runs=64, progress=False
            )
            for each in algorithms.values()
        ]
        rows.append(
            (name.upper(), *(f"{np.median(result.hypervolume(1.1)):.4f}" for result in results))
        )
    show(
        "Median hypervolume at 1.1, population 100, 250 generations, 64 runs",
        ["problem", *algorithms],
        rows,
    )


if __name__ == "__main__":
    run_script(
        {},
        {
            each.__name__: each
            for each in (bbob, bbob_more_instances, bbob_other_sizes, design, fronts)
        },
    )
