"""What is particular to single constraints and regions."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from truth import all_sets, assert_close, host

import torchsubmod as ts
from torchsubmod.constraints.polytopes.highs import HIGHS_OPTIONS

BUDGETS = {"knapsack": ts.Knapsack, "packing": lambda costs, budget: ts.Packing(costs[None], [budget])}


@pytest.mark.parametrize("kind", BUDGETS)
def test_decimals_fit(kind, device, dtype):
    c = BUDGETS[kind](torch.tensor([0.1, 0.2, 0.25], dtype=dtype, device=device), 0.3)
    x = torch.tensor([1.0, 1.0, 0.0], device=device)
    assert c.is_feasible(x > 0)
    assert c.scheme(x)(x > 0).tolist()[1]
    assert not c.is_feasible([True, False, True])
    assert ts.relax_and_round(ts.Modular([2, 2, 1]), c, b=1).upper_bound >= 4


@pytest.mark.parametrize("kind", BUDGETS)
@pytest.mark.parametrize(("budget", "dtype"), [(2**24, torch.float32), (10**15, torch.long), (2**53 - 2, torch.long)])
def test_whole_numbers_never_overrun(kind, budget, dtype):
    c = BUDGETS[kind](torch.tensor([budget - 1, 1, 1], dtype=dtype), budget)
    assert c.is_feasible([[True, True, False], [True, True, True]]).tolist() == [True, False]
    assert c.is_feasible(c.scheme([0.5, 0.5, 0.5])([True, True, True]))


def test_a_cent_is_not_lost_in_a_large_budget():
    assert not ts.Knapsack([1e9, 0.01], 1e9).is_feasible([True, True])


def test_later_changes_to_the_arguments_do_not_reach_a_constraint():
    A, b = torch.ones(1, 2, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    c = ts.Packing(A, b)
    A.zero_(), b.fill_(9)
    assert not c.is_feasible([True, True])


@pytest.mark.parametrize(
    ("groups", "capacities"),
    [
        ([1, 0, 1, 0, 1], [1, 2]),
        (torch.tensor([1, 0, 1, 0, 1]), torch.tensor([1, 2])),
        (list(torch.tensor([1, 0, 1, 0, 1])), list(torch.tensor([1, 2]))),
        (np.array([3, 0, 3, 0, 3]), np.array([1, 9, 9, 2])),
        ([20, 10, 20, 10, 20], (1.0, 2.0)),
        (["b", "a", "b", "a", "b"], [1, 2]),
        (np.array(list("babab")), {"a": 1, "b": 2, "unused": 7}),
        (pd.Series(list("babab"), dtype="category"), pd.Series({"b": 2, "a": 1})),
        ([(0, "x"), None, (0, "x"), None, (0, "x")], {None: 1, (0, "x"): 2}),
        ((label for label in "babab"), {"a": 1, "b": 2}),
    ],
)
def test_ways_to_give_groups_and_capacities(groups, capacities):
    sets = all_sets(5)
    expected = (sets[:, 1::2].sum(1) <= 1) & (sets[:, ::2].sum(1) <= 2)
    assert np.array_equal(host(ts.PartitionMatroid(groups, capacities).is_feasible(sets)), expected)


def test_one_capacity_for_all_groups_and_a_huge_one():
    assert ts.PartitionMatroid([0, 0, 1], 1).is_feasible([[1, 0, 1], [1, 1, 0]]).tolist() == [True, False]
    assert ts.Cardinality(3, 10**30).is_feasible([True] * 3)
    assert ts.PartitionMatroid([], 1).is_feasible([])


def test_closed_forms_break_ties_by_the_lowest_index(device):
    w = torch.ones(5, device=device)
    assert ts.Cardinality(5, 2).polytope.maximize_linear(w).tolist() == [1, 1, 0, 0, 0]
    assert ts.PartitionMatroid([1, 0, 1, 0, 0], 1).polytope.maximize_linear(w).tolist() == [1, 1, 0, 0, 0]
    assert ts.Knapsack([2] * 5, 5).polytope.maximize_linear(w).tolist() == [1, 1, 0.5, 0, 0]


@pytest.mark.parametrize("overlap", [0, 1], ids=["closed-form", "lp"])
def test_rows_in_wildly_different_units(overlap):
    A = np.array([[1e15, 1e15, 0, 0], [0, overlap * 1e-15, 1e-15, 1e-15]])
    x = ts.Packing(A, [1.5e15, 1.5e-15]).polytope.maximize_linear([4, 1, 4, 3])
    assert_close(x, [1, 0.5 - overlap / 2, 1, 0.5])


def test_a_huge_penalty_does_not_drown_the_weights():
    c = ts.Packing([[1, 1, 1, 1], [1, 1, 0, 2]], [1, 1])
    assert_close(c.polytope.maximize_linear([1, 2, -1e30, 1e30]), [0, 1, 0, 0])


def test_a_ball():
    ball = ts.CvxpyPolytope(2, lambda x: [cp.norm(x) <= 1])
    assert_close(ball.maximize_linear([3, 4]), [0.6, 0.8], 1e-4)
    assert_close(ball.scaled(0.5).maximize_linear([3, 4]), [0.3, 0.4], 1e-4)
    assert ball.linear_bound([3, 4]) >= 5
    assert ball.contains([[0.6, 0.8], [0.7, 0.8]]).tolist() == [True, False]


def test_a_region_with_variables_of_its_own():
    def opened(x):
        cost = cp.Variable(2)
        return [x[:2] <= cost[0], x[2] <= cost[1], cp.sum(cost) <= 1]

    region = ts.CvxpyPolytope(3, opened)
    assert_close(region.maximize_linear([2, 2, 3]), [1, 1, 0])
    assert region.contains([[0.5, 0.5, 0.5], [0.6, 0, 0.5]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (lambda x: [], True),
        (lambda x: [np.array([[1, 2, 0]]) @ x <= 1, x >= 0, 1 - x[0] - 3 * x[2] >= 0], True),
        (lambda x: [cp.norm(x) <= 1, cp.max(x[:2]) <= 0.5], True),
        (lambda x: [cp.sum(x) == 1], False),
        (lambda x: [cp.sum(x) >= 1], False),
        (lambda x: [x[0] <= x[1]], False),
        (lambda x: [np.array([1, -1, 0]) @ x <= 0.5], False),
        (lambda x: [cp.diff(x) <= 0.5], False),
        (lambda x: [cp.norm(x - 0.2) <= 0.6], False),
        (lambda x: [cp.sum(x) <= -1], False),
    ],
)
def test_down_closed_regions_are_recognised(constraints, expected):
    assert ts.CvxpyPolytope(3, constraints).down_closed == expected


def test_the_problem_is_built_once():
    calls = []
    region = ts.CvxpyPolytope(3, lambda x: calls.append(1) or [cp.sum(x) <= 1])
    region.maximize_linear([1, 2, 3])
    built = len(calls)
    assert region.maximize_linear(np.eye(3)).tolist() == np.eye(3).tolist()
    assert len(calls) == built


def test_a_solver_that_gives_up_raises(monkeypatch):
    monkeypatch.setitem(HIGHS_OPTIONS, "simplex_iteration_limit", 0)
    rng = np.random.default_rng(0)
    A, w = rng.random((30, 60)), rng.random(60)
    with pytest.raises(ts.SolverError, match="kIterationLimit"):
        ts.Packing(A, 5).polytope.maximize_linear(w)
    with pytest.raises(ts.SolverError, match="user_limit"):
        ts.CvxpyPolytope(60, lambda x: [A @ x <= 5]).maximize_linear(w)


@pytest.mark.parametrize("most_cost", [1, 3])
def test_a_large_budget_sorts_only_its_leaders_and_breaks_ties_alike(most_cost, device):
    rng = np.random.default_rng(0)
    costs, w = rng.integers(1, most_cost + 1, 3000), rng.integers(-2, 60, (3, 3000)).astype(float)
    x = ts.Knapsack(costs, 70.5).polytope.maximize_linear(torch.tensor(w, device=device)).cpu().numpy()
    for weights, point in zip(w, x, strict=True):
        order = np.argsort(-weights / costs, kind="stable")
        assert np.allclose(point[order], np.clip((70.5 - np.cumsum(costs[order])) / costs[order] + 1, 0, 1))


def test_a_matchoid_of_many_parts(device):
    triangle, parts = (
        ts.GraphicMatroid([(0, 1), (1, 2), (2, 0)]),
        np.random.default_rng(0).permutation(60).reshape(-1, 3),
    )
    c, masks = ts.Matchoid(60, [(part, triangle) for part in parts]), np.random.default_rng(1).random((200, 60)) < 0.3
    truth = ~masks[:, parts].all(2).any(1)
    assert c.is_feasible(torch.tensor(masks, device=device)).tolist() == truth.tolist()
    assert [bool(c.is_feasible(mask)) for mask in masks[:20]] == truth[:20].tolist()
