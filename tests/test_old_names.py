"""Pickles from the first release name classes and functions by these modules."""

import importlib
import pickle

import pytest

import torchsubmod as ts
from torchsubmod._old_names import MOVED, MOVED_FOLDERS
from torchsubmod.cli.main import main

RELEASED = {
    "_cache": "Portable",
    "_matrix": "DenseMatrix SparseMatrix",
    "_random": "Sampler Stream",
    "_trees": "Routes",
    "analysis.balance": "Balance measure_balance strict_scheme",
    "analysis.closure": "Interval concave_closure",
    "analysis.correlation": "correlation_gap",
    "analysis.counterexamples": "Counterexample find_counterexample",
    "constraints.base": "Constraint Intersection",
    "constraints.column_restricted": "ColumnRestricted",
    "constraints.floors": "Floors",
    "constraints.lower_limits": "AtLeast Exactly Fixed Quotas",
    "constraints.protocols": "Limits",
    "polytopes.floored": "FlooredPolytope",
    "constraints.matchoid": "Matchoid",
    "constraints.matroids": "GraphicMatroid LinearMatroid OracleMatroid",
    "constraints.packing": "Knapsack Packing",
    "constraints.quotas": "Cardinality LaminarMatroid Matching PartitionMatroid _Pivoted",
    "constraints.tree_flow": "TreeFlow",
    "errors": "InputError SolverError",
    "extension": "Estimate MultilinearExtension",
    "independence.graphic": "Forests",
    "independence.laminar": "NestedQuotas",
    "independence.linear": "Vectors",
    "independence.oracle": "Tested",
    "layers": "RelaxationLayer",
    "objectives.base": "SetFunction",
    "objectives.combinations": "Given Mixture",
    "objectives.coverage": "Coverage",
    "objectives.facility_location": "FacilityLocation",
    "objectives.feature_based": "FeatureBased",
    "objectives.graph_cut": "GraphCut",
    "objectives.log_determinant": "LogDeterminant",
    "objectives.modular": "Modular",
    "objectives.oracle": "Oracle",
    "objectives.saturated_coverage": "SaturatedCoverage",
    "objectives.sharded": "Sharded",
    "objectives.similarity": "similarity",
    "objectives.weighted_rank": "WeightedRank",
    "polytopes.described": "CvxpyPolytope _both _on_part _shrunk",
    "polytopes.kept": "KeptProgram",
    "polytopes.knapsacks": "DisjointKnapsacks",
    "polytopes.matroid": "MatroidPolytope",
    "polytopes.packing": "PackingPolytope",
    "polytopes.program": "Program",
    "polytopes.projection": "ConicProjection",
    "polytopes.ranks": "Block Memory",
    "relaxation.relax": "Relaxation relax",
    "schemes.base": "Scheme",
    "schemes.combinations": "Composition Strict Thinning",
    "schemes.knapsack": "KnapsackPrefix",
    "schemes.mixtures": "GreedyMixture RoutineMixture",
    "schemes.optimal": "OptimalScheme optimal_scheme",
    "schemes.ordering": "OrderingScheme",
    "schemes.packing": "PackingAlteration",
    "schemes.pruning": "prune",
    "schemes.queueing": "Queueing",
    "schemes.uniform": "UniformPivot",
    "sklearn": "SubsetSelector",
    "solution": "Moment Rounding Solution Stage",
    "solve": "greedy maximize relax_and_round",
}


@pytest.mark.parametrize("module", RELEASED)
def test_pickle_finds_each_released_name(module):
    for name in RELEASED[module].split():
        assert pickle.loads(f"ctorchsubmod.{module}\n{name}\n.".encode()).__name__ in (
            name,
            f"_{name}",
            "SimpleNamespace",
        )


@pytest.mark.parametrize("module", MOVED)
def test_every_old_module_can_be_imported(module):
    assert importlib.import_module(f"torchsubmod.{module}").__name__ == f"torchsubmod.{module}"


def test_a_region_with_lower_limits_from_the_second_release():
    region = object.__new__(importlib.import_module("torchsubmod.polytopes.floored").FlooredPolytope)
    ones = ts.Cardinality(3, 2).for_searching().matrix
    region.__setstate__({"_base": ts.Cardinality(3, 2).polytope, "_floors": ones, "_needs": ones.values[:1]})
    assert region.contains([[0, 0, 0], [1, 0, 0], [1, 1, 1]]).tolist() == [False, True, False]


def test_every_successor_exists():
    for new in " ".join([*MOVED.values(), *MOVED_FOLDERS.values()]).split():
        assert importlib.import_module(f"torchsubmod.{new}").__file__


def test_the_command_of_an_earlier_installation_still_starts():
    assert importlib.import_module("torchsubmod.experiments.cli").main is main


def test_an_objective_that_tells_its_costs_still_works():
    costing = importlib.import_module("torchsubmod.objectives.protocols.costing")
    f = ts.Oracle(lambda masks: masks.sum(-1), 3)
    f.for_costing = lambda: costing.Workload(value=costing.work_of(entries=3), gains=costing.work_of(entries=15))
    assert f.for_costing().value == 0
    assert ts.maximize(f).value == 3


def test_a_name_that_never_existed_is_refused():
    with pytest.raises(AttributeError, match="Nothing"):
        pickle.loads(b"ctorchsubmod.solve\nNothing\n.")
