"""Similarities from features against SciPy's distances, and the information measures against their definitions."""

import numpy as np
import pytest
import torch
from registry import CHANCES, EDGES, KERNEL, SIMILARITY, WEIGHTS, coverage, cut, facility, log_det
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from truth import all_sets, assert_close, host, tabulate

import torchsubmod as ts
from torchsubmod.objectives.similarity import whole

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(300, 6)) * (rng.random((300, 6)) < 0.8) + [0, 0, 0, 0, 0, 3], rng.normal(size=(40, 6))


def squared_products(A, B):
    return (A @ B.T) ** 2


def truth(metric, A, B):
    if callable(metric):
        return metric(A, B)
    distances = cdist(A, B, "sqeuclidean" if metric == "rbf" else metric)
    if metric == "rbf":
        return np.exp(-distances / distances.mean())
    return 1 - distances / 2 if metric == "cosine" else distances.max() - distances


metrics = pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", "rbf", squared_products])


@metrics
@pytest.mark.parametrize("neighbors", [None, 2, 30, 1000])
@pytest.mark.parametrize("represent", [None, Y], ids=["itself", "others"])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_formulas(metric, neighbors, represent, is_sparse, chunk_budget):
    chunk_budget(5000)
    expected = truth(metric, X, X if represent is None else represent)
    expected *= (-expected).argsort(0).argsort(0) < (neighbors or len(X))
    found = ts.similarity(csr_array(X) if is_sparse else X, metric, neighbors, represent=represent)
    assert found.is_sparse == bool(neighbors)
    assert_close(found.to_dense(), expected, 1e-8)
    assert found.to_dense().min() >= 0


@metrics
@pytest.mark.parametrize("neighbors", [None, 2])
def test_on_a_device(metric, neighbors, device, dtype):
    f = ts.FacilityLocation.from_features(torch.tensor(X, device=device, dtype=dtype), metric, neighbors, represent=Y)
    assert (f.device.type, f.dtype) == (device, dtype)
    assert_close(f(np.ones(len(X), bool)), truth(metric, X, Y).max(0).sum())


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", "rbf"])
def test_float32_far_from_the_origin(metric):
    far = (X + 1e5).astype(np.float32)
    found = ts.similarity(far, metric)
    assert found.dtype == torch.float32
    assert_close(found, truth(metric, far.astype(float), far.astype(float)), 1e-6)


@pytest.mark.parametrize("narrow", [torch.float16, torch.bfloat16, torch.uint8, torch.int32])
def test_narrow_features_do_not_overflow(narrow):
    pixels = torch.tensor(rng.integers(0, 256, (20, 50))).to(narrow)
    assert_close(ts.similarity(pixels), truth("sqeuclidean", host(pixels.double()), host(pixels.double())), 1e-6)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", "rbf"])
@pytest.mark.parametrize("neighbors", [None, 3])
def test_gradients_reach_the_features(metric, neighbors):
    def value(points):
        return ts.FacilityLocation.from_features(points, metric, neighbors)(all_sets(6)[[5, 40]])

    assert torch.autograd.gradcheck(value, torch.tensor(Y[:6], requires_grad=True))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ts.GraphCut, {"tradeoff": 0.3}),
        (ts.SaturatedCoverage, {"fraction": 0.4}),
        (ts.LogDeterminant, {"regularizer": 2}),
    ],
)
def test_the_objectives_share_it(kind, options):
    made, direct = (
        kind.from_features(Y[:6], "rbf", gamma=0.2, **options),
        kind(np.exp(-0.2 * cdist(Y[:6], Y[:6]) ** 2), **options),
    )
    assert_close(made(all_sets(6)), direct(all_sets(6)))


def information(f, S, Q=(), P=()):
    """I(S; Q | P), or without Q the gain of S given P."""
    gain = f([*S, *P]) - f([*P])
    return gain - (f([*S, *Q, *P]) - f([*Q, *P])) if Q else gain


@pytest.mark.parametrize("form", [np.array, csr_array])
def test_information_measures_meet_their_definition(form, device):
    """The last rows of each matrix are the query and the private items."""
    S, Q, P = slice(5), [5, 6], [7]
    served, covered = (
        ts.FacilityLocation(form(SIMILARITY[S])).to(device),
        ts.Coverage(form(CHANCES[S]), WEIGHTS).to(device),
    )
    graph = ts.GraphCut(form(EDGES[S, S]), 0.4).to(device)
    # The cut's first term counts the candidates alone.
    outside = ts.Modular(EDGES[S, 5:].sum(1)).to(device)
    cases = [
        (served.mutual_information(SIMILARITY[Q]), facility(SIMILARITY), Q, ()),
        (served.conditional_gain(form(SIMILARITY[P])), facility(SIMILARITY), (), P),
        (served.conditional_mutual_information(SIMILARITY[Q], SIMILARITY[P]), facility(SIMILARITY), Q, P),
        (covered.mutual_information(CHANCES[Q]), coverage(CHANCES, WEIGHTS), Q, ()),
        (covered.conditional_gain(CHANCES[P]), coverage(CHANCES, WEIGHTS), (), P),
        (graph.mutual_information(EDGES[Q, S]), cut(EDGES, 0.4), Q, ()),
        (graph.conditional_gain(EDGES[P, S]) + outside, cut(EDGES, 0.4), (), P),
        (
            ts.LogDeterminant(KERNEL[S, S]).to(device).conditional_gain(KERNEL[Q, S], KERNEL[5:7, 5:7]),
            log_det(KERNEL, 1),
            (),
            Q,
        ),
    ]
    for f, base, query, private in cases:
        table = tabulate(lambda members: information(base, members, query, private), 5)  # noqa: B023
        assert_close(f(all_sets(5)), table)
        assert ts.greedy(f, ts.Cardinality(5, 2)).upper_bound >= table[all_sets(5).sum(1) <= 2].max()


@pytest.mark.parametrize("p", [1, 2])
def test_distances_in_pieces_are_those_in_one(p, monkeypatch):
    points = torch.rand(2, 7, 3, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(whole, "_MOST_PAIRS", 20)
    assert torch.allclose(whole.exact_distances(points, points[0], p), (points[:, :, None] - points[0]).norm(p, -1))
