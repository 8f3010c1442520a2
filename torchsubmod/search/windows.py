"""Choose a few elements around good sets, search among them, and put the improvements together.

A window's cost hardly depends on n, and on a large set many windows improve different places at once.
"""

import math

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, OutOfTime, spend
from torchsubmod._core.matrices import Matrix
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import WINDOWS
from torchsubmod.search.tabu import walk


class WindowSearch:
    def __init__(self, problem: Problem, population: Population) -> None:
        self._problem, self._population, rows = problem, population, problem.rows
        self._record, self._idle = population.best, 0
        self._counts: dict[int, float] = {}
        # A budget that most elements share says nothing about which of them belong together.
        is_local = rows.matrix.row_starts().diff() <= WINDOWS.local_share * problem.f.n
        in_rows = rows.by_element.where(is_local[rows.by_element.columns])
        links = [*problem.f.for_changing().links(population.masks[0]), in_rows]
        self._links = [_Links(matrix) for matrix in links if matrix.values.numel()]

    def run(self, width: int, effort: Effort) -> None:
        problem, population, f = self._problem, self._population, self._problem.f
        started, allowed, count = effort.now(), effort.left, self._counts.setdefault(width, 2)
        if population.best > self._record:
            self._record, self._idle = population.best, 0
        self._idle += int(count) * width
        spread = WINDOWS.spread / max(int(population.masks[0].sum()), 1) + self._idle / (WINDOWS.patience * f.n)
        spread = min(spread, len(population.masks))
        ranks = (problem.uniform(int(count)).square() * spread).long()
        parents, parent_of = ranks.unique(return_inverse=True)
        for_each_window = work_of(entries=80 * f.n) + 3 * problem.workload.value
        spend(work_of(steps=300) + len(parents) * problem.workload.gains + len(ranks) * for_each_window)

        masks, gains = population.masks[ranks], f.gains(population.masks[parents]).double()
        charges = problem.rows.polytope.charges(gains[0])
        elements = self._choose(masks, (gains - charges)[parent_of], width)
        unit = _typical(gains[parent_of[:, None], elements]) or _typical(problem.singles) or 1.0
        self._merge(parents, ranks, walk(problem, masks, elements, unit))

        # Next time, as many windows as will just finish in their turn.
        pace = WINDOWS.fill * allowed / max(effort.now() - started, work_of(steps=1))
        most = min(WINDOWS.most_slots / width, WINDOWS.most_entries / f.n)
        self._counts[width] = max(min(count * min(pace**1.5, 4), most), 1)

    def _choose(self, masks: Tensor, margins: Tensor, width: int) -> Tensor:
        """Elements whose place is in doubt, near a random one of them. `margins` are the gains beyond the charges."""
        problem, count, everyone = self._problem, len(masks), self._population.masks
        scale = margins.abs().topk(min(2 * width, masks.shape[1]), largest=False).values.mean(1, keepdim=True)
        # Where another good set differs, nothing is firm.
        agreed = masks == everyone[(problem.uniform(count) * len(everyone)).long()]
        firmness = (torch.where(masks, margins, -margins) / scale).nan_to_num_(0).clamp_(0, 1e6).float() * agreed
        keys = firmness.log1p_().mul_(-WINDOWS.firmness * problem.uniform(count, 1))
        keys.add_(problem.noise(*masks.shape), alpha=WINDOWS.noise)
        keys.masked_fill_(~problem.rows.usable, -math.inf)
        if self._links:
            seeds = keys.add(problem.noise(*masks.shape), alpha=WINDOWS.first_noise).max(1, keepdim=True).indices
            keys.addcmul_(self._nearness(seeds, width).add_(1e-9).log_(), WINDOWS.distance * problem.uniform(count, 1))
        return keys.topk(width).indices

    def _nearness(self, seeds: Tensor, width: int) -> Tensor:
        """Where a short random walk over the links may lead from each seed."""
        mass = torch.zeros(len(seeds), self._problem.f.n, dtype=torch.float32, device=seeds.device)
        mass.scatter_(1, seeds, 1)
        for hop in range(WINDOWS.most_hops):
            mass = sum((links.spread(mass) for links in self._links), mass / 2)
            if hop and int(mass.count_nonzero()) >= 3 * width * len(seeds):
                break
        return mass

    def _merge(self, parents: Tensor, ranks: Tensor, found: Tensor) -> None:
        """Apply the windows' changes to their sets, the best first. Each must stand beside those before it."""
        problem, population = self._problem, self._population
        values, changes = population.judge(found), found != population.masks[ranks]
        useful, order = (values >= population.values[ranks]) & changes.any(1), values.argsort(descending=True)
        merged, merged_values = population.masks[parents], population.values[parents]
        places = torch.searchsorted(parents, ranks).tolist()
        try:
            for window in order[useful[order]].tolist():
                spend(work_of(steps=50) + problem.workload.value + problem.rows.work)
                place = places[window]
                trial = torch.where(changes[window], found[window], merged[place])
                if (value := population.judge(trial)) >= merged_values[place]:
                    merged[place], merged_values[place] = trial, value
        except OutOfTime:
            pass
        population.offer(merged, merged_values, leaving=parents)


def _typical(gains: Tensor) -> float:
    """The mean size, unless a few huge ones make it up."""
    sizes = gains.abs().double()
    return min(float(sizes.mean()), WINDOWS.most_skew * float(sizes[sizes > 0].median())) if sizes.any() else 0.0


class _Links:
    """A step from an element to one of its columns, and on to another element."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix.mapped(lambda values: values != 0, torch.float32)
        spend()
        self._back = self._matrix.transposed()
        self._row_shares, self._column_shares = (1 / way.row_sums().clamp(min=1) for way in (self._matrix, self._back))

    def spread(self, mass: Tensor) -> Tensor:
        spend(work_of(steps=15) + 2 * len(mass) * self._matrix.product_work)
        return self._matrix.times(self._back.times(mass * self._row_shares) * self._column_shares)
