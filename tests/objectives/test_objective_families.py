"""What is particular to single objectives: their inputs, their data's gradients, their caches."""

import numpy as np
import pandas as pd
import pytest
import torch
from registry import ARCS, CHANCES, INCIDENCE, SCORES, SIMILARITY, WEIGHTS, N, coverage, cut, facility, modular
from scipy import sparse
from scipy.spatial.distance import cdist
from truth import SIGMAS, all_sets, assert_close, chances, gains_of, host, numbers_of, tabulate

import torchsubmod as ts

FORMATS = {
    "list": lambda a: a.tolist(),
    "fortran": np.asfortranarray,
    "reversed-view": lambda a: a[::-1].copy()[::-1],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "big-endian": lambda a: a.astype(">f8"),
    "frame": pd.DataFrame,
    "nullable-frame": lambda a: pd.DataFrame(a).astype("Float64"),
    "tensor": torch.tensor,
    "torch-coo": lambda a: torch.tensor(a).to_sparse(),
    "torch-csr": lambda a: torch.tensor(a).to_sparse_csr(),
    "torch-csc": lambda a: torch.tensor(a).to_sparse_csc(),
    "scipy-matrix": sparse.csc_matrix,
    "scipy-lil": sparse.lil_array,
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMATS)
def test_matrix_formats(form):
    assert_close(ts.FacilityLocation(FORMATS[form](CHANCES))(all_sets(N)), tabulate(facility(CHANCES), N))


def test_repeated_sparse_entries_add_up_and_the_argument_keeps_them():
    matrix = sparse.coo_array(([1.0, 2.0, 4.0], ([1, 0, 1], [0, 0, 0])), shape=(2, 1))
    assert ts.FacilityLocation(matrix)([[True, False], [False, True]]).tolist() == [2, 5]
    assert matrix.data.tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (np.ones(2, np.float32), torch.float32),
        (torch.ones(2, dtype=torch.bfloat16), torch.float32),
        (np.ones(2, np.float16), torch.float32),
        ([0.1, 0.2], torch.float64),
        (torch.ones(2, dtype=torch.long), torch.float64),
        (np.ones(2, np.uint64), torch.float64),
    ],
)
def test_no_precision_is_lost(weights, expected):
    assert ts.Modular(weights)([True, True]).dtype == expected


def test_mixed_precisions():
    single = torch.tensor(CHANCES, dtype=torch.float32)
    assert ts.Coverage(single, WEIGHTS)(all_sets(N)).dtype == torch.float32
    assert ts.Coverage(INCIDENCE, WEIGHTS.astype(np.float32)).dtype == torch.float32
    F = ts.MultilinearExtension(ts.FacilityLocation(single) + ts.Modular(SCORES))
    assert F(torch.ones(N)).dtype == torch.float64
    assert_close(F(torch.ones(N)), CHANCES.max(0).sum() + SCORES.sum(), 1e-6)


def test_host_arguments_join_the_one_on_the_device(device):
    truth = tabulate(coverage(CHANCES, WEIGHTS), N)
    for f in (
        ts.Coverage(torch.tensor(CHANCES, device=device), WEIGHTS),
        ts.Coverage(sparse.csr_array(CHANCES), torch.tensor(WEIGHTS, device=device)),
    ):
        assert f(all_sets(N)).device.type == device
        assert_close(f(all_sets(N)), truth)


def as_sparse(dense):
    """Sparse in storage, and still differentiable."""
    indices = dense.detach().nonzero().T
    return torch.sparse_coo_tensor(indices, dense[tuple(indices)], dense.shape, check_invariants=True)


LEARNABLE = {
    "modular": (ts.Modular, modular, SCORES),
    "incidence": (lambda p: ts.Coverage(p, WEIGHTS), lambda p: coverage(p, WEIGHTS), CHANCES),
    "incidence-0-1": (lambda p: ts.Coverage(p, WEIGHTS), lambda p: coverage(p, WEIGHTS), INCIDENCE * 1.0),
    "concept-weights": (lambda w: ts.Coverage(sparse.csr_array(CHANCES), w), lambda w: coverage(CHANCES, w), WEIGHTS),
    "similarity": (ts.FacilityLocation, facility, SIMILARITY),
    "arcs": (lambda w: ts.GraphCut(w, 0.8), lambda w: cut(w, 0.8), ARCS),
    "given-sum": (
        lambda s: (2.0 * ts.FacilityLocation(s)).given([0]),
        lambda s: lambda S: 2 * (facility(s)([0, *S]) - facility(s)([0])),
        SIMILARITY,
    ),
}


def slopes_of_table(definition, data, direction):
    """Central differences of every set's value, as the data moves along `direction`."""
    step = 1e-6
    forth, back = (tabulate(definition(data + sign * step * direction), N) for sign in (1, -1))
    return (forth - back) / (2 * step)


def check_derivatives(build, definition, data, direction, device):
    """The sampled one is within 6 standard errors: 1e-6 false alarms."""
    slopes, x = slopes_of_table(definition, data, direction), np.linspace(0, 1, N)
    parameter = torch.tensor(data, device=device, requires_grad=True)

    def slope(measure):
        return (host(torch.autograd.grad(measure(build(parameter)), parameter)[0]) * direction).sum()

    masks = all_sets(N)[::7]
    assert slope(lambda f: f(masks).sum()) == pytest.approx(slopes[numbers_of(masks)].sum(), abs=1e-6)
    assert slope(lambda f: ts.MultilinearExtension(f)(x)) == pytest.approx(chances(x) @ slopes, abs=1e-6)
    stderr = np.sqrt(np.cov(slopes, aweights=chances(x), ddof=0) / 4000)
    sampled = slope(lambda f: ts.MultilinearExtension(f, 4000)(x))
    assert sampled == pytest.approx(chances(x) @ slopes, abs=SIGMAS * stderr)


