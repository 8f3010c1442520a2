"""What every constraint tells the solvers through its protocols, against enumeration."""

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS
from truth import all_sets, host

constraints = pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CONSTRAINTS.items() if c.n])


@constraints
def test_addable(case, device):
    rows, numbers = case.build().for_searching().to(torch.device(device)), np.flatnonzero(case.feasible)
    sets = all_sets(case.n)[numbers]
    truth = case.feasible[numbers[:, None] | 1 << np.arange(case.n)] & ~sets
    assert np.array_equal(host(rows.addable(torch.tensor(sets, device=device))), truth)


@constraints
def test_outer_regions_hold_every_feasible_set(case):
    for region in case.build().polytope.outer_regions():
        assert region.contains(all_sets(case.n)[case.feasible]).all()


@constraints
def test_the_relaxation_holds_every_feasible_set(case):
    relaxation = case.build().for_bounding()
    assert relaxation.region.contains(all_sets(case.n)[case.feasible] / (1 + relaxation.overrun())).all()


STRUCTURES = {name: case.build().for_greedy() for name, case in CONSTRAINTS.items() if case.n}


@pytest.mark.parametrize("name", [name for name, structure in STRUCTURES.items() if structure.is_uniform])
def test_what_is_called_uniform_limits_only_the_size(name):
    case = CONSTRAINTS[name]
    sizes = all_sets(case.n).sum(1)
    assert np.array_equal(case.feasible, sizes <= sizes[case.feasible].max())


@pytest.mark.parametrize("name", [name for name, own in STRUCTURES.items() if own.matroid_count is not None])
def test_under_p_matroids_no_maximal_set_is_more_than_p_times_another(name):
    case = CONSTRAINTS[name]
    sets = all_sets(case.n)
    neighbours = np.arange(len(sets))[:, None] | 1 << np.arange(case.n)
    maximal = sets.sum(1)[case.feasible & ~(case.feasible[neighbours] & ~sets).any(1)]
    assert maximal.max() <= max(STRUCTURES[name].matroid_count, 1) * maximal.min()
