"""Proofs that HiGHS finishes, against enumeration and dynamic programming."""

import numpy as np
import pytest
import torch
from shortcuts import ITERATIONS, switch_off
from truth import all_sets, host

import torchsubmod as ts
from torchsubmod.bounds.branching import fix_by_reduced_costs
from torchsubmod.search.problem import Problem
from torchsubmod.solvers import stages

pytestmark = pytest.mark.usefixtures("short_pipeline")


@pytest.fixture(autouse=True)
def no_enumeration(monkeypatch):
    switch_off(monkeypatch, "ENUMERATE")


def knapsacks(seed, n=16):
    rng = np.random.default_rng(seed)
    uses = rng.random((3, n)) + 0.2
    return uses.sum(0) + rng.random(n), uses, 0.4 * uses.sum(1)


def has_branched(best):
    return best.stages[-1].name == "branch and bound"


def test_two_budgets_are_proved_at_the_value_of_a_dynamic_program(device):
    rng, room = np.random.default_rng(0), 150
    uses = rng.integers(1, 20, (2, 45))
    profits, most = 3 * uses.sum(0) + rng.random(45) * 20, np.zeros((room + 1, room + 1))
    for profit, first, second in zip(profits, *uses, strict=True):
        most[first:, second:] = np.maximum(most[first:, second:], most[:-first, :-second] + profit)
    best = ts.maximize(ts.Modular(profits).to(device), ts.Packing(uses, room))
    assert best.status == "optimal"
    assert has_branched(best)
    assert best.value == pytest.approx(most[-1, -1], rel=1e-12)
    assert best.upper_bound >= best.value


@pytest.mark.parametrize(("profit_unit", "cost_unit"), [(1e-30, 1), (1e30, 1e-12), (1, 1e15)])
def test_the_tolerances_of_highs_do_not_depend_on_the_units(profit_unit, cost_unit):
    profits, uses, limits = knapsacks(1)
    sets = all_sets(len(profits))
    optimum = (sets @ profits)[(sets @ uses.T <= limits).all(1)].max() * profit_unit
    best = ts.maximize(ts.Modular(profit_unit * profits), ts.Packing(cost_unit * uses, cost_unit * limits))
    assert best.status == "optimal"
    assert best.value == pytest.approx(optimum, rel=1e-12, abs=0)


@pytest.mark.parametrize("is_floor", [False, True])
def test_a_set_that_just_misses_a_limit_hides_no_other(is_floor, monkeypatch):
    monkeypatch.setattr(stages, "FEWEST_NODES", stages.FEWEST_NODES / 12)
    sizes = 10**5 * np.array([6, 2, 3, 6, 3, 5, 4, 1, 1, 2, 11, 5, 5, 3, 4, 7, 1, 3])
    sizes += [-18, 12, 15, 12, 16, -20, 10, -7, 5, -17, -10, 2, -3, 8, 4, -4, -2, 1]
    profits, budget, sets = sizes + 10**5, np.sort(sizes)[:13].sum() - 1, all_sets(18)
    optimum = (sets @ profits)[sets @ sizes <= budget].max() - is_floor * profits.sum()
    if is_floor:
        best = ts.maximize(ts.Modular(-profits), ts.AtLeast([sizes], sizes.sum() - budget))
    else:
        best = ts.maximize(ts.Modular(profits), ts.Knapsack(sizes, budget))
    assert optimum <= best.upper_bound < optimum + 1000


def test_an_infeasible_answer_of_highs_is_ruled_out():
    sizes = np.r_[np.full(2, 0.5 + 1e-9), 0.61 + np.arange(14) / 100]
    best = ts.maximize(ts.Modular(np.r_[5.5, 5.5, 6 + np.arange(14) / 10]), ts.Knapsack(sizes, 1))
    assert (best.status, best.indices.tolist()) == ("optimal", [15])


def test_gains_below_the_tolerance_of_highs_stay_within_the_bound():
    profits, uses, limits = knapsacks(2)
    profits[0], sets = 1e13, all_sets(len(profits))
    values = (sets @ profits)[(sets @ uses.T <= limits).all(1)]
    best = ts.maximize(ts.Modular(profits), ts.Packing(uses, limits))
    assert best.upper_bound >= values.max()
    assert best.status != "optimal" or best.value == pytest.approx(values.max(), abs=0.01)


@pytest.mark.parametrize("kind", ["cut", "coverage", "service", "root"])
def test_each_kind_of_program_ends_at_the_optimum(kind):
    rng, (_, uses, limits), sets = np.random.default_rng(3), knapsacks(3, 14), all_sets(14)
    data = rng.random((14, 14)) * (rng.random((14, 14)) < 0.4)
    f, values = {
        "cut": (ts.GraphCut(data), ((sets @ data) * ~sets).sum(1)),
        "coverage": (ts.Coverage(data > 0.6, data[0] + 1), (sets @ (data > 0.6)) @ (data[0] + 1)),
        "service": (ts.FacilityLocation(data), (sets[:, :, None] * data).max(1).sum(1)),
        "root": (ts.FeatureBased(data), np.sqrt(sets @ data).sum(1)),
    }[kind]
    is_feasible = (sets @ uses.T <= limits).all(1) & (sets.sum(1) >= 3)
    best = ts.maximize(f, ts.Packing(uses, limits) & ts.Quotas([0] * 14, 3, 14))
    assert has_branched(best)
    assert (best.status, best.value) == ("optimal", pytest.approx(values[is_feasible].max(), rel=1e-12))


def test_the_subcube_holds_every_better_set_and_fixes_some_elements(device):
    sets, fixed = all_sets(14), 0
    for seed in range(8):
        profits, uses, limits = knapsacks(seed, 14)
        profits = profits * np.random.default_rng(seed).random(14) ** 4
        values = np.where((sets @ uses.T <= limits).all(1), sets @ profits, -np.inf)
        leaders, slopes = np.argsort(-values)[:3], torch.tensor(profits, device=device)
        problem, mask = Problem(ts.Modular(slopes), ts.Packing(uses, limits), 0), torch.tensor(sets[leaders[-1]])
        subcube = fix_by_reduced_costs(problem, mask.to(device), slopes.new_zeros(()), slopes, values[leaders[-1]])
        assert ((sets[leaders] & ~host(subcube.free)) == host(subcube.inside)).all()
        fixed += int((~subcube.free).sum())
    assert fixed >= 14


def test_an_unfinished_proof_repeats_exactly(monkeypatch):
    monkeypatch.setattr(stages, "FEWEST_NODES", 0)
    monkeypatch.setattr(ITERATIONS, 2)
    profits, uses, limits = knapsacks(4, 150)
    first, second = (ts.maximize(ts.Modular(profits), ts.Packing(uses, limits)) for _ in range(2))
    assert first.status == "completed"
    assert (first.indices.tolist(), first.upper_bound) == (second.indices.tolist(), second.upper_bound)


@pytest.mark.parametrize("seed", range(3))
def test_opening_costs_are_proved_although_annealing_beats_greedy(seed, short_pipeline):
    rng = np.random.default_rng(seed)
    distances = torch.cdist(*[torch.tensor(rng.random((400, 2)))] * 2)
    best = ts.maximize(ts.FacilityLocation(distances.max() - distances) + ts.Modular(-rng.uniform(1, 3, 400)))
    assert [stage.name for stage in best.stages][:2] == ["greedy", "quick start"]
    assert best.status == "optimal"
