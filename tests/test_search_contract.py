"""What every objective and constraint offers the searches and the bound, against enumeration."""

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES
from truth import all_sets, assert_close, gains_of, host, numbers_of

from torchsubmod.objectives.protocols.changing import whole_sets

objectives = pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in OBJECTIVES.items() if c.n])
constraints = pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CONSTRAINTS.items() if c.n])


@objectives
def test_growth(case, device, dtype):
    growth, gains, number = case.build().to(device, dtype).for_growing(), gains_of(case.table), 0
    order = np.random.default_rng(0).permutation(case.n)
    for position, element in enumerate(order.tolist()):
        outsiders = order[position:]
        assert_close(growth.gains(torch.tensor(outsiders, device=device)).to(dtype), gains[number, outsiders])
        growth.add(element)
        number += 1 << element


@objectives
def test_windows_follow_their_walkers(case, device):
    f, rng, width = case.build().to(device), np.random.default_rng(1), min(case.n, 5)
    masks = torch.tensor(rng.random((4, case.n)) < [[0], [0.3], [0.6], [1]], device=device)
    elements = torch.tensor(np.array([rng.permutation(case.n)[:width] for _ in masks]), device=device)
    windows, slots = f.for_changing().windows(masks, elements, 0.5), None
    chosen = masks.gather(1, elements).float()[:, None].repeat(1, 3, 1)
    for _ in range(8):
        sets, asked = whole_sets(masks, elements, chosen)
        truth = np.take_along_axis(gains_of(case.table)[numbers_of(sets)], host(asked), 1)
        assert_close(windows.gains(chosen, slots).expand_as(chosen).flatten(0, 1), truth / 2)
        slots = torch.tensor(rng.integers(width, size=(4, 3, 1)), device=device)
        chosen.scatter_(2, slots, 1 - chosen.gather(2, slots))


@objectives
def test_every_majorant_lies_above_every_set(case, device):
    f, rng = case.build().to(device, torch.float64), np.random.default_rng(2)
    for density in 0, 0.4, 1:
        mask, tilt = torch.tensor(rng.random(case.n) < density), torch.tensor(rng.normal(size=case.n))
        for family in f.for_bounding().majorants(mask.to(device), tilt.to(device)):
            for scale in 0, 0.01, 0.5, 50:
                shift = torch.tensor(scale * rng.normal(size=len(family.start)), device=device)
                constant, slopes = family.at(family.project(family.start + shift))
                assert (host(constant) + all_sets(case.n) @ host(slopes) >= case.table - 1e-14).all()


@objectives
def test_whole_values_are_claimed_only_where_they_hold(case):
    assert not case.build().for_bounding().is_whole() or np.allclose(case.table, case.table.round(), rtol=0, atol=1e-12)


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
