"""The sets that are a few changes away from a feasible one."""

import heapq
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, spans
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.moves import gains_below
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up

# A descent tries to replace so many of the weakest members, and more if that fails.
_WEAKEST = 1, 8, 32
_RUINS_AT_ONCE = 16


def swap_changes(
    f: SetFunction, rows: Rows, mask: Tensor, members: Tensor | None = None
) -> Iterator[tuple[int, Tensor]]:
    """Each of the members, and how much f rises if it gives way to each element, `(n,)`, or −inf where it may not."""
    members, gains_at = mask.nonzero() if members is None else members[:, None], gains_below(f, mask)
    for span in spans(len(members), len(mask) + len(rows.limits), mask.device):
        sets = mask.repeat(len(members[span]), 1).scatter_(1, members[span], False)
        for member, smaller, is_allowed in in_turn(zip(members[span], sets, rows.addable(sets) & ~mask, strict=True)):
            changes = torch.full(mask.shape, -math.inf, dtype=torch.float64, device=mask.device)
            if len(joining := is_allowed.nonzero()[:, 0]):
                gains = gains_at(smaller, torch.cat([member, joining])).double()
                changes[joining] = gains[1:] - gains[0]
            yield int(member), changes


def _weakest_first(gains: Tensor, mask: Tensor) -> Tensor:
    members = mask.nonzero()[:, 0]
    return members[gains[members].argsort(stable=True)]


def _flipped(mask: Tensor, *elements: Tensor) -> Tensor:
    """A set for each place in the lists of `elements`."""
    flips = torch.stack(torch.broadcast_tensors(*elements), 1)
    return mask.repeat(len(flips), 1).scatter_(1, flips, ~mask[flips])


def _flip_changes(gains: Tensor, rows: Rows, mask: Tensor) -> Tensor:
    """How much f rises if each element alone joins or leaves, or −inf where it may not."""
    return (gains.double() * (1 - 2 * mask.double())).where(rows.flippable(mask), -math.inf)


def steepest_descent(problem: Problem, pool: ElitePool, start: Tensor, stop: StoppingCriterion) -> None:
    """From a feasible set, by the flip or the swap of a weak member that gains most for each change that it takes.

    A step takes a few passes, however large the set is.
    """
    (own := ElitePool(problem, 1)).offer(start[None])
    f, rows, level = problem.f, problem.rows, 0
    while level < len(_WEAKEST) and len(own.masks) and f.n and not stop():
        mask, before = own.incumbent, own.best
        members = _weakest_first(gains := f.gains(mask), mask)[: _WEAKEST[level]]
        stop.count(2 + problem.iterations_for((2 + len(members)) * problem.size))
        flips, swaps = _flip_changes(gains, rows, mask), swap_changes(f, rows, mask, members)
        moves = [(float(changes.max()) / 2, [member, int(changes.argmax())]) for member, changes in swaps]
        rate, elements = max([(float(flips.max()), [int(flips.argmax())]), *moves])
        if rate > 0:
            own.offer((mask ^ mask_of(elements, mask))[None])
            pool.offer(own.masks, own.values)
        level = 0 if own.best > before else level + 1


def best_neighbours(problem: Problem, mask: Tensor, count: int, stop: StoppingCriterion) -> Tensor:
    """After the best `count` flips and the best `count` swaps that c allows, as far as there is time to try them."""
    rows, f = problem.rows, problem.precise
    changes, elements = _flip_changes(gains := f.gains(mask), rows, mask).topk(min(count, f.n))
    swaps: list[tuple[float, int, int]] = []
    with stop:
        for member, own in swap_changes(f, rows, mask, _weakest_first(gains, mask)):
            found = zip(*(part.tolist() for part in own.topk(min(count, f.n))), strict=True)
            swaps = heapq.nlargest(
                count, [*swaps, *((change, member, other) for change, other in found if change > -math.inf)]
            )
    pairs = torch.tensor([swap[1:] for swap in swaps], dtype=torch.long, device=mask.device).view(-1, 2)
    return torch.cat([_flipped(mask, elements[changes > -math.inf]), _flipped(mask, *pairs.T)])


def distant_sets(problem: Problem, mask: Tensor, distance: int, stop: StoppingCriterion) -> Tensor:
    """Some sets that are about so many changes away or more: mostly weak members leave for good, and others join."""
    members = _weakest_first(problem.f.gains(mask), mask)
    places = torch.arange(1, len(members) + 1, device=mask.device).log()
    order = (places + 2 * problem.noise(_RUINS_AT_ONCE, len(members))).argsort(1).argsort(1)
    counts = (distance * (0.5 + 0.6 * problem.uniform(_RUINS_AT_ONCE, 1) ** 2)).ceil()
    leaving = torch.zeros_like(mask).repeat(_RUINS_AT_ONCE, 1).index_copy_(1, members, order < counts)
    # Noise keeps the sets apart from each other too.
    priorities = ~leaving * (0.1 * problem.noise(*leaving.shape)).exp() / problem.costs.float()
    return fill_up(problem, mask & ~leaving, priorities, stop)
