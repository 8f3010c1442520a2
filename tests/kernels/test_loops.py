"""Each compiled loop against a plain one over a table of values."""

import math

import numpy as np
import pytest
import torch
from registry import OBJECTIVES, N
from scipy.sparse import csr_array
from truth import all_sets, hoeffding, numbers_of

import torchsubmod as ts
from torchsubmod._core import threads
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod._kernels import walks
from torchsubmod._kernels.forcing import Chains
from torchsubmod._kernels.rows import Budgets, CompressedRows
from torchsubmod.objectives.protocols.compiled import rows_of
from torchsubmod.search import lazy
from torchsubmod.search.annealing import anneal
from torchsubmod.search.greedy import double_greedy
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up, refill

NAMES = ["facility-sparse", "coverage-chance", "cut-directed", "features-sparse", "log-det-signed", "sum", "given-cut"]
SIZES = np.array([[3, 1, 4, 1, 5, 2, 2, 6], [0, 2, 0, 3, 0, 1, 4, 0], [-1, 0, -2, 0, -1, -1, 0, -3]], float)
LIMITS = np.array([11.0, 5, -2])


def rules():
    return ts.Packing(SIZES[:2], LIMITS[:2]) & ts.AtLeast(-SIZES[2:], -LIMITS[2:])


def overrun(mask):
    return (SIZES @ mask - LIMITS).clip(0).sum()


def flipped(mask, element):
    return mask ^ (np.arange(len(mask)) == element)


