"""Constrained submodular maximization in PyTorch, by the multilinear extension and contention resolution."""

from torchsubmod import _old_names, _start_up  # noqa: F401
from torchsubmod._pickles import pickled_record as _pickled_record
from torchsubmod.bounds.counterexamples import find_counterexample
from torchsubmod.constraints import intersection as _intersection  # noqa: F401 (for its pickles)
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.flows import ColumnRestricted, TreeFlow
from torchsubmod.constraints.linear import AtLeast, Exactly, Fixed, Linear, Quotas
from torchsubmod.constraints.matchoid import Matchoid
from torchsubmod.constraints.matroid import GraphicMatroid, LinearMatroid, OracleMatroid
from torchsubmod.constraints.packing import Knapsack, Packing
from torchsubmod.constraints.pairs import Conflicts, Requires
from torchsubmod.constraints.polytopes.cvxpy_polytope import CvxpyPolytope
from torchsubmod.constraints.quotas import Cardinality, LaminarMatroid, Matching, PartitionMatroid
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.optimal import optimal_scheme
from torchsubmod.errors import InfeasibleError, InputError, SolverError
from torchsubmod.layers import RelaxationLayer
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations import sums as _sums  # noqa: F401 (for its pickles)
from torchsubmod.objectives.combinations.sharded import Sharded
from torchsubmod.objectives.concave.function import FeatureBased, SaturatedCoverage
from torchsubmod.objectives.coverage import Coverage
from torchsubmod.objectives.facility_location.function import FacilityLocation
from torchsubmod.objectives.log_determinant.function import LogDeterminant
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.oracle import Oracle
from torchsubmod.objectives.quadratic.function import Quadratic
from torchsubmod.objectives.quadratic.graph_cut import GraphCut
from torchsubmod.objectives.similarity.building import similarity
from torchsubmod.relaxation.balance import measure_balance, strict_scheme
from torchsubmod.relaxation.correlation import concave_closure, correlation_gap
from torchsubmod.relaxation.extension import MultilinearExtension
from torchsubmod.relaxation.pruning import prune
from torchsubmod.relaxation.relax import relax
from torchsubmod.solution import Solution
from torchsubmod.solvers.alternatives import alternatives
from torchsubmod.solvers.centers import centers
from torchsubmod.solvers.cover import cover
from torchsubmod.solvers.explain import explain
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.lottery import lottery
from torchsubmod.solvers.maximize import maximize
from torchsubmod.solvers.relax_and_round import relax_and_round
from torchsubmod.solvers.select import Selected as _Selected
from torchsubmod.solvers.select import select
from torchsubmod.solvers.select_apart import select_farthest, select_mmr
from torchsubmod.solvers.soft_select import soft_select
from torchsubmod.solvers.spread import spread

_old_names.keep_old_names()
_pickled_record("Selected")(_Selected)

__all__ = [
    "AtLeast",
    "Cardinality",
    "ColumnRestricted",
    "Conflicts",
    "Constraint",
    "Coverage",
    "CvxpyPolytope",
    "Exactly",
    "FacilityLocation",
    "FeatureBased",
    "Fixed",
    "GraphCut",
    "GraphicMatroid",
    "InfeasibleError",
    "InputError",
    "Knapsack",
    "LaminarMatroid",
    "Linear",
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
    "Quadratic",
    "Quotas",
    "RelaxationLayer",
    "Requires",
    "SaturatedCoverage",
    "Scheme",
    "SetFunction",
    "Sharded",
    "Solution",
    "SolverError",
    "TreeFlow",
    "alternatives",
    "centers",
    "concave_closure",
    "correlation_gap",
    "cover",
    "explain",
    "find_counterexample",
    "greedy",
    "lottery",
    "maximize",
    "measure_balance",
    "optimal_scheme",
    "prune",
    "relax",
    "relax_and_round",
    "select",
    "select_farthest",
    "select_mmr",
    "similarity",
    "soft_select",
    "spread",
    "strict_scheme",
]

# A pickle names a class by its module, and only this one is sure to stay.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = __name__
