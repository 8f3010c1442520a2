"""`maximize` from end to end. Enumeration and branching are off here, so that the search and the bound do the work."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from random_problems import KINDS, LIMITS
from registry import ALL_OBJECTIVES, CONSTRAINTS, OBJECTIVES, N, NoNeighbours, cardinality, knapsack
from scipy.sparse import csr_array
from shortcuts import FEWEST_ITERATIONS, ITERATIONS, switch_off
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.solvers import stages


@pytest.fixture(autouse=True)
def no_enumeration(monkeypatch):
    switch_off(monkeypatch, "ENUMERATE")
    switch_off(monkeypatch, "BRANCH_AND_BOUND")


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when the test says so, and by a little at every look."""

    class Clock:
        seconds = 0.0

        def perf_counter(self):
            self.seconds += 2e-4
            return self.seconds

    monkeypatch.setattr("torchsubmod._core.clock.time", fake := Clock())
    return fake


def check(case, limits, device, dtype=torch.float64):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ITERATIONS, 2)
        patch.setattr(FEWEST_ITERATIONS, 0)
        best = ts.maximize(case.build().to(device, dtype), limits.build())
    optimum, tolerance = case.table[limits.feasible].max(), 1e-5 if dtype == torch.float32 else 1e-12
    assert best.mask.device.type == best.indices.device.type == device
    assert best.indices.tolist() == np.flatnonzero(host(best.mask)).tolist()
    assert limits.feasible[numbers_of(best.mask)]
    assert best.value == pytest.approx(case.table[numbers_of(best.mask)], abs=tolerance)
    assert best.value == pytest.approx(optimum, abs=tolerance)
    assert best.value <= best.upper_bound < math.inf


@pytest.mark.parametrize("name", ALL_OBJECTIVES)
@pytest.mark.on_sim(one_for_each="name")
def test_every_objective(name, device, dtype, short_pipeline):
    case = ALL_OBJECTIVES[name]
    is_free = dtype == torch.float32
    check(case, cardinality(case.n, case.n) if is_free else knapsack(list(range(case.n)), 9), device, dtype)


@pytest.mark.parametrize("name", [name for name, limits in CONSTRAINTS.items() if limits.n == N])
def test_every_constraint(name, device, short_pipeline):
    check(OBJECTIVES["sum"], CONSTRAINTS[name], device)


@pytest.mark.slow
def test_random_problems(short_pipeline):
    rng, misses = np.random.default_rng(0), []
    pairs = [(kind, limit) for i, kind in enumerate(KINDS) for j, limit in enumerate(LIMITS) if (i + j) % 3]
    for kind, limit in pairs:
        n = int(rng.integers(10, 15))
        f, c = KINDS[kind](rng, n), LIMITS[limit](rng, n)
        sets = torch.tensor(all_sets(n))
        optimum, best = float(f(sets[c.is_feasible(sets)]).max()), ts.maximize(f, c)
        assert c.is_feasible(best.mask), (kind, limit)
        assert best.upper_bound >= optimum, (kind, limit)
        misses += [(kind, limit)] * (best.value < optimum - 1e-9 * abs(optimum))
    assert len(misses) <= 0.01 * len(pairs), misses


@pytest.mark.parametrize(("kind", "limit"), [("facility", "knapsack"), ("cut", "partition"), ("oracle", "matching")])
def test_it_keeps_the_value_and_the_guarantee_of_both_other_solvers(kind, limit, monkeypatch):
    rng = np.random.default_rng(1)
    f, c = KINDS[kind](rng, 20), LIMITS[limit](rng, 20)
    if not f.has_closed_form:
        # With room for fewer sampled gradients it reaches another point, on which the balance depends.
        monkeypatch.setattr(ITERATIONS, 200)
    best = ts.maximize(f, c, seed=3)
    for other in ts.greedy(f, c, seed=3), ts.relax_and_round(f, c, seed=3):
        assert other.value <= best.value <= best.upper_bound <= other.upper_bound * (1 + 1e-9)
        assert best.guarantee >= (other.guarantee or 0)


