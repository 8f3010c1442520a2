"""HiGHS, Clarabel, cvxpy and the closed forms: their bounds, their deadlines, and their use from several threads."""

import copy
import pickle
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchsubmod as ts
from torchsubmod._core import chunks
from torchsubmod._core.stopping import Clock, StoppingCriterion, require_time
from torchsubmod._core.waiting import interruptibly
from torchsubmod.constraints.polytopes import highs, packing_program
from torchsubmod.constraints.polytopes.cvxpy_program import using_cvxpy

RNG = np.random.default_rng(0)
A, WEIGHTS = RNG.random((8, 60)), RNG.random((12, 60)) - 0.1
REGIONS = {
    "box": lambda: ts.Cardinality(60, 60).polytope,
    "closed form": lambda: ts.Knapsack(A[0], 5).polytope,
    "kept": lambda: ts.Packing(A, 5).polytope,
    "warm": lambda: ts.Packing(A, 5).polytope.remembering(),
    "cvxpy": lambda: ts.CvxpyPolytope(60, linear_rows),
    "conic": lambda: ts.CvxpyPolytope(60, rows_and_ball),
}
# A test that has gone wrong must fail, not hang.
PATIENCE = 60


def linear_rows(x):
    return [A @ x <= 5]


def rows_and_ball(x):
    return [A @ x <= 5, cp.norm(x) <= 2]


def optimum(w, rows=A, capacities=5):
    return -linprog(-w, A_ub=rows, b_ub=np.broadcast_to(capacities, len(rows)), bounds=(0, 1)).fun


class Stepping(Clock):
    """Moves by a second wherever the work may be interrupted."""

    def __init__(self, is_shared=False):
        self.seconds, self.is_shared = 0, is_shared

    def read(self):
        return self.seconds

    def tick(self):
        self.seconds += 1


def finishes(job, seconds, is_shared=False):
    with StoppingCriterion(seconds, clock=Stepping(is_shared)):
        job()
        return True
    return False


def join_solvers():
    for thread in threading.enumerate():
        if thread.name == "torchsubmod solver":
            thread.join(PATIENCE)
            assert not thread.is_alive()


@pytest.fixture
def sifting(monkeypatch):
    monkeypatch.setattr(packing_program, "_BATCH", 4)


def test_a_step_is_skipped_only_if_a_slow_machine_would_miss_the_deadline():
    assert finishes(lambda: require_time(2), 10)
    assert not finishes(lambda: require_time(3), 10)
    require_time(1e6)
    done = []
    with StoppingCriterion(iterations=1):
        done.append(require_time(1e6))
    assert done


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_job_that_is_too_late_is_told_to_stop(is_shared):
    def job(should_stop):
        assert any(should_stop() or threading.Event().wait(0.001) for _ in range(PATIENCE * 1000))

    assert not finishes(lambda: interruptibly(job), 3, is_shared)
    join_solvers()


def test_neither_a_limit_nor_ctrl_c_waits_for_a_job_that_is_deaf(hears_ctrl_c):
    release, ended = threading.Event(), []

    def job(_):
        ended.append(release.wait(PATIENCE))

    try:
        assert not finishes(lambda: interruptibly(job), 3)
        with pytest.raises(KeyboardInterrupt):
            interruptibly(lambda _: signal.raise_signal(signal.SIGINT) or job(_))
        assert not ended
    finally:
        release.set()
    join_solvers()


def test_a_job_passes_on_its_error():
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda _: 1 / 0)


def test_waiting_for_cvxpy_ends_with_the_share():
    region = REGIONS["cvxpy"]()
    with ThreadPoolExecutor(1) as pool, using_cvxpy():
        assert not pool.submit(finishes, lambda: region.maximize_linear(WEIGHTS[0]), 4).result(PATIENCE)


def test_a_translation_that_cannot_fit_is_not_begun(monkeypatch):
    region = ts.CvxpyPolytope(60, lambda x: [x[0] + x[1] <= 1] * 2000)
    monkeypatch.setattr(cp.Problem, "get_problem_data", None)
    monkeypatch.setattr(Stepping, "tick", lambda *_: None)
    assert not finishes(lambda: region.maximize_linear(WEIGHTS[0]), 1)


