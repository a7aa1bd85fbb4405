"""jaxga beside pygmo, modcma, pymoo and evosax: float64, every side on all cores.

    python experiments/speed.py [default] [ga] [nsga2] [scaling]

Each side runs alone in a new process. "Cold" is its first call, compilation or worker start-up
included; "warm" is the better of the next two. The sides take three turns, and the best counts.
pymoo does fewer runs, and its times are scaled up.
Where JAX finds a GPU, jaxga and evosax run on it.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import peers
from timing import (
    CORES,
    in_new_process,
    in_turns,
    peak_gib,
    run_script,
    show,
    timed,
    timed_on_all_cores,
)

GA_RUNS, NSGA2_RUNS, PYMOO_RUNS = 256, 64, 4
DEFAULT_RUNS, EVALUATIONS = 64, 20_000
REPEATS = 2


def jaxga_ga(
    runs: int, generations: int = 200, eta: float | None = None, repeats: int = REPEATS
) -> dict[str, Any]:
    import jaxga
    from jaxga.benchmarks import rosenbrock

    algorithm = jaxga.GA(100) if eta is None else jaxga.GA(100, crossover=jaxga.operators.SBX(eta))

    def work() -> list[float]:
        options = {"generations": generations, "runs": runs, "progress": False}
        return jaxga.minimize(rosenbrock, rosenbrock.space(30), algorithm, **options).fun.tolist()

    return timed(work, repeats) | {"peak": peak_gib()}


def pygmo_ga() -> dict[str, Any]:
    return timed_on_all_cores(peers.pygmo_ga, range(GA_RUNS), REPEATS)


def pymoo_ga() -> dict[str, Any]:
    return timed_on_all_cores(peers.pymoo_ga, range(PYMOO_RUNS), REPEATS)


def evosax_ga() -> dict[str, Any]:
    """The faster of one wide vmap and cache-sized tiles on a thread pool."""
    import jax

    jax.config.update("jax_enable_x64", True)
    run = peers.evosax_ga()

    def work(width: int) -> list[float]:
        with ThreadPoolExecutor(CORES) as pool:
            tiles = pool.map(
                lambda seeds: np.asarray(run(seeds)), np.arange(GA_RUNS).reshape(-1, width)
            )
            return np.concatenate(list(tiles)).tolist()

    return min(
        (timed(functools.partial(work, w), REPEATS) for w in (4, GA_RUNS)), key=lambda t: t["warm"]
    )


def nsga2_side(library: str, name: str) -> dict[str, Any]:
    if library == "jaxga":
        import jaxga

        function = getattr(jaxga.benchmarks, name)
        options = {"generations": 250, "runs": NSGA2_RUNS, "progress": False}
        timing = timed(
            lambda: jaxga.minimize(function, function.space(), jaxga.NSGA2(100), **options).fun,
            REPEATS,
        )
    elif library == "pygmo":
        timing = timed_on_all_cores(
            functools.partial(peers.pygmo_nsga2, name), range(NSGA2_RUNS), REPEATS
        )
    else:
        timing = timed_on_all_cores(
            functools.partial(peers.pymoo_nsga2, name), range(PYMOO_RUNS), REPEATS
        )
    from jaxga.pareto import hypervolume

    return timing | {"value": [hypervolume(front, 1.1) for front in timing["value"]]}


def compare(title: str, quality: str, runs: int, sides: dict[str, dict[str, Any]]) -> None:
    def warm(side: dict[str, Any]) -> float:
        return side["warm"] * runs / len(side["value"])

    rows = [
        (
            name,
            warm(side),
            f"{warm(sides['pygmo']) / warm(side):.3g}",
            side["cold"] - side["warm"] + warm(side),
            float(np.median(side["value"])),
        )
        for name, side in sides.items()
    ]
    show(title, ["library", "warm (s)", "speed against pygmo", "cold (s)", quality], rows)


def jaxga_default(kind: str) -> dict[str, Any]:

    import jaxga
    from jaxga.benchmarks import rosenbrock

    problem = jaxga.Problem(rosenbrock, rosenbrock.space(30))
    algorithm = jaxga.CMAES() if kind == "cmaes" else None
    options = {"max_evaluations": EVALUATIONS, "runs": DEFAULT_RUNS, "progress": False}

    def work() -> list[float]:
        result = jaxga.solve(problem, algorithm, derivatives=kind != "values", **options)
        assert np.any(result.njev) == (kind == "gradients")
        return result.fun.tolist()

    return timed(work, REPEATS)


def modcma_cmaes() -> dict[str, Any]:
    return timed_on_all_cores(
        functools.partial(peers.modcma_cmaes, EVALUATIONS), range(DEFAULT_RUNS), REPEATS
    )


def pygmo_cmaes() -> dict[str, Any]:
    return timed_on_all_cores(
        functools.partial(peers.pygmo_cmaes, EVALUATIONS), range(DEFAULT_RUNS), REPEATS
    )


def default() -> None:
    sides = in_turns(
        {
            "jaxga, with gradients": (jaxga_default, "gradients"),
            "jaxga, values only": (jaxga_default, "values"),
            "jaxga CMAES()": (jaxga_default, "cmaes"),
            "modcma": (modcma_cmaes,),
            "pygmo": (pygmo_cmaes,),
        }
    )
    title = (
        f"The default and CMA-ES, Rosenbrock 30-D, {EVALUATIONS:,} evaluations, {DEFAULT_RUNS} runs"
    )
    compare(title, "median result", DEFAULT_RUNS, sides)


def ga() -> None:
    sides = {
        "jaxga": (jaxga_ga, GA_RUNS),
        "jaxga, pygmo's SBX settings": (jaxga_ga, GA_RUNS, 200, 15),
        "pygmo": (pygmo_ga,),
        "evosax SimpleGA": (evosax_ga,),
        "pymoo": (pymoo_ga,),
    }
    title = f"GA, Rosenbrock 30-D, population 100, 200 generations, {GA_RUNS} runs"
    compare(title, "median result", GA_RUNS, in_turns(sides))


def nsga2() -> None:
    for name in ("zdt1", "zdt4", "dtlz2"):
        sides = in_turns({side: (nsga2_side, side, name) for side in ("jaxga", "pygmo", "pymoo")})
        title = f"NSGA-II, {name.upper()}, population 100, 250 generations, {NSGA2_RUNS} runs"
        compare(title, "median hypervolume", NSGA2_RUNS, sides)


def scaling() -> None:
    rows = []
    for runs, generations in (1, 200), (100, 200), (100, 2000), (1000, 200), (10_000, 200):
        side = in_new_process(jaxga_ga, runs, generations, None, 1 if runs > 1000 else 3)
        rows.append((runs, generations, side["warm"], side["cold"], side["peak"]))
    header = ["runs", "generations", "warm (s)", "cold (s)", "peak memory (GiB)"]
    show("GA, Rosenbrock 30-D, population 100", header, rows)


if __name__ == "__main__":
    run_script(globals(), {"default": default, "ga": ga, "nsga2": nsga2, "scaling": scaling})
