"""`partial_fit` against enumeration and against `fit`."""

import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

import torchsubmod as ts
from torchsubmod.sklearn import SubsetSelector
from torchsubmod.solvers import sieves

TRIPLES = np.array([np.isin(np.arange(16), own) for own in itertools.combinations(range(16), 3)])
OBJECTIVES = {
    "features": (ts.FeatureBased, lambda draws: draws.exponential(size=(16, 5)) ** 3),
    "coverage": (ts.Coverage, lambda draws: 1.0 * (draws.random((16, 30)) < draws.random((16, 1)) / 2)),
    "volume": (partial(ts.LogDeterminant.from_features, metric="dot"), lambda draws: draws.standard_cauchy((16, 4))),
}


def streamed(X, size, *arguments, **options):
    selector = SubsetSelector(*arguments, **options)
    for start in range(0, X.shape[0], size):
        selector.partial_fit(X[start : start + size])
    return selector


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("has_greedy", [True, False])
def test_the_ratio_and_the_bound_hold(name, has_greedy, monkeypatch):
    """Without greedy's set, which is mostly the best, the ratio rests on the sieves alone."""
    if not has_greedy:
        monkeypatch.setattr(sieves, "lazy_greedy", lambda _: None)
        monkeypatch.setattr(sieves, "pick_in_order", lambda *_, **__: None)
    build, draw = OBJECTIVES[name]
    for seed in range(12):
        X = draw(np.random.default_rng(seed))
        X = X[np.argsort(np.abs(X).sum(1))[:: 1 if seed % 2 else -1]]
        f, best = build(X), streamed(X, 1 + seed % 3, 3, build).solution_
        optimum = float(f(TRIPLES).max())
        assert best.value == pytest.approx(float(f(best.mask)))
        assert best.guarantee * optimum <= best.value
        assert optimum <= best.upper_bound * (1 + 1e-12)
        assert best.guarantee == pytest.approx(1 / 2.2)


def test_its_memory_does_not_grow_and_it_can_be_pickled():
    X = np.random.default_rng(0).exponential(size=(6000, 8))
    selector, sizes = SubsetSelector(10, ts.FeatureBased), []
    for batch in np.split(X, 20):
        sizes.append(len(saved := pickle.dumps(selector.partial_fit(batch))))
        selector = pickle.loads(saved)
    assert max(sizes[10:]) < 1.5 * max(sizes[:5]) < X.nbytes / 10
    assert selector.indices_.tolist() == streamed(X, 300, 10, ts.FeatureBased).indices_.tolist()
    assert np.array_equal(selector.subset_, selector.transform(X))
    assert selector.solution_.value > 0.97 * SubsetSelector(10, ts.FeatureBased).fit(X).solution_.value


def test_the_default_gamma_is_that_of_the_first_batch():
    X = np.random.default_rng(0).normal(size=(60, 3)) * np.linspace(1, 5, 60)[:, None]
    best = streamed(X, 20, 4, ts.LogDeterminant.from_features).solution_
    f = ts.LogDeterminant.from_features(X, gamma=1 / cdist(X[:20], X[:20], "sqeuclidean").mean())
    assert (best.value, best.notes) == (pytest.approx(float(f(best.mask))), ())


def test_facility_location_remembers_early_clients(monkeypatch):
    monkeypatch.setattr("torchsubmod.solvers.streaming._FEWEST_CLIENTS", 150)
    X = np.repeat(50 * np.eye(5), 200, 0) + np.random.default_rng(0).normal(size=(1000, 5))
    selector = streamed(X, 100, 5)
    assert sorted(selector.indices_ // 200) == [0, 1, 2, 3, 4]
    assert (selector.solution_.guarantee, selector.solution_.upper_bound) == (None, np.inf)


def test_an_objective_that_changes_proves_nothing():
    best = streamed(
        np.random.default_rng(0).random((40, 3)), 10, 3, lambda X: ts.FeatureBased(X / X.max(0) ** 9)
    ).solution_
    assert (best.guarantee, best.upper_bound) == (None, np.inf)


@pytest.mark.parametrize(
    "container", [sparse.csr_array, sparse.coo_matrix, pd.DataFrame, torch.tensor, np.ndarray.tolist]
)
def test_containers(container, device):
    X, selector = np.random.default_rng(0).random((30, 4)), SubsetSelector(3, ts.FeatureBased)
    for batch in map(container, np.split(X, 3)):
        selector.partial_fit(batch.to(device) if isinstance(batch, torch.Tensor) else batch)
    assert selector.indices_.tolist() == streamed(X, 10, 3, ts.FeatureBased).indices_.tolist()


def test_a_bad_batch_loses_nothing():
    X = np.random.default_rng(0).random((20, 4))
    selector = SubsetSelector(3, ts.FeatureBased).partial_fit(X[:10])
    for bad, message in [(X[:, :3], "has 3 features"), (-X, "must be >= 0"), (X[0], "needs rows and columns")]:
        with pytest.raises(ts.InputError, match=message):
            selector.partial_fit(bad)
    assert selector.partial_fit(X[10:]).indices_.tolist() == streamed(X, 10, 3, ts.FeatureBased).indices_.tolist()
    assert selector.fit(X[:5]).partial_fit(X[:2]).n_samples_seen_ == 2
    with pytest.raises(ts.InputError, match="monotone"):
        SubsetSelector(3, ts.GraphCut.from_features).partial_fit(X)
