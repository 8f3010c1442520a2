"""The multilinear extension F(x) = E[f(R(x))] and its gradient, exact or sampled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.chunks import as_rows, sizes
from torchsubmod._core.collectives import Group, Team
from torchsubmod._core.draws import Sampler, Seed, Stream, draw_coupled, fixed_seed
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_batch, as_count, check_device, check_range
from torchsubmod._pickles import Data, Pickled, pickled_record
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective, check_same_objective, has_exact_extension, team_of

DEFAULT_SAMPLES = 256


@pickled_record("Estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    """The `value` F(x) `(*batch,)` and the `gradient` `(*batch, n)`, with `value_stderr` and `gradient_stderr`.

    The standard errors are 0 for an exact extension, and infinite for a single sample.
    """

    value: Tensor
    gradient: Tensor
    value_stderr: Tensor
    gradient_stderr: Tensor


class MultilinearExtension(nn.Module, Pickled, pickled_as="MultilinearExtension"):
    """F(x) = E[f(R(x))], where the random set R(x) holds each element i independently with probability x_i.

    `F(x)` maps `(*batch, n)` to `(*batch,)`, and is differentiable in x and in f's data. If f holds a batch of
    problems, its `batch_shape` broadcasts against that of x.

    A sampled F draws fresh samples in each call. The points of one call share their random numbers, so differences
    between them are accurate. Memory does not grow with the number of samples, unless autograd is recording f's data.
    Second derivatives of a sampled F are not estimated.

    Args:
        samples: how many sets an estimate averages. With None, F is exact for `Modular`, `Coverage`,
            `FacilityLocation`, `GraphCut`, `Quadratic` and their sums, and otherwise uses 256 samples.
        group: a process group whose ranks share the samples. All make the same calls, and get the same results. The
            gradient in f's data is each rank's own estimate, ready to be averaged.

    Example:
        >>> f = ts.Coverage([[1, 1, 0], [0, 1, 1], [0, 0, 1]], weights=[1, 2, 4])
        >>> x = torch.tensor([0.5, 0.5, 0.0], requires_grad=True)
        >>> ts.MultilinearExtension(f)(x).backward()
        >>> x.grad
        tensor([2., 5., 2.])
    """

    def __init__(
        self, f: SetFunction, samples: int | None = None, seed: Seed = 0, *, group: Group | None = None
    ) -> None:
        super().__init__()
        check_objective(f, may_be_batch=True)
        self.f = f
        self.exact = samples is None and has_exact_extension(f)
        self.samples = DEFAULT_SAMPLES if samples is None else as_count("samples", samples, low=1)
        seed, self._team = fixed_seed(seed), None if group is None else Team(group)
        self._stream = self._own_stream = Stream(seed, "extension")
        self._own_samples = self.samples
        if team := self._team:
            if team_of(f):
                raise InputError("A sharded f needs the same samples on every rank, so group must be None.")
            team.check_same(n=f.n, samples=(self.exact, self.samples), seed=seed)
            check_same_objective(team, f)
            self._own_stream, self._own_samples = (
                Stream(seed, f"extension of rank {team.rank}"),
                team.share_of(self.samples),
            )

    def _has_data(self) -> bool:
        return self._team is None

    def _to_data(self) -> Data:
        return {"f": self.f, "samples": None if self.exact else self._own_samples, "draws": self._stream}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        extension = cls(data["f"], data["samples"])
        extension._stream = extension._own_stream = data["draws"]
        return extension

    @entry_point
    def forward(self, x: ArrayLike) -> Tensor:
        x = self._as_points("x", x)
        if self.exact:
            return self.f.multilinear(x)[0]
        wants_gradient = x.requires_grad and torch.is_grad_enabled()
        total, slope = (
            x.new_zeros(x.shape[:-1], dtype=torch.float64),
            torch.zeros_like(x, dtype=torch.float64),
        )
        for masks in self._draws(x, wants_gradient):
            total = total + self.f(masks).sum(0)
            if wants_gradient:
                with torch.no_grad():
                    slope += self.f.gains(masks).sum(0)
        if team := self._team:
            total = team.sum(total.detach()) + (total - total.detach()) * (self.samples / self._own_samples)
            slope = team.sum(slope) if wants_gradient else slope
        check_range("The mean of f", total)
        # The last term is 0, but its derivative in x is the estimate of ∇F.
        return ((total + ((x - x.detach()) * slope).sum(-1)) / self.samples).to(x.dtype)

    @entry_point
    @torch.no_grad()
    def estimate(self, x: ArrayLike) -> Estimate:
        """F(x) and ∇F(x) from the same samples, with their standard errors. Autograd does not record the call."""
        x = self._as_points("x", x)
        if self.exact:
            value, gradient = self.f.multilinear(x)
            return Estimate(value, gradient, torch.zeros_like(value), torch.zeros_like(gradient))
        values, gains = _RunningMean("f", self._team), _RunningMean("f.gains", self._team)
        for masks in self._draws(x):
            chunk_values, chunk_gains = self.f.value_and_gains(masks)
            values.add(chunk_values)
            gains.add(chunk_gains)
        (value, value_stderr), (gradient, gradient_stderr) = values.result(x.dtype), gains.result(x.dtype)
        return Estimate(value, gradient, value_stderr, gradient_stderr)

    @entry_point
    @torch.no_grad()
    def difference(self, x: ArrayLike, y: ArrayLike) -> tuple[Tensor, Tensor]:
        """F(x) − F(y) from common random numbers, and its standard error, each `(*batch,)`."""
        x, y = self._as_points("x", x), self._as_points("y", y)
        try:
            pair = torch.stack(torch.broadcast_tensors(x, y))
        except RuntimeError:
            raise InputError(f"x {tuple(x.shape)} and y {tuple(y.shape)} must have matching batches.") from None
        if self.exact:
            first, second = self.f.multilinear(pair)[0]
            return first - second, torch.zeros_like(first)
        differences = _RunningMean("f", self._team)
        for masks in self._draws(pair):
            first, second = self.f(masks).unbind(1)
            differences.add(first - second)
        return differences.result(x.dtype)

    def _as_points(self, name: str, x: ArrayLike) -> Tensor:
        check_device("f", self.f.device)
        x = as_batch(name, x, self.f.n, low=0, high=1).to(self.f.device).to(self.f.dtype)
        return x.expand(*joint_shape({name: x.shape[:-1], "f": self.f.batch_shape}), self.f.n)

    def _draws(self, x: Tensor, wants_gradient: bool = True) -> Iterator[Tensor]:
        """The samples, in chunks `(count, *batch, n)`."""
        if team := self._team:
            team.check_same(x=x.shape, requires_grad=wants_gradient)
            team.check_close("x", x.detach())
        points, generator = as_rows(x), self._own_stream.on(x.device)
        alone = Sampler(points[0]) if len(points) == 1 else None
        for count in sizes(self._own_samples, x.numel(), x.device):
            masks = alone.draw(count, generator) if alone else draw_coupled(points, count, generator)
            yield masks.reshape(count, *x.shape)

    def extra_repr(self) -> str:
        return "exact" if self.exact else f"samples={self.samples}"


class _RunningMean:
    """Mean and standard error over chunks, merged in float64 without cancellation."""

    def __init__(self, name: str, team: Team | None) -> None:
        self._name, self._team = name, team
        self._count = 0
        self._mean = self._squares = torch.zeros((), dtype=torch.float64, device=HOST)

    def add(self, chunk: Tensor) -> None:
        """Take in the samples `(count, ...)`."""
        mean = chunk.mean(0)
        squares = (chunk - mean).square_().sum(0)
        shift, before = mean.double() - self._mean, self._count
        self._count += len(chunk)
        share = len(chunk) / self._count
        self._mean = self._mean + shift * share
        self._squares = self._squares + squares + shift.square() * (before * share)

    def _merge(self, team: Team) -> None:
        totals = team.sum(torch.cat([self._mean.flatten(), self._mean.new_ones(1)]) * self._count)
        mean = (totals[:-1] / totals[-1]).view_as(self._mean)
        self._squares = team.sum(self._squares + (self._mean - mean).square() * self._count)
        self._mean, self._count = mean, int(totals[-1])

    def result(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        if team := self._team:
            self._merge(team)
        check_range(f"The mean of {self._name}", self._mean)
        if self._count == 1:
            return self._mean.to(dtype), torch.full_like(self._mean, torch.inf, dtype=dtype)
        return self._mean.to(dtype), (self._squares / (self._count * (self._count - 1))).sqrt().to(dtype)


def draw_one(F: MultilinearExtension, x: Tensor) -> Tensor:
    """One draw of R(x), the same on all ranks, for an algorithm whose only source of randomness is F."""
    return Sampler(x).draw(1, F._stream.on(x.device))[0]
