"""The few collectives that the library needs, over a `torch.distributed` process group."""

import contextlib
import hashlib
import pickle
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.inputs import HOST
from torchsubmod._core.stopping import Clock
from torchsubmod.errors import InputError, SolverError

Value = TypeVar("Value")
#: A `torch.distributed.ProcessGroup`, which some builds of torch lack.
Group = Any

# Ranks may compute the same data in another order, or on other hardware.
_CLOSE = 1e-5
# Ranks in lockstep compare their clocks about this often, and at least once in so many checkpoints.
_CLOCK_SECONDS, _MOST_TICKS = 0.003, 30
# Every meeting sends so many numbers, so that a rank that has failed can join one without knowing which it is.
_SLOTS, _REPORT_BYTES = 16, 1024
# Backends raise a plain RuntimeError for everything, so only their words tell what happened to another rank.
_LOST_CONTACT = {
    "timed out waiting|(operation|application|wait) timeout": (
        "A rank of the group did not answer within the group's timeout. It may be slow, be in another call, or have "
        "raised an error of its own"
    ),
    "connection (closed|reset|refused)|broken pipe|remote process exit": (
        "A rank of the group has died or left, or the network has failed. If it raised an error, its output shows it"
    ),
}


@dataclass
class _Watch:
    """A block in which the ranks of a group tell each other of their errors, and the one that has ended it."""

    group: Group
    #: What the caller was already handling when the block began.
    outer_error: BaseException | None
    failure: Exception | None = None

    @property
    def own_error(self) -> Exception | None:
        """The error on its way out of the block. It is seen even from the `finally` clauses that it passes."""
        error = sys.exception()
        return error if isinstance(error, Exception) and error is not self.outer_error else None


# Not in the team, since the parts of one objective may each have their own for one group.
_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


class Team:
    """The ranks of a group. Every method is a collective: all ranks must call it together."""

    def __init__(self, group: Group) -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise InputError(
                f"group is {group!r}, but must be a process group of this rank. "
                "Call torch.distributed.init_process_group, and pass torch.distributed.group.WORLD."
            )
        if _is_destroyed(group):
            raise InputError("group has been destroyed. Call torch.distributed.init_process_group for a new one.")
        self._group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        self._backends = dist.get_backend_config(group)
        self._device = _carrier(self._backends, getattr(group, "bound_device_id", None))
        self._lost_contact: str | None = None

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def share_of(self, count: int) -> int:
        """This rank's part of some samples."""
        if count < self.size:
            raise InputError(f"samples is {count}, but each of the {self.size} ranks needs one.")
        return (count + self.size - 1 - self.rank) // self.size

    @property
    def _watch(self) -> _Watch | None:
        watch = _WATCH.get()
        return watch if watch and watch.group is self._group else None

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """An error in the block on one rank raises a `SolverError` that quotes it on the others.

        The price is a small all-reduce before each collective but `most`. The group stays usable.
        """
        watch = _Watch(self._group, sys.exception())
        token = _WATCH.set(watch)
        try:
            yield
        except Exception:
            # Whatever goes wrong in telling the others must not hide this error.
            with contextlib.suppress(Exception):
                self._meet("the end")
            raise
        else:
            self._meet("the end")
        finally:
            _WATCH.reset(token)

    def _meet(self, step: object, numbers: Sequence[float] = ()) -> list[float]:
        """The largest of each number, if all ranks are at one step and none of them alone has an error."""
        error = self._watch.own_error if self._watch else None
        tag = _digest((step, error is None))
        own = torch.tensor([tag, -tag, *numbers, *[0] * (_SLOTS - len(numbers))], dtype=torch.float64, device=HOST)
        most, negated_least, *largest = self._reduced(own, dist.ReduceOp.MAX, is_announced=False).tolist()
        if most != -negated_least:
            report = self._first_report(f"Rank {self.rank} of the group raised {error!r}" if error else "")
            raise self._ending(error or (SolverError(report) if report else _disagreement("The call")))
        return largest[: len(numbers)]

    def _first_report(self, own: str) -> str:
        """The first rank's that is not empty."""
        text = bytearray(own.encode(errors="replace")[:_REPORT_BYTES].ljust(_REPORT_BYTES))
        reports = self._gathered(torch.frombuffer(text, dtype=torch.uint8), is_announced=False).tolist()
        return next(filter(None, (bytes(report).decode(errors="ignore").strip() for report in reports)), "")

    def _ending(self, error: Exception) -> Exception:
        """After this error the ranks are out of step, so cleaning up must not start another collective."""
        if watch := self._watch:
            watch.failure = error
        return error

    def _failure(self, message: str) -> Exception:
        return self._ending(SolverError(message))

    @contextlib.contextmanager
    def _exchange(self, tensor: Tensor, copies: int, is_announced: bool) -> Iterator[list[Tensor]]:
        """Copies of a tensor for one collective. One that `is_announced` first gives failed ranks a turn."""
        if self._watch and self._watch.failure:
            raise self._watch.failure
        # Otherwise every later call would wait for the timeout anew.
        if self._lost_contact:
            raise self._failure(self._lost_contact)
        if _is_destroyed(self._group):
            raise self._failure("The process group has been destroyed. Build this object again with a new group.")
        # gloo writes from threads of its own, which may not change a tensor that was made in inference mode.
        with torch.inference_mode(False):
            try:
                buffers = [torch.empty(tensor.shape, dtype=tensor.dtype, device=self._device) for _ in range(copies)]
            except (AssertionError, ImportError, RuntimeError) as error:
                if "memory" in str(error):
                    raise
                raise self._failure(
                    f"The group's backends ({self._backends}) need {self._device}, which this rank can't use: {error}. "
                    "Add cpu:gloo to them."
                ) from error
            buffers[0].copy_(tensor.detach())
            if is_announced and self._watch:
                self._meet((tensor.numel(), tensor.dtype, copies))
            try:
                yield buffers
            except (RuntimeError, TypeError, ValueError) as error:
                raise self._failure(self._explained(error, tensor)) from error

    def _explained(self, error: Exception, tensor: Tensor) -> str:
        for words, meaning in _LOST_CONTACT.items():
            if re.search(words, str(error), re.IGNORECASE):
                self._lost_contact = f"{meaning}. The backend says: {error}"
                return self._lost_contact
        return f"Rank {self.rank} could not exchange {tensor.dtype} on {self._device} over {self._backends}: {error}"

    def _reduced(self, tensor: Tensor, operation: Any, is_announced: bool = True) -> Tensor:
        with self._exchange(tensor, 1, is_announced) as (result,):
            dist.all_reduce(result, operation, self._group)
        return result.to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        """The same bits on every rank. Gradients flow to this rank's own term."""
        total = self._reduced(tensor, dist.ReduceOp.SUM)
        return total + (tensor - tensor.detach()) if tensor.requires_grad else total

    def most(self, *numbers: float) -> list[float]:
        """The largest of each of up to 16 numbers over the ranks."""
        return self._meet("most", numbers)

    def gather(self, tensor: Tensor) -> Tensor:
        """Every rank's tensor, stacked."""
        return self._gathered(tensor, is_announced=True)

    def _gathered(self, tensor: Tensor, is_announced: bool) -> Tensor:
        with self._exchange(tensor, 1 + self.size, is_announced) as (own, *results):
            dist.all_gather(results, own, self._group)
        return torch.stack(results).to(tensor.device)

    def from_first(self, value: Value) -> Value:
        """The first rank's value, which must hold no device's tensors."""
        # Not by `broadcast_object_list`, where an error in pickling would pass for one of the backend.
        own = pickle.dumps(value) if self.rank == 0 else b""
        padded = bytearray(own.ljust(int(self.most(len(own))[0])))
        with self._exchange(torch.frombuffer(padded, dtype=torch.uint8), 1, is_announced=True) as (data,):
            dist.broadcast(data, dist.get_global_rank(self._group, 0), self._group)
        with HOST:
            return value if self.rank == 0 else pickle.loads(data.cpu().numpy().tobytes())

    def check_same(self, **values: object) -> None:
        """Raise on every rank if one of at most eight values differs between any two."""
        # Always the same length, so that even ranks in different calls can tell.
        digests = [_digest((name, _plain(value))) for name, value in values.items()] + [0] * (8 - len(values))
        extremes = self.most(*digests, *(-digest for digest in digests))
        names = [*values, *["The call"] * 8]
        for name, most, least in zip(names, extremes[:8], extremes[8:], strict=False):
            if most != -least:
                raise _disagreement(name)

    def check_close(self, name: str, tensor: Tensor) -> None:
        """`check_same` up to rounding errors, for tensors that are known to have one shape."""
        most, negated_least = self._reduced(torch.stack([tensor, -tensor]).double(), dist.ReduceOp.MAX)
        if tensor.numel() and (most + negated_least).max() > _CLOSE * most.abs().max():
            raise _disagreement(name)


