"""Every entry point gives the same result under each of torch's usual settings, and leaves it as it was."""

import contextlib
import dataclasses
import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from registry import CHANCES, CONSTRAINTS, KERNEL, OBJECTIVES, SCORES, SIMILARITY, N, tight_point
from scipy.sparse import csr_array
from shortcuts import FEWEST_ITERATIONS, ITERATIONS, switch_off
from torch.utils._pytree import tree_leaves as leaves
from torch_settings import SETTINGS, RoundedProducts, state, tf32
from truth import all_sets, assert_close, chances, gains_of, host

import torchsubmod as ts

_rng = np.random.default_rng(0)
CLUSTERS = (np.repeat(_rng.normal(size=(10, 16)), 30, 0) + _rng.normal(size=(300, 16)) / 100).astype(np.float32)


@pytest.fixture(autouse=True)
def little_effort(short_pipeline, monkeypatch):
    switch_off(monkeypatch, "ENUMERATE")
    monkeypatch.setattr(FEWEST_ITERATIONS, 0)
    monkeypatch.setattr(ITERATIONS, 0.5)


def plain(result):
    """Nested lists that compare exactly, without the times."""
    if isinstance(result, ts.Solution):
        return plain([result.indices, result.value, result.upper_bound, result.guarantee, result.status])
    if dataclasses.is_dataclass(result):
        return plain(list(vars(result).values()))
    if isinstance(result, torch.Tensor):
        return str(result.dtype), result.device.type, np.nan_to_num(host(result)).tolist()
    return [plain(part) for part in result] if isinstance(result, list | tuple) else result


def together(device):
    """The settings that can share a run without hiding each other's faults."""
    if device == "sim":
        # Autocast and TF32 move no tensor, and are the CPU's own there.
        return [("default-device", "inference", "deterministic")]
    if device == "cpu":
        # In inference mode, the emulations would see a product or a sum before torch has taken it apart.
        return [("default-device", "inference"), ("autocast", "tf32", "deterministic")]
    return [(name,) for name in SETTINGS]


def assert_same_under_all_settings(work, device):
    expected = plain(work())
    for names in together(device):
        with contextlib.ExitStack() as stack:
            for name in names:
                stack.enter_context(SETTINGS[name](device))
            before, found = state(), work()
            assert state() == before, names
        if "deterministic" in names and device != "cpu":
            # Running sums are then added in another order.
            close = [pytest.approx(x, rel=1e-4, abs=1e-5) if isinstance(x, float) else x for x in leaves(expected)]
            assert leaves(plain(found)) == close
        else:
            assert plain(found) == expected, names


@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_objective(name, device):
    case = OBJECTIVES[name]
    masks, x = all_sets(case.n)[:40], np.linspace(0, 1, case.n)

    def work():
        f, c = case.build().float().to(device), ts.Knapsack(np.arange(case.n), 9)
        extensions = ts.MultilinearExtension(f), ts.MultilinearExtension(f, 16)
        return (
            [f.monotone, f.is_nonnegative(), f.value_and_gains(masks), ts.prune(f, masks)],
            [(F(x), F.estimate(x)) for F in extensions],
            [ts.greedy(f, c), ts.relax_and_round(f, c, samples=16, gradient_samples=8), ts.maximize(f, c)],
        )

    assert_same_under_all_settings(work, device)


@pytest.mark.parametrize("name", [name for name, limits in CONSTRAINTS.items() if limits.n == N])
def test_every_constraint(name, device):
    case = CONSTRAINTS[name]
    x = torch.tensor(tight_point(case.build(), np.random.default_rng(0), 0.1), device=device, dtype=torch.float32)
    masks = torch.tensor(all_sets(N), device=device)

    def work():
        f, c = ts.Coverage(CHANCES.astype(np.float32)).to(device), case.build()
        scheme = c.scheme(x, 0.1)
        return (
            [c.is_feasible(masks), c.polytope.maximize_linear(x), c.polytope.contains(x), c.balance(0.1)],
            [scheme(scheme.sample(20)), ts.measure_balance(scheme, 200), ts.greedy(f, c), ts.maximize(f, c)],
        )

    assert_same_under_all_settings(work, device)