def test_highs_stops_when_asked_and_goes_on_later(monkeypatch):
    monkeypatch.setattr(highs, "_SMALL_SIDE", 0)
    region, w = REGIONS["warm"](), WEIGHTS[0]
    assert not finishes(lambda: region.maximize_linear(w), 2, is_shared=True)
    assert region._program._idle[0].model._highs.getModelStatus().name == "kInterrupt"
    assert float(region.maximize_linear(w).numpy() @ w) == pytest.approx(optimum(w))


@pytest.mark.parametrize("name", ["kept", "warm", "cvxpy"])
@pytest.mark.parametrize("setting", [("_SMALL_SIDE", 0), ("_QUICK_PIVOTING", 2000), ("SLICE", 100), ("SLICE", 25)])
def test_threads_and_slices_change_no_optimum(name, setting, monkeypatch):
    monkeypatch.setattr(highs, *setting)
    values = (REGIONS[name]().maximize_linear(WEIGHTS).numpy() * WEIGHTS).sum(1)
    assert values == pytest.approx([optimum(w) for w in WEIGHTS])


@pytest.mark.parametrize("name", ["kept", "warm"])
def test_sifting_finds_the_optimum_from_some_of_the_columns(name, sifting):
    region, weights = REGIONS[name](), np.vstack([-np.ones(60), WEIGHTS, np.ones(60)])
    region.maximize_linear(WEIGHTS[0])
    assert 0 < region._program._idle[0].model._highs.getNumCol() < 60
    x, optima = region.maximize_linear(weights), [optimum(w) for w in weights]
    assert region.contains(x).all()
    assert (x.numpy() * weights).sum(1) == pytest.approx(optima)
    assert region.linear_bound(weights).tolist() == pytest.approx(optima)


def test_sifting_is_right_wherever_it_was_interrupted(sifting):
    for seconds in range(1, 25):
        region = REGIONS["warm"]()
        finishes(lambda region=region: region.maximize_linear(WEIGHTS[0]), seconds)
        assert float(region.linear_bound(WEIGHTS[1])) == pytest.approx(optimum(WEIGHTS[1]))


def test_ranks_take_the_same_turns_whatever_each_has_cached():
    for name in "kept", "cvxpy":
        region, turns = REGIONS[name](), []
        for clock in Stepping(is_shared=True), Stepping(is_shared=True):
            with StoppingCriterion(1e6, clock=clock):
                region.maximize_linear(WEIGHTS[0])
            turns.append(clock.seconds)
        assert turns[0] == turns[1]


@pytest.mark.parametrize("levels", [1, 3, 10**6])
@pytest.mark.parametrize("groups", [1, 7])
def test_a_sort_in_pieces_breaks_ties_alike(levels, groups, device, monkeypatch):
    rng = np.random.default_rng(levels)
    labels, w = rng.integers(groups, size=3000), 1.0 + rng.integers(levels, size=(2, 3000))
    for budget in "CPU_BUDGET", "ACCELERATOR_BUDGET":
        monkeypatch.setattr(chunks, budget, 1000)
    x = ts.PartitionMatroid(labels, 100).polytope.maximize_linear(torch.tensor(w, device=device)).cpu()
    for row, point in zip(w, x, strict=True):
        order = np.argsort(-row, kind="stable")
        chosen = np.concatenate([order[labels[order] == group][:100] for group in range(groups)])
        assert point.nonzero()[:, 0].tolist() == sorted(chosen)


def exact_knapsack(w, costs, budget):
    left, value = Fraction(budget), Fraction(0)
    items = [(Fraction(a), Fraction(b)) for a, b in zip(w, costs, strict=True) if a > 0 and b <= budget]
    for worth, cost in sorted(items, key=lambda item: item[1] / item[0]):
        share = min(left / cost, 1)
        left, value = left - share * cost, value + share * worth
    return value


@pytest.mark.parametrize("decades", [0, 8, 30, 150])
@pytest.mark.parametrize("copies", [1, 2], ids=["closed form", "LP"])
def test_a_bound_holds_in_exact_arithmetic_and_is_tight(decades, copies, device):
    rng, groups = np.random.default_rng(decades), np.arange(40) % 4
    for trial in range(25):
        w, costs = (0.1 + rng.random((2, 40))) * 10 ** rng.uniform(-decades, decades, (2, 40))
        w = costs / 3 if trial % 5 == 0 else w * rng.choice([1, 1, 1, -1], 40)
        rows = costs * (groups == np.arange(4)[:, None])
        budgets = np.sort(rows)[:, -5] * 1.7
        region = ts.Packing(np.tile(rows, (copies, 1)), np.tile(budgets, copies)).polytope
        truth = sum(exact_knapsack(w[groups == g], costs[groups == g], budgets[g]) for g in range(4))
        bound = Fraction(float(region.linear_bound(torch.tensor(w, device=device))))
        assert truth <= bound <= truth * (1 + Fraction(2e-14 if copies == 1 else 1e-6))