def hard_problem(n=60):
    rng = np.random.default_rng(2)
    return KINDS["coverage"](rng, n) + KINDS["cut"](rng, n), LIMITS["packing"](rng, n)


def test_one_seed_gives_one_answer_and_leaves_the_global_generators_alone(short_pipeline):
    states = torch.get_rng_state(), random.getstate()
    first, second = (ts.maximize(*hard_problem(), seed=5) for _ in range(2))
    assert torch.equal(first.mask, second.mask)
    assert [(m.value, m.upper_bound) for m in first.history] == [(m.value, m.upper_bound) for m in second.history]
    assert torch.equal(states[0], torch.get_rng_state())
    assert states[1] == random.getstate()


def test_the_history_climbs_to_the_answer(short_pipeline):
    best = ts.maximize(*hard_problem())
    for earlier, later in itertools.pairwise(best.history):
        assert earlier.value <= later.value <= later.upper_bound <= earlier.upper_bound
    assert (best.history[-1].value, best.history[-1].upper_bound) == (best.value, best.upper_bound)
    assert best.value > best.stages[0].value


def test_it_stops_once_the_bound_proves_the_optimum():
    offers = np.random.default_rng(3).integers(0, 9, (40, 3))
    best = ts.maximize(ts.FacilityLocation(offers), ts.Cardinality(40, 3), time_limit=1e6)
    assert (best.status, best.value, best.upper_bound) == ("optimal", offers.max(0).sum(), offers.max(0).sum())


def test_a_small_problem_is_proved_by_enumeration(monkeypatch, device, short_pipeline, chunk_budget):
    monkeypatch.setattr(stages.ENUMERATE, "when", lambda run: True)
    chunk_budget(1000)
    case, limits = OBJECTIVES["sum-with-oracle"], CONSTRAINTS["packing"]
    best = ts.maximize(case.build().to(device), limits.build())
    assert best.status == "optimal"
    assert best.upper_bound >= case.table[limits.feasible].max() == pytest.approx(best.value)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("time_limit", [0.01, 2, 20])
def test_a_slow_function_keeps_to_the_time_limit(time_limit, batched, clock):
    inner, c = hard_problem(40)

    def slow(masks):
        clock.seconds += 0.005 * masks[..., 0].numel()
        return inner(masks)

    best = ts.maximize(ts.Oracle(slow, 40, batched=batched, nonnegative=True), c, time_limit=time_limit)
    assert time_limit <= clock.seconds <= 1.1 * time_limit + 0.5
    assert c.is_feasible(best.mask)
    assert best.value == pytest.approx(float(inner(best.mask)))
    assert time_limit > 0.01 or "ended before greedy" in best.notes[0]
    # The pipeline can't have finished, and greedy proves nothing here.
    assert best.guarantee is None


def test_a_function_with_a_fixed_cost_still_gets_large_batches(clock):
    inner, c = hard_problem(40)

    def remote(masks):
        clock.seconds += 0.1
        return inner(masks)

    best = ts.maximize(ts.Oracle(remote, 40, nonnegative=True), c, time_limit=20)
    assert best.value >= ts.greedy(inner, c).value
    assert best.upper_bound < math.inf


@pytest.mark.parametrize("calls", [1, 3, 10, 30, 60, 100, 200])
def test_ctrl_c_returns_the_best_set_so_far(calls, short_pipeline):
    inner, c = hard_problem()
    counter, full = itertools.count(), ts.maximize(inner, c)

    def impatient(masks):
        if next(counter) == calls:
            raise KeyboardInterrupt
        return inner(masks)

    best = ts.maximize(ts.Oracle(impatient, inner.n), c, time_limit=60)
    assert best.status == "interrupted"
    assert c.is_feasible(best.mask)
    assert best.value == pytest.approx(float(inner(best.mask)))
    assert best.upper_bound >= full.value
    assert best.value > 0 or calls < 10


