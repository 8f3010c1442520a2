"""What every constraint tells the solvers through its protocols, against enumeration."""

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS
from truth import all_sets, host

constraints = pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CONSTRAINTS.items() if c.n])


@constraints
def test_addable(case, device):
    rules, numbers = case.build().for_searching().to(torch.device(device)), np.flatnonzero(case.feasible)
    sets = all_sets(case.n)[numbers]
    truth = case.feasible[numbers[:, None] | 1 << np.arange(case.n)] & ~sets
    assert np.array_equal(host(rules.addable(torch.tensor(sets, device=device))), truth)


@constraints
def test_those_who_join_together_fit_the_budgets(case, device):
    rules, rng = case.build().for_searching().to(torch.device(device)), np.random.default_rng(3)
    sets = torch.tensor(all_sets(case.n)[case.feasible], device=device)
    queues = torch.tensor(rng.random(sets.shape).argsort(), device=device)
    joining = rules.addable(sets).gather(1, queues)
    joined = rules.within_room(sets, queues, joining)
    assert (rules.room(sets.scatter(1, queues, sets.gather(1, queues) | joined)) >= 0).all()
    assert torch.equal(joined.any(1), joining.any(1))


@constraints
def test_outer_regions_hold_every_feasible_set(case):
    for region in case.build().polytope.outer_regions():
        assert region.contains(all_sets(case.n)[case.feasible]).all()


@constraints
def test_the_hull_holds_every_feasible_set(case):
    hull = case.build().for_bounding()
    assert hull.region.contains(all_sets(case.n)[case.feasible] / (1 + hull.overrun())).all()


@constraints
def test_the_structure_is_that_of_the_feasible_sets(case):
    structure, sets = case.build().for_greedy(), all_sets(case.n)
    sizes = sets.sum(1)
    if structure.is_uniform:
        assert np.array_equal(case.feasible, sizes <= sizes[case.feasible].max())
    if structure.matroid_count is not None:
        # Under p matroids, no maximal set is more than p times as large as another.
        neighbours = np.arange(len(sets))[:, None] | 1 << np.arange(case.n)
        maximal = sizes[case.feasible & ~(case.feasible[neighbours] & ~sets).any(1)]
        assert maximal.max() <= max(structure.matroid_count, 1) * maximal.min()
