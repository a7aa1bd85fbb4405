"""The default on integers with equalities or tight constraints, against exact answers.

    python experiments/mixed.py [compiled] [host] [fronts]

The answers come from SciPy's `milp`, or from trying every level with SLSQP. SEED in the environment
picks other instances and seeds; the methods were chosen with 0. ONLY names some of the problems.
"""

import functools
import itertools
import os
import time

import numpy as np
from harder import SEED, in_parallel
from scipy import optimize
from timing import run_script, show

RUNS = 20


def linear(costs, low, high, is_whole, at_most=None, equal=None):
    """A problem and its optimum. Each kind of constraint is a matrix and its right-hand side."""
    import jaxga

    low, high = np.broadcast_arrays(low, high, costs)[:2]
    limits = [optimize.LinearConstraint(at_most[0], -np.inf, at_most[1])] if at_most else []
    limits += [optimize.LinearConstraint(equal[0], equal[1], equal[1])] if equal else []
    exact = optimize.milp(costs, constraints=limits, integrality=is_whole, bounds=(low, high))
    kinds = np.where(np.broadcast_to(is_whole, len(costs)), jaxga.Integer, jaxga.Real)
    space = [kind(*ends) for kind, *ends in zip(kinds, low, high, strict=True)]
    return {"objective": lambda x: costs @ x, "space": space, "constraints": limits}, exact.fun


def enumerated(objective, reals, levels, at_most=None, equal=None):
    """Of `objective(x, n)`, with the ranges of the real genes x and of the integers n."""
    import jaxga

    best, starts = np.inf, np.random.default_rng(0).uniform(*np.transpose(reals), (4, len(reals)))
    for n, start in itertools.product(
        itertools.product(*(range(a, b + 1) for a, b in levels)), starts
    ):
        limits = [
            optimize.NonlinearConstraint(lambda x, g=g, n=n: np.array(g(x, n)), low, 0)
            for g, low in ((at_most, -np.inf), (equal, 0))
            if g
        ]
        found = optimize.minimize(
            objective, start, (n,), "SLSQP", bounds=reals, constraints=limits, tol=1e-10
        )
        best = min(best, found.fun) if found.success else best

    def of_genes(function):
        return function and (lambda genes: function(genes["x"], genes["n"]))

    space = {"x": jaxga.Real(*np.transpose(reals)), "n": jaxga.Integer(*np.transpose(levels))}
    limits = {"constraints": of_genes(at_most), "equalities": of_genes(equal)}
    return {"objective": of_genes(objective), "space": space, **limits}, best


def hock_schittkowski_71(_):
    return enumerated(
        lambda x, n: n[0] * x[2] * (n[0] + x[0] + x[1]) + x[1],
        [(1, 5)] * 3,
        [(1, 5)],
        lambda x, n: [25 - n[0] * x[0] * x[1] * x[2]],
        lambda x, n: [n[0] ** 2 + x @ x - 40],
    )


def kocis_grossmann(_):
    return enumerated(
        lambda x, n: 2 * x[0] + 3 * x[1] + 1.5 * n[0] + 2 * n[1] - 0.5 * n[2],
        [(0.01, 10)] * 2,
        [(0, 1)] * 3,
        lambda x, n: [x[0] + n[0] - 1.6, 1.333 * x[1] + n[1] - 3, n[2] - n[0] - n[1]],
        lambda x, n: [x[0] ** 2 + n[0] - 1.25, x[1] ** 1.5 + 1.5 * n[1] - 3],
    )


def tanks(random):
    """Whole numbers of three kinds of tank, whose free sizes must add up to a volume."""
    prices, volume = random.uniform(1, 2, 3), random.uniform(40, 60)
    return enumerated(
        lambda x, n: sum(n[k] * prices[k] * (1 + k + x[k] ** 2) for k in range(3)),
        [(0.5, 3)] * 3,
        [(0, 4)] * 3,
        equal=lambda x, n: [sum(n[k] * x[k] ** 3 for k in range(3)) / volume - 1],
    )


