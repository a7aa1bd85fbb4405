"""The five demonstrations of the vgGA manual, which gives pictures and few of their settings."""

import numpy as np
from timing import show

import jaxga
from jaxga import VGGA, Integer
from jaxga import operators as ops
from jaxga.benchmarks import basemax, debf1, debf2, deceptive, inter_deceptive, onemax
from jaxga.plots.canvas import save

RUNS = 30
PEAKS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def lifted_f2(x):
    return debf2(x) + 20


def peak_counts(result):
    """Members within 0.05 of each peak: (runs, peaks)."""
    return np.sum(np.abs(result.population - PEAKS) < 0.05, axis=1)


def draw_bands(path, results):
    save(path, lambda ax: [jaxga.plots.band(r, ax, log=False, label=n) for n, r in results.items()])


def draw_populations(path, cases):
    def draw(ax):
        figure, line = ax.figure, np.linspace(0, 1, 500)
        ax.remove()
        for ax, (name, (function, result)) in zip(
            figure.subplots(1, len(cases)), cases.items(), strict=True
        ):
            ax.plot(line, function(line[None]), color="0.6")
            ax.plot(result[0].population, result[0].population_fun, "o", markersize=4)
            ax.set(title=name, xlabel="x")

    save(path, draw, (3.3 * len(cases), 3))


def simple(figures):
    algorithm = VGGA(50, encoding=ops.Digits(base=3))
    result = jaxga.maximize(basemax, [Integer(0, 3**20 - 1)], algorithm, generations=100, runs=RUNS)
    draw_bands(figures / "vgga_simple.png", {"20 digits of base 3": result})
    yield (
        "simple GA",
        "the best rises to the optimum",
        f"{np.sum(result.fun == 20)} of {RUNS} runs reach 20",
    )


def scaling(figures):
    variants = {
        "no scaling": (VGGA(selection=ops.SUS(), mutation=None), 100),
        "linear scaling": (
            VGGA(selection=ops.SUS(), mutation=None, scaling=ops.LinearScaling(2, keep_worst=True)),
            50,
        ),
        "tournament": (VGGA(mutation=None), 50),
    }
    cases = {}
    for name, (algorithm, generations) in variants.items():
        result = jaxga.maximize(lifted_f2, [(0, 1)], algorithm, generations=generations, runs=RUNS)
        cases[name], share = (lifted_f2, result), np.mean(np.abs(result.population - 0.1) < 0.01)
        claim = "does not converge" if name == "no scaling" else "converges to 0.1"
        yield f"F2 + 20, {name}", claim, f"{share:.0%} of members within 0.01 of 0.1"
    draw_populations(figures / "vgga_scaling.png", cases)


def deception(figures):
    results = {}
    for function, claim in (deceptive, "optimum generally found"), (inter_deceptive, "never found"):
        algorithm, space = VGGA(400, mutation=None), [Integer(0, 2**50 - 1)]
        result = jaxga.maximize(
            function, space, algorithm, generations=100, runs=RUNS, name="Ten 5-bit traps"
        )
        results[function.__name__] = result
        found = f"{np.sum(result.fun == 50)} of {RUNS} runs reach 50; mean {result.fun.mean():.1f}"
        yield f"deception, {function.__name__}", claim, found
    draw_bands(figures / "vgga_deception.png", results)


def sharing(figures):
    cases = {}
    for name, function in ("F1", debf1), ("F2", debf2):
        for how, diversity in ("sharing", ops.Sharing(0.1)), ("no sharing", None):
            algorithm = VGGA(selection=ops.SUS(), mutation=None, diversity=diversity)
            result = jaxga.maximize(function, [(0, 1)], algorithm, generations=200, runs=RUNS)
            cases[f"{name}, {how}"], counts = (function, result), peak_counts(result)
            heights = np.asarray(function(PEAKS[None]))
            ideal = " ".join(f"{share:.0f}" for share in 100 * heights / heights.sum())
            claim = f"in proportion: {ideal}" if diversity else "no claim"
            means = " ".join(f"{count:.0f}" for count in counts.mean(axis=0))
            yield (
                f"{name}, {how}",
                claim,
                f"{means}; {np.mean(np.sum(counts > 0, axis=1)):.1f} peaks held",
            )
    draw_populations(figures / "vgga_sharing.png", cases)


def steady_state(figures):
    variants = {
        "generational": VGGA(50),
        "steady state": VGGA(
            50, selection=ops.Roulette(), offspring=2, survival=ops.MuPlusLambda()
        ),
    }
    results = {}
    for name, algorithm in variants.items():
        options = {"max_evaluations": 20_000, "target": 50, "runs": RUNS}
        results[name] = result = jaxga.maximize(
            onemax, [Integer(0, 2**50 - 1)], algorithm, **options
        )
        found = f"{np.sum(result.success)} of {RUNS} reach 50, "
        found += f"in a median {np.median(result.nfev):,.0f} evaluations"
        yield f"onemax, {name}", "one typical run is shown", found
    draw_bands(figures / "vgga_steady_state.png", results)


def reproduce(figures):
    rows = [
        row for each in (simple, scaling, deception, sharing, steady_state) for row in each(figures)
    ]
    show(f"vgGA, {RUNS} runs", ["demonstration", "the manual", "here"], rows)
