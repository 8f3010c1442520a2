"""Corollary 4.16, against enumeration."""

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES, BrokenPair, N, coverage, cut, knapsack
from truth import all_sets, numbers_of, tabulate

import torchsubmod as ts


@pytest.mark.parametrize("objective", ["facility", "cut-directed", "cut-negative"])
@pytest.mark.parametrize("name", ["knapsack", "packing-wide", "budget-and-matroids", "matchoid", "flow-and-quotas"])
@pytest.mark.on_sim(one_for_each="name")
def test_guessing_one_element(name, objective, device):
    case, limits = OBJECTIVES[objective], CONSTRAINTS[name]
    best = ts.relax_and_round(
        case.build().to(device), limits.build(), guess=1, steps=3, samples=32, algorithm="measured"
    )
    assert best.mask.device.type == device
    assert limits.feasible[numbers_of(best.mask)]
    assert best.value == pytest.approx(case.table[numbers_of(best.mask)])
    assert best.value >= case.table[limits.feasible & (all_sets(N).sum(1) <= 1)].max() - 1e-12
    assert best.value >= (best.guarantee or 0) * case.table[limits.feasible].max() - 1e-12
    assert best.guarantee is None or objective != "cut-negative"


@pytest.mark.parametrize("seed", range(6))
def test_the_ratio_holds_for_a_single_sample_on_average(seed):
    """The mean of ten runs clears the ratio by a wide margin, so false alarms are far below 1e-6."""
    rng, n = np.random.default_rng(seed), 7
    p, arcs = rng.random((n, 9)) ** 4, rng.random((n, n)) ** 4
    f, table = [(ts.Coverage(p), tabulate(coverage(p, np.ones(9)), n)), (ts.GraphCut(arcs), tabulate(cut(arcs), n))][
        seed % 2
    ]
    limits = knapsack(rng.choice([1, 2, 20, 45], n), 50)
    runs = [ts.relax_and_round(f, limits.build(), guess=1, samples=1, steps=4, seed=run) for run in range(10)]
    assert np.mean([run.value for run in runs]) >= runs[0].guarantee * table[limits.feasible].max()


def test_larger_guesses_prove_more_where_one_item_is_large():
    f, c = ts.Coverage(np.eye(9)), ts.Knapsack([20] + [3] * 8, 20)
    ratios = [ts.relax_and_round(f, c, guess=size, steps=2, samples=4).guarantee for size in range(3)]
    assert ratios == sorted(set(ratios))


def test_a_guess_beyond_every_feasible_set_is_exact():
    case, limits = OBJECTIVES["cut"], CONSTRAINTS["cardinality"]
    best = ts.relax_and_round(case.build(), limits.build(), guess=4)
    assert (best.value, best.guarantee) == (pytest.approx(case.table[limits.feasible].max()), 1)


def test_a_users_constraint_has_no_residual():
    with pytest.raises(ts.InputError, match="BrokenPair has none"):
        ts.relax_and_round(ts.Modular(torch.ones(2)), BrokenPair(), guess=1)
