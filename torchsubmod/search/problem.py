"""What all parts of the search share."""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import lazy, tensors_of
from torchsubmod._core.draws import Stream
from torchsubmod._core.inputs import HOST, check_device, check_range
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.protocols import LinearRelaxation, Structure
from torchsubmod.constraints.reduction import Completable, completable, down_closed_part, is_down_closed, relaxation_of
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import (
    check_data,
    given_throughout,
    has_kernels,
    has_opening_costs,
    has_own_gains,
    host_copy,
    is_proved,
    is_submodular,
    starts_at_zero,
    terms_of,
    working_dtype,
)
from torchsubmod.objectives.moves import pass_size, singles_of
from torchsubmod.objectives.protocols.bounding import Anchors, Bounding, Budget
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.objectives.remembered import remembering
from torchsubmod.search.feasibility import Guide, first_set

ITERATIONS_PER_ELEMENT, FEWEST_ITERATIONS = 9.0, 200
_COUNTED_ELEMENTS = 40, 1400
_ITERATION_READS, READS_PER_SECOND = 5e5, 1e9
_SPARE_NOISE = 2**16
# float32 serves while the largest gain is within this factor of 1, and its errors are this share of what matters.
_FLOAT32_RANGE, _SHARP = 1e15, 1e-3


class Problem:
    """An objective and a constraint in the forms that the search needs, with its random numbers.

    Attributes:
        f: the objective in its working precision.
        precise: the objective in float64, which decides what is kept.
        guide: what the first feasible set looks at, if that is not f.
        warm_start: a user's set to begin from, which need not be feasible.
    """

    def __init__(
        self, f: SetFunction, c: Constraint, seed: int, on_host: bool = False, warm_start: Tensor | None = None
    ) -> None:
        """With `on_host`, it works on a copy of f there, unless f holds a user's code or keeps only its features."""
        check_device("f", f.device)
        self.as_given, self.c, self.seed, self.device = remembering(f), c, seed, f.device
        if on_host and self.device != HOST and has_kernels(f) and is_proved(f) and f.for_sketching() is None:
            self.device = HOST
        self.guide: Guide | None = None
        self.warm_start = None if warm_start is None else warm_start.to(self.device)
        self._rough_singles: Tensor | None = None
        self._noise = torch.empty(0, dtype=torch.float32, device=self.device)

    # What takes time is made on first use, and so within a time limit.

    @lazy
    def generator(self) -> torch.Generator:
        return Stream(self.seed, "search").on(self.device)

    @lazy
    def draws(self) -> "np.random.Generator":
        return Stream(self.seed, "choices").for_arrays()

    @lazy
    def _checked(self) -> SetFunction:
        check_data(self.as_given)
        return self.as_given if self.device == self.as_given.device else host_copy(self.as_given)

    @lazy
    def _on_device(self) -> "Problem":
        return Problem(self.as_given, self.c, self.seed)

    @property
    def wide(self) -> "Problem":
        """The same problem where f is, for the work that is batched."""
        return self if self.device == self.as_given.device else self._on_device

    @property
    def has_read_data(self) -> bool:
        """Whether there has been time to read f's data, which `precise` is the first to do."""
        return "precise" in vars(self)

    def under(self, c: Constraint) -> "Problem":
        """The same objective, and all that is known of it, under another constraint."""
        twin = Problem(self._checked, c, self.seed)
        for name in "generator", "draws", "precise", "f", "singles", "bounding", "anchors", "is_monotone", "guide":
            setattr(twin, name, getattr(self, name))
        return twin

    def sketched(self, sketch: SetFunction, pool: Tensor) -> "Problem":
        """Another objective under the same constraint, for the usable elements of a pool that holds `start`."""
        twin = Problem(sketch, self.c, self.seed)
        for name in "generator", "draws", "down_closed", "start", "completable", "host_rows":
            setattr(twin, name, getattr(self, name))
        vars(twin)["rows"] = replace(self.rows, usable=pool)
        return twin

    @lazy
    def precise(self) -> SetFunction:
        return self._checked.detached(torch.float64)

    @lazy
    def f(self) -> SetFunction:
        if working_dtype(self._checked) == torch.float64:
            return self.precise
        f = self._checked.detached(torch.float32)
        singles = singles_of(f)
        largest = float(singles.abs().max()) if f.n else 1.0
        terms = terms_of(f)
        # Behind a concave curve, sums can overflow while the gains stay small.
        curved = (data for term in terms if not term.f.has_closed_form for data in tensors_of(term.f))
        largest = max([largest, *(float(data.max()) for data in curved if data.numel() and data.is_floating_point())])
        may_cancel = any(term.given is not None or (len(terms) > 1 and not term.f.monotone) for term in terms)
        if not 1 / _FLOAT32_RANGE < largest < _FLOAT32_RANGE:
            return self.precise
        if may_cancel and not self._is_sharp(f, torch.zeros_like(self.rows.usable)):
            return self.precise
        self._rough_singles = singles
        return f

    def _is_sharp(self, f: SetFunction, mask: Tensor) -> bool:
        """Whether the working precision still tells the best outsiders apart."""
        outside = self.rows.usable & ~mask
        exact, rough = self.anchors.gains(mask)[0][outside], f.gains(mask)[outside]
        if len(exact) < 2:
            return True
        best, lags = float(exact.max().abs()), exact.max() - exact
        scale = min(best, float(lags.median()) or best)
        return bool(((rough - exact).abs() <= _SHARP * lags.clamp(min=scale)).all())

    def sharpen(self, mask: Tensor) -> None:
        """Go on in float64, if float32 has too few digits for what can still be gained near a good set."""
        if self.f is not self.precise and not self._is_sharp(self.f, mask):
            self.f = self.precise

    @lazy
    def is_down_closed(self) -> bool:
        return is_down_closed(self.c)

    @lazy
    def down_closed(self) -> Constraint:
        """The part of the constraint that has schemes."""
        return down_closed_part(self.c)

    @lazy
    def start(self) -> list[int]:
        """Some feasible set."""
        f, warm = self.as_given, self.warm_start
        if warm is not None and not self.is_down_closed and self.c.is_feasible(warm):
            return warm.nonzero()[:, 0].tolist()
        own = None if f.for_sketching() else Guide(lambda: self.singles.cpu().double(), f.is_modular)
        return first_set(self.c, self.guide or own)

    @lazy
    def completable(self) -> Completable | None:
        """The same question under a down-closed constraint, if there is one."""
        # An impossible request is refused first.
        _ = self.start
        return completable(self.c, self.host_rows)

    @lazy
    def host_rows(self) -> Rows:
        return (self.down_closed if self.is_down_closed else self.c).for_searching()

    @lazy
    def rows(self) -> Rows:
        rows = self.host_rows.to(self.device)
        # What f was given changes nothing, but a lower bound may need it.
        if not self.is_down_closed or all(term.given is None for term in terms_of(self.as_given)):
            return rows
        return replace(rows, usable=rows.usable & ~given_throughout(self.as_given).to(self.device))

    def fresh(self) -> Tensor:
        """The elements that no part of f takes as given."""
        given = (term.given.to(self.device) for term in terms_of(self.as_given) if term.given is not None)
        return ~functools.reduce(torch.logical_or, given, torch.zeros_like(self.rows.usable))

    @lazy
    def value_of_nothing(self) -> float:
        f = self.as_given
        # Ours are all 0, which is known even if there is no time to read their data.
        if starts_at_zero(f):
            return 0.0
        value = self.precise(torch.zeros(1, f.n, dtype=torch.bool, device=self.device))
        check_range("The value of f", value)
        return float(value)

    @lazy
    def sketching(self) -> Sketching | None:
        """Asking takes no time unless there is one."""
        return self.as_given.for_sketching() and self.precise.for_sketching()

    @lazy
    def bounding(self) -> Bounding:
        bounding = self.precise.for_bounding()
        return bounding if self.is_submodular else bounding.within(self._budgets())

    def _budgets(self) -> list[Budget]:
        """The most elements that a feasible set has, and the most that it uses of all packing rows together."""
        rows, relaxed = self.rows, self.relaxation
        first, *others = relaxed.region.outer_regions()
        regions = [first, *(region for region in others if region.has_closed_form and not rows.tests)]

        def most(costs: Tensor) -> float:
            return (1 + relaxed.overrun()) * min(float(region.linear_bound(costs)) for region in regions) * (1 + 1e-12)

        ones = torch.ones_like(rows.costs)
        count = Budget(ones, math.floor(most(ones)))
        return [count] if rows.counts_only or not rows.costs.any() else [count, Budget(rows.costs, most(rows.costs))]

    @lazy
    def anchors(self) -> Anchors:
        return Anchors(self.bounding)

    @lazy
    def relaxation(self) -> LinearRelaxation:
        return relaxation_of(self.down_closed, self.host_rows)

    @lazy
    def structure(self) -> Structure[Constraint]:
        """Of the sets that can be completed."""
        return self.completable.rest.for_greedy() if self.completable else Structure()

    @lazy
    def is_built_in(self) -> bool:
        """Whether no claim about f rests on a user's promise."""
        return is_proved(self.precise)

    @lazy
    def is_submodular(self) -> bool:
        return is_submodular(self.precise)

    @lazy
    def doubt(self) -> str | None:
        return self.relaxation.doubt

    @lazy
    def has_opening_costs(self) -> bool:
        return has_opening_costs(self.as_given)

    @lazy
    def is_monotone(self) -> bool:
        return self.precise.monotone

    @lazy
    def is_nonnegative(self) -> bool:
        return self.precise.is_nonnegative()

    @lazy
    def singles(self) -> Tensor:
        """The gains at the empty set."""
        f = self.f
        if self._rough_singles is not None:
            return self._rough_singles
        # A user's function is asked only once, for greedy and for the bound.
        gains = singles_of(f) if self.is_built_in else self.anchors.gains(torch.zeros_like(self.rows.usable))[0]
        check_range("f.gains", gains)
        return gains

    @lazy
    def costs(self) -> Tensor:
        """Each element's use of the budgets, for gains per cost. What is free comes first."""
        return positive(self.rows.costs)

    @lazy
    def cost_choices(self) -> list[Tensor]:
        """What is worth dividing gains by, beside 1. Conflicts can outweigh a budget in `costs`, and yet bind less."""
        choices = [self.costs]
        if self.rows.has_implications and (others := self.rows.priced.costs).any():
            choices += [] if torch.equal(others, self.rows.costs) else [positive(others)]
        return [costs for costs in choices if costs.numel() and costs.min() < 1]

    # How large the problem is. This only steers the search.

    @lazy
    def size(self) -> float:
        """About how many numbers a pass reads, which asks each element what it gains and whether it fits."""
        rows, n = self.host_rows, self.c.n
        return max(pass_size(self.as_given) + len(rows.matrix.values) + n * (10 + rows.test_reads), 1)

    def iterations_for(self, reads: float) -> float:
        """An iteration is one pass, or on a small problem as many as read `_ITERATION_READS` numbers."""
        return reads / max(self.size, _ITERATION_READS)

    def passes_in(self, stop: StoppingCriterion) -> float:
        """About how many there is room for."""
        return stop.left / (self.size / READS_PER_SECOND if stop.is_timed else self.iterations_for(self.size))

    def values_in(self, stop: StoppingCriterion) -> float:
        """The same for values of f."""
        return self.passes_in(stop) * (1 if has_own_gains(self.as_given) else self.c.n + 1)

    def default_iterations(self) -> float:
        """For a call without a time limit. They grow with n up to a point, and shrink where a pass is long."""
        fewest, most = _COUNTED_ELEMENTS
        iterations = ITERATIONS_PER_ELEMENT * min(max(self.c.n, fewest), most) / max(self.size / _ITERATION_READS, 1)
        return max(iterations, FEWEST_ITERATIONS * has_own_gains(self.as_given))

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=torch.float32)

    def noise(self, *shape: int) -> Tensor:
        """Standard normal numbers that must not be written to. Drawing is slow, so they are a slice of earlier ones."""
        count = torch.Size(shape).numel()
        if len(self._noise) < count + _SPARE_NOISE:
            size = 2 * (count + _SPARE_NOISE)
            self._noise = torch.randn(size, generator=self.generator, device=self.device, dtype=torch.float32)
        start = int(self.draws.integers(len(self._noise) - count))
        return self._noise[start : start + count].view(shape)


def positive(costs: Tensor) -> Tensor:
    """Costs ≥ 0 that can be divided by. The largest is 1."""
    return (costs / costs.max()).nan_to_num(1).clamp(min=2.0**-60) if len(costs) else costs
