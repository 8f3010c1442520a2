"""Tabu search inside windows, for many walkers at once. Each step adds or drops one element.

A walker may overrun the linear budgets, at a price that rises while it does. So it crosses the boundary back and
forth, which swaps one element for another, or for several. Walkers differ in their settings, so that none has to
suit every problem. Gains are in units of a typical one, and flags are the floats 0 and 1, which CPUs vectorise.
"""

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import affordable, spend
from torchsubmod._core.masks import as_numbers, members
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.roundoff import unit_scales
from torchsubmod.constraints.rules import Rules
from torchsubmod.objectives.protocols.changing import first_rows, outside, whole_sets
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import TABU

# It outweighs every gain.
_BIG = 1e6
# float32 loads may pass a limit by this share of it, and are summed afresh this often. Results are judged in float64.
_ROUNDING, _REFRESH = 2.0**-22, 16


class _Budgets:
    """The budgets that can bind in each window, in units of their typical entry. A floor is a negated budget."""

    def __init__(self, rules: Rules, masks: Tensor, elements: Tensor) -> None:
        width, fixed = elements.shape[1], outside(masks, elements)
        sizes, room = _binding(rules.uses, rules.room(fixed).clamp(min=0), elements, is_floor=False)
        if rules.floors:
            amounts, lacks = _binding(rules.floors.uses, rules.floors.lacks(fixed), elements, is_floor=True)
            sizes, room = torch.cat([sizes, -amounts], 1), torch.cat([room, -lacks], 1)
        # Powers of two keep whole numbers exact.
        scales = unit_scales(sizes.abs().sum(2) / (sizes != 0).sum(2).clamp(min=1))
        self._sizes = (sizes * scales[..., None]).float()
        self._room = (room * scales * (1 + _ROUNDING * room.sign())).clamp(max=_BIG).float()[:, None]
        self._uses, self._first_rows = self._sizes.transpose(1, 2).contiguous(), first_rows(elements)
        self.typical_use = self._sizes.abs().sum((1, 2)).div(width).clamp(min=1e-3)[:, None, None]
        self.work = work_of(entries=0.6 * self._sizes[0].numel())

    def excess(self, chosen: Tensor) -> Tensor:
        """Each load minus its limit, `(windows, walkers, budgets)`."""
        return torch.baddbmm(self._room, chosen, self._uses, beta=-1)

    def uses(self, slots: Tensor) -> Tensor:
        """What one element of each walker takes of the budgets."""
        rows = self._uses.flatten(0, 1).index_select(0, (slots + self._first_rows).flatten())
        return rows.unflatten(0, slots.shape[:2])

    def overruns(self, excess: Tensor, signs: Tensor) -> Tensor:
        """The total overrun after each flip, `(windows, walkers, width)`."""
        return torch.addcmul(excess[..., None], signs[:, :, None], self._sizes[:, None]).relu_().sum(2)


def _binding(uses: SparseMatrix, left: Tensor, elements: Tensor, is_floor: bool) -> tuple[Tensor, Tensor]:
    """The rows that each window can break: their entries `(windows, rows, width)`, and what is `left` of each."""
    sizes, rows = uses.blocks(elements, torch.zeros_like(left))
    left, totals = left.gather(1, rows), sizes.sum(1)
    binding, is_real = members((left > 0) & (totals > 0) if is_floor else totals > left)
    sizes = sizes.transpose(1, 2).gather(1, binding[..., None].expand(-1, -1, elements.shape[1]))
    return sizes * is_real[..., None], left.gather(1, binding) * is_real


def walk(problem: Problem, masks: Tensor, elements: Tensor, unit: float, walkers: int) -> Tensor:
    """The best set that the walkers of each window find, `(windows, n)`. It is feasible but for rounding.

    `unit` is a typical gain.
    """
    rules, (count, width) = problem.rules, elements.shape
    objective, budgets = problem.f.for_changing().windows(masks, elements, 1 / unit), _Budgets(rules, masks, elements)
    work = work_of(steps=35) + count * walkers * (objective.work + budgets.work + work_of(entries=8 * width))
    each, (coldest, hottest) = (count, walkers, 1), TABU.heat

    heat = coldest * (hottest / coldest) ** problem.uniform(*each)
    tenure = TABU.tenure * (0.3 + problem.uniform(*each))
    price = (TABU.first_price / budgets.typical_use).repeat(1, walkers, 1)

    chosen = as_numbers(masks.gather(1, elements), torch.float32)[:, None].repeat(1, walkers, 1)
    signs, barred_until, slots = 1 - 2 * chosen, torch.zeros_like(chosen), None
    best, value, record = chosen.clone(), chosen.new_zeros(each), chosen.new_zeros(each)
    for step in range(TABU.steps_per_element * width):
        spend(work)
        if step % _REFRESH == 0:
            excess, tenures = budgets.excess(chosen), problem.noise(_REFRESH, *each).abs().mul_(tenure).add_(2)
        changes, overruns = objective.gains(chosen, slots) * signs, budgets.overruns(excess, signs)
        scores = torch.addcmul(changes, overruns, price, value=-1)
        scores.addcmul_(problem.noise(*chosen.shape), heat).sub_((barred_until - step).clamp_(0, 1), alpha=_BIG)
        # A flip that sets a record is taken, even if it is barred.
        scores.add_(torch.add(changes, overruns.sign_(), alpha=-_BIG).gt_(record - value + 1e-5), alpha=2 * _BIG)
        if rules.tests:
            fits = rules.pass_tests(*whole_sets(masks, elements, chosen)).view_as(chosen)
            scores.masked_fill_(~fits & (signs > 0), -torch.inf)

        slots = scores.max(2, keepdim=True).indices
        sign, is_over = signs.gather(2, slots), overruns.gather(2, slots)
        chosen.scatter_add_(2, slots, sign)
        signs.scatter_(2, slots, -sign)
        barred_until.scatter_(2, slots, tenures[step % _REFRESH] + step)
        excess.addcmul_(budgets.uses(slots), sign)
        price.mul_(is_over.mul(2 * TABU.price_step).add_(1 - TABU.price_step)).clamp_(1e-4, 1e3)
        # Equal values count, so that the search can cross a plateau.
        is_record = torch.add(value.add_(changes.gather(2, slots)), is_over, alpha=-_BIG).ge_(record - 1e-6)
        best.lerp_(chosen, is_record)
        record.lerp_(value, is_record)
        if not affordable(work):
            break
    return whole_sets(masks, elements, best.gather(1, record.argmax(1, keepdim=True).expand(-1, 1, width)))[0]
