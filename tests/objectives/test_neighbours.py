"""Neighbours from a tree and from faiss, against all pairs."""

import sys

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchsubmod as ts
from torchsubmod.objectives.similarity import neighbours

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "manhattan", "haversine", "cosine", "rbf"])
@pytest.mark.parametrize("represents_others", [False, True])
def test_the_tree_gives_what_all_pairs_give(metric, represents_others, monkeypatch, device):
    X, Y = (torch.from_numpy(RNG.normal(size=(n, 2)) * 20).clamp(-89, 89).to(device) for n in (200, 70))
    options = {"represent": Y} if represents_others else {}
    truth = ts.FacilityLocation.from_features(X, metric, 5, **options).similarity
    monkeypatch.setattr(neighbours, "_FEW_PAIRS", 0)
    monkeypatch.setattr("torchsubmod.objectives.similarity.building._nearest", None)
    found = ts.FacilityLocation.from_features(X, metric, 5, **options).similarity
    assert (found.rows.tolist(), found.columns.tolist()) == (truth.rows.tolist(), truth.columns.tolist())
    assert torch.allclose(found.values, truth.values, atol=1e-6)


def test_an_approximate_search(monkeypatch):
    monkeypatch.setattr(neighbours, "_FEW_PAIRS", 0)
    X = RNG.normal(size=(400, 24))
    exact, rough = (ts.similarity(X, neighbors=10, approximate=own).to_dense() for own in (False, True))
    is_shared = (exact > 0) & (rough > 0)
    assert is_shared.sum() > 0.95 * 4000
    assert torch.allclose(exact[is_shared], rough[is_shared])


def test_copies_do_not_trap_the_approximate_search(monkeypatch):
    monkeypatch.setattr(neighbours, "_FEW_PAIRS", 0)
    X = RNG.normal(size=(2000, 16)) * (np.arange(2000) % 3 == 0)[:, None]
    assert (ts.similarity(X, neighbors=10, approximate=True).to_dense().diagonal()[::3] > 0).double().mean() > 0.98


def test_neighbours_that_may_be_wrong_prove_no_cost(monkeypatch):
    monkeypatch.setattr(neighbours, "_FEW_PAIRS", 0)
    monkeypatch.setattr(neighbours, "_by_graph", lambda first, *_: np.argsort(cdist(first, first), 1)[:, 5:15])
    X = RNG.normal(size=(60, 12))
    best = ts.maximize(ts.FacilityLocation.from_features(X, neighbors=10, approximate=True), ts.Cardinality(60, 20))
    assert best.cost.value == pytest.approx(cdist(X, X[best.indices], "sqeuclidean").min(1).sum())
    assert (best.cost.lower_bound, best.status) == (0, "completed")


def test_what_an_approximate_search_needs(monkeypatch):
    monkeypatch.setattr(neighbours, "_FEW_PAIRS", 0)
    monkeypatch.setitem(sys.modules, "faiss", None)
    X = RNG.normal(size=(30, 12))
    for options, message in [({"neighbors": 3}, r"torchsubmod\[neighbors\]"), ({}, "no neighbours to find")]:
        with pytest.raises(ts.InputError, match=message):
            ts.similarity(X, approximate=True, **options)


@pytest.mark.parametrize("solve", [ts.greedy, ts.relax_and_round, ts.maximize])
@pytest.mark.parametrize("is_the_users_own", [False, True])
def test_a_graph_in_which_few_are_reached_brings_a_warning(solve, is_the_users_own):
    X = RNG.normal(size=(600, 3))
    f = (
        ts.FacilityLocation(ts.similarity(X, neighbors=5))
        if is_the_users_own
        else ts.FacilityLocation.from_features(X, neighbors=5)
    )
    with pytest.warns(UserWarning, match=r"the 4 chosen elements reach only .*dense=False"):
        assert "reach only" in solve(f, ts.Cardinality(600, 4)).notes[0]
    assert not ts.greedy(f, ts.Cardinality(600, 100)).notes
