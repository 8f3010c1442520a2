"""One matroid's part in a region: its rank inequalities, found by greedy when they are needed. On the host."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from torchsubmod._core.cache import Portable
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.polytopes.base import TOLERANCE

#: A prefix is overloaded if its mass passes its rank by this much.
OVERLOAD = 1e-7
#: x(S) ≤ rank, with S as a mask over the block's elements.
Inequality = tuple[np.ndarray, int]

_CIRCUITS = 50


class Cover(NamedTuple):
    """Bases `(count, length)` as masks, and shares `(count,)` that sum to 1."""

    bases: np.ndarray
    shares: np.ndarray


def greedy_bases(matroid: Independence, elements: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The base of `elements` that each of `orders` `(rows, len(elements))` leads to, as a mask over them."""
    queue = torch.from_numpy(elements[orders])
    bases = np.zeros(orders.shape, dtype=bool)
    np.put_along_axis(bases, orders, matroid.insert(queue, torch.ones_like(queue, dtype=torch.bool)).numpy(), 1)
    return bases


def nearest_cover(
    matroid: Independence, elements: np.ndarray, x: np.ndarray, steps: int | None = None
) -> Cover | np.ndarray:
    """A mixture of bases that is at least x within the tolerance, or an order with a prefix that x overloads.

    This is Wolfe's method for the point of the base polytope nearest to x. It takes about len(x) steps, of
    len(x)² operations. If it is cut off after `steps`, it returns the mixture that it has reached.
    """
    from scipy.linalg import qr_insert

    target = np.maximum(x - TOLERANCE / 2, 0)
    cover = Cover(greedy_bases(matroid, elements, np.argsort(-target, kind="stable")[None]), np.ones(1))
    q, r = np.linalg.qr(np.r_[1, cover.bases[0] - target][:, None])
    surplus = cover.bases[0] - target
    while surplus.min() < -TOLERANCE / 2 and steps != 0:
        checkpoint()
        steps = None if steps is None else steps - 1
        order = np.argsort(surplus, kind="stable")
        base = greedy_bases(matroid, elements, order[None])[0]
        # Greedy finds the rank of every prefix.
        if (target - base)[order].cumsum().max() > OVERLOAD:
            return order
        try:
            q, r = qr_insert(q, r, np.r_[1, base - target], len(cover.shares), "col", check_finite=False)
        except np.linalg.LinAlgError:
            break
        before = surplus @ surplus
        cover, q, r = _nearest_in_hull(Cover(np.vstack([cover.bases, base]), np.r_[cover.shares, 0]), q, r)
        surplus = (q @ (r @ cover.shares))[1:]
        if surplus @ surplus >= before:
            break
    return cover


def _nearest_in_hull(cover: Cover, q: np.ndarray, r: np.ndarray) -> tuple[Cover, np.ndarray, np.ndarray]:
    """Head for the nearest point of the bases' affine hull, and drop each base whose share runs out on the way.

    q·r has a column (1, base − x) for each base.
    """
    from scipy.linalg import qr_delete, solve_triangular

    bases, shares = cover
    while True:
        ideal = solve_triangular(r, q[0], check_finite=False)
        ideal /= ideal.sum()
        if (ideal > 0).all():
            return Cover(bases, ideal), q, r
        reach = np.where(ideal > 0, np.inf, shares / np.maximum(shares - ideal, np.finfo(float).tiny))
        first = int(reach.argmin())
        shares = np.delete(np.maximum(shares + reach[first] * (ideal - shares), 0), first)
        bases = np.delete(bases, first, 0)
        q, r = qr_delete(q, r, first, which="col", check_finite=False)
        q, r = q[:, : len(shares)], r[: len(shares)]


