"""What the solvers return."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsubmod._pickles import pickled_record
from torchsubmod.relaxation.relax import Relaxation

_INDICES_SHOWN = 10


@pickled_record("Stage")
@dataclass(frozen=True)
class Stage:
    """What a stage of a solver reached, and how long it took. For "first bound" and "bound", that is a bound."""

    name: str
    value: float
    seconds: float


@pickled_record("Moment")
@dataclass(frozen=True)
class Moment:
    """The best value and the least bound, so many seconds after the call."""

    seconds: float
    value: float
    upper_bound: float


@pickled_record("Rounding")
@dataclass(frozen=True)
class Rounding:
    """The rounded samples: the method, their number, their mean value, and the proven share c of F(x) in it.

    `masks` are the first of them, as many as have 2²⁴ entries, before any filling. `values` are theirs.
    """

    method: str
    samples: int
    mean: float
    balance: float
    masks: Tensor | None = field(default=None, repr=False, compare=False)
    values: Tensor | None = field(default=None, repr=False, compare=False)

    def to(self, device: torch.device) -> "Rounding":
        if self.masks is None or self.values is None:
            return self
        return replace(self, masks=self.masks.to(device), values=self.values.to(device))


@pickled_record("Cost")
@dataclass(frozen=True)
class Cost:
    """What a set costs in the user's own units, and what no feasible set can undercut."""

    value: float
    lower_bound: float
    opening: float = field(default=0.0, repr=False)

    @property
    def parts(self) -> dict[str, float]:
        """What the chosen elements cost themselves, and what it costs to serve the clients from them."""
        return {"opening": self.opening, "service": self.value - self.opening}

    @property
    def gap(self) -> float:
        """1 − lower_bound / value: the share of the cost that might be saved."""
        return 0.0 if self.lower_bound >= self.value else 1 - self.lower_bound / self.value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A feasible set, and what is proved about it.

    Attributes:
        indices: the chosen elements, on f's device.
        mask: the same set as `(n,)` bools.
        value: f of the set, computed in float64.
        upper_bound: proved for this instance: no feasible set is worth more, if f is submodular.
        guarantee: the theorem's E[f] / OPT for the algorithm and scheme that ran, in the limit of exact gradients
            and small steps. None where a premise fails.
        status: "optimal" if no set is better by a millionth of what the choice of one element changes,
            "not_submodular" if f broke a promise, "interrupted" after Ctrl-C, "no_gain" if greedy stopped with room
            to spare, and otherwise "completed".
        stages: what each stage reached and took.
        relaxation: the fractional solution, if the solver had one.
        rounding: how it was rounded.
        gains: from `greedy`, what each of `indices` added to those before it.
        history: from `maximize`, each change of the value or the bound.
        notes: why a claim was withdrawn, or a stage left out.
        cost: from `cover`, and for facility location on distances. "optimal" is then judged by its gap.
    """

    indices: Tensor
    mask: Tensor
    value: float
    upper_bound: float
    guarantee: float | None
    status: str
    stages: tuple[Stage, ...]
    relaxation: Relaxation | None = None
    rounding: Rounding | None = None
    gains: Tensor | None = None
    history: tuple[Moment, ...] = ()
    notes: tuple[str, ...] = ()
    cost: Cost | None = None

    @property
    def gap(self) -> float:
        """1 − value / upper_bound: the share of the optimum that may be missing."""
        return relative_gap(self.value, self.upper_bound)

    def __repr__(self) -> str:
        shown = [str(index) for index in self.indices[:_INDICES_SHOWN].tolist()]
        more = ["..."] * (len(self.indices) > _INDICES_SHOWN)
        guarantee = "none" if self.guarantee is None else f"{self.guarantee:.3g} of the optimum, in expectation"
        lines = [
            ("indices", f"[{', '.join(shown + more)}]"),
            ("value", f"{self.value:,.8g}"),
            # Beside a cost, the gap of the value would only flatter.
            ("upper bound", f"{self.upper_bound:,.8g}" + f" (gap {self.gap:.2%})" * (self.cost is None)),
            ("guarantee", guarantee),
            *(("note", note) for note in self.notes),
        ]
        if cost := self.cost:
            bound = (
                f"{cost.lower_bound:,.8g} (gap {cost.gap:.2%})" if cost.lower_bound or not cost.gap else "no bound yet"
            )
            parts = " (opening {opening:,.8g} and service {service:,.8g})".format(**cost.parts)
            lines[:0] = ("cost", f"{cost.value:,.8g}{parts * all(cost.parts.values())}"), ("lower bound", bound)
        heading = f"Solution: {len(self.indices):,} of {len(self.mask):,} elements, {self.status}"
        return "\n".join([heading, *(f"  {label:<13}{text}" for label, text in lines)])


def relative_gap(value: float, upper_bound: float) -> float:
    if value == upper_bound:
        return 0.0
    if math.isinf(upper_bound):
        return 1.0
    return (upper_bound - value) / abs(upper_bound) if upper_bound else math.copysign(math.inf, -value)
