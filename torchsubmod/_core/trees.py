"""Paths in a tree that a user gives as a list of edges. On the host."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.labels import number_members
from torchsubmod.errors import InputError

#: The most edges that all paths may have together.
MOST_USES = 50_000_000


class Routes(NamedTuple):
    """Pair k descends from its top vertex along the arms 2k and 2k + 1. Each arm's edges are listed from the top."""

    arms: Tensor
    edges: Tensor
    top_depths: Tensor
    edge_count: int


def numbered_tree(
    edges: Iterable[Sequence[Hashable]], pairs: Iterable[Sequence[Hashable]]
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the edges and those of the pairs, with the vertices numbered from 0."""
    _, numbers, vertices = number_members("edges", edges, size=2)
    ends = numbers.numpy().reshape(-1, 2)
    _check_tree(ends, vertices)
    return ends, _terminals(pairs, vertices)


def route(ends: np.ndarray, terminals: np.ndarray) -> Routes:
    vertices = int(ends.max(initial=-1)) + 1
    parents, depths = _rooted(ends, vertices)
    # jumps[j] leads 2^j steps towards the root.
    jumps = [parents]
    while 2 ** len(jumps) <= depths.max(initial=0):
        jumps.append(jumps[-1][jumps[-1]])

    top_depths = depths[_common_ancestors(terminals[:, 0], terminals[:, 1], depths, jumps)]
    lengths = (depths[terminals] - top_depths[:, None]).flatten()
    if lengths.sum() > MOST_USES:
        raise InputError(
            f"The paths of pairs have {lengths.sum():,} edges in all, and the limit is {MOST_USES:,}. "
            "Merge runs of edges that no pair enters or leaves."
        )
    arms = np.repeat(np.arange(len(lengths)), lengths)
    lower_ends = _ancestors(terminals.flatten()[arms], lengths.cumsum()[arms] - 1 - np.arange(len(arms)), jumps)
    edge_above = np.zeros(vertices, dtype=np.int64)
    edge_above[np.where(parents[ends[:, 0]] == ends[:, 1], ends[:, 0], ends[:, 1])] = np.arange(len(ends))
    return Routes(
        torch.from_numpy(arms), torch.from_numpy(edge_above[lower_ends]), torch.from_numpy(top_depths), len(ends)
    )


def _check_tree(ends: np.ndarray, vertices: list[Any]) -> None:
    from scipy.cluster.hierarchy import DisjointSet

    parts = DisjointSet(range(len(vertices)))
    for position, (u, v) in enumerate(ends.tolist()):
        if not parts.merge(u, v):
            raise InputError(
                f"edges[{position}] = {(vertices[u], vertices[v])!r} closes a cycle, but edges must form a tree."
            )
    if parts.n_subsets > 1:
        apart = next(v for v in range(len(vertices)) if not parts.connected(0, v))
        raise InputError(
            f"edges has no path from {vertices[0]!r} to {vertices[apart]!r}, but must form one tree. "
            "Join its parts with an edge."
        )


def _terminals(pairs: Iterable[Sequence[Hashable]], vertices: list[Any]) -> np.ndarray:
    owners, numbers, labels = number_members("pairs", pairs, size=2)
    known = {vertex: number for number, vertex in enumerate(vertices)}
    for number, label in enumerate(labels):
        if label not in known:
            raise InputError(
                f"pairs[{int(owners[numbers == number][0])}] ends at {label!r}, which is on no edge of the tree."
            )
    return np.array([known[label] for label in labels], dtype=np.int64)[numbers.numpy()].reshape(-1, 2)


def _rooted(ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex's parent and depth. The root is a leaf, so that on a path every pair has a single arm."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    if count == 0:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    root = int(np.bincount(ends.flatten()).argmin())
    tree = csr_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), shape=(count, count))
    depths, parents = dijkstra(tree, directed=False, indices=root, return_predecessors=True)
    parents[root] = root
    return parents.astype(np.int64), depths.astype(np.int64)


def _ancestors(vertices: np.ndarray, steps: np.ndarray, jumps: list[np.ndarray]) -> np.ndarray:
    for bit, jump in enumerate(jumps):
        vertices = np.where(steps >> bit & 1, jump[vertices], vertices)
    return vertices


def _common_ancestors(u: np.ndarray, v: np.ndarray, depths: np.ndarray, jumps: list[np.ndarray]) -> np.ndarray:
    level = np.minimum(depths[u], depths[v])
    u, v = _ancestors(u, depths[u] - level, jumps), _ancestors(v, depths[v] - level, jumps)
    for jump in reversed(jumps):
        apart = jump[u] != jump[v]
        u, v = np.where(apart, jump[u], u), np.where(apart, jump[v], v)
    return np.where(u == v, u, jumps[0][u])