def test_a_bound_survives_rates_that_overflow():
    region = ts.Knapsack([1e-300, 1e-300, 1, 1], 1.5).polytope
    assert 3.5e300 <= float(region.linear_bound([1e300] * 4)) <= 4.0001e300
    assert float(region.linear_bound([-1.0, 0, 0, -1e300])) == 0


class Described(ts.Constraint):
    def __init__(self):
        self.n, self.polytope, self._packing = 60, REGIONS["cvxpy"](), ts.Packing(A, 5)

    def is_feasible(self, mask):
        return self._packing.is_feasible(mask)

    def scheme(self, x, b=1.0, seed=0):
        return self._packing.scheme(x, b, seed)


@pytest.mark.parametrize("build", [lambda: ts.Packing(A, 5), Described], ids=["kept", "cvxpy"])
def test_a_failure_of_highs_only_loosens_the_answer(build, monkeypatch):
    c, w = build(), WEIGHTS[0]
    monkeypatch.setitem(highs.HIGHS_OPTIONS, "simplex_iteration_limit", 0)
    assert float(c.polytope.linear_bound(w)) == pytest.approx(w.clip(0).sum())
    best = ts.maximize(ts.Modular(w), c)
    assert c.is_feasible(best.mask)
    assert 0 < best.value <= optimum(w) <= best.upper_bound


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_described_region_may_have_any_units(unit):
    region, w = ts.CvxpyPolytope(60, lambda x: [unit * A @ x <= 5 * unit]), WEIGHTS[0]
    assert float(region.maximize_linear(w).numpy() @ w) == pytest.approx(optimum(w))


def test_a_described_region_follows_its_parameters_past_other_variables():
    room, t = cp.Parameter(value=1.0), cp.Variable(3)
    region = ts.CvxpyPolytope(3, lambda x: [t == 2 * x[::-1], cp.sum(t) <= 2 * room])
    assert region.maximize_linear([3, 1, 2]).tolist() == [1, 0, 0]
    room.value = 2.0
    assert region.maximize_linear([3, 1, 2]).tolist() == [1, 0, 1]


@pytest.mark.parametrize("name", REGIONS)
def test_threads_share_a_region(name):
    region, weights = REGIONS[name](), np.tile(WEIGHTS, (4, 1))
    expected = REGIONS[name]().maximize_linear(weights)

    def ask(w):
        x = region.maximize_linear(w)
        assert region.contains(x)
        return x

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(torch.stack(list(pool.map(ask, weights))), expected)
    for twin in copy.deepcopy(region), pickle.loads(pickle.dumps(region)):
        torch.testing.assert_close(twin.maximize_linear(weights), expected)


def gradient(layer, w):
    w = torch.tensor(w, device="cpu", requires_grad=True)
    layer(ts.Modular(w)).square().sum().backward()
    return w.grad


def test_threads_share_a_layer_and_leave_the_warning_filters_alone():
    layer, weights = ts.RelaxationLayer(ts.Packing(A, 5), steps=2), WEIGHTS[:6]
    expected = [gradient(layer, w) for w in weights]
    twin, filters = copy.deepcopy(layer), list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda w: gradient(twin, w), weights))
    # First, because torch's comparison imports modules that add filters of their own.
    assert warnings.filters == filters
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["box", "closed form", "kept", "conic"])
def test_a_layer_trains_after_inference_and_under_a_default_device(name):
    expected, f = gradient(ts.RelaxationLayer(REGIONS[name](), 2, steps=2), WEIGHTS[0]), ts.Modular(WEIGHTS[0])
    with torch.inference_mode():
        layer = ts.RelaxationLayer(REGIONS[name](), 2, steps=2)
    with torch.device("meta"):
        with torch.inference_mode():
            layer(f)
        found = gradient(layer, WEIGHTS[0])
    torch.testing.assert_close(found, expected)
