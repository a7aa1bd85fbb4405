"""The GOSET manual's four tutorials at its own settings, over 32 seeds.

    python experiments/goset_tutorials.py

As in the manual, GOSET maximises 1 / (epsilon + error). Figures go to results/.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from timing import show

import jaxga
from jaxga import plots
from jaxga.goset import GAP
from jaxga.io.problem_file import load_problem
from jaxga.plots.canvas import save

SEEDS = 32
PROBLEMS, FIGURES = Path(__file__).parent.parent / "problems", Path("results")


def weighted_banana(genes):
    """The manual's listing weights the second term by 5."""
    return 100 * (genes["x2"] - genes["x1"] ** 2) ** 2 + 5 * (1 - genes["x1"]) ** 2


def tutorial(name, gap, epsilon, manual, error=None):
    script = load_problem(PROBLEMS / f"{name}.py")
    error = error or script.problem.objective
    result = jaxga.maximize(
        lambda genes: 1 / (epsilon + error(genes)),
        script.problem.space,
        gap.algorithm(),
        generations=gap.fp_ngen - 1,  # the manual counts the first population as a generation
        runs=SEEDS,
        name=f"{script.problem.name}: fitness",
    )
    trimmed = jaxga.trimga(result)
    save(FIGURES / f"goset_{name}.png", lambda ax: script.plot(result, ax))
    for plot in plots.history, plots.band, plots.genes, plots.gene_histograms:
        save(FIGURES / f"goset_{name}_{plot.__name__}.png", lambda ax, plot=plot: plot(result, ax))
    plain, polished = (np.maximum(1 / each.fun - epsilon, 0) for each in (result, trimmed))
    figures = (manual, plain.min(), np.median(plain), polished.min(), np.median(polished))
    costs = (np.median(result.nfev), np.median(trimmed.nfev - result.nfev))
    return (
        name,
        *(f"{value:.5g}" for value in figures),
        f"{np.sum(plain <= manual)}",
        "{:,.0f} + {:,.0f}".format(*costs),
    )


def tanaka():
    script = load_problem(PROBLEMS / "tanaka.py")
    true_front = script.names["true_front"]()
    jumps = np.linalg.norm(np.diff(true_front, axis=0), axis=1) > 0.004
    pieces = np.split(true_front, np.flatnonzero(jumps) + 1)

    def penalised(genes):
        """The manual's own form: an infeasible point scores 10 in both objectives."""
        is_feasible = jnp.array(script.problem.constraints(genes)).max() <= 0
        return jnp.where(is_feasible, jnp.array(script.problem.objective(genes)), 10.0)

    rows, algorithm = [], GAP(2, fp_ipop=200, fp_npop=200, sc_alg=6).algorithm()
    forms = {
        "the manual's penalty": jaxga.Problem(penalised, script.problem.space, name="Tanaka"),
        "constraints=": script.problem,
    }
    for form, problem in forms.items():
        result = jaxga.solve(problem, algorithm, generations=199, runs=SEEDS)
        gaps = [
            [np.linalg.norm(run.fun[:, None] - piece, axis=2).min() for piece in pieces]
            for run in result
        ]
        covered = np.sum(np.max(gaps, axis=1) < 0.01)
        feasible = sum(np.max(script.problem.constraints(run.x)) <= 1e-6 for run in result)
        volumes = [jaxga.pareto.hypervolume(run.fun, 1.25) for run in result]
        share = np.median(volumes) / jaxga.pareto.hypervolume(true_front, 1.25)
        rows.append(
            (
                form,
                feasible,
                f"{covered} (all {len(pieces)} pieces)",
                int(np.median(result.front_size)),
                f"{share:.1%}",
            )
        )
    save(FIGURES / "goset_tanaka.png", lambda ax: script.plot(result, ax), (5, 4.6))
    header = [
        "infeasible points",
        "feasible fronts",
        "runs within 0.01 of each piece",
        "median points",
        "of the true hypervolume",
    ]
    show(f"Tanaka, {SEEDS} seeds", header, rows)


def main():
    FIGURES.mkdir(exist_ok=True)
    rows = [
        tutorial("rosenbrock", GAP(fp_ngen=200), 1e-3, 1 / 999.9466 - 1e-3, weighted_banana),
        tutorial("diode", GAP(fp_ngen=200, mc_alg=2), 1e-3, 0.085542),
        tutorial("admittance", GAP(fp_ngen=1000), 1e-12, 0.0023706),
    ]
    header = [
        "problem",
        "manual",
        "best",
        "median",
        "best, trimga",
        "median, trimga",
        "seeds at or below the manual",
        "evaluations + trimga's",
    ]
    show(f"Errors, {SEEDS} seeds", header, rows)
    tanaka()


if __name__ == "__main__":
    main()
