"""Greedy with gradients: a softmax over the gains that it meets, with no share above 1."""

import math

import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, Stream
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_number, check_device, check_range
from torchsubmod.constraints.batch_limits import LimitReader
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective, given_throughout, team_of, terms_of, validates
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.redefined import growth_for_selecting


@entry_point
def soft_select(
    f: SetFunction,
    k: int | ArrayLike,
    temperature: float = 1.0,
    *,
    hard: bool = False,
    noise: bool = False,
    allowed: ArrayLike | None = None,
    seed: Seed = 0,
    max_k: int | None = None,
) -> Tensor:
    """A differentiable `select`: each element's share of the k picks, `(*problems, n)` in [0, 1].

    It first makes the picks of `select`. A picked element scores what it gained, and any other element scores what it
    would have gained in the last step. Shares are proportional to exp(score / temperature), but capped at 1. They add
    up to k, or to the number of allowed elements if that is smaller. Gradients reach f's data. `k`, `allowed` and
    `max_k` are as in `select`.

    Args:
        temperature: > 0, in the units of f's gains. As it falls, the result tends to the set that `select` picks.
        hard: return the picks as zeros and ones, with the gradient of the shares (a straight-through estimator).
        noise: add `temperature` times a Gumbel variable to each element's gains, so that the picks are random.
        seed: the seed of that noise. For new noise in each call, pass a generator on f's device.
    """
    check_objective(f, may_be_batch=True)
    check_device("f", device := f.device)
    if team_of(f) or f.dtype.itemsize < 4:
        raise InputError("soft_select takes an f on one rank, in float32 or float64. Call f.float(), or use select.")
    if (temperature := as_number("temperature", temperature, low=-math.inf)) <= 0:
        raise InputError(f"temperature is {temperature:g}, but must be positive. For the set alone, use select.")
    reader = LimitReader(f.n, f.batch_shape, device, validates(f))
    (width, counts), is_allowed, problems = reader.counts(k, max_k), reader.allowed(allowed), reader.problems()
    offsets = torch.zeros(*(problems or (1,)), f.n, dtype=f.dtype, device=device)
    if not (offsets.numel() and width):
        return offsets.view(*problems, f.n)
    if noise:
        is_own = isinstance(seed, torch.Generator) and seed.device.type == device.type
        uniform = offsets.uniform_(generator=seed if is_own else Stream(seed, "gumbel").on(device))  # type: ignore[arg-type]
        offsets = -temperature * (-uniform.clamp(min=torch.finfo(f.dtype).tiny).log()).log()
    if any(term.given is not None for term in terms_of(f)):
        offsets = offsets.masked_fill(given_throughout(f), -math.inf)
    offsets = offsets if is_allowed is None else offsets.where(is_allowed, -math.inf)
    scores, picks = _greedy_scores(growth_for_selecting(f, offsets.shape[:-1]), offsets, min(width, f.n))
    is_made = scores.detach().amax(-1) != -math.inf
    is_made = is_made if counts is None else is_made & (torch.arange(picks.shape[-1], device=device) < counts)
    shares = _shares(scores, picks, is_made, temperature)
    if validates(f):
        check_range("The softmax of f's gains", shares)
    if hard:
        shares = torch.zeros_like(shares).scatter_add_(-1, picks, is_made.to(shares.dtype)) + (shares - shares.detach())
    return shares.view(*problems, f.n)


def _greedy_scores(growth: BatchGrowth, offsets: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Each step's gains plus offsets, `(*problems, steps, n)`, which are −inf for what is closed, and its pick."""
    scores, picks = [], []
    for step in range(steps):
        scores.append(growth.gains() + offsets)
        picks.append(scores[-1].argmax(-1, keepdim=True))
        if step < steps - 1:
            offsets = offsets.scatter(-1, picks[-1], -math.inf)
            growth.add(picks[-1])
    return torch.stack(scores, -2), torch.cat(picks, -1)


def _shares(scores: Tensor, picks: Tensor, is_made: Tensor, temperature: float) -> Tensor:
    """min(1, λ·exp(score / temperature)). λ is the largest of those for which just the best j picks would reach 1."""
    last, n = (is_made.sum(-1, keepdim=True) - 1).clamp(min=0), scores.shape[-1]
    own = scores.gather(-1, picks[..., None])[..., 0].where(is_made, 0)
    others = scores.gather(-2, last[..., None].expand(*last.shape, n))[..., 0, :]
    # Measured from the last pick, λ is at least 1 / n, so nothing needs to be larger than this.
    level, ceiling = own.gather(-1, last), math.log(2 * n)
    own = ((own - level) / temperature).clamp(0, ceiling).exp() * is_made
    others = (
        ((others.where(is_made[..., :1], -math.inf) - level) / temperature).exp().scatter(-1, picks.gather(-1, last), 0)
    )
    rests = own.sort(descending=True).values.flip(-1).cumsum(-1) + others.sum(-1, keepdim=True)
    factors = is_made.flip(-1).cumsum(-1) / rests.where(is_made.flip(-1), 1)
    return (others.scatter_add(-1, picks, own) * factors.amax(-1, keepdim=True)).clamp(max=1)
