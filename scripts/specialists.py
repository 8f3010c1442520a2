"""The tools that a user would pick for one kind of problem, each with the seconds that its results took."""

import itertools
import time
from typing import NamedTuple

import numpy as np
from measuring import timed
from scipy import sparse

# A run is repeated up to so many times, until its time is within this share of the limit.
_TRIALS, _CLOSE_ENOUGH = 4, 0.12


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


def annealing(graph: sparse.csr_array, seconds: float, seed: int) -> Reached:
    """The cut of one run whose sweeps are set to fill the time. Building the model and the trials are not counted."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    edges, n = sparse.triu(graph, 1).tocoo(), graph.shape[0]
    model = dimod.BQM.from_numpy_vectors(np.zeros(n), (edges.row, edges.col, edges.data), 0, dimod.SPIN)

    def run(sweeps: int) -> Reached:
        samples, spent = timed(lambda: SimulatedAnnealingSampler().sample(model, num_sweeps=sweeps, seed=seed))
        return Reached(spent, (float(edges.data.sum()) - samples.first.energy) / 2)

    sweeps, reached = 1000, run(1000)
    for _ in range(_TRIALS):
        if abs(reached.seconds / seconds - 1) < _CLOSE_ENOUGH:
            break
        reached = run(sweeps := max(round(sweeps * seconds / reached.seconds), 1))
    return reached