def test_the_other_entry_points(device):
    features, x = torch.tensor(CLUSTERS, device=device), torch.full((N,), 0.25, device=device)
    offers, kernel = (torch.tensor(data, device=device, dtype=torch.float32) for data in (SIMILARITY, KERNEL))

    def work():
        f, c, ten = ts.FacilityLocation(offers), ts.Cardinality(N, 2), ts.Cardinality(300, 10)
        kinds = ts.SaturatedCoverage, ts.GraphCut, ts.LogDeterminant
        variants = [
            f.conditional_mutual_information(offers[:2], offers[2:3]),
            ts.Coverage(offers).mutual_information(offers[:2]),
            ts.LogDeterminant(kernel).conditional_gain(kernel[:2], kernel[:2, :2]),
        ]
        return (
            [ts.similarity(features[::9], metric) for metric in ("sqeuclidean", "euclidean", "cosine", "rbf")],
            ts.similarity(features[::9], lambda A, B: (A @ B.T).abs(), neighbors=3).to_dense(),
            [ts.greedy(kind.from_features(features), ten) for kind in kinds],
            [ts.greedy(g, c, method=method) for g in variants for method in ("stochastic", "random")],
            [ts.concave_closure(f, x), ts.correlation_gap(f, x), ts.correlation_gap(c, x), ts.find_counterexample(f)],
            [
                c.swap_round(x, 5),
                c.ordering_scheme(x).balance,
                c.thinned_scheme(x).c,
                ts.strict_scheme(c.scheme(x), 99).c,
            ],
            [ts.optimal_scheme(x, c.max_weight).c, ts.relax(ts.MultilinearExtension(f), c.polytope)],
            [ts.RelaxationLayer(c)(f), ts.relax_and_round(f, ts.Knapsack(SCORES, 1), guess=1)],
        )

    assert_same_under_all_settings(work, device)


def test_lower_limits_covers_and_distances(device):
    features, groups = torch.tensor(CLUSTERS[::15], device=device), np.arange(20) % 3

    def work():
        f, near = ts.FacilityLocation.from_features(features, weights=groups), ts.Coverage.from_features(features, 5)
        listed = ts.FacilityLocation.from_distances(features[:, :9].abs(), groups[:9])
        fair = ts.Exactly(20, 5) & ts.Quotas(groups, 1, 3) & ts.Fixed(20, [2], [3])
        tight = fair & ts.AtLeast(groups[None], 6) & ts.Knapsack(np.arange(20), 30)
        found = [ts.maximize(f, fair), ts.maximize(listed, tight), ts.cover(near), ts.cover(near, 15, c=fair)]
        return found, [best.cost for best in found]

    assert_same_under_all_settings(work, device)


@pytest.mark.parametrize("name", ["autocast", "tf32"])
def test_tight_clusters_keep_their_picks(name, device):
    features = torch.tensor(CLUSTERS, device=device)

    def picks():
        return ts.greedy(ts.FacilityLocation.from_features(features), ts.Cardinality(300, 50)).indices.tolist()

    with SETTINGS[name](device):
        found = picks()
    assert found == picks()


