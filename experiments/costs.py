"""What a generation, a host call and a very large study cost. Needs the `peers` extra.

python experiments/costs.py [stages] [goset] [large] [host] [workers] [many]
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import in_new_process, peak_gib, run_script, show, timed

LARGE, HOST_EVALUATIONS = 100_000, 20_000


def stages() -> None:
    import jaxga
    from jaxga.benchmarks import dtlz2, rosenbrock, zdt1, zdt4

    cases = {
        "GA, Rosenbrock 30-D": (rosenbrock, rosenbrock.space(30), jaxga.GA()),
        "NSGA2, ZDT1": (zdt1, zdt1.space(), jaxga.NSGA2()),
        "NSGA2, ZDT4": (zdt4, zdt4.space(), jaxga.NSGA2()),
        "NSGA2, DTLZ2": (dtlz2, dtlz2.space(), jaxga.NSGA2()),
    }
    rows = []
    for name, (function, space, algorithm) in cases.items():
        profile = jaxga.profile(jaxga.Problem(function, space), algorithm)
        shares = {stage: seconds / profile.total for stage, seconds in profile.seconds.items()}
        objective = shares.pop("evaluation")
        largest = sorted(shares, key=shares.get, reverse=True)[:3]
        ours = ", ".join(f"{stage} {shares[stage]:.0%}" for stage in largest)
        rows.append((name, f"{1e6 * profile.total:.0f}", f"{objective:.0%}", ours))
    show("One generation of 100", ["workload", "µs", "objective", "our largest parts"], rows)


def goset() -> None:
    import jaxga
    from jaxga.benchmarks import sphere

    def seconds(algorithm: Any) -> float:
        options = {"generations": 500, "runs": 32, "threads": 1, "progress": False}
        timing = timed(lambda: jaxga.minimize(sphere, sphere.space(12), algorithm, **options), 5)
        return timing["warm"] / 500 / 32

    ga, full = seconds(jaxga.GA()), seconds(jaxga.GOSET())
    header = ["GA (µs)", "GOSET (µs)", "ratio"]
    show("One generation, 100 individuals of 12 genes", header, [(1e6 * ga, 1e6 * full, full / ga)])


def per_generation(run: Callable[[int], Any], few: int, many: int) -> dict[str, float]:
    """The difference between two lengths of run, which leaves out the start and the end."""
    short, long = (timed(lambda count=count: run(count), 1)["warm"] for count in (few, many))
    return {"seconds": (long - short) / (many - few), "peak": peak_gib()}


def jaxga_large(name: str, population: int) -> dict[str, float]:
    import jaxga

    function, algorithm = getattr(jaxga.benchmarks, name), jaxga.NSGA2(population)

    def run(generations: int) -> Any:
        options = {"generations": generations, "progress": False}
        return jaxga.minimize(function, function.space(), algorithm, **options).nit

    return per_generation(run, 1, 11 if name == "zdt1" else 4)


def pymoo_large() -> dict[str, float]:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.problems import get_problem

    # Its search for duplicates would need an N × N array of 75 GiB.
    algorithm = NSGA2(LARGE, eliminate_duplicates=False).setup(get_problem("zdt1"), seed=0)
    algorithm.next()
    return {"seconds": timed(algorithm.next, 2)["warm"], "peak": peak_gib()}


def large() -> None:
    sides = {
        "jaxga, ZDT1, 100,000": in_new_process(jaxga_large, "zdt1", LARGE),
        "pymoo, ZDT1, 100,000": in_new_process(pymoo_large),
        "jaxga, DTLZ2, 20,000": in_new_process(jaxga_large, "dtlz2", 20_000),
    }
    rows = [(name, side["seconds"], side["peak"]) for name, side in sides.items()]
    show("NSGA-II, one run", ["population", "seconds a generation", "peak memory (GiB)"], rows)


def cheap(x: np.ndarray) -> float:
    return float(x @ x)


def busy(x: np.ndarray) -> float:
    until = time.process_time() + 0.02
    while time.process_time() < until:
        pass
    return cheap(x)


def on_host(function: Any, algorithm: Any, budget: int, workers: int | None = None) -> Any:
    import jaxga

    options = {"max_evaluations": budget, "workers": workers, "progress": False}
    return jaxga.minimize(function, [(-5, 5)] * 10, algorithm, host=True, **options)


def host() -> None:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    import jaxga

    def ours(algorithm: Any) -> dict[str, Any]:
        return timed(lambda: on_host(cheap, algorithm, HOST_EVALUATIONS).nfev, 1)

    problem, end = FunctionalProblem(10, cheap, xl=-5.0, xu=5.0), ("n_eval", HOST_EVALUATIONS)
    sides = {
        "jaxga GA": ours(jaxga.GA()),
        "jaxga default": ours(None),
        "pymoo GA": timed(lambda: minimize(problem, GA(100), end).algorithm.evaluator.n_eval, 1),
    }
    points = np.random.default_rng(0).random((HOST_EVALUATIONS, 10))
    own = timed(lambda: [cheap(x) for x in points])["warm"] / HOST_EVALUATIONS
    rows = [(name, 1e6 * (side["warm"] / side["value"] - own)) for name, side in sides.items()]
    show("A cheap Python objective of 10 genes", ["library", "overhead (µs an evaluation)"], rows)


def workers() -> None:
    import jaxga

    on_host(cheap, jaxga.GA(), 300)  # compiles
    rows = []
    for calls in (600, 2000):
        one, two = (on_host(busy, jaxga.GA(), calls, count).seconds for count in (None, 2))
        rows.append((calls, one, two, one / two))
    header = ["calls", "in process (s)", "two workers, their start included (s)", "ratio"]
    show("An objective of 20 ms of processor time", header, rows)


def short_runs(history: bool) -> list[float]:
    import jaxga
    from jaxga.benchmarks import sphere

    options = {"generations": 20, "runs": LARGE, "history": history, "progress": False}
    return [jaxga.minimize(sphere, sphere.space(5), jaxga.GA(32), **options).seconds, peak_gib()]


def many() -> None:
    rows = [(history, *in_new_process(short_runs, history)) for history in (True, False)]
    title = "100,000 runs of 20 generations, 32 individuals of 5 genes"
    show(title, ["history", "cold (s)", "peak memory (GiB)"], rows)


if __name__ == "__main__":
    sections = (stages, goset, large, host, workers, many)
    run_script(globals(), {each.__name__: each for each in sections})
