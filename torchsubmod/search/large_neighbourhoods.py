"""Large neighbourhood search: free a few elements of good sets, search among them, and merge the improvements.

A neighbourhood's cost hardly depends on n, and on a large set many neighbourhoods improve different places at once.
"""

import math
from typing import cast

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix
from torchsubmod._core.stopping import StoppingCriterion, checkpoint, seconds_left
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.objectives.moves import links_of
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.tabu import tabu_search

# One turn frees at most so many elements, in sets of at most so many entries.
_MOST_FREED, _MOST_ENTRIES = 2**13, 2**23
# The search spreads over as many of the best sets as hold so many elements together. It takes in one more whenever
# each element has been freed so many times in vain.
_SPREAD, _PATIENCE = 400, 50
#: With up to these weights, an element is less likely to be freed if its place is firm, or far from the others.
FIRMNESS, DISTANCE = 4.0, 10.0
# Nearness is measured by a random walk of at most so many steps.
_MOST_HOPS = 6
# With less time than this for each entry of the rows, their prices come from a looser region, in place of a large LP.
_LP_SECONDS = 1e-5


class LargeNeighbourhoodSearch:
    def __init__(self, problem: Problem, pool: ElitePool) -> None:
        self._problem, self._pool, rows = problem, pool, problem.rows
        self._record, self._idle = pool.best, 0
        self._counts: dict[int, float] = {}
        self._region = rows.polytope
        if rows.is_down_closed and not self._region.is_rough and seconds_left() < _LP_SECONDS * len(rows.matrix.values):
            self._region = cast(PackingPolytope, rows.polytope.outer_regions()[-1])
        # A budget that most elements share says nothing about which of them belong together.
        is_local = rows.matrix.row_starts().diff() <= problem.f.n / 4
        in_rows = rows.by_element.where(is_local[rows.by_element.columns])
        links = [*links_of(problem.f, pool.incumbent), in_rows]
        self._links = [_Links(matrix) for matrix in links if matrix.values.numel()]

    def run(self, width: int, stop: StoppingCriterion) -> None:
        """One turn, in neighbourhoods of `width` elements."""
        problem, pool, f = self._problem, self._pool, self._problem.f
        count = self._counts.setdefault(width, 2)
        if pool.best > self._record:
            self._record, self._idle = pool.best, 0
        self._idle += int(count) * width
        spread = _SPREAD / max(int(pool.incumbent.sum()), 1) + self._idle / (_PATIENCE * f.n)
        spread = min(spread, len(pool.masks))
        ranks = (problem.uniform(int(count)).square() * spread).long()
        parents, parent_of = ranks.unique(return_inverse=True)
        checkpoint()
        stop.count(2 + problem.iterations_for(len(parents) * problem.size + count * min(100 * f.n, 5 * problem.size)))

        masks, gains = pool.masks[ranks], f.gains(pool.masks[parents]).double()
        charges = self._region.charges(gains[0])
        elements = self._choose(masks, (gains - charges)[parent_of], width)
        unit = _typical(gains[parent_of[:, None], elements]) or _typical(problem.singles) or 1.0
        found = tabu_search(problem, masks, elements, unit, stop)
        pool.merge(parents, ranks, found, pool.judge(found))

        # Next time, as many neighbourhoods as will just finish in their turn.
        pace = 0.8 * stop.total / max(stop.used, 1e-6)
        most = min(_MOST_FREED / width, _MOST_ENTRIES / f.n)
        self._counts[width] = max(min(count * min(pace**1.5, 4), most), 1)

    def _choose(self, masks: Tensor, margins: Tensor, width: int) -> Tensor:
        """Elements whose place is in doubt, near a random one of them. `margins` are the gains beyond the charges."""
        problem, count, everyone = self._problem, len(masks), self._pool.masks
        scale = margins.abs().topk(min(2 * width, masks.shape[1]), largest=False).values.mean(1, keepdim=True)
        # Where another good set differs, nothing is firm.
        agreed = masks == everyone[(problem.uniform(count) * len(everyone)).long()]
        firmness = (torch.where(masks, margins, -margins) / scale).nan_to_num_(0).clamp_(0, 1e6).float() * agreed
        keys = firmness.log1p_().mul_(-FIRMNESS * problem.uniform(count, 1))
        keys.add_(problem.noise(*masks.shape), alpha=0.5)
        keys.masked_fill_(~problem.rows.usable, -math.inf)
        if self._links:
            seeds = keys.add(problem.noise(*masks.shape), alpha=2).max(1, keepdim=True).indices
            keys.addcmul_(self._nearness(seeds, width).add_(1e-9).log_(), DISTANCE * problem.uniform(count, 1))
        return keys.topk(width).indices

    def _nearness(self, seeds: Tensor, width: int) -> Tensor:
        """Where a short random walk over the links may lead from each seed."""
        mass = torch.zeros(len(seeds), self._problem.f.n, dtype=torch.float32, device=seeds.device)
        mass.scatter_(1, seeds, 1)
        for hop in range(_MOST_HOPS):
            mass = sum((links.spread(mass) for links in self._links), mass / 2)
            if hop and int(mass.count_nonzero()) >= 3 * width * len(seeds):
                break
        return mass


def _typical(gains: Tensor) -> float:
    """The mean size, unless a few huge ones make it up."""
    sizes = gains.abs().double()
    return min(float(sizes.mean()), 100 * float(sizes[sizes > 0].median())) if sizes.any() else 0.0


class _Links:
    """A step from an element to one of its columns, and on to another element."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix.mapped(lambda values: values != 0, torch.float32)
        checkpoint()
        self._back = self._matrix.transposed()
        self._row_shares, self._column_shares = (1 / way.row_sums().clamp(min=1) for way in (self._matrix, self._back))

    def spread(self, mass: Tensor) -> Tensor:
        checkpoint()
        return self._matrix.times(self._back.times(mass * self._row_shares) * self._column_shares)