@dataclass
class Memory:
    """What one run of a solver has found, by the bytes of each mask, the most recently useful last."""

    bases: dict[bytes, np.ndarray] = field(default_factory=dict)
    inequalities: dict[bytes, Inequality] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Block:
    """x[elements] lies in `scale` times the matroid's polytope."""

    elements: np.ndarray
    matroid: Portable[Independence]
    scale: float = 1.0
    memory: Memory | None = None

    def cover(self, y: np.ndarray, steps: int | None = None) -> Cover | np.ndarray:
        """`nearest_cover` for a point `y` over the block's elements, at scale 1 and on its support."""
        support = np.flatnonzero(y)
        found = nearest_cover(self.matroid.host, support, y[support], steps)
        return found if isinstance(found, Cover) else support[found]

    def broken(self, y: np.ndarray, worth: np.ndarray) -> dict[bytes, Inequality]:
        """Some inequalities that y breaks, or none if it is in the polytope.

        Greedy by y finds most, and Wolfe's method is sure to find one. Greedy by each element's `worth` adds those
        that will bind in the end, which saves most of the rounds.
        """
        order = np.lexsort((-worth, -y.round(9)))
        found = self._broken_along(order[y[order] > 0], y)
        if not found and y.any() and not isinstance(overloaded := self.cover(y), Cover):
            found = self._broken_along(overloaded, y) or self._overloaded_prefix(overloaded, y)
        order = np.argsort(-worth, kind="stable")
        return found and found | self._broken_along(order[worth[order] > 0], y)

    def proved(self, pool: dict[bytes, Inequality]) -> dict[bytes, Inequality]:
        """The same sets, with ranks that hold even if greedy's don't."""
        if not (pool and self.matroid.host.doubt):
            return pool
        flats = np.array([flat for flat, _ in pool.values()])
        ranks = self.matroid.host.rank_bounds(torch.from_numpy(flats)).tolist()
        return dict(zip(pool, zip(flats, ranks, strict=True), strict=True))

    def is_proved_overloaded(self, y: np.ndarray, order: np.ndarray) -> bool:
        """For an order of the support of y, along which it passes greedy's ranks."""
        if not self.matroid.host.doubt:
            return True
        whole = np.r_[order, np.flatnonzero(y == 0)]
        ranks = self.matroid.host.prefix_rank_bounds(torch.from_numpy(whole)[None], torch.from_numpy(y > 0)[None])
        return bool((y[whole].cumsum() - ranks[0, 1:].numpy()).max() > TOLERANCE * len(order))

    def _overloaded_prefix(self, order: np.ndarray, y: np.ndarray) -> dict[bytes, Inequality]:
        """For a test that is no true matroid, and so has no flats to find."""
        ranks = greedy_bases(self.matroid.host, order, np.arange(len(order))[None])[0].cumsum()
        end = int((y[order].cumsum() - ranks).argmax())
        prefix = np.isin(np.arange(len(y)), order[: end + 1])
        return {prefix.tobytes(): (prefix, int(ranks[end]))}

    def _broken_along(self, order: np.ndarray, y: np.ndarray) -> dict[bytes, Inequality]:
        """Among the flats that greedy passes in this order: its shortest circuits, and each prefix's components."""
        if len(order) == 0:
            return {}
        base = order[greedy_bases(self.matroid.host, order, np.arange(len(order))[None])[0]]
        needs, outside = self._circuits(base)
        circuits = needs[order[~np.isin(order, base)]]
        shortest = circuits[np.argsort(circuits.sum(1), kind="stable")[:_CIRCUITS]]
        parts = np.vstack([shortest, *_growing_components(circuits)])
        # An element is spanned by a part of the base if it needs nothing beyond that part.
        flats = ((~parts).astype(np.float32) @ needs.T.astype(np.float32) == 0) & ~outside
        ranks = parts.sum(1).tolist()
        return {flats[k].tobytes(): (flats[k], ranks[k]) for k in np.flatnonzero(flats @ y - ranks > OVERLOAD)}

    def _circuits(self, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which elements of `base` each element needs to be spanned, and whether even all of them don't span it."""
        queue = torch.from_numpy(np.r_[base, np.arange(len(self.elements))]).expand(len(base) + 1, -1)
        present = torch.zeros_like(queue, dtype=torch.bool, memory_format=torch.contiguous_format)
        present[:, : len(base)] = ~torch.eye(len(base) + 1, len(base), dtype=torch.bool, device=queue.device)
        unspanned = self.matroid.host.unspanned(queue, present)[:, len(base) :].numpy()
        return unspanned[:-1].T, unspanned[-1]


def _growing_components(circuits: np.ndarray) -> list[np.ndarray]:
    """The base's part in each connected component that arises as the circuits are added in turn."""
    labels, components = np.arange(circuits.shape[1]), []
    for circuit in circuits:
        touched = labels[circuit]
        if len(touched) == 1 or (len(touched) and touched.min() < touched.max()):
            components.append(np.isin(labels, touched))
            labels[components[-1]] = touched[0]
    return components
