"""The other libraries, each set up as its own documentation does it. One call is one run."""

from typing import Any

import numpy as np

POPULATION = 100


def pygmo_ga(seed: int, generations: int = 200, genes: int = 30) -> float:
    import pygmo

    algorithm = pygmo.sga(
        gen=generations,
        cr=0.9,
        eta_c=15,
        m=1 / genes,
        param_m=20,
        param_s=2,
        crossover="sbx",
        mutation="polynomial",
        seed=seed,
    )
    members = pygmo.population(pygmo.rosenbrock(genes), POPULATION, seed=seed)
    return float(pygmo.algorithm(algorithm).evolve(members).champion_f[0])


def pygmo_cmaes(evaluations: int, seed: int, genes: int = 30, samples: int = 14) -> float:
    import pygmo

    algorithm = pygmo.cmaes(gen=evaluations // samples - 1, ftol=0, xtol=0, seed=seed)
    members = pygmo.population(pygmo.rosenbrock(genes), samples, seed=seed)
    return float(pygmo.algorithm(algorithm).evolve(members).champion_f[0])


def pygmo_nsga2(name: str, seed: int, generations: int = 250) -> np.ndarray:
    import pygmo

    problem = pygmo.problem(
        {"zdt1": pygmo.zdt(1, 30), "zdt4": pygmo.zdt(4, 10), "dtlz2": pygmo.dtlz(2, 12, 3)}[name]
    )
    algorithm = pygmo.nsga2(
        generations, cr=0.9, eta_c=15, m=1 / problem.get_nx(), eta_m=20, seed=seed
    )
    members = pygmo.population(problem, POPULATION, seed=seed)
    return pygmo.algorithm(algorithm).evolve(members).get_f()


def pymoo_ga(seed: int, generations: int = 200, genes: int = 30) -> float:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize
    from scipy.optimize import rosen

    class Rosenbrock(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = rosen(x.T)

    problem = Rosenbrock(n_var=genes, xl=-5.0, xu=10.0)
    # pymoo counts the first population as a generation.
    return float(minimize(problem, GA(POPULATION), ("n_gen", generations + 1), seed=seed).F[0])


def pymoo_nsga2(name: str, seed: int, generations: int = 250) -> np.ndarray:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    problem = get_problem(name, n_var={"zdt1": 30, "zdt4": 10, "dtlz2": 12}[name])
    return minimize(problem, NSGA2(POPULATION), ("n_gen", generations + 1), seed=seed).F


def evosax_ga(generations: int = 200, genes: int = 30) -> Any:
    """A compiled function from a batch of seeds to the best value of each run; needs x64."""
    import jax
    import jax.numpy as jnp
    import optax
    from evosax.algorithms import SimpleGA

    from jaxga.benchmarks import rosenbrock

    # By default it never crosses and its steps never shrink, which gives results 500 times worse.
    steps = optax.exponential_decay(1.0, generations, 0.01)
    algorithm = SimpleGA(POPULATION, jnp.zeros(genes), std_schedule=steps)
    settings, evaluate = algorithm.default_params.replace(crossover_rate=0.5), jax.vmap(rosenbrock)

    def generation(state: Any, key: Any) -> tuple[Any, Any]:
        ask_key, tell_key = jax.random.split(key)
        members, state = algorithm.ask(ask_key, state, settings)
        members = jnp.clip(members, -5, 10)
        fitness = evaluate(members)
        return algorithm.tell(tell_key, members, fitness, state, settings)[0], fitness.min()

    def run(seed: Any) -> Any:
        sample_key, init_key, key = jax.random.split(jax.random.key(seed), 3)
        members = jax.random.uniform(sample_key, (POPULATION, genes), minval=-5, maxval=10)
        state = algorithm.init(init_key, members, evaluate(members), settings)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[1].min()

    return jax.jit(jax.vmap(run))


def evosax_cmaes(function: Any, genes: int, evaluations: int) -> tuple[Any, int]:
    """Like `evosax_ga`, for a function on the unit cube; also the evaluations of one run."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import CMA_ES

    samples = 8 * -(-int(4 + 3 * np.log(genes)) // 8)  # the usual number, in whole vectors
    algorithm, generations = CMA_ES(samples, jnp.zeros(genes)), evaluations // samples
    settings = algorithm.default_params.replace(std_init=0.25)

    def generation(state: Any, key: Any) -> tuple[Any, Any]:
        ask_key, tell_key = jax.random.split(key)
        members, state = algorithm.ask(ask_key, state, settings)
        inside = jnp.clip(members, 0, 1)
        values = jnp.nan_to_num(jax.vmap(function)(inside), nan=jnp.inf)
        fitness = values + jnp.abs(values) * jnp.sum((members - inside) ** 2, axis=1)
        return algorithm.tell(tell_key, members, fitness, state, settings)[0], values.min()

    def run(seed: Any) -> Any:
        mean_key, init_key, key = jax.random.split(jax.random.key(seed), 3)
        state = algorithm.init(init_key, jax.random.uniform(mean_key, (genes,)), settings)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[1].min()

    return jax.jit(jax.vmap(run)), samples * generations


def modcma_cmaes(evaluations: int, seed: int, genes: int = 30) -> float:
    """Its C++ core with active updates, as jaxga has them, on pygmo's C++ function."""
    import pygmo
    from modcma import c_maes

    c_maes.utils.set_seed(seed + 1)
    modules, fitness = c_maes.parameters.Modules(), pygmo.problem(pygmo.rosenbrock(genes)).fitness
    modules.active = True
    start, low = np.random.default_rng(seed).uniform(-5, 10, genes), np.full(genes, -5.0)
    settings = c_maes.parameters.Settings(
        genes, modules, budget=evaluations, sigma0=4.0, x0=start, lb=low, ub=low + 15
    )
    search = c_maes.ModularCMAES(c_maes.Parameters(settings))
    search.run(lambda x: fitness(x)[0])
    return float(search.p.stats.global_best.y)
