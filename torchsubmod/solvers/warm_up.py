"""Compile every kernel for every kind of data, by solving a tiny problem of each."""

import torch

from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.constraints.linear import Exactly
from torchsubmod.constraints.pairs import Conflicts, Requires
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.objectives.concave.function import FeatureBased
from torchsubmod.objectives.coverage import Coverage
from torchsubmod.objectives.facility_location.function import FacilityLocation
from torchsubmod.objectives.log_determinant.function import LogDeterminant
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.quadratic.graph_cut import GraphCut
from torchsubmod.search.annealing import anneal
from torchsubmod.search.bundles import offer_bundles
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.swaps import SwapSearch
from torchsubmod.search.tabu import tabu_search
from torchsubmod.solvers.centers import centers
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.maximize import maximize
from torchsubmod.solvers.select_apart import select_farthest
from torchsubmod.solvers.spread import spread


@long_entry_point
def compile_kernels() -> None:
    everything, endless = torch.arange(4, device=HOST)[None], StoppingCriterion()
    for dtype in torch.float32, torch.float64:
        data = torch.eye(4, dtype=dtype, device=HOST).add(0.25).div(2)
        sparse = [FacilityLocation(data.to_sparse()).detached(precision) for precision in (dtype, torch.float64)]
        for f in *sparse, Coverage(data), FeatureBased(data), GraphCut(data), LogDeterminant(data):
            # One takes double greedy if f is a cut, and the other the queue that Python drives.
            greedy(f, progress=False)
            mask = greedy(f, Exactly(4, 2), progress=False).mask
            problem = Problem(f, Cardinality(4, 2), 0)
            tabu_search(problem, mask[None], everything, 1.0, endless)
            anneal(problem, mask, StoppingCriterion(iterations=1e-3))
            (pool := ElitePool(problem, 1)).offer(mask[None])
            if (swaps := SwapSearch(problem, pool)).applies:
                swaps.shake(endless)
        ruled = Problem(GraphCut(data), Requires(4, [(0, 1)]) & Conflicts(4, [(1, 2)]), 0)
        offer_bundles(ruled, ElitePool(ruled, 1), endless)
        for metric in "euclidean", "cosine":
            select_farthest(data.repeat(4, 1)[:, :3].contiguous(), 16 if metric == "euclidean" else 2, metric)
        centers(data, Exactly(4, 2), progress=False)
    maximize(Modular([1, -1]), Requires(2, [(0, 1)]), progress=False)
    spread(torch.arange(5.0, device=HOST)[:, None].square(), Exactly(5, 3), progress=False)
