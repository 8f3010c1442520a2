"""Every family that takes a batch of problems, beside a plain definition of one of them, and plain greedy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from registry import concave_sum, coverage, cut, facility, given, log_det, mixture, modular, quadratic, saturated
from scipy.spatial.distance import cdist

import torchsubmod as ts


@dataclass
class Family:
    #: From a tensor `(*batch, n, d)` with entries between 0 and 1, and the option `validate`.
    build: Callable
    #: From one problem's array `(n, d)`.
    definition: Callable


def closeness(X, metric):
    distances = cdist(X, X, {"manhattan": "cityblock", "rbf": "sqeuclidean"}.get(metric, metric))
    if metric == "rbf":
        return np.exp(-distances / distances.mean())
    return 1 - distances / 2 if metric == "cosine" else distances.max() - distances


def _facility_under(metric):
    return Family(
        lambda X, **options: ts.FacilityLocation.from_features(X, metric, **options),
        lambda X: facility(closeness(X, metric)),
    )


def _volume_under(metric):
    def definition(X):
        kernel, quality = X @ X.T if metric == "dot" else closeness(X, metric), 1 + X[:, 0]
        return log_det(kernel * np.outer(quality, quality), 0.5)

    return Family(
        lambda X, **options: ts.LogDeterminant.from_features(
            X, metric, quality=1 + X[..., 0], regularizer=0.5, **options
        ),
        definition,
    )


def _apart(places):
    """Near pairs lose, and far ones gain."""
    distances = abs(places[..., None] - places[..., None, :])
    return distances * (distances - 0.4)


FAMILIES = {
    "modular": Family(lambda X, **options: ts.Modular(X[..., 0] - 0.6, **options), lambda X: modular(X[:, 0] - 0.6)),
    "facility": Family(ts.FacilityLocation, facility),
    "facility-weighted": Family(
        lambda X, **options: ts.FacilityLocation(X, X[..., 0, :], **options), lambda X: facility(X * X[0])
    ),
    **{f"facility-{name}": _facility_under(name) for name in ("sqeuclidean", "euclidean", "cosine", "rbf")},
    "coverage": Family(
        lambda X, **options: ts.Coverage(X > 0.7, X[..., 0, :], **options), lambda X: coverage(X > 0.7, X[0])
    ),
    "coverage-chance": Family(ts.Coverage, lambda X: coverage(X, np.ones(X.shape[1]))),
    "coverage-radius": Family(
        lambda X, **options: ts.Coverage.from_features(X, 0.9, **options),
        lambda X: coverage(cdist(X, X) <= 0.9, np.ones(len(X))),
    ),
    "features": Family(ts.FeatureBased, lambda X: concave_sum(X, np.sqrt)),
    "features-weighted": Family(
        lambda X, **options: ts.FeatureBased(X, "log1p", X[..., 0, :], **options),
        lambda X: concave_sum(X, np.log1p, X[0]),
    ),
    "saturated": Family(lambda X, **options: ts.SaturatedCoverage(X, 0.3, **options), lambda X: saturated(X, 0.3)),
    "cut": Family(lambda X, **options: ts.GraphCut(X @ X.flip(-1).mT, **options), lambda X: cut(X @ X[:, ::-1].T)),
    "cut-cosine": Family(
        lambda X, **options: ts.GraphCut.from_features(X, "cosine", tradeoff=0.4, **options),
        lambda X: cut(closeness(X, "cosine"), 0.4),
    ),
    "quadratic": Family(
        lambda X, **options: ts.Quadratic(_apart(X[..., 0]), X[..., 1], **options),
        lambda X: quadratic(_apart(X[:, 0]), X[:, 1]),
    ),
    "less-a-cut": Family(
        lambda X, **options: ts.FacilityLocation(X, **options) - 0.1 * ts.GraphCut(X @ X.mT, **options),
        lambda X: mixture((1, facility(X)), (-0.1, cut(X @ X.T))),
    ),
    "log-det": Family(lambda X, **options: ts.LogDeterminant(X @ X.mT, **options), lambda X: log_det(X @ X.T, 1)),
    **{f"log-det-{name}": _volume_under(name) for name in ("rbf", "cosine", "dot")},
    "sum": Family(
        lambda X, **options: (
            ts.FacilityLocation(X, **options) + 2 * ts.Modular(X[..., 1], **options) + ts.GraphCut(X @ X.mT, **options)
        ),
        lambda X: mixture((1, facility(X)), (2, modular(X[:, 1])), (1, cut(X @ X.T))),
    ),
}
#: `given` reads its argument, so it isn't held to the promises of validate=False.
WITH_GIVEN = FAMILIES | {
    "given": Family(lambda X: ts.FacilityLocation(X).given([1]), lambda X: given(facility(X), [1])),
    "own-factors-and-given": Family(
        lambda X: (X[..., 0, 0] * ts.FacilityLocation(X) + ts.GraphCut(X @ X.mT)).given(X[..., 1] > 0.7),
        lambda X: given(mixture((X[0, 0], facility(X)), (1, cut(X @ X.T))), np.flatnonzero(X[:, 1] > 0.7).tolist()),
    ),
}


def features(*shape, seed=0, device="cpu", dtype=torch.float64):
    """As an array, and as a tensor that holds the same numbers."""
    tensor = torch.from_numpy(np.random.default_rng(seed).random(shape)).to(dtype)
    return tensor.double().numpy(), tensor.to(device)


def assert_greedy(picks, gains, definition, n, k, fits=lambda S: True, costs=None, tolerance=1e-9):
    """Each pick is the best that fits, up to a tolerance, and the list ends only where k is reached or none fits."""
    chosen = []
    for place, (pick, gain) in enumerate(zip(picks.tolist(), gains.tolist(), strict=True)):
        before = definition(chosen)
        offers = {i: definition([*chosen, i]) - before for i in range(n) if i not in chosen and fits([*chosen, i])}
        if place >= k or not offers:
            assert (pick, gain) == (-1, 0)
            continue
        slack = tolerance * (1 + abs(before) + max(map(abs, offers.values())))
        scores = {i: own if costs is None or own <= 0 else own / costs[i] for i, own in offers.items()}
        assert scores.get(pick, -math.inf) >= max(scores.values()) - slack
        assert abs(gain - offers[pick]) <= slack
        chosen.append(pick)
