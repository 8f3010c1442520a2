"""The few collectives that the library needs, over a `torch.distributed` process group."""

import contextlib
import hashlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any, Self, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchsubmod._effort import SECOND, STEP, Clock
from torchsubmod.errors import InputError, SolverError

Value = TypeVar("Value")
#: A `torch.distributed.ProcessGroup`, which some builds of torch lack.
Group = Any

# Ranks may compute the same data in another order, or on other hardware.
_CLOSE = 1e-5
# Ranks in lockstep compare their clocks after this much work.
_CLOCK_WORK = 0.003 * SECOND


class Team:
    """The ranks of a group. Every method is a collective: all ranks must call it together."""

    def __init__(self, group: Group) -> None:
        if not (dist.is_available() and dist.is_initialized() and isinstance(group, dist.ProcessGroup)):
            raise InputError(
                f"group is {group!r}, but must be a process group of this rank. "
                "Call torch.distributed.init_process_group, and pass torch.distributed.group.WORLD."
            )
        self._group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        self._device = torch.device("cuda" if dist.get_backend(group) == "nccl" else "cpu")
        self._is_broken = False

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def share_of(self, count: int) -> int:
        """This rank's part of some samples."""
        if count < self.size:
            raise InputError(f"samples is {count}, but each of the {self.size} ranks needs one.")
        return (count + self.size - 1 - self.rank) // self.size

    @contextlib.contextmanager
    def _exchange(self) -> Iterator[None]:
        message = "A rank of the group has died, or did not answer within the group's timeout"
        # Otherwise every step of cleaning up would wait for the timeout anew.
        if self._is_broken:
            raise SolverError(f"{message}.")
        try:
            yield
        except RuntimeError as error:
            self._is_broken = True
            raise SolverError(f"{message}: {error}") from error

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        result = tensor.detach().to(self._device, copy=True, memory_format=torch.contiguous_format)
        with self._exchange():
            dist.all_reduce(result, operation, self._group)
        return result.to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        """The same bits on every rank. Gradients flow to this rank's own term."""
        total = self._reduced(tensor, dist.ReduceOp.SUM)
        return total + (tensor - tensor.detach()) if tensor.requires_grad else total

    def most(self, *numbers: float) -> list[float]:
        """The largest of each number over the ranks."""
        return self._reduced(torch.tensor(numbers, dtype=torch.float64, device="cpu"), dist.ReduceOp.MAX).tolist()

    def gather(self, tensor: Tensor) -> Tensor:
        """Every rank's tensor, stacked."""
        own = tensor.to(self._device).contiguous()
        results = [torch.empty_like(own) for _ in range(self.size)]
        with self._exchange():
            dist.all_gather(results, own, self._group)
        return torch.stack(results).to(tensor.device)

    def from_first(self, value: Value) -> Value:
        """The first rank's value, which must hold no device's tensors."""
        box = [value]
        with self._exchange():
            dist.broadcast_object_list(box, group=self._group, group_src=0)
        return box[0]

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
        self._origin, self._agreed, self._work = time.perf_counter(), 0.0, 0.0
        self._is_interrupted = False

    def read(self) -> float:
        return self._agreed if self.is_shared else super().read()

    def tick(self, work: float) -> None:
        is_interrupted, self._work = self._is_interrupted and not self.is_shared, self._work + work + 25 * STEP
        if self.is_shared and self._work >= _CLOCK_WORK:
            seconds, anyone = self._team.most(time.perf_counter() - self._origin, self._is_interrupted)
            is_interrupted, self._agreed, self._work = bool(anyone), seconds * SECOND, 0
        if is_interrupted:
            self._is_interrupted = False
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_is_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