def portfolio(random):
    """The least variance of at most four of 20 assets, each with a share of at least 5%."""
    import jaxga

    factors = random.normal(size=(20, 40))
    covariance, best = factors @ factors.T / 40, np.inf
    for held in map(list, itertools.combinations(range(20), 4)):
        shares = np.linalg.solve(covariance[np.ix_(held, held)], np.ones(4))
        if 1 / shares.sum() < best:
            best, least = 1 / shares.sum(), shares.min() / shares.sum()
    if least < 0.05:
        raise ValueError("the least share binds in this instance, so its optimum is not known")
    return {
        "objective": lambda x: x["share"] @ covariance @ x["share"],
        "space": {"share": jaxga.Real(0, 1, 20), "on": jaxga.Integer(0, 1, 20)},
        "constraints": lambda x: [
            0.05 * x["on"] - x["share"],
            x["share"] - x["on"],
            x["on"].sum() - 4,
        ],
        "equalities": lambda x: x["share"].sum() - 1,
    }, best


def generators(random):
    """Which of eight to run, and how hard, to meet a demand."""
    most, eye = random.uniform(50, 150, 8), np.eye(8)
    costs = np.r_[random.uniform(1, 3, 8), random.uniform(20, 100, 8)]
    ranges = np.block([[eye, -np.diag(most)], [-eye, np.diag(0.4 * most)]]), 0
    is_whole = np.arange(16) >= 8
    return linear(costs, 0, np.r_[most, [1] * 8], is_whole, ranges, (~is_whole, 0.45 * most.sum()))


def warehouses(random):
    """Which of four to open, and what each sends to five shops."""
    demand = random.uniform(5, 15, 5)
    costs = np.r_[random.uniform(1, 5, 20), random.uniform(20, 60, 4)]
    room = np.c_[np.kron(np.eye(4), np.ones(5)), -0.6 * demand.sum() * np.eye(4)], 0
    served = np.c_[np.tile(np.eye(5), 4), np.zeros((5, 4))], demand
    return linear(costs, 0, np.r_[np.tile(demand, 4), [1] * 4], np.arange(24) >= 20, room, served)


def lot_sizes(random):
    """In which of six weeks to set up, how much to make, and how much to store."""
    demand, eye = random.uniform(10, 40, 6), np.eye(6)
    costs = np.r_[random.uniform(1, 2, 6), random.uniform(0.5, 1, 6), random.uniform(30, 80, 6)]
    balance = np.c_[eye, np.eye(6, k=-1) - eye, 0 * eye], demand
    setups = np.c_[eye, 0 * eye, -100 * eye], 0
    return linear(costs, 0, np.r_[[100] * 12, [1] * 6], np.arange(18) >= 12, setups, balance)


def alloy(random):
    """Whole ingots and loose scrap that give a mass and two contents exactly."""
    is_whole, masses = np.arange(9) < 5, np.r_[random.uniform(3, 6, 5), [1] * 4]
    contents = np.vstack([np.ones(9), random.uniform(0, 1, (2, 9))]) * masses
    known = np.where(is_whole, random.integers(0, 3, 9), random.uniform(1, 5, 9))
    costs = masses * np.where(is_whole, 1, 1.5) * random.uniform(1, 2, 9)
    return linear(costs, 0, np.where(is_whole, 4, 10), is_whole, equal=(contents, contents @ known))


def production(random):
    """Five whole and five real amounts under six tight resources."""
    use = random.uniform(0, 1, (6, 10))
    profits = use.sum(0) * random.uniform(0.9, 1.1, 10)
    return linear(-profits, 0, 10, np.arange(10) < 5, (use, 3 * use.sum(1)))


def coins(random):
    """The cheapest whole numbers of six sizes that make an exact sum."""
    sizes = random.choice(np.arange(3, 40), 6, replace=False)
    costs = sizes * random.uniform(1, 1.3, 6)
    return linear(costs, 0, 9, True, equal=(sizes, sizes @ random.integers(1, 6, 6)))


