"""Write a point as a mixture of a matroid's bases, or show that it lies outside the polytope. On the host."""

from typing import NamedTuple

import numpy as np
import torch

from torchsubmod._core.effort import spend
from torchsubmod.independence.base import Independence
from torchsubmod.polytopes.base import TOLERANCE

#: A prefix is overloaded if its mass passes its rank by this much.
OVERLOAD = 1e-7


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
        spend()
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
