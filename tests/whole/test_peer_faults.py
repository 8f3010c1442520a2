"""Inputs on which users of other libraries got hurt, each with the right result."""

import itertools
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from torch.utils._python_dispatch import TorchDispatchMode

import torchsubmod as ts

rng = np.random.default_rng(0)
GREEDY = {method: partial(ts.greedy, method=method) for method in ("lazy", "stochastic", "random")}
SOLVERS = {**GREEDY, "maximize": ts.maximize}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


class Operations(TorchDispatchMode):
    """Counts torch's operations and the entries of their results: a measure of speed that no load can change."""

    count = entries = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        size = result.numel() if isinstance(result, torch.Tensor) and not func.is_view else 0
        self.count, self.entries, self.largest = self.count + 1, self.entries + size, max(self.largest, size)
        return result


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_identical_rows(metric):
    f, c = ts.FacilityLocation.from_features(np.ones((1000, 3)), metric), ts.Cardinality(1000, 800)
    short, full = ts.greedy(f, c), ts.greedy(f, c, fill=True)
    assert short.indices.tolist() == ([0] if metric == "cosine" else [])
    assert full.indices.tolist() == list(range(800))
    assert short.status == full.status == "optimal"


def test_stochastic_greedy_ends_with_few_items_left():
    best = ts.greedy(ts.FeatureBased(rng.random((40, 3))), ts.Cardinality(40, 39), method="stochastic", epsilon=0.01)
    assert len(set(best.indices.tolist())) == 39


@pytest.mark.parametrize("solve", [*SOLVERS.values(), ts.relax_and_round], ids=[*SOLVERS, "pipeline"])
def test_a_budget_is_kept(solve):
    assert len(solve(ts.FacilityLocation(np.eye(20)), ts.Knapsack([3] * 20, 6)).indices) == 2


@every_solver
@pytest.mark.parametrize("seed", range(4))
def test_a_cheap_item_does_not_block_a_valuable_one(solve, seed):
    assert solve(ts.Modular([0.02, 1]), ts.Knapsack([0.01, 1], 1), seed=seed).value == 1


@every_solver
@pytest.mark.parametrize(
    ("c", "expected"),
    [
        (ts.Knapsack([12] * 4, 14), [2]),
        (ts.Knapsack([1] * 4, 50), [0, 1, 2, 3]),
        (ts.Cardinality(4, 9), [0, 1, 2, 3]),
        (ts.Cardinality(4, 0), []),
        (ts.Knapsack([0, 0, 1, 0], 0), [0, 1, 3]),
    ],
    ids=["one fits", "budget above n", "k above n", "k is 0", "zero costs"],
)
def test_the_obvious_set(solve, c, expected):
    assert sorted(solve(ts.Modular([1, 2, 4, 3]), c).indices.tolist()) == expected


@every_solver
def test_negative_gains_are_left_out(solve):
    assert len(solve(ts.GraphCut(1 - np.eye(6)), ts.Cardinality(6, 5)).indices) == 3


def test_negative_cosines():
    X = np.array([[1.0, 0], [-1, 0], [0, 1]])
    with pytest.raises(ts.InputError, match=r"similarity\[0, 1\] is -1.0.*clamp"):
        ts.FacilityLocation(X @ X.T)
    assert ts.FacilityLocation.from_features(X, "cosine")([True, False, False]) == 1 + 0 + 0.5


@pytest.mark.parametrize("regularizer", [1, 1e-9])
def test_a_rank_deficient_kernel_works(regularizer):
    vectors = np.repeat(rng.normal(size=(10, 4)), 5, 0)
    kernel = vectors @ vectors.T
    best = ts.greedy(ts.LogDeterminant(kernel, regularizer), ts.Cardinality(50, 20))
    block = kernel[np.ix_(best.indices, best.indices)] + regularizer * np.eye(len(best.indices))
    assert best.value == pytest.approx(np.linalg.slogdet(block)[1]) == pytest.approx(float(best.gains.sum()))
    assert best.value > 0


@pytest.mark.parametrize(("kernel", "regularizer"), [([[1, 3], [3, 1]], 1), ([[0.1, 0.3], [0.3, 0.9]], 0)])
def test_a_kernel_with_no_logarithm_is_refused(kernel, regularizer):
    with pytest.raises(ts.InputError, match="indefinite, or rank-deficient"):
        ts.LogDeterminant(kernel, regularizer)


