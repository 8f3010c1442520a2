"""When to stop: at a time on the clock or, in a call without a time limit, after a number of iterations."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar, Token
from typing import Self

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now

# How long a user's function may keep the clock out of sight.
_PACE_SECONDS = 0.05
# A step that can't be interrupted may take so many times its estimate, and end this long after the deadline.
_SLOWEST, _OVERRUN_SECONDS = 4, 0.1
# Without a time limit, an optional step is taken if it is estimated at no more than this.
_OPTIONAL_SECONDS = 1.0


class OutOfTime(BaseException):
    """Ends the innermost `with` block of a criterion. Like Ctrl-C, it must pass through users' handlers."""


class Clock:
    #: Whether several ranks read it, and must all take the same turns.
    is_shared = False

    def read(self) -> float:
        return seconds_now()

    def tick(self) -> None:
        """Called at every `checkpoint`."""


class StoppingCriterion:
    """A loop calls it to ask whether to stop. It goes by the clock if `seconds` is finite, and else by `iterations`.

    Iterations don't depend on the machine, so one seed then gives one result. The clock can also interrupt: inside
    `with criterion:`, the first `checkpoint` after the deadline ends the block. The deadline is `grace` after the end.
    """

    def __init__(
        self, seconds: float = math.inf, iterations: float = math.inf, grace: float = 0.0, clock: Clock | None = None
    ) -> None:
        self.is_timed, self.clock, self._counted = seconds < math.inf, clock or Clock(), 0.0
        self._start = self.clock.read() if self.is_timed else 0.0
        #: In seconds or in iterations, like `used` and `left`.
        self.total = seconds if self.is_timed else iterations
        self._deadline = self._start + seconds + grace
        self._whole: StoppingCriterion | None = None
        self._paces: dict[int, _Pace] = {}
        self._tokens: list[Token[StoppingCriterion | None]] = []

    def part(self, share: float = 1.0, grace: float = 0.0, patience: float = 1.0) -> "StoppingCriterion":
        """For a `share` of what is left, and `grace` seconds more. Its deadline is `patience` times as far off."""
        allowed = max(share * self.left + (grace if self.is_timed else 0), 0)
        part = StoppingCriterion(allowed if self.is_timed else math.inf, allowed, clock=self.clock)
        part.total, part._whole, part._paces = min(allowed, self.left), self, self._paces
        if self.is_timed:
            part._deadline = min(part._start + patience * allowed, self._deadline)
        return part

    def within(self, seconds: float) -> "StoppingCriterion":
        """For a block that doesn't ask, and that the clock may end after so many seconds."""
        return self.part(0, seconds)

    def __call__(self) -> bool:
        return not self.left

    def count(self, iterations: float = 1) -> None:
        self._counted += iterations
        if self._whole:
            self._whole.count(iterations)

    @property
    def used(self) -> float:
        return self.clock.read() - self._start if self.is_timed else self._counted

    @property
    def left(self) -> float:
        return max(self.total - self.used, 0.0)

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return min(self.used / self.total, 1.0) if self.total else 1.0

    @property
    def until_deadline(self) -> float:
        """In seconds."""
        return max(self._deadline - self.clock.read(), 0.0) if self.is_timed else math.inf

    def __enter__(self) -> Self:
        self._tokens.append(_ACTIVE.set(self))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        _ACTIVE.reset(self._tokens.pop())
        return kind is OutOfTime


# Code far below a solver learns of the time limit from this, through the functions that follow.
_ACTIVE: ContextVar[StoppingCriterion | None] = ContextVar("stopping criterion", default=None)


def checkpoint() -> None:
    """Here the work may be ended, if its deadline has passed."""
    if not torch.compiler.is_compiling() and (stop := _ACTIVE.get()):
        stop.clock.tick()
        if not stop.until_deadline:
            raise OutOfTime


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Let a short block finish whatever the clock says, so that work already done isn't lost."""
    token = _ACTIVE.set(None)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def part_of_the_time(share: float) -> contextlib.AbstractContextManager[object]:
    """Let the clock end a block early, so that there is time for what follows."""
    return stop.part(share) if (stop := _timed_alone()) else contextlib.nullcontext()


def has_time_for(seconds: float, spent: float = 0.0) -> bool:
    """For an optional step, by an estimate from its sizes. `spent` is the sum of those for the steps before it."""
    stop = _ACTIVE.get()
    return seconds < stop.left if stop and stop.is_timed else spent + seconds <= _OPTIONAL_SECONDS


def require_time(seconds: float) -> None:
    """Before a step that can't be interrupted: end the block now, if a slow machine would overrun its deadline."""
    if (stop := _ACTIVE.get()) and _SLOWEST * seconds > stop.until_deadline + _OVERRUN_SECONDS:
        raise OutOfTime


def give_up() -> None:
    """End the block of the present criterion, if there is one. A run is valid without any of its stages."""
    if _ACTIVE.get():
        raise OutOfTime


def in_lockstep() -> bool:
    """Whether other ranks take the same turns, so that a `checkpoint` may not come at a moment that the clock picks."""
    return (stop := _ACTIVE.get()) is not None and stop.clock.is_shared


def seconds_left() -> float:
    """Until the deadline, for code that watches the clock by itself."""
    return stop.until_deadline if (stop := _timed_alone()) else math.inf


def _timed_alone() -> StoppingCriterion | None:
    stop = _ACTIVE.get()
    return stop if stop and stop.is_timed and not stop.clock.is_shared else None


class _Pace:
    """How many rows a user's function may get at a time."""

    rows, _quickest = 1, math.inf

    def note(self, rows: int, seconds: float) -> None:
        # Where every call is slow whatever its size, small slices would only multiply that cost.
        self._quickest = min(self._quickest, seconds)
        fitting = max(int(rows * max(_PACE_SECONDS, 2.5 * self._quickest) / seconds), 1)
        self.rows = fitting if rows == self.rows else max(self.rows, fitting)


def paced(function: Callable[[Tensor], Tensor], masks: Tensor, owner: object) -> Tensor:
    """`function(masks)` for a user's code, whose speed is unknown. Against the clock, it gets the rows in slices."""
    if not (stop := _timed_alone()) or masks.dim() < 2 or masks.numel() == 0:
        return function(masks)
    rows, results, done = masks.flatten(0, -2), [], 0
    pace = stop._paces.setdefault(id(owner), _Pace())
    while done < len(rows):
        checkpoint()
        started, piece = seconds_now(), rows[done : done + pace.rows]
        results.append(function(piece))
        pace.note(len(piece), seconds_now() - started + 1e-9)
        done += len(piece)
    return torch.cat(results).unflatten(0, masks.shape[:-1])