def test_progress_is_silent_unless_watched_or_asked_for(capsys):
    f, c = OBJECTIVES["facility"].build(), ts.Cardinality(N, 2)
    ts.maximize(f, c)
    assert capsys.readouterr() == ("", "")
    ts.maximize(f, c, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "of at most" in printed.err


@pytest.mark.parametrize("limit", ["knapsack", "partition"])
@pytest.mark.parametrize("kind", ["facility", "oracle"])
def test_exchanges_end_where_no_swap_helps(kind, limit, device, short_pipeline, monkeypatch):
    switch_off(monkeypatch, "RELAX_AND_ROUND", "BOUND", "ROUND_AND_REFILL", "SEARCH")
    monkeypatch.setattr(ITERATIONS, 1000)
    gained = 0
    for rng in map(np.random.default_rng, range(5)):
        f, c = KINDS[kind](rng, 40).to(device), LIMITS[limit](rng, 40)
        best = ts.maximize(f, c)
        mask, flips = host(best.mask), np.eye(40, dtype=bool)
        neighbours = (mask ^ flips[mask][:, None] ^ flips[~mask]).reshape(-1, 40)
        assert (host(f(neighbours))[host(c.is_feasible(neighbours))] <= best.value * (1 + 1e-9)).all()
        gained += best.value - best.stages[0].value
    assert gained > 0


def test_a_users_constraint(device, short_pipeline):
    f, c, sets = KINDS["facility"](np.random.default_rng(4), 16), NoNeighbours(16), torch.tensor(all_sets(16))
    optimum = float(f(sets[c.is_feasible(sets)]).max())
    assert ts.maximize(f.to(device), c).value == pytest.approx(optimum)


@pytest.mark.parametrize("k", [400, 200])
def test_annealing_finds_a_planted_cut(k, device, short_pipeline, monkeypatch):
    switch_off(monkeypatch, "ROUND_AND_REFILL")
    rng = np.random.default_rng(5)
    sides = rng.permutation(400).reshape(2, -1)
    arcs = csr_array((np.ones(800), (rng.choice(sides[0], 800), rng.choice(sides[1], 800))), shape=(400, 400))
    best = ts.maximize(ts.GraphCut(arcs + arcs.T).to(device), ts.Cardinality(400, k))
    assert (best.value, best.status) == (800, "optimal")


def test_a_pipeline_that_can_earn_no_guarantee_leaves_a_short_limit_to_the_search(clock):
    def value(masks):
        clock.seconds += 1e-5 * masks[..., 0].numel() + 1e-3
        return (masks.double() @ torch.linspace(1, 2, 40).double()).sqrt() - 0.3 * masks.sum(-1)

    seconds = {stage.name: stage.seconds for stage in ts.maximize(ts.Oracle(value, 40), time_limit=0.6).stages}
    assert 0 < seconds["relax and round"] < 0.15


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_the_units_of_the_data_do_not_matter(scale, short_pipeline):
    rng = np.random.default_rng(6)
    offers, edges, costs = rng.random((14, 20)), rng.random((14, 14)), rng.random(14)

    def solve(unit):
        f = ts.FacilityLocation(unit * offers) + ts.GraphCut(unit * edges)
        return ts.maximize(f, ts.Knapsack(costs / unit, 2 / unit))

    plain, scaled = solve(1), solve(scale)
    assert scaled.value == pytest.approx(scale * plain.value, rel=1e-9, abs=0)
    assert scaled.gap == pytest.approx(plain.gap, abs=0.01)


def test_a_function_that_is_not_submodular_loses_its_claims():
    with pytest.warns(UserWarning, match="not submodular"):
        best = ts.maximize(ts.Oracle(lambda masks: masks.sum(-1) ** 2, 6, monotone=True))
    assert (best.value, best.status, best.upper_bound, best.guarantee) == (36, "not_submodular", math.inf, None)
