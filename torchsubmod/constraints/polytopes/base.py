"""The protocol of a feasible region."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import as_rows
from torchsubmod._core.inputs import (
    HOST,
    ArrayLike,
    as_batch,
    as_number,
    as_tensor,
    as_vector,
    check_same_ground_set,
)

#: How far `contains` lets a point stray. It covers float32 rounding and the LP solver's tolerance.
TOLERANCE = 1e-6


class Polytope(ABC):
    """A convex region P in the unit cube, such as `c.polytope`. `P & Q` is the intersection of two.

    A polytope answers on the device of its argument. Linear optimisation has a batched closed form for budgets that
    share no element, and for lower and upper counts on disjoint groups and on the total. Other linear regions are
    solved by HiGHS on the CPU.

    A graphic, linear or oracle matroid on its own is solved by greedy. Once it is intersected or capped, violated rank
    inequalities are added one LP after another. That is slow beyond a few hundred elements, most of all for two such
    matroids or a tight cap.

    A subclass writes its methods for float64 rows `(rows, n)`.
    """

    #: Whether 0 ≤ y ≤ x ∈ P is known to imply y ∈ P.
    down_closed: bool
    #: Whether `describe` can write the region down.
    is_explicit = True
    #: Whether the region is all of its box.
    is_box = False
    #: Whether the oracle answers a whole batch at once, and not by one LP after another.
    has_closed_form = False
    #: Whether the oracle only comes near the maximum. That is so only for one run of a solver.
    is_rough = False
    #: Why the oracle may miss the maximum, so that no theorem applies. `linear_bound` holds all the same.
    doubt: str | None = None
    # Whether its intersection with budgets is of its own kind.
    _absorbs_packing = False

    def __init__(self, upper: Tensor) -> None:
        self.n = len(upper)
        self._upper = Portable(upper)

    def upper(self, device: torch.device = HOST) -> Tensor:
        """The box's corner, `(n,)` in float64. It is 0 for an element that can never be chosen."""
        return self._upper.on(device)

    def maximize_linear(self, w: ArrayLike) -> Tensor:
        """A vertex that maximises w·x, for each vector in w `(*batch, n)`."""
        w = as_batch("w", w, self.n).detach()
        if w.numel() == 0:
            return torch.zeros_like(w)
        return self._maximize(as_rows(w).double()).reshape(w.shape).to(w.dtype)

    def linear_bound(self, w: ArrayLike) -> Tensor:
        """An upper bound on max w·x that holds whatever the LP solver's tolerances are, `(*batch,)` in float64."""
        w = as_batch("w", w, self.n).detach().double()
        return w.sum(-1) if w.numel() == 0 else self._bound(as_rows(w)).reshape(w.shape[:-1])

    def contains(self, x: ArrayLike) -> Tensor:
        """Whether each point in x `(*batch, n)` lies in the region, to within 10⁻⁶."""
        x = as_batch("x", x, self.n).detach().double()
        in_box = ((x >= -TOLERANCE) & (x <= self.upper(x.device) + TOLERANCE)).all(-1)
        return in_box if x.numel() == 0 else in_box & self._satisfies(as_rows(x)).reshape(in_box.shape)

    def maximize_with_charges(self, w: Tensor, last_rows: Sequence[int]) -> tuple[Tensor, Tensor]:
        """For one w on the host: the optimum, and what the duals charge each element, or 0 if they are not known.

        The charges are summed over groups of inequalities: all but the last ones, then runs of `last_rows` each.
        """
        return self.maximize_linear(w), w.new_zeros(len(last_rows) + 1, self.n)

    def may_contain(self, x: Tensor) -> bool:
        """`contains` for one point, in bounded time: where that is costly, a slight violation may go unseen."""
        return bool(self.contains(x))

    def remembering(self) -> "Polytope":
        """The same region for one run of a solver. It may keep what its oracle finds, and so break ties by it."""
        return self

    @abstractmethod
    def outer_regions(self) -> "list[Polytope]":
        """Regions that hold this one, and whose oracles are quick. The loosest and quickest comes first."""

    def scaled(self, b: float) -> "Polytope":
        """bP = {b·x : x ∈ P}, for b in [0, 1]."""
        b = as_number("b", b, high=1)
        return self if b == 1 else self._scaled(b)

    def capped(self, upper: ArrayLike) -> "Polytope":
        """{x ∈ P : x ≤ upper}, for one number or a vector `(n,)`."""
        caps = as_tensor("upper", upper).detach()
        caps = as_vector("upper", caps.expand(self.n) if caps.dim() == 0 else caps, self.n, low=0)
        return self._within(torch.minimum(self.upper(), caps.cpu().double()))

    def __and__(self, other: "Polytope") -> "Polytope":
        if not isinstance(other, Polytope):
            return NotImplemented
        check_same_ground_set("The regions", self.n, other.n)
        leads = not other.is_explicit or (other._absorbs_packing and self.is_explicit)
        return other._intersected(self) if leads else self._intersected(other)

    def _intersected(self, other: "Polytope") -> "Polytope":
        from torchsubmod.constraints.polytopes.cvxpy_polytope import intersection

        return intersection(self, other)

    def _lifted_upper(self, elements: Tensor, n: int) -> Tensor:
        return self.upper().new_ones(n).index_copy_(0, elements, self.upper())

    @abstractmethod
    def lifted(self, elements: Tensor, n: int) -> "Polytope":
        """The points of the n-cube whose coordinates `elements` lie in this region."""

    @abstractmethod
    def describe(self, x: Any) -> list[Any]:
        """The region as cvxpy constraints on the expression x, without the box."""

    @abstractmethod
    def _maximize(self, w: Tensor) -> Tensor: ...

    @abstractmethod
    def _bound(self, w: Tensor) -> Tensor: ...

    @abstractmethod
    def _satisfies(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _scaled(self, b: float) -> "Polytope": ...

    @abstractmethod
    def _within(self, upper: Tensor) -> "Polytope": ...