@pytest.mark.parametrize("kind", [ts.FacilityLocation, ts.FeatureBased, ts.SaturatedCoverage, ts.Coverage, ts.GraphCut])
def test_sparse_input_with_items_already_chosen(kind):
    data = rng.random((50, 50)) * (rng.random((50, 50)) < 0.2)
    dense, sparse = (ts.greedy(kind(form).given([3, 7]), ts.Cardinality(50, 8)) for form in (data, csr_array(data)))
    assert dense.indices.tolist() == sparse.indices.tolist()
    assert not {3, 7} & set(dense.indices.tolist())
    assert dense.value == pytest.approx(sparse.value)


def test_scores_cost_no_speed():
    f, c = ts.FacilityLocation.from_features(rng.random((500, 5))), ts.Cardinality(500, 40)
    with Operations() as few:
        ts.greedy(f + ts.Modular(rng.random(500) / 100), ts.Cardinality(500, 20))
    with Operations() as plain:
        ts.greedy(f, c)
    with Operations() as scored:
        ts.greedy(f + ts.Modular(rng.random(500) / 100), c)
    assert scored.entries < 1.3 * plain.entries
    assert scored.count <= few.count, "a pick should take no operation of torch's"


def test_seven_million_rows_are_refused_before_any_is_read():
    rows = np.broadcast_to(np.nan, (7_000_000, 1000))
    with pytest.raises(ts.InputError, match=r"7,000,000 rows.* GB of the .* GB here.*neighbors="):
        ts.FacilityLocation.from_features(rows, dense=True)


def test_a_bad_entry_among_many_is_found_without_a_mask_of_all():
    rows = np.zeros((300_000, 64), dtype=np.float32)
    rows[299_000, 7] = np.nan
    with pytest.raises(ts.InputError, match=r"X\[299000, 7\] is nan"), Operations() as spent:
        ts.FacilityLocation.from_features(rows)
    assert spent.largest < rows.size / 4


def test_many_features_take_few_passes_and_show_progress(capsys):
    f = ts.FeatureBased(rng.exponential(size=(100_000, 25)))
    with Operations() as spent:
        best = ts.greedy(f, ts.Cardinality(f.n, 100), progress=True)
    assert len(best.indices) == 100
    # Plain greedy would make four results of the features' size for each pick.
    assert spent.entries < 100 * 100_000 * 25
    assert "greedy: 100it" in capsys.readouterr().err


def test_a_small_call_takes_few_operations():
    """An operation takes a few microseconds."""
    X = rng.random((30, 4))
    with Operations() as spent:
        ts.greedy(ts.FacilityLocation.from_features(X), ts.Cardinality(30, 5))
    assert spent.count < 1000


def test_the_indices_are_in_the_readmes_first_example(pytestconfig):
    assert (
        "best.indices" in (pytestconfig.rootpath / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    )


@pytest.mark.slow
def test_nothing_needs_a_compiler_or_an_extra(pytestconfig):
    sources = (path for path in (pytestconfig.rootpath / "torchsubmod").rglob("*.*") if "__pycache__" not in path.parts)
    assert {path.suffix for path in sources} == {".py", ".typed", ".html"}
    hidden = "import sys; sys.modules.update(dict.fromkeys(['sklearn', 'pandas', 'matplotlib']))"
    job = "import torchsubmod as ts; print(ts.maximize(ts.FacilityLocation([[1, 2], [3, 1]])).value)"
    run = subprocess.run([sys.executable, "-c", f"{hidden}; {job}"], capture_output=True, text=True, env={"PATH": ""})
    assert run.stdout == "5.0\n", run.stderr


def test_neighbours_never_hold_the_whole_kernel():
    with Operations() as spent:
        ts.FacilityLocation.from_features(rng.random((4000, 3)), neighbors=5)
    assert spent.largest < 4000**2 / 10


def test_stochastic_greedy_asks_about_a_sample_only():
    inner, asked = ts.FacilityLocation(rng.random((400, 30))), itertools.count()

    def counted(mask):
        next(asked)
        return inner(mask)

    ts.greedy(ts.Oracle(counted, 400, True, False), ts.Cardinality(400, 20), method="stochastic", epsilon=0.3)
    # One pass for the single elements, n·log(1/ε) for the picks, and up to two for the bound.
    assert next(asked) < 400 * (3 + np.log(1 / 0.3)) + 100
