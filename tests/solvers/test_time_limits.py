"""What keeps a time limit, by counts that no load on the machine can change. The benchmark has the times."""

import numpy as np
import pytest
import torch
from scipy.sparse import random_array
from scipy.spatial.distance import cdist
from torch.utils._python_dispatch import TorchDispatchMode

import torchsubmod as ts
from torchsubmod._core.stopping import checkpoint
from torchsubmod.bounds.modular import quick_bounds
from torchsubmod.constraints.polytopes.highs import Model
from torchsubmod.objectives.facility_location.distances import BetweenPoints

rng = np.random.default_rng(0)


class CountingClock(TorchDispatchMode):
    """Stands in for `time`. Each of torch's operations takes 5 µs, 1 ns for each entry, and more if it is cubic."""

    seconds = 0.0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        sizes = [part.numel() for part in (result if isinstance(result, tuple) else [result]) if torch.is_tensor(part)]
        is_cubic = "cholesky" in str(func) or "triangular" in str(func)
        entries = 0 if func.is_view else max(sizes, default=0) * (1 + args[0].shape[-1] / 10 if is_cubic else 1)
        self.seconds += 5e-6 + 1e-9 * entries
        return result

    def perf_counter(self):
        # A kernel's call goes unseen, but is followed by a look at the clock.
        self.seconds += 5e-6
        return self.seconds


def log_determinant(n=4000):
    return ts.LogDeterminant.from_features(rng.random((n, 20)), regularizer=0.5)


def graphic_parts():
    part = ts.GraphicMatroid(rng.integers(0, 6, (10, 2)))
    return ts.Matchoid(10_000, [(elements, part) for elements in np.arange(10_000).reshape(-1, 10)])


def modular(n):
    return ts.Modular(rng.random(n))


PROBLEMS = {
    "log-det": lambda: (log_determinant(), ts.Cardinality(4000, 20)),
    "log-det with penalties": lambda: (log_determinant() + ts.Modular(-rng.random(4000) / 9), ts.Cardinality(4000, 20)),
    "log-det, unconstrained": lambda: (log_determinant(), None),
    "200 knapsacks": lambda: (modular(200), knapsacks()),
    "a long knapsack": lambda: (modular(500_000), ts.Knapsack(rng.random(500_000), 1000)),
    "packing": lambda: (modular(20_000), ts.Packing(random_array((4000, 20_000), density=0.005, rng=rng), 3)),
    "knapsack and partition": lambda: (
        modular(100_000),
        ts.Knapsack(rng.random(100_000), 2000) & ts.PartitionMatroid(rng.integers(0, 5000, 100_000), 2),
    ),
    "matchoid": lambda: (modular(10_000), graphic_parts()),
    "dense cut": lambda: (ts.GraphCut(rng.random((5000, 5000), np.float32)), None),
}


def knapsacks():
    c = ts.Knapsack(rng.random(200), 20)
    for _ in range(199):
        c &= ts.Knapsack(rng.random(200), 20)
    return c


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_step_runs_far_past_the_limit(name, monkeypatch):
    f, c = PROBLEMS[name]()
    monkeypatch.setattr("torchsubmod._core.clock.time", clock := CountingClock())
    with clock:
        best = ts.maximize(f, c, time_limit=0.1)
    assert 0.01 < clock.seconds <= 1.1 * 0.1 + 0.5
    assert c is None or c.is_feasible(best.mask)


def test_a_cost_compares_only_the_clients_that_the_similarity_leaves_in_doubt(monkeypatch):
    X, asked, search = rng.random((400, 30)), [], BetweenPoints._owners
    monkeypatch.setattr(BetweenPoints, "_owners", lambda *given: asked.append(given[-1].n) or search(*given))
    for neighbors in None, 10:
        best = ts.greedy(ts.FacilityLocation.from_features(X, neighbors=neighbors), ts.Cardinality(400, 30))
        assert best.cost.value == pytest.approx(cdist(X[best.indices], X, "sqeuclidean").min(0).sum())
    assert len(asked) == 1
    assert asked[0] < 150


def test_a_cost_that_would_break_the_limit_is_left_out(monkeypatch):
    monkeypatch.setattr("torchsubmod._core.clock.time", clock := CountingClock())

    def slowly(*_):
        clock.seconds += 1
        checkpoint()

    monkeypatch.setattr(BetweenPoints, "nearest", slowly)
    with clock:
        best = ts.maximize(ts.FacilityLocation.from_features(rng.random((8, 2))), ts.Cardinality(8, 2), time_limit=0.2)
    assert (len(best.indices), best.cost, best.status) == (2, None, "completed")
    assert "no time left to compute the cost" in best.notes[-1]


def test_ctrl_c_during_the_cost_loses_no_set(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(BetweenPoints, "nearest", interrupted)
    best = ts.maximize(ts.FacilityLocation.from_features(rng.random((8, 2))), ts.Cardinality(8, 2))
    assert (len(best.indices), best.cost, best.status) == (2, None, "interrupted")


@pytest.mark.parametrize("penalty", [0, 0.1])
def test_greedy_factorises_nothing_larger_than_its_set(penalty):
    f, sizes = log_determinant(2000) + ts.Modular(-penalty * rng.random(2000)), []
    # The kernel is built and looked at once, when it is first needed.
    _ = f.parts[0].monotone

    class Factorisations(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            sizes.extend(args[0].shape[-1:] if "cholesky" in str(func) else ())
            return func(*args, **(kwargs or {}))

    with Factorisations():
        best = ts.greedy(f, ts.Cardinality(2000, 20))
    assert max(sizes) == 20
    assert best.gap < 0.6


@pytest.mark.slow
def test_greedy_leaves_a_long_lp_unsolved(monkeypatch):
    solves, solve = [], Model.solve
    monkeypatch.setattr(Model, "solve", lambda model, *arguments: solves.append(model) or solve(model, *arguments))
    f, c = modular(4000), ts.Packing(random_array((800, 4000), density=0.02, rng=rng), 1)
    best = ts.greedy(f, c)
    assert not solves
    assert best.upper_bound >= float(c.polytope.linear_bound(f.weights))
    assert solves


@pytest.mark.parametrize("k", [1, 2, 30])
def test_greedy_asks_a_function_no_more_for_its_bound_than_for_its_picks(k, monkeypatch):
    inner, asked = ts.GraphCut(rng.random((400, 400)) < 0.03), [0]

    def counted(mask):
        asked[-1] += 1
        return inner(mask)

    monkeypatch.setattr(
        "torchsubmod.solvers.greedy.quick_bounds",
        lambda *given, **named: asked.append(0) or quick_bounds(*given, **named),
    )
    # The offset keeps the set from being called optimal, which would take a pass of its own.
    assert ts.greedy(ts.Oracle(lambda mask: counted(mask) + 1e6, 400, batched=False), ts.Cardinality(400, k)).gap < 1e-3
    for_picks, for_bound = asked
    assert for_bound <= for_picks


def test_a_call_with_no_time_left_does_not_read_the_constraint(monkeypatch):
    asked, read = [], ts.PartitionMatroid.for_bounding
    monkeypatch.setattr(ts.PartitionMatroid, "for_bounding", lambda own: asked.append(0) or read(own))
    monkeypatch.setattr("torchsubmod.solvers.maximize.STAGES", ())
    found = ts.maximize(ts.Modular([1, 2, 3, 4]), ts.PartitionMatroid([0, 0, 1, 1], 1), time_limit=1)
    assert (found.upper_bound, asked) == (float("inf"), [])
