"""The public benchmark families, read from their own formats. Each gives a `Problem`, in plain arrays."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import torchsubmod as ts
from torchsubmod.cli.data import Data, GraphFile, ItemsFile, PairsFile
from torchsubmod.cli.files.text import read_text
from torchsubmod.cli.joining import read_items


@dataclass
class Problem:
    """Maximise an objective over A·x ≤ b. The arrays also serve the rival, which shares no code with the library."""

    kind: str  # "modular", "coverage", "facility" or "cut"
    data: np.ndarray | sparse.csr_array
    constraint: Callable[[], ts.Constraint | None]
    A: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))
    b: np.ndarray = field(default_factory=lambda: np.zeros(0))
    weights: np.ndarray | None = None
    #: If published values are costs, then cost = this − value.
    cost_offset: float | None = None

    def objective(self) -> ts.SetFunction:
        if self.kind == "coverage":
            return ts.Coverage(self.data, self.weights)
        return {"modular": ts.Modular, "facility": ts.FacilityLocation, "cut": ts.GraphCut}[self.kind](self.data)


class Tokens:
    """The numbers of a text file, in order."""

    def __init__(self, path: Path, clean: Callable[[str], str] = str) -> None:
        self._path, self._words, self._taken = path, clean(read_text(path)).split(), 0

    def take(self, *shape: int) -> np.ndarray:
        start, self._taken = self._taken, self._taken + int(np.prod(shape))
        try:
            return np.array(self._words[start : self._taken], dtype=float).reshape(shape)
        except ValueError as error:
            raise ValueError(f"{self._path} has no {shape} numbers from word {start + 1} on: {error}") from None

    def counts(self, count: int) -> list[int]:
        return self.take(count).astype(int).tolist()


def read_gset(path: Path) -> sparse.csr_array:
    return GraphFile.model_validate({"file": str(path)}).build(None)[1].astype(np.float32)


def read_movielens(folder: Path) -> tuple[sparse.csr_array, sparse.csr_array]:
    """For each film that has a rating: its stars from each user, and its genres."""
    columns = {"item": "movieId", "element": "userId", "weight": "rating"}
    films, _, ratings = PairsFile.model_validate({"file": str(folder / "ratings.csv"), **columns}).build(None)
    table = ItemsFile.model_validate({"file": str(folder / "movies.csv")}).read(["movieId", "genres"])
    listed = dict(zip(table.distinct_texts("movieId"), table.texts("genres"), strict=True))
    genres = [listed[film].split("|") for film in films]
    names = sorted({name for own in genres for name in own})
    return ratings, sparse.csr_array(np.array([[name in own for name in names] for own in genres], dtype=float))


def read_tkp(path: Path) -> tuple[int, np.ndarray]:
    """The capacity, and each item's profit, weight, start and end."""
    tokens = Tokens(path)
    n, capacity = tokens.counts(2)
    return capacity, tokens.take(n, 4).astype(np.int64)


def gset(path: Path) -> Iterator[Problem]:
    yield Problem("cut", read_gset(path), lambda: None)


def bmcp(path: Path) -> Iterator[Problem]:
    # The header's numbers follow an equals sign. The other lines with letters are labels.
    tokens = Tokens(path, lambda text: re.sub(r"(?m)^.*[A-Za-z].*$", "", re.sub(r"[A-Za-z ]+=", " ", text)))
    n, m, budget = tokens.counts(3)
    costs, profits, incidence = tokens.take(n), tokens.take(m), sparse.csr_array(tokens.take(n, m))
    row = sparse.csr_array(costs[None])
    yield Problem("coverage", incidence, lambda: ts.Knapsack(costs, budget), row, np.array([budget]), profits)


def _packed(profits: np.ndarray, A: np.ndarray, b: np.ndarray) -> Problem:
    return Problem("modular", profits, lambda: ts.Packing(A, b), sparse.csr_array(A), b)


def mknap(path: Path) -> Iterator[Problem]:
    tokens = Tokens(path)
    for _ in range(*tokens.counts(1)):
        n, m, _ = tokens.counts(3)
        yield _packed(tokens.take(n), tokens.take(m, n), tokens.take(m))


def _at_most(k: int, similarity: np.ndarray, cost_offset: float | None = None) -> Problem:
    n = len(similarity)
    row = sparse.csr_array(np.ones((1, n)))
    return Problem("facility", similarity, lambda: ts.Cardinality(n, k), row, np.array([k]), None, cost_offset)


def medians(distances: np.ndarray, k: int) -> Problem:
    return _at_most(k, distances.max() - distances, len(distances) * distances.max())


def read_pmed(path: Path) -> tuple[np.ndarray, int]:
    """The distances, and how many points to choose."""
    tokens = Tokens(path)
    n, m, p = tokens.counts(3)
    lengths = np.zeros((n, n))
    for u, v, length in tokens.take(m, 3):
        # The last copy of a repeated edge counts.
        lengths[int(u) - 1, int(v) - 1] = lengths[int(v) - 1, int(u) - 1] = length
    return shortest_path(lengths), p


def pmed(path: Path) -> Iterator[Problem]:
    yield medians(*read_pmed(path))


def read_places(path: Path) -> np.ndarray:
    """The points of a TSPLIB file."""
    lines = read_text(path).partition("NODE_COORD_SECTION")[2].replace("EOF", "")
    return np.array(lines.split(), dtype=float).reshape(-1, 3)[:, 1:]


def read_tsplib(path: Path) -> np.ndarray:
    """The distances between them, rounded down as in the published values for p-median."""
    points = read_places(path)
    return np.floor(cdist(points, points)).astype(np.float32)


