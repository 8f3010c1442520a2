"""Linear limits in the order of the indices. Each element is welcome just so often that all get one balance."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, sizes
from torchsubmod._core.draws import Sampler
from torchsubmod._core.masks import as_numbers, less
from torchsubmod._core.numerics import binomial_interval
from torchsubmod.constraints.schemes.online.base import Policy
from torchsubmod.constraints.schemes.online.budgets import Budgets
from torchsubmod.constraints.schemes.online.streams import Arrival, Common, Loads, Streams, at_least
from torchsubmod.constraints.schemes.rule_mixtures import RISK

_EXACT_BITS, _SAMPLED_BISECTIONS = 30, 8
# A step on so many numbers takes little longer than on one.
_CHEAP_ENTRIES = 2**11
_BUILDING_STREAMS, _CERTIFYING_STREAMS = 2**15, 2**18
# Beyond so many elements, the bisection and the certificate take fewer streams, by up to these factors.
_LONG_STREAM, _THINNEST_TRIAL, _THINNEST_CERTIFICATE = 256, 16, 4


class _Thresholds(Policy):
    """An element that fits is welcome if the stream's key is above its bar, and at the bar with some chance.

    The key is the room that the element would leave, times `sign`.
    """

    def __init__(self, budgets: Budgets, sign: int) -> None:
        self._budgets, self._sign = budgets, sign
        self._bars, self._chances = budgets.room.new_zeros(len(budgets.x)), torch.ones_like(budgets.x)

    def start(self, count: int, generator: torch.Generator) -> Streams:
        return _Barred(self._budgets, self._sign, self._bars, Sampler(1 - self._chances).draw(count, generator).T)


class _Barred(Loads):
    def __init__(self, budgets: Budgets, sign: int, bars: Tensor, is_unlucky: Tensor) -> None:
        super().__init__(budgets, is_unlucky.shape[1])
        self._sign, self._bars, self._is_unlucky = sign, bars, is_unlucky

    def welcome(self, arrival: Arrival, wanted: Tensor) -> Tensor:
        spare = self.spare(arrival)
        keys = (self._sign * spare).sub_(as_numbers(arrival.own(self._is_unlucky), spare.dtype))
        return wanted & at_least(keys, arrival.of(self._bars)) & at_least(spare, 0)


class EmptiestFirst(_Thresholds):
    """For disjoint quotas, from the exact distribution of the places that are taken. No rule has a higher balance
    (Alaei 2014; Jiang, Ma and Zhang 2022)."""

    def __init__(self, budgets: Budgets) -> None:
        super().__init__(budgets, sign=1)
        rows, balances = budgets.rows, torch.zeros_like(budgets.counts)[:, None]
        self._most, self._counts = int(budgets.counts.max()), budgets.counts.long()[:, None]
        bits = max(_CHEAP_ENTRIES // (rows.n * (self._most + 1)), 4).bit_length() - 1
        digits = torch.arange(1, 2**bits, device=balances.device, dtype=balances.dtype)
        for known_bits in range(bits, _EXACT_BITS + bits, bits):
            trials = balances + 0.5**known_bits * digits
            balances = trials.where(self._can_give(trials), balances).amax(1, keepdim=True)
        self._set_bars(balances)
        self.balance = torch.ones_like(budgets.x).index_copy_(0, rows.columns, balances[rows.rows, 0])

    @staticmethod
    def suits(budgets: Budgets) -> bool:
        return budgets.width == 1 and bool((budgets.entry_counts() > 0).all())

    def _arrivals(self, balances: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The first elements of all rows, then their second ones, and so on, under `(rows, trials)` balances.

        With their rows and themselves comes what they find: for each trial, the chance that fewer than j places are
        taken, from j = 0 on.
        """
        rows = self._budgets.rows
        turns, entries = (torch.arange(len(rows.rows), device=rows.rows.device) - rows.row_starts()[rows.rows]).sort()
        lengths, elements = turns.unique_consecutive(return_counts=True)[1].tolist(), rows.columns[entries]
        parts = rows.rows[entries], elements, self._budgets.x[elements, None, None]
        fewer = balances.new_ones(*balances.shape, self._most + 1)
        fewer[..., 0] = 0
        for own, arriving, x in in_turn(zip(*(part.split(lengths) for part in parts), strict=True)):
            found = fewer[own]
            yield own, arriving, found
            found[..., 1:].addcmul_(found.minimum(balances[own, :, None]).diff(), x, value=-1)
            fewer[own] = found

    def _can_give(self, balances: Tensor) -> Tensor:
        # Room only gets rarer, so each row's last element decides.
        has_room, counts = torch.ones_like(balances), self._counts.expand_as(balances)[..., None]
        for own, _, fewer in self._arrivals(balances):
            has_room[own] = fewer.gather(2, counts[own])[..., 0]
        return has_room >= balances

    def _set_bars(self, balances: Tensor) -> None:
        for own, elements, found in self._arrivals(balances):
            fewer, wanted, counts = found[:, 0], balances[own], self._counts[own]
            fullest = (fewer[:, 1:] < wanted).sum(1, keepdim=True).minimum(counts - 1)
            emptier, up_to = fewer.gather(1, fullest), fewer.gather(1, fullest + 1)
            self._bars[elements] = (counts - 1 - fullest)[:, 0].to(self._bars.dtype)
            self._chances[elements] = ((wanted - emptier) / (up_to - emptier))[:, 0].clamp(0, 1).nan_to_num(0)


