"""Lazy greedy's two ways to its next pick: in a kernel, or by asking an objective that only Python can ask."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.stopping import checkpoint
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels.forcing import Chains
from torchsubmod._kernels.greedy import Rises, Rule, lazy_greedy
from torchsubmod._kernels.queue import CLOSED, NOBODY, PICKS, ROOT, UNPLAYED, Queue, renew
from torchsubmod._kernels.rows import IN_ORDER, Array, Budgets, CompressedRows
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.protocols.compiled import Compiled, on_host, rows_of

#: Where Python must ask for the gains, it begins with at most so many of the leaders.
FIRST_BLOCK = 32
# For each gain.
_QUEUE_READS = 60
_LONGEST_CHAIN = 256
_NO_RISES = Rises(IN_ORDER, IN_ORDER, np.empty((0, 0), np.bool_))


def no_budgets(lanes: int, n: int) -> Budgets:
    return Budgets(
        CompressedRows(np.empty(0), IN_ORDER, np.zeros(n + 1, np.int64), np.zeros(lanes, np.int64)),
        np.empty((lanes, 0)),
    )


def uses_of(rows: Rows, lanes: int) -> CompressedRows:
    return rows_of(rows.by_element, SINGLE)._replace(firsts=np.zeros(lanes, np.int64))


def budgets_of(rows: Rows, masks: Tensor) -> Budgets:
    return Budgets(uses_of(rows, len(masks)), on_host(rows.room(masks)))


def chains_of(rows: Rows, masks: Tensor) -> Chains:
    return Chains.of(*rows.implications, on_host(masks), _LONGEST_CHAIN)


def _rises_of(synergies: list[CompressedRows], bounds: Array) -> Rises:
    if not synergies:
        return _NO_RISES
    if not all(len(pairs.columns) for pairs in synergies):
        return Rises(IN_ORDER, IN_ORDER, bounds > CLOSED)
    owners = np.concatenate([np.arange(bounds.shape[1]).repeat(np.diff(pairs.starts)) for pairs in synergies])
    others = np.concatenate([pairs.columns for pairs in synergies])[owners.argsort(kind="stable")]
    return Rises(others, np.sum([pairs.starts for pairs in synergies], 0), bounds > CLOSED)


class LazyGreedy:
    """The kernel, for all lanes. Between its calls, a time limit or Ctrl-C may end the work.

    Attributes:
        picks: `(lanes, most)`, in their order and padded with −1. `gains` has what they brought, and `counts` how many.
    """

    def __init__(self, f: Compiled, budgets: Budgets, rule: Rule, bounds: Array) -> None:
        """`bounds` `(lanes, n)` are on the scores, or `CLOSED`. They are written to."""
        self._f, self._budgets, self._rule, self._queue = f, budgets, rule, Queue.of(bounds)
        self._rises = _rises_of(f.synergies, bounds)
        shape = len(bounds), int(rule.most.max())
        self.picks, self.gains, self.counts = np.full(shape, -1), np.zeros(shape), self._queue.winners[:, PICKS]

    def calls(self) -> Iterator[None]:
        """It pauses after each."""
        f, (lanes, n) = self._f, self._queue.bounds.shape
        going = np.arange(lanes)
        while len(going):
            spare = f.reserve(1)
            rule = (
                self._rule._replace(most=np.minimum(self._rule.most, self.counts + spare)) if spare < n else self._rule
            )
            each = f.reads[0] + _QUEUE_READS
            arguments = f.form, self._budgets, rule, self._rises, self._queue, self.picks, self.gains
            in_threads(partial(lazy_greedy, *arguments, int(SLICE / each) + 1), going, len(going) * n * each)
            going = ((self.counts < self._rule.most) & (self._queue.winners[:, ROOT] != NOBODY)).nonzero()[0]
            yield
            checkpoint()


class Leaders:
    """The best of some elements, for a set that grows. It asks in blocks, and only about those that could be best."""

    def __init__(
        self,
        ask: Callable[[Tensor], tuple[Tensor, Tensor]],
        bounds: Tensor,
        first_block: int = FIRST_BLOCK,
        may_rise: bool = False,
    ) -> None:
        """`ask` gives some elements' gains and scores, which lie below `bounds`. A score of −inf closes.

        If scores `may_rise`, all that were open at first are asked anew after each pick.
        """
        self._ask, self._device, n = ask, bounds.device, len(bounds)
        self._queue = Queue.of(np.array(on_host(bounds), np.float64)[None])
        self._is_open, self._may_rise = self._queue.bounds[0] > CLOSED, may_rise
        self._first_block = n if may_rise else first_block
        self._gains, self._asked, self._scores = np.empty(n), np.empty(n, np.int64), np.empty(n)

    def best(self) -> tuple[int, float] | None:
        """The open element of the highest score, and its gain. Ties go to the lowest index."""
        count, block = 0, self._first_block
        while count := renew(self._queue, self._asked, self._scores, count, min(block, len(self._asked))):
            checkpoint()
            asked, block = self._asked[:count], 2 * block
            gains, scores = self._ask(torch.from_numpy(asked.copy()).to(self._device))
            self._gains[asked], self._scores[:count] = on_host(torch.stack([gains.double(), scores.double()]))
        leader = int(self._queue.winners[0, ROOT])
        return None if leader == NOBODY else (leader, float(self._gains[leader]))

    def close(self, element: int) -> None:
        self._asked[0], self._scores[0], self._is_open[element] = element, CLOSED, False
        renew(self._queue, self._asked, self._scores, 1, 0)

    def keep_only(self, mask: Tensor) -> None:
        self._is_open &= on_host(mask)
        self._queue.bounds[0, ~on_host(mask)], self._queue.winners[0, ROOT] = CLOSED, UNPLAYED

    def outdate(self) -> None:
        """The set has grown."""
        self._queue.winners[0, PICKS] += 1
        if self._may_rise:
            self._queue.bounds[0, self._is_open], self._queue.winners[0, ROOT] = math.inf, UNPLAYED
