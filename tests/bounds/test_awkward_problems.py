"""A quick slice of the awkward problems, and evidence that their checker can't be fooled."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from awkward import formulas
from awkward.claims import false_claims, false_guarantee
from awkward.constraints import within
from awkward.enumeration import Truth
from awkward.runs import check_seed

import torchsubmod as ts

# Any two of four elements, whose offset hides that the last two are best.
TRUTH = Truth(4, formulas.modular(1e9 + np.array([0.0, 1, 2, 3])), within(np.ones(4), 2))
OPTIMUM = 2e9 + 5


@pytest.mark.parametrize("first", range(0, 150, 10))
def test_no_claim_is_false(first):
    counts = Counter()
    assert [line for seed in range(first, first + 10) for line in check_seed(seed, counts)] == []
    assert counts["optimal"] > 0
    assert counts["with a guarantee"] > 0


def solution(members, n=4, **changes):
    mask = torch.tensor(np.isin(np.arange(n), members))
    value = float(TRUTH.value(members))
    claims = {"value": value, "upper_bound": OPTIMUM, "guarantee": None, "status": "completed", "stages": ()}
    return replace(ts.Solution(indices=mask.nonzero()[:, 0], mask=mask, **claims), **changes)


@pytest.mark.parametrize(
    ("members", "changes", "expected"),
    [
        ([2, 3], {"status": "optimal", "guarantee": 1.0}, []),
        ([3], {"guarantee": 0.5}, []),
        ([2, 3], {"indices": torch.tensor([2, 3, 3])}, ["indices"]),
        ([1, 2, 3], {}, ["feasible"]),
        ([2, 3], {"value": OPTIMUM * (1 + 1e-13)}, ["value"]),
        ([2, 3], {"value": math.nan}, ["value"]),
        ([2, 3], {"upper_bound": OPTIMUM - 3 * math.ulp(OPTIMUM)}, ["upper_bound"]),
        ([2, 3], {"upper_bound": math.nan}, ["upper_bound"]),
        ([2, 3], {"status": "not_submodular"}, ["not_submodular"]),
        ([3], {"status": "optimal"}, ["optimal"]),
        ([3], {"guarantee": 0.501}, ["guarantee"]),
    ],
)
def test_a_doctored_solution_is_caught(members, changes, expected):
    doctored = solution(members, **changes)
    assert [kind for kind, _ in (*false_claims(doctored, TRUTH), *false_guarantee(doctored, TRUTH))] == expected


def test_an_offset_that_every_set_gets_excuses_no_shortfall():
    truth = Truth(4, formulas.facility_location(1e9 + np.diag([0.0, 1, 2, 3])), within(np.ones(4), 2))
    doctored = solution([1, 3], value=4e9 + 4, upper_bound=4e9 + 5, status="optimal")
    assert [kind for kind, _ in false_claims(doctored, truth)] == ["optimal"]


def test_a_guarantee_in_expectation_is_refuted_only_by_many_runs():
    empty = solution([], guarantee=0.5)
    assert not list(false_guarantee(empty, TRUTH, lambda seed: solution([2, 3] if seed % 3 == 2 else [])))
    assert list(false_guarantee(empty, TRUTH, lambda seed: empty))


def test_a_crash_is_reported_with_its_seed(monkeypatch):
    def maximize(f, c, seed=0):
        raise RuntimeError("broken")

    monkeypatch.setattr(ts, "maximize", maximize)
    assert any(line.startswith("seed 1: maximize: crash: RuntimeError") for line in check_seed(1))


@pytest.mark.parametrize("number", [formulas.wide, formulas.exact])
def test_the_formulas_lose_nothing_to_huge_terms(number):
    def beyond_the_first(formula):
        return float(formula(np.array([[1]]), [0], number)[0][0])

    roots = formulas.concave_of_sums(np.array([[1e60], [1.0]]), np.ones(1), formulas.root)
    assert math.isclose(beyond_the_first(roots), 0.5e-30)
    assert math.isclose(beyond_the_first(formulas.log_determinant(np.diag([1e30, 1e-30]), 1.0)), 1e-30)
    assert beyond_the_first(formulas.graph_cut(np.array([[1e30, 1, 0], [0, 1e30, 3], [0, 0, 0]]), 1.0)) == 2
