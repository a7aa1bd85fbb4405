import pickle

import jaxga
from tests.support import assert_same, bowl, python

# Whatever is exported is promised for good: names may be added here, never removed.
PROMISED = {
    "": "Choice GA Integer Log NSGA2 Problem Real Result benchmarks maximize minimize operators "
    "pareto plots pure solve",
    "pareto": "crowding_distance hypervolume nondominated rank",
    "plots": "band gene_histograms genes history pareto",
    "pure": "Algorithm Offspring Population Search build",
    "benchmarks": "ackley dtlz1 dtlz2 dtlz3 dtlz4 griewank powell rastrigin rosenbrock sphere "
    "zdt1 zdt2 zdt3 zdt4 zdt6",
    "operators": "Blend Clip Context Crossover Crowding Elitism Generational Migration "
    "MuPlusLambda Mutation PolynomialMutation Repair Ring Roulette SBX Selection Survival "
    "Tournament",
}


def test_exports():
    for name, promised in PROMISED.items():
        module = getattr(jaxga, name) if name else jaxga
        assert sorted(module.__all__) == sorted(promised.split())
        assert all(hasattr(module, export) for export in module.__all__)


def test_import_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxga\n"
        "assert before == jax.config.values\n"
        "print(*{'matplotlib', 'moocore', 'optax', 'rich', 'scipy.optimize'} & set(sys.modules))"
    )
    assert python("-c", script).split() == []


def test_results_and_algorithms_can_be_pickled():
    result = bowl(runs=2)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert pickle.loads(pickle.dumps(jaxga.NSGA2(8))) == jaxga.NSGA2(8)
