"""The nearest point of a region, with its gradient: by cvxpylayers, or in closed form for budgets and counts."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.polytopes.cvxpy_program import using_cvxpy
from torchsubmod.constraints.polytopes.group_limits import GroupLimits
from torchsubmod.errors import SolverError

# At its default accuracy, SCS gives gradients that are wrong in the first digit.
_SOLVER_ARGUMENTS = {"eps": 1e-9, "max_iters": 200_000}
_OPTIMALITY, _BISECTIONS, _AT_A_BOUND = 1e-5, 64, 1e-12


class ExplicitPolytope(Polytope):
    """A region that `describe` can write down, so that points can be projected onto it."""

    @cached_property
    def _conic_projection(self) -> "ConicProjection":
        return ConicProjection(self)

    def nearest_points(self, targets: Tensor) -> Tensor:
        """To float64 `targets` `(rows, n)`, differentiably."""
        return self._conic_projection(targets)


class ConicProjection:
    """This is where the layer's tensors cross to the host."""

    _layer: Any = None

    def __init__(self, region: Polytope) -> None:
        self._region = region

    def __getstate__(self) -> dict[str, Any]:
        # A CvxpyLayer can't be copied.
        return {"_region": self._region}

    @torch.inference_mode(False)
    def _new_layer(self, cp: Any) -> Any:
        from cvxpylayers.torch import CvxpyLayer

        region = self._region
        # This refuses a region that is empty or not convex, for which the layer would return numbers.
        region.maximize_linear(torch.zeros_like(region.upper()))
        x, target = cp.Variable(region.n), cp.Parameter(region.n)
        rules = [x >= 0, x <= region.upper().numpy(), *region.describe(x)]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), rules)
        # The default since cvxpylayers 1.3 has rougher gradients, and threads can't share it.
        return CvxpyLayer(problem, [target], [x], solver="DIFFCP")

    def __call__(self, targets: Tensor) -> Tensor:
        """For float64 `targets` `(rows, n)`."""
        on_host, region = targets.cpu(), self._region
        # cvxpylayers makes tensors without naming their device.
        with using_cvxpy() as cp, torch.device(HOST):
            if self._layer is None:
                self._layer = self._new_layer(cp)
            try:
                # The answer is checked, whatever the solver thinks of it.
                with _ignoring("Solved/Inaccurate"):
                    (points,) = self._layer(on_host, solver_args=_SOLVER_ARGUMENTS)
            except Exception as error:
                raise SolverError(f"cvxpylayers failed on the regularised oracle: {error}") from error
        _check(region, on_host.detach(), points.detach())
        return onto_box(points, region.upper()).to(targets.device)


@contextlib.contextmanager
def _ignoring(message: str) -> Iterator[None]:
    """`catch_warnings` would restore all filters, and so undo or prolong what other threads did meanwhile."""
    filters, ours = cast(list[Any], warnings.filters), ("ignore", re.compile(message), Warning, None, 0)
    filters.insert(0, ours)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(ours)


def _check(region: Polytope, targets: Tensor, points: Tensor) -> None:
    """A point of the region is the nearest if no direction into the region leads nearer."""
    if not points.isfinite().all() or not region.contains(points).all():
        raise SolverError("cvxpylayers returned a point outside the region. Raise the regularization.")
    pulls = targets - points
    gaps = (pulls * (region.maximize_linear(pulls) - points)).sum(1)
    if (gaps > _OPTIMALITY * (1 + pulls.abs().sum(1))).any():
        raise SolverError("cvxpylayers returned a point that is not optimal. Raise the regularization.")


def onto_box(targets: Tensor, upper: Tensor) -> Tensor:
    return torch.minimum(targets.clamp(min=0), for_autograd(upper))


def onto_disjoint_budgets(targets: Tensor, rows: SparseMatrix, capacities: Tensor, upper: Tensor) -> Tensor:
    """clamp(target − price·cost), with the least price for each budget at which it holds."""
    costs, uses = rows.column_sums(), rows.transposed()
    elements, budgets = for_autograd(rows.columns), for_autograd(rows.rows)

    def at(prices: Tensor) -> Tensor:
        return torch.minimum((targets - uses.times(prices)).clamp(min=0), upper)

    def loads(points: Tensor) -> Tensor:
        terms = (points * costs).index_select(1, elements)
        return points.new_zeros(len(points), rows.n).index_add(1, budgets, terms)

    with torch.no_grad():
        low = targets.new_zeros(len(targets), rows.n)
        rates = (targets / costs).index_select(1, rows.columns)
        high = low.scatter_reduce(1, rows.rows.expand_as(rates), rates, "amax")
        binds = loads(at(low)) > capacities
        prices = _threshold(lambda own: loads(at(own)) > capacities, low, high) * binds
        points = at(prices)
        is_free = (points > 0) & (points < upper)
        stiffness = loads(is_free * costs)
    # The free coordinates follow their targets, less the change of price that keeps a full budget full.
    change = (targets - targets.detach()) * is_free
    price_change = loads(change) * (binds / stiffness.clamp(min=torch.finfo(stiffness.dtype).tiny))
    groups = rows.rows.new_zeros(rows.m).index_copy_(0, rows.columns, rows.rows)
    return points + change - price_change.index_select(1, groups) * costs * is_free


def onto_group_limits(targets: Tensor, limits: GroupLimits) -> Tensor:
    """clamp(target − price). A group has the total's price, unless its own limits need a higher or a lower one."""
    groups, is_open = for_autograd(limits.groups), for_autograd(limits.is_free)

    def at(prices: Tensor) -> Tensor:
        return (targets - prices.index_select(1, groups)).clamp(0, 1) * is_open

    def loads(points: Tensor) -> Tensor:
        return points.new_zeros(len(points), len(limits.lows)).index_add(1, groups, points)

    with torch.no_grad():
        reach = targets.abs().amax(1, keepdim=True) + 2
        each = reach.expand(-1, len(limits.lows))
        least = _threshold(lambda own: loads(at(own)) > limits.highs, -each, each)
        most = _threshold(lambda own: loads(at(own)) >= limits.lows, -each, each)

        def total(price: Tensor) -> Tensor:
            return at(price.clamp(least, most)).sum(1, keepdim=True)

        price = _threshold(lambda own: total(own) > limits.most, -reach, reach).relu()
        price = price.minimum(_threshold(lambda own: total(own) >= limits.least, -reach, reach))
        points, is_held = at(price.clamp(least, most)), price.clamp(least, most) != price
        is_free = (points > _AT_A_BOUND) & (points < 1 - _AT_A_BOUND)
        counts = loads(is_free.double())
    # The free coordinates follow their targets, less the mean change of those with which they share a tight limit.
    changes = loads(change := (targets - targets.detach()) * is_free)
    shared = (changes * ~is_held).sum(1, keepdim=True) / (counts * ~is_held).sum(1, keepdim=True).clamp(min=1)
    means = torch.where(is_held, changes / counts.clamp(min=1), shared * (price != 0))
    return points + limits.forced + change - means.index_select(1, groups) * is_free


def _threshold(is_too_low: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The least prices in a range that are not too low, by bisection."""
    for _ in range(_BISECTIONS):
        is_below = is_too_low(middle := (low + high) / 2)
        low, high = torch.where(is_below, middle, low), torch.where(is_below, high, middle)
    return high
