"""The descent by swaps for facility location, against plain NumPy."""

import itertools

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from shortcuts import ITERATIONS, switch_off
from truth import host

import torchsubmod as ts
from torchsubmod._core.stopping import OutOfTime
from torchsubmod._kernels.swaps import Medians, swap_down
from torchsubmod.objectives.moves import swap_offers
from torchsubmod.search.greedy import Selection
from torchsubmod.search.problem import Problem
from torchsubmod.solvers import stages

N, K = 90, 9


def offers_of(seed, reach):
    points = np.random.default_rng(seed).random((N, 2))
    return np.maximum(reach - cdist(points, points), 0)


def random_set(seed):
    return np.random.default_rng(seed).permutation(N) < K


def value(offers, mask):
    return offers[host(mask)].max(0).sum()


def listed(offers, mask, form, usable=None):
    f = ts.FacilityLocation(csr_array(offers) if form == "sparse" else offers)
    return swap_offers(f, torch.tensor(mask), torch.tensor(np.ones(N, bool) if usable is None else usable))


@pytest.mark.parametrize(
    ("form", "reach", "size"),
    [("dense", 2, K), ("dense", 2, 30), ("dense", 0.2, K), ("sparse", 0.2, K), ("sparse", 2, 1)],
)
def test_a_descent_ends_where_no_swap_helps(form, reach, size):
    offers, mask = offers_of(0, reach), np.random.default_rng(1).permutation(N) < size
    usable, holds = mask | (np.arange(N) % 7 > 0), mask
    table = listed(offers, mask, form, usable)
    seen = np.maximum(offers, table.thresholds)
    # Each new start tries every candidate again.
    for _ in range(10):
        state = Medians.of(table, holds)
        while not state.is_settled:
            before = value(seen, state.holds)
            swap_down(table, state, size, size, np.zeros(N + 1), 50)
            assert value(seen, state.holds) >= before
        holds, ranked = state.holds, np.sort(np.vstack([seen[state.holds], table.thresholds]), 0)
        assert np.array_equal([state.best, state.second], [ranked[-1], ranked[-2]])
    assert holds.sum() == size
    assert usable[holds].all()
    assert value(seen, holds) > value(seen, mask)
    for leaving, joining in itertools.product(np.flatnonzero(holds), np.flatnonzero(usable & ~holds)):
        assert value(seen, holds ^ np.isin(np.arange(N), [leaving, joining])) <= value(seen, holds) + 1e-9


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("most", [K + 2, N])
def test_with_opening_costs_it_ends_where_no_flip_helps_either(form, most):
    offers, costs, holds = offers_of(0, 0.3), np.random.default_rng(2).uniform(0.1, 1, N), random_set(1)
    table = listed(offers, holds, form)._replace(scores=np.r_[-costs, 0])
    seen = np.maximum(offers, table.thresholds)
    for _ in range(10):
        state = Medians.of(table, holds)
        while not state.is_settled:
            swap_down(table, state, 1, most, np.zeros(N + 1), 50)
        holds = state.holds
    assert K != holds.sum() <= most
    for leaving, joining in itertools.product([*np.flatnonzero(holds), N], [*np.flatnonzero(~holds), N]):
        if (other := holds ^ np.isin(np.arange(N), [leaving, joining])).sum() <= most:
            assert value(seen, other) - costs @ other <= value(seen, holds) - costs @ holds + 1e-9


def test_the_parts_of_another_set_gain_at_least_what_they_promise():
    offers, mask, other = offers_of(2, 0.15), random_set(3), random_set(4)
    table = listed(offers, mask, "sparse")
    labels, gains = Medians.of(table, mask).parts(Medians.of(table, other), table.scores)
    parts = np.unique(labels[mask != other])
    assert len(parts) > 2
    assert gains.sum() == pytest.approx(value(offers, other) - value(offers, mask))
    for taken in map(list, itertools.combinations(parts, 2)):
        mixed = np.where(np.isin(labels, taken), other, mask)
        assert value(offers, mixed) >= value(offers, mask) + gains[taken].sum() - 1e-12


@pytest.mark.parametrize(
    ("c", "counts_only"),
    [
        (ts.Cardinality(4, 4), True),
        (ts.Exactly(4, 2), True),
        (ts.Knapsack([2, 2, 9, 2], 5), True),
        (ts.Knapsack([2, 2, 3, 2], 5), False),
        (ts.PartitionMatroid([0, 0, 1, 1], 1), False),
        (ts.Cardinality(4, 2) & ts.Quotas([0, 1, 1, 1], [1, 0], [1, 3]), False),
    ],
)
def test_swaps_need_rules_that_only_count(c, counts_only):
    assert Problem(ts.Modular(np.ones(4)), c, 0).rows.counts_only == counts_only


@pytest.mark.parametrize("c", [ts.Cardinality(N, 3), ts.Exactly(N, 3)])
def test_the_quick_start_improves_on_greedy_and_the_run_ends_at_the_optimum(c, device, short_pipeline):
    offers = offers_of(5, 2)
    optimum = max(offers[list(three)].max(0).sum() for three in itertools.combinations(range(N), 3))
    best = ts.maximize(ts.FacilityLocation(offers).to(device), c)
    values = {stage.name: stage.value for stage in best.stages}
    assert values["quick start"] > values["greedy"]
    assert best.value == pytest.approx(optimum, rel=1e-12)


@pytest.mark.parametrize("c", [ts.Cardinality(N, K), ts.Exactly(N, K), ts.Knapsack(np.linspace(1, 1.01, N), K + 0.5)])
def test_a_set_is_full_even_if_greedy_has_no_time_to_finish(c, monkeypatch):
    def two_picks(picks, element, gain):
        if len(picks.order) == 2 and gain > 0:
            raise OutOfTime
        picks.gains.append(gain)
        picks.order.append(element)

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Selection, "append", two_picks)
    monkeypatch.setattr(stages, "can_mend", lambda _: False)
    monkeypatch.setattr(stages.QUICK_START, "work", stop)
    monkeypatch.setattr(stages.FIRST_BOUND, "work", stop)
    best = ts.maximize(ts.FacilityLocation(offers_of(6, 2)), c, time_limit=1000)
    assert len(best.indices) == K
    assert best.stages[1].value > best.stages[0].value
    assert "greedy" in best.notes[0]


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_there_may_be_no_client(form):
    best = ts.maximize(ts.FacilityLocation(form(np.zeros((5, 0)))), ts.Exactly(5, 2))
    assert (best.value, best.status, len(best.indices)) == (0, "optimal", 2)


def test_a_descent_that_outlasts_a_turn_is_still_followed_by_whole_shakes(monkeypatch):
    """Turns so short that they would end every descent after its first table."""
    for name, setting in {"_TURNS": 10**4, "_QUICK_FAILURES": 0, "WIDTHS": ()}.items():
        monkeypatch.setattr(f"torchsubmod.search.local_search.{name}", setting)
    monkeypatch.setattr(ITERATIONS, 1)
    switch_off(monkeypatch, "BOUND", "BRANCH_AND_BOUND")
    points = np.random.default_rng(0).normal(size=(3000, 3))
    best = ts.maximize(ts.FacilityLocation.from_features(points, "rbf", 20, gamma=5.0), ts.Cardinality(3000, 150))
    reached = {stage.name: stage.value for stage in best.stages}
    assert reached["search"] > reached["quick start"]
