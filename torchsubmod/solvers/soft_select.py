"""Greedy with gradients: a softmax over the gains at each step (Tschiatschek, Sahin and Krause 2018)."""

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
    """Each element's share of k picks, `(*problems, n)` in [0, 1], which is differentiable in f's data.

    It makes the picks of `select`. Each step hands one unit out by the softmax of the gains, and what an element gets
    beyond 1 goes to the others in proportion. The shares add up to k, or to the number of elements that are allowed.

    Args:
        k: as in `select`, like `allowed` and `max_k`.
        temperature: > 0, in the units of f's gains. As it falls, the result tends to the set of `select`.
        hard: return the picks as zeros and ones, with the gradient of the shares.
        noise: add `temperature` times a Gumbel variable to each element's gains, so that the picks are random.
        seed: of that noise. For new noise in each call, pass a generator on f's device.
    """
    check_objective(f, may_be_batch=True)
    check_device("f", device := f.device)
    if team_of(f) or f.dtype.itemsize < 4:
        raise InputError("soft_select takes an f on one rank, in float32 or float64. Call f.float(), or use select.")
    if not (temperature := as_number("temperature", temperature)):
        raise InputError("temperature is 0, but must be positive. For the set alone, use select.")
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
    chances = (scores.where(is_made[..., None], 0) / temperature).softmax(-1) * is_made[..., None]
    shares = _capped(chances.sum(-2), is_made)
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


def _capped(amounts: Tensor, is_made: Tensor) -> Tensor:
    """min(1, λ·amounts) with the same sum. λ is the largest that would hold if just the first j were capped."""
    largest, places = amounts.topk(is_made.shape[-1]).values, is_made.flip(-1).cumsum(-1).flip(-1)
    rests = amounts.sum(-1, keepdim=True) - largest.cumsum(-1) + largest
    return (amounts * (places / rests.where(is_made, 1)).amax(-1, keepdim=True)).clamp(max=1)
