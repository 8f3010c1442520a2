"""Constrained submodular maximization in PyTorch, by the multilinear extension and contention resolution."""

from torchsubmod.analysis.balance import measure_balance, strict_scheme
from torchsubmod.analysis.closure import concave_closure
from torchsubmod.analysis.correlation import correlation_gap
from torchsubmod.analysis.counterexamples import find_counterexample
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.column_restricted import ColumnRestricted
from torchsubmod.constraints.matchoid import Matchoid
from torchsubmod.constraints.matroids import GraphicMatroid, LinearMatroid, OracleMatroid
from torchsubmod.constraints.packing import Knapsack, Packing
from torchsubmod.constraints.quotas import Cardinality, LaminarMatroid, Matching, PartitionMatroid
from torchsubmod.constraints.tree_flow import TreeFlow
from torchsubmod.errors import InputError, SolverError
from torchsubmod.extension import MultilinearExtension
from torchsubmod.layers import RelaxationLayer
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.coverage import Coverage
from torchsubmod.objectives.facility_location import FacilityLocation
from torchsubmod.objectives.feature_based import FeatureBased
from torchsubmod.objectives.graph_cut import GraphCut
from torchsubmod.objectives.log_determinant import LogDeterminant
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.oracle import Oracle
from torchsubmod.objectives.saturated_coverage import SaturatedCoverage
from torchsubmod.objectives.sharded import Sharded
from torchsubmod.objectives.similarity import similarity
from torchsubmod.polytopes.described import CvxpyPolytope
from torchsubmod.relaxation.relax import relax
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.optimal import optimal_scheme
from torchsubmod.schemes.pruning import prune
from torchsubmod.solution import Solution
from torchsubmod.solve import greedy, maximize, relax_and_round

__all__ = [
    "Cardinality",
    "ColumnRestricted",
    "Constraint",
    "Coverage",
    "CvxpyPolytope",
    "FacilityLocation",
    "FeatureBased",
    "GraphCut",
    "GraphicMatroid",
    "InputError",
    "Knapsack",
    "LaminarMatroid",
    "LinearMatroid",
    "LogDeterminant",
    "Matching",
    "Matchoid",
    "Modular",
    "MultilinearExtension",
    "Oracle",
    "OracleMatroid",
    "Packing",
    "PartitionMatroid",
    "RelaxationLayer",
    "SaturatedCoverage",
    "Scheme",
    "SetFunction",
    "Sharded",
    "Solution",
    "SolverError",
    "TreeFlow",
    "concave_closure",
    "correlation_gap",
    "find_counterexample",
    "greedy",
    "maximize",
    "measure_balance",
    "optimal_scheme",
    "prune",
    "relax",
    "relax_and_round",
    "similarity",
    "strict_scheme",
]
