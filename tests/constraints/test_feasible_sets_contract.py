"""Constraints of any kind against enumeration: what they tell the solvers, and what the solvers make of it."""

import pickle

import numpy as np
import pytest
import torch
from registry import FEASIBLE_SETS
from shortcuts import switch_off
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.constraints.reduction import is_down_closed


@pytest.fixture(params=FEASIBLE_SETS)
def case(request):
    return FEASIBLE_SETS[request.param]


def test_feasibility_before_and_after_a_pickle(case, device):
    masks = torch.tensor(all_sets(case.n), device=device)
    for c in case.build(), pickle.loads(pickle.dumps(case.build())):
        assert c.is_feasible(masks).device.type == device
        assert np.array_equal(host(c.is_feasible(masks)), case.feasible)
        assert c.is_feasible(masks[0]).shape == ()


def test_the_rows_and_the_polytope_hold_every_feasible_set(case):
    c, sets = case.build(), torch.tensor(all_sets(case.n))
    rows, relaxation = c.for_searching(), c.for_bounding()
    is_within = host((rows.room(sets) >= 0).all(1) & ~(sets & ~rows.usable).any(1))
    assert is_within[case.feasible].all()
    assert rows.tests or np.array_equal(is_within, case.feasible)
    assert relaxation.region.contains(sets[case.feasible] / (1 + relaxation.overrun())).all()


def test_a_scheme_keeps_feasible_subsets_or_is_refused(case):
    c, sets = case.build(), all_sets(case.n)
    x = sets[case.feasible].mean(0) / 2
    if not is_down_closed(c):
        with pytest.raises(ts.InputError, match="lower limits"):
            c.scheme(x, 0.5)
        return
    kept = host(c.scheme(x, 0.5)(torch.tensor(sets)))
    assert case.feasible[numbers_of(kept)].all()
    assert (kept <= sets).all()


def test_the_solvers_without_enumeration(case, device, monkeypatch, short_pipeline):
    switch_off(monkeypatch, "ENUMERATE")
    rng, sets = np.random.default_rng(0), all_sets(case.n)
    offers, costs = rng.random((case.n, 12)), rng.random(case.n)
    worths, f = (sets[..., None] * offers).max(1).sum(1), ts.FacilityLocation(offers).to(device)
    profits = np.where(case.feasible, worths - sets @ costs, -np.inf)
    for solve in ts.greedy, ts.maximize:
        best = solve(f + ts.Modular(-costs).to(device), case.build())
        assert best.value == pytest.approx(profits[numbers_of(best.mask)])
        assert best.upper_bound >= profits.max() - 1e-12
    assert best.value == pytest.approx(profits.max())

    target = 0.9 * worths[case.feasible].max()
    reaches, cheapest = case.feasible & (worths >= target), ts.cover(f, target, costs=costs, c=case.build())
    assert reaches[numbers_of(cheapest.mask)]
    assert cheapest.cost.lower_bound <= (sets @ costs)[reaches].min() + 1e-12
