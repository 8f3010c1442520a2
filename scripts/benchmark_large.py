"""Representatives of many embeddings and of a stream, beside k-means and apricot. docs/benchmarks.md has the method."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import specialists
import torch
from measuring import added_megabytes, machine, megabytes, run_alone, timed
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import pairwise_distances_argmin, pairwise_distances_argmin_min
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.sklearn import SubsetSelector

CLUSTERS, FEATURES = 200, 64
Data = Callable[[], np.ndarray]


def clustered(n: int, skew: float) -> np.ndarray:
    """Gaussian clusters whose centres spread three times as far as their points. The i-th has a share of i^−skew."""
    draws, shares = np.random.default_rng(0), np.arange(1, CLUSTERS + 1) ** -float(skew)
    points = (3 * draws.standard_normal((CLUSTERS, FEATURES), dtype="f"))[
        draws.choice(CLUSTERS, n, p=shares / shares.sum())
    ]
    for chunk in np.array_split(points, 16):
        chunk += draws.standard_normal(chunk.shape, dtype="f")
    return points


def patches(n: int) -> np.ndarray:
    """Squares of 5 × 5 pixels from the two photographs that come with scikit-learn."""
    from sklearn.datasets import load_sample_images
    from sklearn.feature_extraction.image import extract_patches_2d

    own = [
        extract_patches_2d(image, (5, 5), max_patches=n // 2, random_state=0) for image in load_sample_images().images
    ]
    return np.concatenate(own).reshape(n, -1).astype("f")


def squared_distances(X: np.ndarray, chosen: np.ndarray) -> float:
    """By scikit-learn, for both sides alike."""
    return float(np.square(pairwise_distances_argmin_min(X, X[chosen])[1], dtype=float).sum())


def ours(data: Data, k: int, solver: str, dense: bool | None, time_limit: float | None = None) -> tuple[float, ...]:
    """The cost, the seconds, the megabytes added, and those of the whole process."""
    X, solve = data(), ts.greedy if solver == "greedy" else partial(ts.maximize, time_limit=time_limit)
    (best, seconds), added = added_megabytes(
        lambda: timed(lambda: solve(ts.FacilityLocation.from_features(X, dense=dense), ts.Cardinality(len(X), k)))
    )
    whole, cost = megabytes("VmHWM"), squared_distances(X, best.indices.numpy())
    assert best.cost is not None
    assert abs(best.cost.value / cost - 1) < 1e-4
    return cost, seconds, added, whole


def k_means(data: Data, k: int, seconds: float) -> tuple[float, float]:
    chosen, taken = specialists.snapped_k_means(X := data(), k, seconds, seed=0)
    return squared_distances(X, chosen), taken


def against_k_means(n: int, skew: float, limits: dict[int, float]) -> None:
    print(markdown_header("k", "Our cost", "Our time", "Whole process", "k-means's cost", "Its time", "Ours / theirs"))
    for k, limit in limits.items():
        cost, seconds, _, whole = run_alone(partial(ours, partial(clustered, n, skew), k, "maximize", None, limit))
        theirs, taken = run_alone(partial(k_means, partial(clustered, n, skew), k, seconds))
        cells = f"{cost:,.0f}", f"{seconds:.0f} s", f"{whole:,.0f} MB", f"{theirs:,.0f}", f"{taken:.0f} s"
        print(markdown_row(f"{k:,}", *cells, f"{cost / theirs:.3f}"), flush=True)


def growth(n: int, skew: float, sizes: list[int]) -> None:
    print(markdown_header("Points", *(f"k = {k:,}" for k in sizes)))
    for rows in n // 10, 3 * n // 10, n:
        runs = [run_alone(partial(ours, partial(clustered, rows, skew), k, "greedy", False)) for k in sizes]
        print(
            markdown_row(f"{rows:,}", *(f"{seconds:.1f} s, {added:,.0f} MB" for _, seconds, added, _ in runs)),
            flush=True,
        )


def against_dense(n: int) -> None:
    print(markdown_header("Points", "k", "Dense `greedy`", "`greedy` on sketches", "`maximize` on sketches"))
    kinds = {
        "Equal clusters": partial(clustered, n, 0),
        "Very unequal": partial(clustered, n, 2),
        "Patches": partial(patches, n),
    }
    for name, data in kinds.items():
        for k in 10, 100, 1000:
            runs = [
                run_alone(partial(ours, data, k, *how))
                for how in [("greedy", True), ("greedy", False), ("maximize", False)]
            ]
            cells = (f"{cost / runs[0][0]:.4f}, {seconds:.1f} s, {added:,.0f} MB" for cost, seconds, added, _ in runs)
            print(markdown_row(name, f"{k:,}", *cells), flush=True)


def against_apricot(n: int, batches: int, k: int) -> None:
    import apricot

    draws = np.random.default_rng(0)
    streams = {
        "Feature-based, 50 columns": (
            draws.exponential(size=(n, 50)) ** 2,
            ts.FeatureBased,
            apricot.FeatureBasedSelection,
        ),
        "Coverage, 2,000 columns": (
            1.0 * (draws.random((n // 5, 2000)) < 0.005),
            ts.Coverage,
            apricot.MaxCoverageSelection,
        ),
        "Facility location, digits": (load_digits().data, None, apricot.FacilityLocationSelection),
    }
    print(markdown_header("Stream", "Rows", "Our value", "Our time", "apricot's value", "Its time"))
    for name, (X, objective, theirs) in streams.items():
        f, cells = (objective or ts.FacilityLocation.from_features)(X), []
        for make, attribute in (partial(SubsetSelector, k, objective), "indices_"), (partial(theirs, k), "ranking"):

            def stream(rows: np.ndarray, make: Callable[[], SubsetSelector] = make) -> SubsetSelector:
                selector = make()
                for batch in np.array_split(rows, batches):
                    selector.partial_fit(batch)
                return selector

            make().partial_fit(X[: 3 * k])
            selector, seconds = timed(partial(stream, X))
            cells += [f"{float(f(np.isin(np.arange(len(X)), getattr(selector, attribute)))):,.1f}", f"{seconds:.1f} s"]
        print(markdown_row(name, f"{len(X):,}", *cells), flush=True)


def classifiers(seeds: int) -> None:
    X, y = load_digits(return_X_y=True)
    choosers: dict[str, Callable[[np.ndarray, int, int], np.ndarray]] = {
        "Ours": lambda rows, k, seed: SubsetSelector(k, random_state=seed).fit(rows).indices_,
        "Ours, on sketches": lambda rows, k, seed: (
            SubsetSelector(k, partial(ts.FacilityLocation.from_features, dense=False), random_state=seed)
            .fit(rows)
            .indices_
        ),
        "k-means": lambda rows, k, seed: pairwise_distances_argmin(
            KMeans(k, random_state=seed).fit(rows).cluster_centers_, rows
        ),
        "Random": lambda rows, k, seed: np.random.default_rng(seed).permutation(len(rows))[:k],
    }
    models = {
        "Logistic regression": partial(LogisticRegression, max_iter=2000),
        "Nearest neighbour": partial(KNeighborsClassifier, 1),
    }
    splits = [train_test_split(X / 16, y, test_size=0.3, stratify=y, random_state=seed) for seed in range(seeds)]
    print(markdown_header("Classifier", "Share", *choosers))
    for share in 0.05, 0.1:
        chosen = [
            [choose(split[0], round(share * len(split[0])), seed) for seed, split in enumerate(splits)]
            for choose in choosers.values()
        ]
        for name, model in models.items():
            cells = []
            for picks in chosen:
                scores = [
                    100 * model().fit(rows[own], labels[own]).score(tests, truth)
                    for own, (rows, tests, labels, truth) in zip(picks, splits, strict=True)
                ]
                cells.append(f"{statistics.fmean(scores):.1f} ± {statistics.stdev(scores):.1f}")
            print(markdown_row(name, f"{share:.0%}", *cells), flush=True)


def proved_gap(n: int, skew: float, k: int, time_limit: float) -> None:
    f = ts.FacilityLocation.from_features(clustered(n, skew), dense=False)
    best, seconds = timed(lambda: ts.maximize(f, ts.Cardinality(n, k), time_limit=time_limit))
    assert best.cost is not None
    costs = (f"{own:,.0f}" for own in (best.cost.value, best.cost.lower_bound))
    print(markdown_header("Points", "k", "Cost", "Lower bound", "Gap", "Time"))
    print(markdown_row(f"{n:,}", str(k), *costs, f"{best.cost.gap:.2%}", f"{seconds:.0f} s"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000)
    parser.add_argument("--skew", type=float, default=1, help="0 gives clusters of equal size")
    parser.add_argument("--tables", nargs="+", default=["k-means", "gap", "growth", "dense", "stream", "classifiers"])
    arguments = parser.parse_args()
    n, skew = arguments.points, arguments.skew
    tables = {
        "k-means": partial(against_k_means, n, skew, {100: 40, 10_000: 105}),
        "gap": partial(proved_gap, 100_000, skew, 500, 90),
        "growth": partial(growth, n, skew, [100, 10_000]),
        "dense": partial(against_dense, 20_000),
        "stream": partial(against_apricot, 100_000, 10, 100),
        "classifiers": partial(classifiers, 5),
    }
    print(machine(torch.device("cpu")))
    for name in arguments.tables:
        tables[name]()
        print()


if __name__ == "__main__":
    main()
