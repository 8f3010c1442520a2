"""How much a solver may still do: an amount of work, which repeats exactly, or a span on the clock.

Both are in one unit, that of the cost model in `costs`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.costs import SECOND, SLOWEST

# How long a user's function may keep the clock out of sight.
_PACE_SECONDS = 0.05
# A step that can't be interrupted may end this long after the deadline.
_OVERRUN = 0.1 * SECOND


class OutOfTime(BaseException):
    """Ends a share of the effort from wherever it is. Like Ctrl-C, it must pass through users' handlers."""


class Clock:
    """The time, in nanoseconds."""

    #: Whether several ranks read it, and must all take the same turns.
    is_shared = False

    def read(self) -> float:
        return seconds_now() * SECOND

    def tick(self, work: float) -> None:
        """Called wherever the work may be interrupted."""


class _Pace:
    """How many rows a user's function may get at a time."""

    rows, _quickest = 1, math.inf

    def note(self, rows: int, seconds: float) -> None:
        # Where every call is slow whatever its size, small slices would only multiply that cost.
        self._quickest = min(self._quickest, seconds)
        fitting = max(int(rows * max(_PACE_SECONDS, 2.5 * self._quickest) / seconds), 1)
        self.rows = fitting if rows == self.rows else max(self.rows, fitting)


class Effort:
    """A budget in work, or in nanoseconds on the clock. Loops ask whether it is spent; only the clock interrupts."""

    #: Whether work that would pass the deadline is ended too.
    is_strict = False

    def __init__(self, budget: float, by_clock: bool, grace: float = 0.0, clock: Clock | None = None) -> None:
        """The clock interrupts `grace` after the budget is spent."""
        self.by_clock, self._clock = by_clock, clock or Clock()
        self._work, self._is_charging = 0.0, True
        self._paces: dict[int, _Pace] = {}
        self._start = self.now()
        self._end, self._deadline = self._start + budget, self._start + budget + grace
        self._whole = self._start, budget

    def now(self) -> float:
        return self._clock.read() if self.by_clock else self._work

    @property
    def is_timed_alone(self) -> bool:
        """Whether work may look at this process's own clock."""
        return self.by_clock and not self._clock.is_shared

    @property
    def left(self) -> float:
        return max(self._end - self.now(), 0.0)

    @property
    def until_deadline(self) -> float:
        return max(self._deadline - self.now(), 0.0)

    @property
    def progress(self) -> float:
        """The part of the present share that is spent, from 0 to 1."""
        return 1 - self.left / (self._end - self._start) if self._end > self._start else 1.0

    @property
    def percent(self) -> int:
        """The part of the whole budget that is spent."""
        start, budget = self._whole
        return int(100 * min((self.now() - start) / (budget or 1), 1))

    @contextlib.contextmanager
    def share(self, budget: float, patience: float = 1.0) -> Iterator[None]:
        """Give a block `budget`, or what is left. After `patience` times as long, the clock ends it where it is."""
        outer, token = (self._start, self._end, self._deadline), _ACTIVE.set(self)
        self._start = self.now()
        self._end = min(self._end, self._start + budget)
        self._deadline = min(self._deadline, self._start + patience * budget)
        try:
            yield
        except OutOfTime:
            pass
        finally:
            self._start, self._end, self._deadline = outer
            _ACTIVE.reset(token)

    @contextlib.contextmanager
    def on_credit(self, work: float) -> Iterator[None]:
        """Let a block do so much work beyond what is left. That much of what it does is not counted."""
        outer, before = (self._end, self._deadline), self._work
        self._end, self._deadline = self._end + work, self._deadline + work
        try:
            yield
        finally:
            (self._end, self._deadline), self._work = outer, max(self._work - work, before)

    @contextlib.contextmanager
    def free_of_charge(self) -> Iterator[None]:
        """Don't count the work of a block. The clock runs on."""
        self._is_charging = False
        try:
            yield
        finally:
            self._is_charging = True


class Allowance(Effort):
    """Counts work, and ends a share before it would take more than it was given."""

    is_strict = True

    def __init__(self) -> None:
        super().__init__(math.inf, by_clock=False)


_ACTIVE: ContextVar[Effort | None] = ContextVar("effort", default=None)


def spend(work: float = 0.0) -> None:
    """Record work that is about to be done, and end the present share if its time is up."""
    if not torch.compiler.is_compiling() and (effort := _ACTIVE.get()):
        effort._work += work * effort._is_charging
        effort._clock.tick(work)
        if (effort.by_clock or effort.is_strict) and effort.now() >= effort._deadline:
            raise OutOfTime


@contextlib.contextmanager
def unhurried() -> Iterator[None]:
    """Let a short block finish whatever the clock says, so that work already done isn't lost."""
    token = _ACTIVE.set(None)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def part_of_the_time(part: float) -> contextlib.AbstractContextManager[None]:
    """Let the clock end a block early, so that the present share has time for what follows."""
    effort = _ACTIVE.get()
    return effort.share(part * effort.left) if effort and effort.is_timed_alone else contextlib.nullcontext()


def affordable(work: float) -> bool:
    """Whether the present share has room for work that can't be interrupted."""
    effort = _ACTIVE.get()
    return effort is None or work <= effort.left


def require_time(work: float) -> None:
    """Before a step that can't be interrupted: end the present share if a slow machine would overrun its deadline.

    It records no work, and does nothing without a time limit.
    """
    effort = _ACTIVE.get()
    if effort and effort.by_clock and effort.now() + SLOWEST * work > effort._deadline + _OVERRUN:
        raise OutOfTime


def give_up_share() -> None:
    """End the present share, if there is one. A run is valid without any of its shares."""
    if _ACTIVE.get():
        raise OutOfTime


def in_lockstep() -> bool:
    """Whether other ranks take the same turns, so that `spend` may not be called at moments that the clock picks."""
    effort = _ACTIVE.get()
    return effort is not None and effort._clock.is_shared


def work_left() -> float:
    """For work that can count its own steps. It is infinite outside an `Allowance`."""
    effort = _ACTIVE.get()
    return effort.left if effort and effort.is_strict else math.inf


def seconds_left() -> float:
    """For work that watches the clock by itself."""
    effort = _ACTIVE.get()
    return effort.until_deadline / SECOND if effort and effort.is_timed_alone else math.inf


def paced(function: Callable[[Tensor], Tensor], masks: Tensor, owner: object) -> Tensor:
    """`function(masks)` for a user's code, whose speed is unknown. Against the clock, it gets the rows in slices."""
    effort = _ACTIVE.get()
    if effort is None or not effort.is_timed_alone or masks.dim() < 2 or masks.numel() == 0:
        return function(masks)
    rows, results, done = masks.flatten(0, -2), [], 0
    pace = effort._paces.setdefault(id(owner), _Pace())
    while done < len(rows):
        spend()
        started, piece = seconds_now(), rows[done : done + pace.rows]
        results.append(function(piece))
        pace.note(len(piece), seconds_now() - started + 1e-9)
        done += len(piece)
    return torch.cat(results).unflatten(0, masks.shape[:-1])