def assignment(random, rows, columns, is_shaped):
    import jaxga

    costs = random.integers(1, 100, (rows, columns))
    places = np.repeat(costs, rows // columns, axis=1)

    def sums(x):
        return x.reshape(costs.shape).sum(1) - 1, x.reshape(costs.shape).sum(0) - rows // columns

    return {
        "objective": lambda x: costs.ravel() @ x.ravel(),
        "space": jaxga.Integer(0, 1, costs.shape if is_shaped else costs.size),
        "equalities": sums,
    }, places[optimize.linear_sum_assignment(places)].sum()


SMALL = hock_schittkowski_71, kocis_grossmann, tanks, portfolio, generators, warehouses, lot_sizes
PROBLEMS = {each.__name__: each for each in (*SMALL, alloy, production, coins)} | {
    "20x5": functools.partial(assignment, rows=20, columns=5, is_shaped=True),
    "12x12_flat": functools.partial(assignment, rows=12, columns=12, is_shaped=False),
    "5x5": functools.partial(assignment, rows=5, columns=5, is_shaped=True),
}


def outcome(host: bool, name: str) -> list:
    import jaxga

    problem, best = PROBLEMS[name](np.random.default_rng(SEED))
    began, runs = time.perf_counter(), RUNS // 4 if host else RUNS
    result = jaxga.minimize(**problem, host=host, runs=runs, seed=SEED, progress=False)
    gaps = np.where(result.success, (result.fun - best) / abs(best), np.inf)
    counts = [f"{np.sum(each)} of {runs}" for each in (gaps < 1e-4, result.success)]
    return [
        name,
        *counts,
        f"{gaps.max():.1%}",
        int(np.median(result.nfev)),
        time.perf_counter() - began,
    ]


def measure(host: bool) -> None:
    names = os.environ.get("ONLY", "").split() or list(PROBLEMS)
    header = ["problem", "at the optimum", "feasible", "worst gap", "evaluations", "cold (s)"]
    show(
        "With the default's own stopping rule",
        header,
        in_parallel(functools.partial(outcome, host), names),
    )


def knapsack_front(items: int, room: float) -> list:
    """Beside the front of 101 greedy fills, each by another blend of the two profits."""
    import jaxga

    random = np.random.default_rng(SEED)
    weights, profits = random.uniform(1, 100, items), random.uniform(1, 100, (2, items))
    greedy, most = [], room * weights.sum()
    for share in np.linspace(0, 1, 101):
        order = np.argsort(-np.array([share, 1 - share]) @ profits / weights)
        greedy.append(profits[:, order[np.cumsum(weights[order]) <= most]].sum(axis=1))
    switches = jaxga.Integer(0, 1, items)
    result = jaxga.maximize(
        lambda x: profits @ x, switches, constraints=lambda x: weights @ x - most, runs=2, seed=SEED
    )
    shares = result.hypervolume(0) / jaxga.pareto.hypervolume(-np.array(greedy), [0, 0])
    return [
        f"{items} items, room for {room:.0%}",
        f"{shares.min():.4f} of the greedy hypervolume",
        result.seconds,
    ]


def portfolio_front() -> list:
    import jaxga

    random = np.random.default_rng(SEED)
    factors, returns = random.normal(size=(40, 60)), random.uniform(0.02, 0.15, 40)
    covariance = factors @ factors.T / 60
    least = optimize.minimize(
        lambda w: w @ covariance @ w,
        np.full(40, 1 / 40),
        bounds=[(0, 1)] * 40,
        constraints=optimize.LinearConstraint(np.ones(40), 1, 1),
        tol=1e-14,
    ).fun
    result = jaxga.minimize(
        lambda w: (w @ covariance @ w, -returns @ w), jaxga.Simplex(40), runs=RUNS, seed=SEED
    )
    gaps = np.abs(np.nanmin(result.fun, axis=1) / [least, -returns.max()] - 1).max(axis=0)
    return [
        "Variance and return of 40 assets",
        f"ends within {gaps[0]:.1e} and {gaps[1]:.1e}",
        result.seconds,
    ]


def fronts() -> None:
    rows = [portfolio_front(), knapsack_front(500, 0.05), knapsack_front(1585, 0.02)]
    show("Fronts", ["problem", "worst run", "cold (s)"], rows)


if __name__ == "__main__":
    run_script(
        globals(),
        {"compiled": lambda: measure(False), "host": lambda: measure(True), "fronts": fronts},
    )