def starts(count):
    return all_sets(N)[[overrun(mask) == 0 for mask in all_sets(N)]][:: 60 // count][:count]


def compiled(name, masks):
    return OBJECTIVES[name].build().for_kernels(torch.Size([len(masks)])).reversible().folded().move_to(masks)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_rows_above_thresholds_and_their_transposes(form):
    rng = np.random.default_rng(0)
    matrix, thresholds = rng.random((7, 9)) * (rng.random((7, 9)) < 0.6), rng.random((3, 9)) / 2
    elements = np.array([rng.permutation(7)[:4] for _ in thresholds])
    kept = rows_of(ts.FacilityLocation(form(matrix)).similarity, torch.Size([3])).above(elements, thresholds)
    expected, turned = matrix[elements] * (matrix[elements] > thresholds[:, None]), kept.transposed(4, 9)
    assert np.array_equal(csr_array(kept[:3], (12, 9)).toarray().reshape(3, 4, 9), expected)
    assert np.array_equal(csr_array(turned[:3], (27, 4)).toarray().reshape(3, 9, 4), expected.transpose(0, 2, 1))
    assert (kept.firsts.tolist(), turned.firsts.tolist()) == ([0, 4, 8], [0, 9, 18])


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_flips_end_where_none_helps(name, is_compiled, device):
    case, masks = OBJECTIVES[name], all_sets(N)[(all_sets(N) @ SIZES[:2].T <= LIMITS[:2]).all(1)][::5]
    f = case.build().to(device)
    problem = Problem(f if is_compiled else ts.Oracle(f, N).to(device), rules(), 0)
    priorities = torch.tensor(np.random.default_rng(0).uniform(0.5, 2, masks.shape), device=device)
    ends = fill_up(problem, torch.tensor(masks, device=device), priorities, StoppingCriterion()).cpu().numpy()
    assert np.mean([overrun(mask) == 0 for mask in ends]) > 0.8
    for start, end in zip(masks, ends, strict=True):
        assert (SIZES[:2] @ end <= LIMITS[:2]).all()
        assert overrun(start) > 0 or case.table[numbers_of(end)] >= case.table[numbers_of(start)] - 1e-9
        others = [flipped(end, element) for element in range(N) if not overrun(flipped(end, element))]
        assert overrun(end) or all(case.table[numbers_of(own)] <= case.table[numbers_of(end)] + 1e-7 for own in others)


def test_flips_go_by_priority_and_spare_what_has_none():
    problem, nothing = (
        Problem(ts.Modular([4.0, 3, 2, -1]), ts.Cardinality(4, 2), 0),
        torch.zeros(2, 4, dtype=torch.bool),
    )
    nothing[1, 3] = True
    found = refill(problem, nothing, torch.tensor([[0.1, 1, 1, 1], [0, 1, 2, 0]]))
    assert found.int().tolist() == [[0, 1, 1, 0], [0, 0, 1, 1]]


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_double_greedy(name, is_compiled):
    case, low, high = OBJECTIVES[name], 0, 2**N - 1
    for element, coin in enumerate(np.random.default_rng(5).random(N)):
        joining = max(case.table[low | 1 << element] - case.table[low], 0)
        leaving = max(case.table[high ^ 1 << element] - case.table[high], 0)
        low, high = (low | 1 << element, high) if joining > coin * (joining + leaving) else (low, high ^ 1 << element)
    f = case.build() if is_compiled else ts.Oracle(case.build(), N)
    assert numbers_of(double_greedy(f, torch.ones(N, dtype=torch.bool), np.random.default_rng(5))) == low


def plain_tabu(table, mask, steps, tenure, price):
    """With a noise that is always 1, and no heat."""
    barred, best, path = np.zeros(N), mask, []
    for step in range(steps):
        value, record = table[numbers_of(mask)], table[numbers_of(best)]

        def score(element, mask=mask, value=value, record=record, step=step, price=price):
            new, excess = table[numbers_of(flipped(mask, element))], overrun(flipped(mask, element))
            rank = 1 if new > record + 1e-5 and not excess else -1 if step < barred[element] else 0
            return rank, new - value - price * excess

        element = max(range(N), key=score)
        mask, barred[element] = flipped(mask, element), step + 2 + tenure
        price *= 1.2 if overrun(mask) else 0.8
        best = mask if not overrun(mask) and table[numbers_of(mask)] >= record - 1e-6 else best
        path.append(mask)
    return path, best


@pytest.mark.parametrize("name", ["coverage-chance", "cut-directed", "features-sparse", "sum"])
def test_tabu_search(name):
    masks, walkers = starts(3), np.zeros(3, walks.WALKER)
    f, signs, room = compiled(name, masks), 1.0 - 2 * masks, LIMITS - masks @ SIZES.T
    walkers["tenure"], walkers["price"] = [0, 1, 3], [0.3, 1, 3]
    overruns = np.array([[overrun(flipped(mask, element)) for element in range(N)] for mask in masks])
    expected = [
        plain_tabu(OBJECTIVES[name].table, mask, 20, *own)
        for mask, own in zip(masks, walkers[["tenure", "price"]].tolist(), strict=True)
    ]
    state = walks.Tabu(walkers, np.tile(SIZES, (3, 1, 1)), room, signs, overruns, np.zeros((3, N)), masks.copy())
    for step in range(0, 20, 2):
        walks.tabu_search(f.form, state, 1.0, 0.2, np.ones(99, np.float32), step, step + 2, np.arange(3))
        assert np.array_equal(f.chosen, [path[step + 1] for path, _ in expected])
    assert np.array_equal(state.best, [best for _, best in expected])


def test_annealing_at_one_temperature_follows_boltzmanns_law():
    """Hoeffding's inequality on the marginals of 20,000 walkers, which have mixed: 1e-6 false alarms."""
    count, rng, stiffness = 20_000, np.random.default_rng(0), np.array([0.02, 0.1, 0.3])
    f, uses = compiled("cut-directed", np.zeros((count, N), bool)), csr_array(SIZES.T)
    rows = CompressedRows(
        uses.data, uses.indices.astype(np.int64), uses.indptr.astype(np.int64), np.zeros(count, np.int64)
    )
    budgets, penalty = Budgets(rows, np.tile(LIMITS, (count, 1))), walks.Penalty(stiffness, np.zeros((count, 3)), 0.0)
    waits, walkers = rng.standard_exponential(2**20, np.float32), np.zeros(count, walks.ANNEALER)
    walkers["seed"], walkers["broken"] = rng.integers(2**48, size=count), (LIMITS < 0).sum()
    records = walks.Records(walkers, f.chosen.copy(), np.empty((count, N), np.int64))
    chains = Chains.of(np.empty(0, np.int64), np.zeros(2 * N + 1, np.int64), f.chosen, 1)
    walks.anneal(f.form, budgets, penalty, chains, records, np.ones(N, bool), np.full(60, 0.8), waits, np.arange(count))
    energies = OBJECTIVES["cut-directed"].table - (all_sets(N) @ SIZES.T - LIMITS).clip(0) ** 2 @ stiffness
    chances = np.exp(energies / 0.8) / np.exp(energies / 0.8).sum()
    assert np.abs(f.chosen.mean(0) - chances @ all_sets(N)).max() < hoeffding(count, N)
    np.testing.assert_allclose(budgets.room, LIMITS - f.chosen @ SIZES.T)
    np.testing.assert_allclose(walkers["record"], OBJECTIVES["cut-directed"].table[numbers_of(records.best)], atol=1e-9)
    assert (records.best[walkers["record"] > 0] @ SIZES.T <= LIMITS).all()


def test_annealing_breaks_no_prerequisite_and_no_conflict():
    rng = np.random.default_rng(0)
    c = ts.Requires(60, rng.integers(0, 60, (40, 2))) & ts.Conflicts(60, rng.permutation(60).reshape(-1, 2)[:20])
    problem = Problem(ts.Coverage(rng.random((60, 99)) < 0.05), c, 0)
    masks = anneal(problem, torch.zeros(60, dtype=torch.bool), StoppingCriterion(iterations=3))
    assert c.is_feasible(masks).all()
    assert masks.sum(1).min() > 10


def large(name, n=200):
    """With several blocks in the queue, and more picks than a log-determinant's factor first has room for."""
    rng = np.random.default_rng(1)
    data, points = rng.random((n, n)) * (rng.random((n, n)) < 0.1), rng.normal(size=(n, 30))
    builders = {
        "facility": lambda: ts.FacilityLocation(data),
        "facility-sparse": lambda: ts.FacilityLocation(csr_array(data)),
        "coverage": lambda: ts.Coverage(csr_array(data)),
        "features": lambda: ts.FeatureBased(data),
        "saturated": lambda: ts.SaturatedCoverage(data, 0.3),
        "cut": lambda: ts.GraphCut(csr_array(data)),
        "log-det": lambda: ts.LogDeterminant(points @ points.T / 30),
        "log-det-features": lambda: ts.LogDeterminant.from_features(points, quality=rng.uniform(1, 2, n)),
        "sum": lambda: (large("log-det") + 0.1 * large("cut") + large("coverage")).given([3, 150]),
    }
    return builders[name]()


LARGE = "facility", "facility-sparse", "coverage", "features", "saturated", "cut", "log-det", "log-det-features", "sum"


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("longest_call", [threads.SLICE, 3000])
def test_lazy_greedy_on_many_elements(name, longest_call, monkeypatch):
    monkeypatch.setattr(lazy, "SLICE", longest_call)
    f, groups = large(name), np.arange(200) // 50
    picks = [ts.select(f, 20, groups=groups, capacities=5), ts.greedy(f, ts.PartitionMatroid(groups, 5))]
    mask, order, gains = np.zeros(200, bool), [], []
    for _ in range(20):
        is_open = ~mask & (np.bincount(groups[mask], minlength=4) < 5)[groups]
        added = np.where(is_open, f(mask | np.eye(200, dtype=bool)) - f(mask), -np.inf)
        order, gains, mask = [*order, added.argmax()], [*gains, added.max()], flipped(mask, added.argmax())
    for found in picks:
        assert found.indices.tolist() == order
        assert found.gains.tolist() == pytest.approx(gains)


@pytest.mark.parametrize("name", LARGE)
def test_gains_stay_true_over_a_long_walk(name):
    f, rng = large(name), np.random.default_rng(2)
    walkers = f.for_kernels(torch.Size([2])).reversible().folded()
    walkers.flip(rng.integers(2, size=3000), rng.integers(200, size=3000))
    changes, masks = walkers.changes(*np.divmod(np.arange(400), 200)).reshape(2, 200), walkers.chosen
    np.testing.assert_allclose(np.where(masks, -changes, changes), f.gains(masks), atol=1e-8)


@pytest.fixture
def many_threads(monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_SHARE", 1)
    return lambda count: monkeypatch.setattr(threads.torch, "get_num_threads", lambda: count)


@pytest.mark.parametrize("build", [ts.FacilityLocation, ts.FeatureBased, ts.LogDeterminant.from_features])
def test_threads_and_pauses_change_no_pick(build, many_threads, monkeypatch):
    f = build(torch.rand(7, 300, 20, generator=torch.Generator().manual_seed(0)))
    expected = ts.select(f, 25)
    many_threads(3)
    monkeypatch.setattr(lazy, "SLICE", 5000)
    torch.testing.assert_close(ts.select(f, 25), expected, rtol=0, atol=0)


@pytest.mark.parametrize("c", [ts.Cardinality(60, 7), ts.Knapsack(np.linspace(1, 2, 60), 9)], ids=["count", "budget"])
@pytest.mark.parametrize("build", [ts.FacilityLocation, ts.GraphCut])
def test_one_seed_gives_one_search_on_any_number_of_threads(build, c, many_threads, short_pipeline, monkeypatch):
    monkeypatch.setattr("torchsubmod.solvers.stages.FEWEST_NODES", 0)
    f, histories = build(np.random.default_rng(0).integers(0, 99, (60, 60))), []
    for count in 1, 3:
        many_threads(count)
        histories.append([(moment.value, moment.upper_bound) for moment in ts.maximize(f, c).history])
    assert histories[0] == histories[1]


@pytest.mark.parametrize("build", [ts.FacilityLocation, ts.Coverage, ts.FeatureBased, ts.GraphCut, ts.LogDeterminant])
def test_unchecked_data_that_is_no_number_ends_with_distinct_picks(build):
    data = torch.rand(2, 200, 200, generator=torch.Generator().manual_seed(0))
    data[0, ::3], data[1, :, ::2] = math.nan, math.inf
    for picks in ts.select(build(data, validate=False), 9).indices.tolist():
        assert len({*picks} - {-1}) == sum(0 <= pick < 200 for pick in picks) > 0