class Simulated(_Thresholds):
    """For other linear limits, from streams that are run in step, and certified by fresh ones.

    One budget welcomes an item in its fullest streams first (Jiang, Ma and Zhang 2022). Several limits welcome it in
    all where it fits with one chance, as Ezra, Feldman, Gravin and Tang (2020) do for matchings.
    """

    def __init__(self, budgets: Budgets, generator: torch.Generator) -> None:
        super().__init__(budgets, sign=-1 if budgets.width == 1 else 0)
        self._generator, low = generator, 0.0
        self._contending = budgets.is_limited.nonzero()[:, 0]
        thinning = max(len(self._contending) // _LONG_STREAM, 1)
        for step in range(1, _SAMPLED_BISECTIONS + 1):
            if self._calibrate(low + 0.5**step, _BUILDING_STREAMS // min(thinning, _THINNEST_TRIAL), may_give_up=True):
                low += 0.5**step
        self._calibrate(low, _BUILDING_STREAMS, may_give_up=False)
        certified = self._certified(_CERTIFYING_STREAMS // min(thinning, _THINNEST_CERTIFICATE))
        self.balance = torch.ones_like(budgets.x).index_copy_(0, self._contending, certified)

    def _calibrate(self, balance: float, count: int, may_give_up: bool) -> bool:
        """Whether every element fits in so many streams."""
        x, lowest = self._budgets.x, torch.iinfo(self._bars.dtype).min
        streams, wanted = Loads(self._budgets, count), max(round(balance * count), 1)
        for element in in_turn(self._contending.tolist()):
            spare = streams.spare(arrival := Common(element))
            fits, keys = spare >= 0, self._sign * spare
            if (fitting := int(fits.count_nonzero())) < wanted and may_give_up:
                return False
            ranked = keys.where(fits, lowest)
            bar = ranked.topk(max(min(wanted, fitting), 1), sorted=False).values.min() if self._sign else keys[0]
            above, at = ranked > bar, fits & (keys == bar)
            chance = ((wanted - above.count_nonzero()) / at.count_nonzero().clamp(min=1).double()).clamp(max=1)
            self._bars[element], self._chances[element] = bar.clamp(min=lowest + 1), chance
            draws = torch.rand(len(keys), generator=self._generator, device=x.device, dtype=torch.float32)
            streams.take(arrival, less(draws, (x[element] * (above + at * chance)).float()))
        return True

    def _certified(self, count: int) -> Tensor:
        x, hits, arrivals = self._budgets.x, torch.zeros_like(self._contending), self._contending.tolist()
        for size in sizes(count, (len(x) + 8 * self._budgets.rows.n) // 32, x.device):
            streams, active = self.start(size, self._generator), Sampler(x).draw(size, self._generator).T
            everywhere, counts = active.new_ones(size), []
            for arrival in in_turn(map(Common, arrivals)):
                counts.append((welcome := streams.welcome(arrival, everywhere)).count_nonzero())
                streams.take(arrival, welcome & arrival.own(active))
            hits += torch.stack(counts)
        return binomial_interval(hits, torch.full_like(hits, count), 2 * RISK / len(hits))[0]
