"""The tools that a user would pick for one kind of problem, each with the seconds that its results took."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from measuring import timed
from scipy import sparse

# A run is repeated up to so many times, until its time is within this share of the limit.
_TRIALS, _CLOSE_ENOUGH = 4, 0.12
# k-means has settled once a step gains less than this share.
_SETTLED = 1e-4


class Reached(NamedTuple):
    seconds: float
    value: float


def faster_pam(distances: np.ndarray, k: int, seconds: float, seed: int) -> list[Reached]:
    """The least cost after each restart, on all cores. The first run counts even if it ends late."""
    import kmedoids

    curve: list[Reached] = []
    started = time.perf_counter()
    for restart in itertools.count():
        medoids = kmedoids.fasterpam(distances, k, random_state=1000 * seed + restart).medoids
        if (spent := time.perf_counter() - started) > seconds and curve:
            break
        cost = float(distances[medoids].min(0).sum(dtype=float))
        curve.append(Reached(spent, min([cost, *(earlier.value for earlier in curve[-1:])])))
    return curve


def annealing(graph: sparse.csr_array, seconds: float, threads: int, seed: int) -> Reached:
    """The best cut of one run on each thread. The sweeps fill the time, without building the model and the trials."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    edges, n = sparse.triu(graph, 1).tocoo(), graph.shape[0]
    model = dimod.BQM.from_numpy_vectors(np.zeros(n), (edges.row, edges.col, edges.data), 0, dimod.SPIN)

    def energy(sweeps: int, thread: int) -> float:
        return SimulatedAnnealingSampler().sample(model, num_sweeps=sweeps, seed=1000 * seed + thread).first.energy

    def run(sweeps: int) -> Reached:
        with ThreadPoolExecutor(threads) as pool:
            least, spent = timed(lambda: min(pool.map(energy, [sweeps] * threads, range(threads))))
        return Reached(spent, (float(edges.data.sum()) - least) / 2)

    sweeps, reached = 1000, run(1000)
    for _ in range(_TRIALS):
        if abs(reached.seconds / seconds - 1) < _CLOSE_ENOUGH:
            break
        reached = run(sweeps := max(round(sweeps * seconds / reached.seconds), 1))
    return reached


def cp_sat(profits: np.ndarray, costs: np.ndarray, budget: float, conflicts: np.ndarray, seconds: float) -> float:
    """The best profit of a knapsack with conflicts, on all cores. Building the model isn't counted."""
    from ortools.sat.python import cp_model

    model, solver = cp_model.CpModel(), cp_model.CpSolver()
    chosen = [model.new_bool_var("") for _ in profits]
    for first, second in conflicts:
        model.add_at_most_one(chosen[first], chosen[second])
    model.add(cp_model.LinearExpr.weighted_sum(chosen, costs.astype(int).tolist()) <= int(budget))
    model.maximize(cp_model.LinearExpr.weighted_sum(chosen, profits.astype(int).tolist()))
    # With fewer than eight workers, it leaves out most of its searches.
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = seconds, max(os.cpu_count() or 1, 8)
    return solver.objective_value if solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE) else 0.0


def most_diverse(distances: np.ndarray, k: int, measure: str, seconds: float, seed: int) -> np.ndarray:
    """The points that max-div picks, with a worker on each core. Starting those and compiling aren't counted."""
    import max_div

    problem = max_div.MaxDivProblem.from_distances(np.float32(distances), k, max_div.DiversityMetric[measure])
    for limit in 0.1, seconds:
        builder = max_div.ParallelMaxDivSolverBuilder(problem).with_workers(max_div.seconds(limit), os.cpu_count())
        found = builder.with_seed(seed).build().solve(0)
    return np.asarray(found.i_selected)


def snapped_k_means(X: np.ndarray, k: int, seconds: float, seed: int) -> tuple[np.ndarray, float]:
    """The points nearest to the centres of faiss's k-means on all the data, and the seconds taken.

    It starts anew whenever it has settled, and stops in time to snap. Random points make up for those taken twice.
    """
    import faiss

    started, draws = time.perf_counter(), np.random.default_rng(seed)
    best: tuple[float, Any] = np.inf, X[:k]
    centres, last, step = None, np.inf, 0.0
    while (before := time.perf_counter()) - started + 2 * step < seconds:
        means = faiss.Kmeans(X.shape[1], k, niter=1, max_points_per_centroid=len(X), seed=int(draws.integers(2**31)))
        cost = means.train(X, init_centroids=centres)
        best = min(best, (cost, means.centroids), key=lambda own: own[0])
        centres, last = (None, np.inf) if cost > last * (1 - _SETTLED) else (means.centroids, cost)
        step = time.perf_counter() - before
    nearest = faiss.knn(best[1], X, 1)[1][:, 0]
    return np.array(
        list(dict.fromkeys([*nearest, *draws.permutation(len(X))[: 2 * k]]))[:k]
    ), time.perf_counter() - started
