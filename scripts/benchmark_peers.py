"""Compare values and the speed of greedy with submodlib and apricot. docs/benchmarks.md has the method.

The peers are no dependency of this project: pip install submodlib-py apricot-select
"""

import argparse
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from measuring import add_device_option, added_megabytes, machine, run_alone, seconds
from peer_values import compare_values
from scipy.sparse import csr_array, csr_matrix
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import pairwise_distances

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row


@dataclass(frozen=True)
class Job:
    """One input, and each library's way from it to k indices."""

    data: Callable[[], Any]
    k: int
    objective: Callable[[Any], ts.SetFunction]
    submodlib: Callable[[Any, Any], Any] | None
    apricot: Callable[[Any, Any, int], Any] | None
    rounds: int = 3


def points(n: int) -> np.ndarray:
    return make_blobs(n, 64, centers=50, cluster_std=4.0, random_state=0)[0].astype(np.float32)


def closeness(X: np.ndarray) -> np.ndarray:
    distances = pairwise_distances(X, metric="euclidean", squared=True)
    return distances.max() - distances


def kernel(n: int) -> np.ndarray:
    distances = pairwise_distances(points(n), metric="euclidean", squared=True)
    # Qualities make the diagonal uneven, so that no library's first pick is a tie.
    qualities = np.random.default_rng(0).uniform(0.8, 1, n).astype(np.float32)
    return np.exp(-(distances + distances.T) / distances.mean()) * np.outer(qualities, qualities)


def counts() -> np.ndarray:
    """Each column spans [0, 1], so that submodlib's scaling changes nothing."""
    features = np.random.default_rng(0).exponential(size=(100_000, 25))
    return (features - features.min(0)) / np.ptp(features, axis=0)


def incidence() -> csr_array:
    return csr_array(np.random.default_rng(0).random((20_000, 5000)) < 0.004, dtype=float)


def facility_job(data: Callable[[], np.ndarray], k: int, from_features: bool, rounds: int = 3) -> Job:
    prepare: Callable[[np.ndarray], np.ndarray] = closeness if from_features else np.asarray
    return Job(
        data if from_features else lambda: closeness(data()),
        k,
        ts.FacilityLocation.from_features if from_features else ts.FacilityLocation,
        lambda lib, X: lib.FacilityLocationFunction(len(X), "dense", separate_rep=False, sijs=prepare(X)),
        lambda lib, X, k: lib.FacilityLocationSelection(k, "euclidean" if from_features else "precomputed").fit(X),
        rounds,
    )


JOBS = {
    "Facility location, digits, from features": facility_job(lambda: load_digits().data, 100, True, 11),
    "Facility location, digits, from a matrix": facility_job(lambda: load_digits().data, 100, False, 11),
    "Facility location, 10,000, from features": facility_job(partial(points, 10_000), 500, True),
    "Facility location, 10,000, from a matrix": facility_job(partial(points, 10_000), 500, False),
    "Feature-based, 100,000 × 25": Job(
        counts,
        100,
        ts.FeatureBased,
        lambda lib, X: lib.FeatureBasedFunction(
            len(X), X, X.shape[1], sparse=False, mode=lib.functions.featureBased.FeatureBased.squareRoot
        ),
        lambda lib, X, k: lib.FeatureBasedSelection(k, "sqrt").fit(X),
    ),
    "Graph cut, 5,000": Job(
        partial(kernel, 5000),
        200,
        partial(ts.GraphCut, tradeoff=0.5),
        lambda lib, K: lib.GraphCutFunction(len(K), "dense", lambdaVal=0.5, separate_rep=False, ggsijs=K),
        lambda lib, K, k: lib.GraphCutSelection(k, "precomputed", alpha=2, optimizer="lazy").fit(K),
    ),
    "Coverage, 20,000 × 5,000": Job(
        incidence,
        200,
        ts.Coverage,
        lambda lib, A: lib.SetCoverFunction(A.shape[0], [set(row) for row in A.tolil().rows], A.shape[1]),
        lambda lib, A, k: lib.MaxCoverageSelection(k).fit(csr_matrix(A)),
    ),
    "Log-determinant, 5,000": Job(
        partial(kernel, 5000),
        200,
        ts.LogDeterminant,
        lambda lib, K: lib.LogDeterminantFunction(len(K), "dense", lambdaVal=1, sijs=K),
        None,
    ),
}


def select(library: str, job: Job, data: Any, device: torch.device) -> list[int]:
    if library == "torchsubmod":
        is_sent = isinstance(data, np.ndarray) and device.type != "cpu"
        f = job.objective(torch.from_numpy(data).to(device) if is_sent else data).to(device)
        return ts.greedy(f, ts.Cardinality(f.n, job.k)).indices.tolist()
    peer = importlib.import_module(library)
    if library == "apricot":
        return getattr(job, library)(peer, data, job.k).ranking.tolist()
    picks = getattr(job, library)(peer, data).maximize(job.k, "LazyGreedy", show_progress=False)
    return [index for index, _ in picks]


def measure_alone(library: str, name: str, device: torch.device) -> tuple[float, float]:
    """The memory beyond the input, and the value of the picks."""
    importlib.import_module(library)
    job = JOBS[name]
    picks, megabytes = added_megabytes(partial(select, library, job, data := job.data(), device))
    f = job.objective(data).double()
    return megabytes, float(f(np.isin(np.arange(f.n), picks)))


def compare(name: str, device: torch.device) -> str:
    job, data = JOBS[name], JOBS[name].data()
    libraries = ["torchsubmod", *(peer for peer in ("submodlib", "apricot") if getattr(job, peer))]
    times = seconds(*(partial(select, own, job, data, device) for own in libraries), repeats=job.rounds, turn=0.5)
    memories, values = zip(*(run_alone(partial(measure_alone, own, name, device)) for own in libraries), strict=True)
    cells = [f"{time:.3g} s, {memory:,.0f} MB" for time, memory in zip(times, memories, strict=True)]
    cells += [""] * (3 - len(cells))
    ratios = ", ".join(f"{values[0] / value:.6f}" for value in values[1:])
    return markdown_row(f"{name}, k = {job.k}", *cells, f"{min(times[1:]) / times[0]:.1f}×", ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the jobs whose name holds this text")
    add_device_option(parser)
    arguments = parser.parse_args()
    if not all(map(importlib.util.find_spec, ("submodlib", "apricot"))):
        parser.error("the peers are missing: pip install submodlib-py apricot-select")
    compare_values()
    print(f"\n{machine(arguments.device)}")
    print(
        markdown_header("Job", "torchsubmod", "submodlib", "apricot", "Against the faster peer", "Our value / theirs")
    )
    for name in (name for name in JOBS if arguments.only in name):
        print(compare(name, arguments.device), flush=True)


if __name__ == "__main__":
    main()
