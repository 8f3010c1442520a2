"""Our objectives against the peers' own evaluation, wherever the formulas coincide."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

N, CONCEPTS, OTHERS, PICKS = 40, 12, 3, 8
# submodlib stores float32.
TOLERANCE = 1e-5

rng = np.random.default_rng(0)
POINTS = rng.random((N + 2 * OTHERS, 5))
WHOLE = ts.similarity(POINTS, "rbf").numpy()
K, QUERY, PRIVATE, AMONG_PRIVATE = WHOLE[:N, :N], WHOLE[N:-OTHERS, :N], WHOLE[-OTHERS:, :N], WHOLE[-OTHERS:, -OTHERS:]
CHANCES, WEIGHTS = rng.random((N, CONCEPTS)), rng.random(CONCEPTS)
FEATURES, COVERS = (CHANCES - CHANCES.min(0)) / np.ptp(CHANCES, axis=0), CHANCES > 0.93


def submodlib_pairs() -> Iterator[tuple[ts.SetFunction, Any]]:
    import submodlib as lib

    facility, cut, cover = ts.FacilityLocation(K), ts.GraphCut(K, 0.4), ts.Coverage(COVERS, WEIGHTS)
    sets, weights, some = [set(np.flatnonzero(row).tolist()) for row in COVERS], WEIGHTS.tolist(), {0, 3, 4, 7}
    row = np.isin(np.arange(CONCEPTS), list(some))[None]
    yield facility, lib.FacilityLocationFunction(N, "dense", separate_rep=False, sijs=K)
    yield cut, lib.GraphCutFunction(N, "dense", lambdaVal=0.4, separate_rep=False, ggsijs=K)
    yield cover, lib.SetCoverFunction(N, sets, CONCEPTS, weights)
    yield ts.Coverage(CHANCES, WEIGHTS), lib.ProbabilisticSetCoverFunction(N, CHANCES.tolist(), CONCEPTS, weights)
    yield ts.FeatureBased(FEATURES, "log1p"), lib.FeatureBasedFunction(N, FEATURES, CONCEPTS, sparse=False)
    yield ts.LogDeterminant(K, 0.5), lib.LogDeterminantFunction(N, "dense", lambdaVal=0.5, sijs=K)
    yield (
        facility.mutual_information(QUERY, 0.8),
        lib.FacilityLocationMutualInformationFunction(N, OTHERS, K, QUERY.T, magnificationEta=0.8),
    )
    yield (
        facility.conditional_gain(PRIVATE, 0.7),
        lib.FacilityLocationConditionalGainFunction(N, OTHERS, K, PRIVATE.T, privacyHardness=0.7),
    )
    yield (
        facility.conditional_mutual_information(QUERY, PRIVATE, 1.2, 0.7),
        lib.FacilityLocationConditionalMutualInformationFunction(
            N, OTHERS, OTHERS, K, QUERY.T, PRIVATE.T, magnificationEta=1.2, privacyHardness=0.7
        ),
    )
    yield ts.GraphCut(K, 0.5).mutual_information(QUERY), lib.GraphCutMutualInformationFunction(N, OTHERS, QUERY.T)
    yield (
        cut.conditional_gain(PRIVATE, 0.7),
        lib.GraphCutConditionalGainFunction(N, OTHERS, 0.4, K, PRIVATE.T, privacyHardness=0.7),
    )
    yield cover.mutual_information(row), lib.SetCoverMutualInformationFunction(N, sets, CONCEPTS, some, weights)
    yield cover.conditional_gain(row), lib.SetCoverConditionalGainFunction(N, sets, CONCEPTS, some, weights)
    yield (
        ts.LogDeterminant(K).conditional_gain(PRIVATE, AMONG_PRIVATE, 0.7),
        lib.LogDeterminantConditionalGainFunction(N, OTHERS, 1, K, PRIVATE.T, AMONG_PRIVATE, privacyHardness=0.7),
    )
    yield (
        ts.FacilityLocation(QUERY.T) + 0.8 * ts.Modular(QUERY.max(0)),
        lib.FacilityLocationVariantMutualInformationFunction(N, OTHERS, QUERY.T, queryDiversityEta=0.8),
    )
    yield (
        ts.FeatureBased(QUERY.T, "log1p") + 0.8 * ts.Modular(np.log1p(QUERY.sum(0))),
        lib.ConcaveOverModularFunction(N, OTHERS, QUERY.T, queryDiversityEta=0.8),
    )
    labels = np.arange(N) % 3
    within = np.exp(-cdist(POINTS[:N], POINTS[:N]) / POINTS.shape[1]) * (labels[:, None] == labels)
    clusters = {"num_clusters": 3, "cluster_lab": labels.tolist(), "data": POINTS[:N], "metric": "euclidean"}
    yield ts.FacilityLocation(within), lib.ClusteredFunction(N, f_name="FacilityLocation", mode="multi", **clusters)


def apricot_pairs() -> Iterator[tuple[ts.SetFunction, Any]]:
    import apricot as lib

    yield ts.FacilityLocation.from_features(POINTS[:N]), lib.FacilityLocationSelection(PICKS).fit(POINTS[:N])
    yield ts.FeatureBased(CHANCES), lib.FeatureBasedSelection(PICKS).fit(CHANCES)
    yield ts.FeatureBased(CHANCES, "log1p"), lib.FeatureBasedSelection(PICKS, "log").fit(CHANCES)
    yield ts.FeatureBased(CHANCES, 3), lib.MaxCoverageSelection(PICKS, threshold=3).fit(CHANCES)
    yield 2 * ts.GraphCut(K, 0.5), lib.GraphCutSelection(PICKS, "precomputed", alpha=2).fit(K)
    yield ts.SaturatedCoverage(K, 0.1), lib.SaturatedCoverageSelection(PICKS, "precomputed", alpha=0.1).fit(K)


def compare_values() -> None:
    """submodlib evaluates random sets. apricot tells only the gains of its picks, which add up to values."""
    print(markdown_header("Peer's class", "Largest relative difference", "Agrees"))
    for f, peer in submodlib_pairs():
        orders = [rng.permutation(N)[:size].tolist() for size in range(1, 2 * PICKS)]
        report(f, peer, orders, [peer.evaluate(set(order)) for order in orders])
    for f, peer in apricot_pairs():
        report(f, peer, [peer.ranking[:size] for size in range(1, PICKS + 1)], np.cumsum(peer.gains).tolist())


def report(f: ts.SetFunction, peer: object, sets: list[Any], values: list[float]) -> None:
    ours = f(np.array([np.isin(np.arange(N), members) for members in sets])).numpy()
    error = np.abs(ours - values).max() / np.abs(ours).max()
    print(markdown_row(type(peer).__name__, f"{error:.0e}", "yes" if error < TOLERANCE else "NO"), flush=True)