def _carrier(backends: str, bound: torch.device | None) -> torch.device:
    """Where to put what is sent, for a group's pairs of device and backend, such as "cpu:gloo,cuda:nccl".

    All ranks must choose one backend wherever their own data is, and only the host needs no `set_device`.
    """
    kinds = [pair.split(":")[0].strip() for pair in backends.lower().split(",")]
    if "cpu" in kinds:
        return HOST
    return bound if bound is not None and bound.type in kinds else torch.device(kinds[0])


def _is_destroyed(group: Group) -> bool:
    try:
        dist.get_backend(group)
    except (RuntimeError, TypeError, ValueError):  # which one depends on torch's version
        return True
    return False


def _disagreement(name: str) -> InputError:
    return InputError(f"{name} differs between the ranks, but must be the same on all.")


def _plain(value: object) -> object:
    if isinstance(value, Tensor):
        return tuple(value.shape), hashlib.blake2b(value.detach().cpu().contiguous().numpy().tobytes()).digest()
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value


def _digest(value: object) -> int:
    """48 bits, which a float holds exactly."""
    return int.from_bytes(hashlib.blake2b(repr(value).encode(), digest_size=6).digest())


class TeamClock(Clock):
    """Holds Ctrl-C back until no collective is under way. In `lockstep`, all ranks also read the same time."""

    def __init__(self, team: Team, lockstep: bool) -> None:
        self._team, self.is_shared = team, lockstep
        self._origin, self._agreed, self._ticks, self._interval = seconds_now(), 0.0, 0, 1.0
        self._is_interrupted = False

    def read(self) -> float:
        return self._agreed if self.is_shared else super().read()

    def tick(self) -> None:
        is_interrupted, self._ticks = self._is_interrupted and not self.is_shared, self._ticks + 1
        if self.is_shared and self._ticks >= self._interval:
            seconds, anyone = self._team.most(seconds_now() - self._origin, self._is_interrupted)
            self._interval = min(self._ticks * _CLOCK_SECONDS / max(seconds - self._agreed, 1e-9), _MOST_TICKS)
            is_interrupted, self._agreed, self._ticks = bool(anyone), seconds, 0
        if is_interrupted:
            self._is_interrupted = False
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        """Around a whole run, in which the ranks also share their errors."""
        with self._deferring_ctrl_c(), self._team.sharing_errors():
            yield

    @contextlib.contextmanager
    def _deferring_ctrl_c(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_is_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
