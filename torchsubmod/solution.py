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
    """One stage of a solver: its `name`, the `value` that it reached, and the `seconds` that it took.

    For the stages "first bound" and "bound", `value` is an upper bound.
    """

    name: str
    value: float
    seconds: float


@pickled_record("Moment")
@dataclass(frozen=True)
class Moment:
    """The best `value` and the lowest `upper_bound` that were known `seconds` after the call began."""

    seconds: float
    value: float
    upper_bound: float


@pickled_record("Rounding")
@dataclass(frozen=True)
class Rounding:
    """The sets that `relax_and_round` drew, before it filled any of them greedily.

    They are drawn at the scale b that earns the guarantee, so they can be far smaller than the answer. They may also
    fall short of lower limits.

    Attributes:
        method: the rounding method.
        samples: the number of rounded sets.
        mean: their mean value.
        balance: the share of F(x) that the rounding provably keeps in expectation.
        masks: the first of the rounded sets, up to 2²⁴ entries in all.
        values: the values of `masks`.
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
    """The cost of a solution in your own units, such as a total distance.

    Attributes:
        value: the cost of the chosen set.
        lower_bound: no feasible set costs less.
    """

    value: float
    lower_bound: float
    opening: float = field(default=0.0, repr=False)

    @property
    def parts(self) -> dict[str, float]:
        """The "opening" cost of the chosen elements themselves, and the "service" cost of serving the clients."""
        return {"opening": self.opening, "service": self.value - self.opening}

    @property
    def gap(self) -> float:
        """The share of the cost that might still be saved, 1 − lower_bound / value."""
        return 0.0 if self.lower_bound >= self.value else 1 - self.lower_bound / self.value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A feasible set, and what is proved about it. docs/guarantees.md explains the claims and their premises.

    Attributes:
        indices: the chosen elements, on f's device. `greedy` lists them in the order picked.
        mask: the same set as `(n,)` bools.
        value: f of the set, computed in float64.
        upper_bound: no feasible set is worth more. For a function of your own, this assumes that it is submodular.
        cost: a `Cost` from `cover`, from `centers` and for facility location on distances, and otherwise None. If there
            is a cost, "optimal" is judged by `cost.gap`.
        guarantee: the approximation ratio E[f] / OPT that a theorem gives for the algorithm that ran, or None if no
            theorem applies.
        status: "optimal" if that is proved, "not_submodular" if f lacks a property that it declared, "interrupted"
            after Ctrl-C, "no_gain" if greedy stopped because no element that fits gains anything, and otherwise
            "completed".
        notes: sentences that say why a claim was withdrawn, or why a stage was cut short or left out.
        stages: a `Stage` for each stage that ran.
        history: from `maximize`, a `Moment` for each change of the value or the bound.
        gains: from `greedy`, what each of `indices` added to those before it.
        relaxation: the `Relaxation` of the run that earned the guarantee, or None if there was no such run.
        rounding: the `Rounding` of that run, or None.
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
        """The share of the optimum that may be missing, (upper_bound − value) / abs(upper_bound)."""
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
