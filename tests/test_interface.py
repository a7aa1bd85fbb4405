import pickle

import jaxga
from tests.support import assert_same, bowl, python

# Whatever is exported is promised for good: names may be added here, never removed.
PROMISED = {
    "": "AskTell Choice Fit GA GAOT GOSET Integer Log NSGA2 Problem Real Result VGGA benchmarks "
    "fit goset load maximize minimize models operators pareto plots "
    "Adaptive NSGA3 load_problem profile pure solve trimga",
    "models": "FirstOrderSum PowerDiode Rational Shockley SolarCell",
    "goset": "GAP gaoptimize gapdefault reportplot",
    "pareto": "crowding_distance hypervolume igd igd_plus knee nondominated rank",
    "plots": "band gene_histograms genes history pareto sweep",
    "pure": "Algorithm Offspring Population Search build",
    "benchmarks": "ackley corana dtlz1 dtlz2 dtlz3 dtlz4 griewank powell rastrigin rosenbrock "
    "sphere zdt1 zdt2 zdt3 zdt4 zdt6",
    "operators": "AgeDeath BitFlip Blend BoundaryMutation Clip ComparisonTournament Context "
    "Covariance Crossover Crowding Death Differential DigitCrossover DigitMutation "
    "Digits Diversity Elitism FitnessDeath GaussianMutation Generational "
    "GeometricRanking GosetMutation GradientSteps Heuristic IntegerMutation "
    "LinearRanking LinearScaling MappedScaling Migration MixedDeath MuPlusLambda "
    "Mutation NeighbourCount NonUniformMutation OffsetScaling ParentDeath "
    "PolynomialMutation Proximity PrunedCrowding QuadraticScaling RandomBins "
    "RandomDeath RandomSearch ReferenceDirections Reinsertion Repair Replacement "
    "Ring Roulette SBX SLSQP SUS Scaling Selection Sharing SigmaTruncation "
    "SinglePoint Survival Switching Tournament UniformCrossover UniformMutation "
    "VectorMutation",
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
