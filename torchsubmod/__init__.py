"""Constrained submodular maximization in PyTorch, by the multilinear extension and contention resolution."""

from torchsubmod.analysis.balance import measure_balance
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.packing import Knapsack, Packing
from torchsubmod.constraints.partition import Cardinality, PartitionMatroid
from torchsubmod.errors import InputError, SolverError
from torchsubmod.extension import MultilinearExtension
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.coverage import Coverage
from torchsubmod.objectives.facility_location import FacilityLocation
from torchsubmod.objectives.graph_cut import GraphCut
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.oracle import Oracle
from torchsubmod.polytopes.described import CvxpyPolytope
from torchsubmod.relaxation.relax import relax
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.pruning import prune
from torchsubmod.solution import Solution
from torchsubmod.solve import relax_and_round

__all__ = [
    "Cardinality",
    "Constraint",
    "Coverage",
    "CvxpyPolytope",
    "FacilityLocation",
    "GraphCut",
    "InputError",
    "Knapsack",
    "Modular",
    "MultilinearExtension",
    "Oracle",
    "Packing",
    "PartitionMatroid",
    "Scheme",
    "SetFunction",
    "Solution",
    "SolverError",
    "measure_balance",
    "prune",
    "relax",
    "relax_and_round",
]