@pytest.mark.parametrize("name", LEARNABLE)
def test_derivatives_in_the_data(name, device):
    build, definition, data = LEARNABLE[name]
    check_derivatives(build, definition, data, np.random.default_rng(0).normal(size=data.shape), device)


@pytest.mark.parametrize("name", ["incidence", "similarity", "arcs"])
def test_derivatives_in_sparse_data(name):
    build, definition, data = LEARNABLE[name]
    direction = np.random.default_rng(0).normal(size=data.shape) * (data > 0)
    check_derivatives(lambda dense: build(as_sparse(dense)), definition, data, direction, "cpu")


@pytest.mark.parametrize("name", ["modular", "concept-weights", "similarity", "arcs"])
def test_gains_are_differentiable_in_the_data(name):
    build, definition, data = LEARNABLE[name]
    direction, parameter = np.random.default_rng(0).normal(size=data.shape), torch.tensor(data, requires_grad=True)
    slope = (host(torch.autograd.grad(build(parameter).gains(all_sets(N)).sum(), parameter)[0]) * direction).sum()
    assert slope == pytest.approx(gains_of(slopes_of_table(definition, data, direction)).sum(), abs=1e-5)


@pytest.mark.parametrize("name", LEARNABLE)
@pytest.mark.parametrize("learned", [True, False])
def test_new_data_is_seen_at_once(name, learned):
    build, definition, data = LEARNABLE[name]
    tensor = torch.nn.Parameter(torch.tensor(data)) if learned else torch.tensor(data)
    F, x = ts.MultilinearExtension(build(tensor)), np.linspace(0, 1, N)
    assert [id(p) for p in F.parameters()] == [id(tensor)] * learned
    F.estimate(x)
    changed = data[::-1] / 2
    (tensor.data if learned else tensor).copy_(torch.tensor(changed))
    assert_close(F(x), chances(x) @ tabulate(definition(changed), N))


def test_data_made_in_inference_mode_works_with_autograd():
    with torch.inference_mode():
        scores = torch.tensor(SCORES)
    x = torch.zeros(N, requires_grad=True)
    ts.MultilinearExtension(ts.Modular(scores))(x).backward()
    assert_close(x.grad, SCORES)


def test_tiny_probabilities_keep_their_digits():
    f = ts.Coverage(torch.full((3, 1), 1e-9))
    assert float(f([True] * 3)) == pytest.approx(3e-9, rel=1e-5)
    assert float(ts.MultilinearExtension(f)([0.5] * 3)) == pytest.approx(1.5e-9, rel=1e-5)


@pytest.mark.parametrize("size", [0, 1, 40, 250])
def test_large_batches_agree_with_the_generic_gains(size, device):
    """Sets this large leave few entries that matter, which takes another path than n = 8 does."""
    rng = np.random.default_rng(size)
    f = ts.FacilityLocation(rng.integers(0, 50, (300, 20))).to(device)
    masks = torch.tensor(rng.random((8, 300)) < size / 300, device=device)
    assert_close(f.gains(masks), ts.SetFunction.gains(f, masks))


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_from_features_far_from_the_origin(metric, device, dtype):
    features = torch.tensor(np.random.default_rng(0).normal(size=(N, 5)) + 1e4 * np.arange(5), dtype=dtype)
    distances = cdist(features.double(), features.double(), metric)
    expected = 1 - distances / 2 if metric == "cosine" else distances.max() - distances
    f = ts.FacilityLocation.from_features(features.to(device), metric)
    assert f.dtype == dtype
    assert_close(f(all_sets(N)), tabulate(facility(expected), N))


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_from_features_is_differentiable(metric):
    features = torch.tensor(np.random.default_rng(0).normal(size=(5, 3)), requires_grad=True)
    mask = [True, False, True, False, False]
    assert torch.autograd.gradcheck(lambda X: ts.FacilityLocation.from_features(X, metric)(mask), features)


@pytest.mark.parametrize("indices", [[1, 3], (3, 1, 1), {1, 3}, range(1, 4, 2), np.arange(4) % 2 == 1])
def test_ways_to_name_the_given_set(indices):
    assert ts.Modular([1, 2, 4, 8]).given(indices)([True] * 4) == 5


def test_an_oracle_cannot_change_the_callers_masks():
    masks = torch.ones(2, 3, dtype=torch.bool)
    assert ts.Oracle(lambda m: m.zero_().sum(-1), 3)(masks).tolist() == [0, 0]
    assert masks.all()


def test_a_subclass_may_set_its_own_device_and_dtype():
    class Size(ts.SetFunction):
        n, monotone = 4, True

        def __init__(self):
            super().__init__()
            self.device, self.dtype = torch.device("cpu"), torch.float32

        def forward(self, mask):
            return mask.sum(-1)

    assert ts.relax_and_round(Size(), ts.Cardinality(4, 2)).value == 2


def test_a_long_sum_does_not_recurse():
    assert sum(ts.Modular([1.0]) for _ in range(300))([True]) == 300


def test_a_log_determinant_that_is_changed_stops_being_monotone():
    f = ts.LogDeterminant(np.eye(2), regularizer=0.5)
    assert f.monotone
    f.load_state_dict({"kernel": torch.ones(2, 2)})
    assert not f.monotone