def test_the_emulation_of_tf32_bites():
    x = torch.tensor(CLUSTERS)
    with tf32():
        rough = x @ x.T
    with RoundedProducts():
        assert not torch.allclose(rough, x @ x.T, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_built_and_used_in_inference_mode_trains_afterwards(name, device):
    case = OBJECTIVES[name]
    with torch.inference_mode():
        F, x = ts.MultilinearExtension(case.build().to(device)), torch.ones(case.n, dtype=torch.float64, device=device)
        F(x)
    x = x.clone().requires_grad_()
    assert_close(torch.autograd.grad(F(x), x)[0], gains_of(case.table)[-1])


@pytest.mark.parametrize("storage", [np.array, csr_array])
def test_weights_are_learned_beside_data_from_inference_mode(storage, device):
    with torch.inference_mode():
        fixed = ts.Coverage(storage(CHANCES)).to(device)
    weights, x = torch.ones(11, dtype=torch.float64, device=device, requires_grad=True), np.linspace(0, 1, N)
    f = ts.Coverage(fixed.incidence, weights)
    (ts.MultilinearExtension(f)(x) + 0 * f.gains(all_sets(N)).sum()).backward()
    assert_close(weights.grad, 1 - (1 - x[:, None] * CHANCES).prod(0))


@pytest.mark.parametrize("is_built_there", [False, True])
@pytest.mark.parametrize("name", ["k-above-n", "partition", "knapsack", "packing"])
def test_a_layer_that_first_ran_in_inference_mode_trains(name, is_built_there, device):
    def gradient(layer):
        data = torch.tensor(SIMILARITY, device=device, requires_grad=True)
        return torch.autograd.grad(layer(ts.FacilityLocation(data)).square().sum(), data)[0]

    with torch.inference_mode(is_built_there):
        layer = ts.RelaxationLayer(CONSTRAINTS[name].build(), steps=2)
    with torch.inference_mode():
        layer(ts.FacilityLocation(SIMILARITY).to(device))
    assert_close(gradient(layer), gradient(ts.RelaxationLayer(CONSTRAINTS[name].build(), steps=2)))


def test_settings_survive_an_error():
    with tf32(), torch.autocast("cpu"):
        before = state()
        with pytest.raises(ts.InputError):
            ts.maximize(ts.Modular([1]), time_limit=0)
        assert state() == before


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one setting for TF32")
@pytest.mark.parametrize("level", [lambda: torch.backends, lambda: torch.backends.cuda.matmul], ids=["all", "cuda"])
def test_the_newer_switches_for_tf32(level):
    matmul, seen = torch.backends.cuda.matmul, []
    try:
        matmul.fp32_precision, level().fp32_precision = "none", "tf32"
        ts.Oracle(lambda masks: seen.append(matmul.allow_tf32) or masks.sum(-1), 2)([True, False])
        assert (seen, matmul.fp32_precision) == ([False], "tf32")
        level().fp32_precision = "ieee"
        assert matmul.fp32_precision == "ieee"
    finally:
        level().fp32_precision = "none"


def test_tf32_stays_off_until_the_last_thread_is_done():
    entered, first_left, seen = threading.Event(), threading.Event(), []

    def waiting(masks):
        entered.set()
        first_left.wait(60)
        seen.append(torch.get_float32_matmul_precision())
        return masks.sum(-1)

    def starting(masks):
        pending.append(pool.submit(ts.Oracle(waiting, 1), [True]))
        entered.wait(60)
        return masks.sum(-1)

    with tf32(), ThreadPoolExecutor(1) as pool:
        pending = []
        ts.Oracle(starting, 1)([True])
        first_left.set()
        pending[0].result()
        assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "high")


@pytest.mark.parametrize(
    ("objective", "constraint"),
    [("sum", "three-parts"), ("log-det-signed", "two-matroids"), ("given", "flow-and-quotas")],
)
def test_threads_share_an_objective_and_a_constraint(objective, constraint):
    case, c = OBJECTIVES[objective], CONSTRAINTS[constraint].build()
    f, x = case.build(), np.linspace(0, 1, N)

    def work(f, c, seed):
        solvers = ts.greedy, ts.maximize, functools.partial(ts.relax_and_round, samples=16)
        return plain([f(all_sets(N)), *(solve(f, c, seed=seed) for solve in solvers)])

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(functools.partial(work, f, c), [*range(4)] * 2))
    assert found == [work(case.build(), CONSTRAINTS[constraint].build(), seed) for seed in range(4)] * 2
    assert_close(f(all_sets(N)).numpy() @ chances(x), case.table @ chances(x))


def test_a_sparse_product_never_takes_more_vectors_than_cuda_is_known_to(device):
    widths = []

    class Widths(RoundedProducts):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.overloadpacket.__name__ == "mm" and args[0].layout != torch.strided:
                widths.append(args[1].shape[1])
            return func(*args, **(kwargs or {}))

    masks = np.random.default_rng(0).random((80_000, 12)) < 0.5
    with Widths():
        values = OBJECTIVES["cut-ring"].build().to(device)(masks)
    assert_close(values, OBJECTIVES["cut-ring"].table[masks @ (1 << np.arange(12))])
    assert 0 < max(widths) < 2**16


def test_apples_mps_is_refused_by_name():
    class OnMps(ts.SetFunction):
        n, device = 3, torch.device("mps")

    for call in ts.greedy, ts.maximize, ts.relax_and_round, lambda f: ts.MultilinearExtension(f)([0, 0, 0]):
        with pytest.raises(ts.InputError, match=r"MPS.*float64.*\.cpu\(\)"):
            call(OnMps())


@pytest.mark.parametrize("name", ["modular", "coverage-chance", "facility"])
def test_the_extension_under_torch_func(name):
    try:
        torch.func.grad(lambda x: x.sum() * len(x.tolist()))(torch.ones(1))
    except RuntimeError:
        pytest.skip("this torch can't read a tensor's entries under torch.func")
    case = OBJECTIVES[name]
    slopes = torch.func.grad(ts.MultilinearExtension(case.build()))(torch.ones(N, dtype=torch.float64))
    assert_close(slopes, gains_of(case.table)[-1])