def membership(groups: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def _assignment(profits: np.ndarray, resources: np.ndarray, capacities: np.ndarray) -> Problem:
    agents, jobs = np.indices(profits.shape).reshape(2, -1)
    uses = sparse.csr_array(membership(agents) * resources.ravel())
    A, b = sparse.vstack([membership(jobs), uses], "csr"), np.r_[np.ones(profits.shape[1]), capacities]
    return Problem(
        "modular", profits.ravel(), lambda: ts.PartitionMatroid(jobs, 1) & ts.Packing(uses, capacities), A, b
    )


def gap(path: Path) -> Iterator[Problem]:
    tokens = Tokens(path)
    for _ in range(*tokens.counts(1)):
        m, n = tokens.counts(2)
        yield _assignment(tokens.take(m, n), tokens.take(m, n), tokens.take(m))


def read_assignment(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The costs and the resources, `(agents, jobs)` each, and the agents' capacities."""
    tokens = Tokens(path)
    m, n = tokens.counts(2)
    return tokens.take(m, n), tokens.take(m, n), tokens.take(m)


def read_scp(path: Path) -> tuple[np.ndarray, sparse.csr_array]:
    """The sets' costs, and which elements each holds, `(sets, elements)`."""
    tokens = Tokens(path)
    m, n = tokens.counts(2)
    costs, holders = tokens.take(n), [tokens.take(*tokens.counts(1)).astype(int) - 1 for _ in range(m)]
    elements = np.repeat(np.arange(m), [len(sets) for sets in holders])
    return costs, sparse.csr_array((np.ones(len(elements)), (np.concatenate(holders), elements)), (n, m))


def read_uflp(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The sites' opening costs, and what serving costs, `(sites, clients)`. Capacities and demands don't count."""
    tokens = Tokens(path)
    n, m = tokens.counts(2)
    return tokens.take(n, 2)[:, 1].copy(), tokens.take(m, 1 + n)[:, 1:].T.copy()


def read_dckp(path: Path) -> tuple[Problem, np.ndarray]:
    """A knapsack, whose row comes first, and its conflicts."""
    tokens = Tokens(path)
    n, count, budget = tokens.counts(3)
    profits, costs, pairs = tokens.take(n), tokens.take(n), tokens.take(count, 2).astype(int) - 1
    apart = sparse.csr_array((np.ones(2 * count), (np.arange(count).repeat(2), pairs.ravel())), (count, n))
    A, b = sparse.vstack([sparse.csr_array(costs[None]), apart], "csr"), np.r_[budget, np.ones(count)]
    return Problem("modular", profits, lambda: ts.Knapsack(costs, budget) & ts.Conflicts(n, pairs), A, b), pairs


def read_maxsum(path: Path) -> tuple[np.ndarray, int]:
    """The distances, and how many points to choose."""
    tokens = Tokens(path)
    n, k = tokens.counts(2)
    return _listed_distances(tokens, n), k


def read_maxmin(path: Path) -> np.ndarray:
    """The distances, which the family Geo gives by points."""
    tokens = Tokens(path)
    if not path.name.startswith("Geo"):
        return _listed_distances(tokens, *tokens.counts(1))
    n, width = tokens.counts(2)
    points = tokens.take(n, 1 + width)[:, 1:]
    return cdist(points, points)


def _listed_distances(tokens: Tokens, n: int) -> np.ndarray:
    first, second, lengths = tokens.take(n * (n - 1) // 2, 3).T
    distances = np.zeros((n, n))
    distances[first.astype(int), second.astype(int)] = lengths
    return distances + distances.T


def tkp(path: Path) -> Iterator[Problem]:
    capacity, items = read_tkp(path)
    profits, weights, starts, ends = items.T
    times = np.arange(starts.min(), ends.max())
    A = sparse.csr_array(sparse.csr_array((starts <= times[:, None]) & (times[:, None] < ends)) * weights)
    edges, b = np.c_[times, times + 1], np.full(len(times), capacity)
    yield Problem("modular", profits, lambda: ts.TreeFlow(edges, capacity, items[:, 2:], weights), A, b)


def digits(k: int) -> Problem:
    from sklearn.datasets import load_digits
    from sklearn.metrics import pairwise_distances

    return medians(pairwise_distances(load_digits().data, metric="sqeuclidean"), k)


def email(folder: Path, per_department: int, budget: float) -> Problem:
    """Reach the most people, oneself included. Someone who writes to d people costs 1 + √d."""
    people = {"file": str(folder / "email-Eu-core-department-labels.txt"), "header": False, "id": 1}
    graph = {"file": str(folder / "email-Eu-core.txt"), "directed": True}
    items = read_items(Data.model_validate({"items": people, "graph": graph}), [])
    groups, reach = items.table.numbers(2).astype(int), items.matrices["graph"] + sparse.eye_array(len(items.ids))
    costs = 1 + np.sqrt(reach.sum(1) - 1)
    A, b = sparse.vstack([membership(groups), [costs]], "csr"), np.r_[[per_department] * (groups.max() + 1), budget]
    return Problem(
        "coverage", reach, lambda: ts.PartitionMatroid(groups, per_department) & ts.Knapsack(costs, budget), A, b
    )


def movielens(folder: Path, per_genre: int, k: int) -> Problem:
    """k films, and each user counts the one that they rated highest. A film counts towards each of its genres."""
    ratings, genres = read_movielens(folder)
    n, count = genres.shape
    A, b = sparse.vstack([genres.T, np.ones((1, n))], "csr"), np.r_[[per_genre] * count, k]
    return Problem("facility", ratings, lambda: ts.Packing(genres.T, per_genre) & ts.Cardinality(n, k), A, b)


FAMILIES = {"gset": gset, "bmcp": bmcp, "mknap": mknap, "pmed": pmed, "gap": gap, "tkp": tkp}
