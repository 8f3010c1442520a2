"""The limits of `select`, which each problem of a batch may have its own of. Entries are read only to validate them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.inputs import ArrayLike, as_count, as_floats, as_mask, as_tensor, as_vectors, require
from torchsubmod.constraints.packing import with_slack
from torchsubmod.errors import InputError


class Budget(NamedTuple):
    """Each element's cost `(*batch, n)`, and what is left `(*batch, 1)` in float64."""

    costs: Tensor
    room: Tensor

    def fits(self) -> Tensor:
        return self.costs <= self.room

    def after(self, elements: Tensor) -> "Budget":
        return Budget(self.costs, self.room - self.costs.gather(-1, elements))


class Groups(NamedTuple):
    """Each element's group, and how many more that group may take, `(*batch, n)` each."""

    groups: Tensor
    room: Tensor

    def fits(self) -> Tensor:
        return self.room > 0

    def after(self, elements: Tensor) -> "Groups":
        return Groups(self.groups, self.room - (self.groups == self.groups.gather(-1, elements)).long())


class LimitReader:
    """Converts the arguments, one kind at a time, and notes their batch shapes."""

    def __init__(self, n: int, batch_shape: torch.Size, device: torch.device, validate: bool, data: str = "f") -> None:
        self._n, self._device, self._validate = n, device, validate
        self._shapes = {data: batch_shape}

    def problems(self) -> torch.Size:
        return joint_shape(self._shapes)

    def counts(self, k: ArrayLike, max_k: int | None) -> tuple[int, Tensor | None]:
        """How many picks to return, and each problem's k `(*batch, 1)` if that may be fewer."""
        width = None if max_k is None else as_count("max_k", max_k)
        if isinstance(k, int) or not (isinstance(k, (Tensor, list, tuple)) or bool(getattr(k, "ndim", 0))):
            k = as_count("k", k)
            if width is None or width == k:
                return k, None
        may_read = self._validate or not isinstance(k, Tensor)
        counts = self._whole_numbers("k", k, may_read)
        self._shapes["k"] = counts.shape
        if width is None:
            width = self._n if not may_read else _largest(k, counts)
        elif may_read and not torch.compiler.is_compiling():
            require(counts <= width, "k", counts, f"max_k is {width}. Raise it")
        return width, counts.to(self._device)[..., None]

    def allowed(self, allowed: ArrayLike | None) -> Tensor | None:
        if allowed is None:
            return None
        mask = as_tensor("allowed", allowed)
        mask = as_mask("allowed", mask if self._validate else mask.bool(), self._n)
        self._shapes["allowed"] = mask.shape[:-1]
        return mask.to(self._device)

    def scores(self, name: str, data: ArrayLike) -> Tensor:
        scores = as_vectors(name, data.detach() if isinstance(data, Tensor) else data, self._n, validate=self._validate)
        self._shapes[name] = scores.shape[:-1]
        return scores.to(self._device)

    def start(self, start: ArrayLike, allowed: Tensor | None) -> Tensor:
        """As a mask `(*batch, n)`."""
        numbers = self._whole_numbers("start", start, self._validate)
        self._shapes["start"] = numbers.shape
        mask = numbers.to(self._device)[..., None] == torch.arange(self._n, device=self._device)
        if self._validate and self.problems().numel():
            require(mask.any(-1), "start", numbers, f"must be a row from 0 to {self._n - 1}")
            if allowed is not None:
                is_valid = (mask & allowed).any(-1) | ~allowed.any(-1)
                require(is_valid, "start", numbers.expand_as(is_valid), "that row is not allowed. Choose another")
        return mask

    def budget(self, costs: ArrayLike | None, budget: ArrayLike | None) -> Budget | None:
        if not _come_together(costs=costs, budget=budget):
            return None
        costs = as_vectors("costs", costs, self._n, 0, self._validate).detach()
        if isinstance(budget, (int, float)):
            if not budget >= 0:
                raise InputError(f"budget is {budget!r}, but must be >= 0.")
            limits = torch.full((), budget, dtype=torch.float64, device=self._device)
        else:
            limits = as_floats("budget", budget).detach()
            if self._validate:
                require(limits >= 0, "budget", limits, "must be >= 0")
        self._shapes |= {"costs": costs.shape[:-1], "budget": limits.shape}
        return Budget(costs.to(self._device), with_slack(limits, costs.dtype).to(self._device)[..., None])

    def groups(self, groups: ArrayLike | None, capacities: ArrayLike | None) -> Groups | None:
        if not _come_together(groups=groups, capacities=capacities):
            return None
        numbers = self._whole_numbers("groups", groups, self._validate, low=-1)
        if numbers.shape[-1:] != (self._n,):
            raise InputError(
                f"groups has shape {tuple(numbers.shape)}, but needs (*batch, {self._n}): a number for each element."
            )
        if isinstance(capacities, int):
            capacities = min(as_count("capacities", capacities), self._n)
        limits = self._whole_numbers("capacities", capacities, self._validate).to(self._device)
        self._shapes |= {"groups": numbers.shape[:-1], "capacities": limits.shape[:-1]}
        if limits.dim() and self._validate:
            rule = f"capacities has only {limits.shape[-1]} entries in its last dimension. Give each group one"
            require(numbers < limits.shape[-1], "groups", numbers, rule)
        numbers = numbers.to(self._device)
        if limits.dim():
            batch = joint_shape({name: self._shapes[name] for name in ("groups", "capacities")})
            # The first place is for the elements that are in no group. Off the CPU, a bad index would be fatal.
            places = (numbers + 1).clamp(0, limits.shape[-1]).expand(*batch, self._n)
            limits = nn.functional.pad(limits, (1, 0)).expand(*batch, -1).gather(-1, places)
        return Groups(numbers, torch.where(numbers < 0, self._n, limits))

    def _whole_numbers(self, name: str, data: ArrayLike, may_read: bool, low: int = 0) -> Tensor:
        if isinstance(data, int):
            # Copying a number to a device would wait for it.
            return torch.full((), data, dtype=torch.long, device=self._device)
        if torch.compiler.is_compiling():
            return torch.as_tensor(data, device=self._device).long()
        tensor = as_tensor(name, data)
        if may_read:
            require(
                (tensor.long() >= low) & (tensor == tensor.long()), name, tensor, f"must be a whole number >= {low}"
            )
        return tensor.long()


def _largest(k: ArrayLike, counts: Tensor) -> int:
    if isinstance(k, (list, tuple)) and counts.dim() == 1:
        return int(max(k, default=0))
    return int(counts.max()) if counts.numel() else 0


def _come_together(**pair: object) -> bool:
    """Whether two arguments are given, which mean nothing without each other."""
    (first, one), (second, other) = pair.items()
    if (one is None) != (other is None):
        given, missing = (second, first) if one is None else (first, second)
        raise InputError(f"{given} is given, but {missing} is None. Pass both or neither.")
    return one is not None
