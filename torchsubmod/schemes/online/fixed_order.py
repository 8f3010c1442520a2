"""Linear limits in the order of the indices. Each element is welcome just so often that all get one balance."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, sizes
from torchsubmod._core.intervals import binomial_interval
from torchsubmod._core.scans import running_sums
from torchsubmod.schemes.online.base import Policy, Streams, coins
from torchsubmod.schemes.online.loads import Budgets, Loads
from torchsubmod.schemes.rule_mixtures import RISK

_EXACT_BISECTIONS, _SAMPLED_BISECTIONS = 30, 7
_BUILDING_STREAMS, _CERTIFYING_STREAMS = 2**14, 2**17


class _Thresholds(Policy):
    """An element that fits is welcome if the stream's key is above its bar, and at the bar with some chance.

    The key is the room that is left in the element's first row, times `sign`.
    """

    def __init__(self, budgets: Budgets, sign: int) -> None:
        self._budgets, self._sign = budgets, sign
        self._bars, self._chances = torch.full_like(budgets.x, -torch.inf), torch.ones_like(budgets.x)

    def start(self, count: int, generator: torch.Generator) -> "_Barred":
        return _Barred(self._budgets, self._sign, self._bars, self._chances, count, generator)


class _Barred(Loads):
    def __init__(
        self, budgets: Budgets, sign: int, bars: Tensor, chances: Tensor, count: int, generator: torch.Generator
    ) -> None:
        super().__init__(budgets, count)
        self._sign, self._bars, self._chances, self._generator = sign, bars, chances, generator

    def keys(self, elements: Tensor) -> Tensor:
        """−∞ where the element doesn't fit."""
        room, fits = self.room_for(elements)
        return (self._sign * room[:, 0]).where(fits, -torch.inf)

    def welcome(self, elements: Tensor) -> Tensor:
        keys, bars = self.keys(elements), self._bars.index_select(0, elements)
        is_lucky = coins(self._chances.index_select(0, elements), self._generator)
        return (keys > bars) | ((keys == bars) & is_lucky & keys.isfinite())


class EmptiestFirst(_Thresholds):
    """For disjoint quotas, from the exact distribution of the places that are taken. No rule has a higher balance
    (Alaei 2014; Jiang, Ma and Zhang 2022)."""

    def __init__(self, budgets: Budgets) -> None:
        super().__init__(budgets, sign=1)
        rows, low = budgets.rows, torch.zeros_like(budgets.counts)
        for step in range(1, _EXACT_BISECTIONS + 1):
            trial = low + 0.5**step
            low = trial.where(self._calibrate(trial), low)
        self._calibrate(low)
        self.balance = torch.ones_like(budgets.x).index_copy_(0, rows.columns, low[rows.rows])

    @staticmethod
    def suits(budgets: Budgets) -> bool:
        return budgets.width == 1 and bool((budgets.entry_counts() > 0).all())

    def _turns(self) -> Iterator[Tensor]:
        """The first entries of all rows, then their second ones, and so on."""
        rows = self._budgets.rows
        turns, entries = (torch.arange(len(rows.rows), device=rows.rows.device) - rows.row_starts()[rows.rows]).sort()
        return in_turn(entries.split(turns.unique_consecutive(return_counts=True)[1].tolist()))

    def _calibrate(self, balances: Tensor) -> Tensor:
        """Whether each row can give all its elements so much."""
        budgets, rows = self._budgets, self._budgets.rows
        taken = torch.arange(int(budgets.counts.max()) + 1, device=balances.device)
        states, holds = (taken == 0).double().repeat(rows.n, 1), torch.ones_like(balances, dtype=torch.bool)
        # The room after so many elements, rounded just as a stream will round it.
        rooms = [budgets.limits]
        for _ in taken[1:]:
            rooms.append(rooms[-1] - rows.row_maxima())
        room_after = torch.stack(rooms, 1)
        for entries in self._turns():
            own, elements = rows.rows[entries], rows.columns[entries]
            free = states[own] * (taken < budgets.counts[own, None])
            before, wanted = running_sums(free, 1) - free, balances[own, None]
            opened = (wanted - before).relu().minimum(free)
            holds[own] &= free.sum(1) >= wanted[:, 0]
            last = ((opened > 0) * taken).amax(1, keepdim=True)
            self._bars[elements] = room_after[own].gather(1, last)[:, 0]
            self._chances[elements] = (opened.gather(1, last) / free.gather(1, last))[:, 0].nan_to_num(0)
            moved = opened * budgets.x[elements, None]
            states[own] += moved.roll(1, 1) - moved
        return holds


class Simulated(_Thresholds):
    """For other linear limits, from streams that are run in step, and certified by fresh ones.

    One budget welcomes an item in its fullest streams first (Jiang, Ma and Zhang 2022). Several limits welcome it in
    all where it fits with one chance, as Ezra, Feldman, Gravin and Tang (2020) do for matchings.
    """

    def __init__(self, budgets: Budgets, generator: torch.Generator) -> None:
        super().__init__(budgets, sign=-1 if budgets.width == 1 else 0)
        self._generator, low = generator, 0.0
        self._contending = (budgets.sizes.sum(1) > 0).nonzero()[:, 0]
        for step in range(1, _SAMPLED_BISECTIONS + 1):
            if self._calibrate(low + 0.5**step, may_give_up=True):
                low += 0.5**step
        self._calibrate(low, may_give_up=False)
        self.balance = torch.ones_like(budgets.x).index_copy_(0, self._contending, self._certified())

    def _advance(self, streams: Streams, elements: Tensor) -> Tensor:
        welcome = streams.welcome(elements)
        streams.take(elements, welcome & coins(self._budgets.x.index_select(0, elements), self._generator))
        return welcome

    def _calibrate(self, balance: float, may_give_up: bool) -> bool:
        streams, wanted = self.start(_BUILDING_STREAMS, self._generator), max(round(balance * _BUILDING_STREAMS), 1)
        for element in in_turn(self._contending):
            keys = streams.keys(elements := element.expand(_BUILDING_STREAMS))
            bar = keys.topk(wanted, sorted=False).values.min() if self._sign else keys.new_zeros(())
            above, at = (keys > bar).sum(), (keys == bar).sum()
            if may_give_up and not (bar.isfinite() & (above + at >= wanted)):
                return False
            self._bars[element], self._chances[element] = bar, (wanted - above) / at.clamp(min=1)
            self._advance(streams, elements)
        return True

    def _certified(self) -> Tensor:
        hits = torch.zeros_like(self._contending)
        for size in sizes(_CERTIFYING_STREAMS, self._budgets.rows.n // 8 + self._budgets.width, hits.device):
            streams = self.start(size, self._generator)
            hits += torch.stack([self._advance(streams, own.expand(size)).sum() for own in in_turn(self._contending)])
        return binomial_interval(hits, torch.full_like(hits, _CERTIFYING_STREAMS), 2 * RISK / len(hits))[0]
