"""The exact extension that coverage and facility location share.

Each client (a column) asks its candidates in turn. The k-th says yes with probability q_k, and the first yes
earns r_k. So F = Σ_clients Σ_k r_k q_k Π_{j<k} (1 − q_j).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans, tiles
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import running_products, running_sums

_LEAST_MASS = 1e-4


class Queues(NamedTuple):
    """Some columns of a matrix, as lists of equal length. Padding has the value 0."""

    clients: Tensor  # (count,)
    candidates: Tensor  # (*batch, count, length)
    values: Tensor  # (*batch, count, length)


def column_queues(matrix: Matrix) -> list[Queues]:
    """Every non-empty column, with its largest entries first."""
    # A sparse matrix is transposed first, and its padding may double it.
    size = matrix.values.numel() * (8 + matrix.values.element_size()) * (4 if isinstance(matrix, SparseMatrix) else 1)
    remedy = "Use fewer candidates, or pass gradient_samples=256 to relax_and_round, or samples=256 to the extension"
    check_memory(size, matrix.values.device, "Sorting the matrix for the exact extension", remedy)
    blocks = _padded_columns(matrix.transposed()) if isinstance(matrix, SparseMatrix) else _columns(matrix)
    return list(blocks)


def _columns(matrix: Matrix) -> Iterator[Queues]:
    device = matrix.values.device
    for span in spans(matrix.m if matrix.n else 0, matrix.n * matrix.batch_shape.numel(), device):
        values, candidates = matrix.values[..., span].mT.contiguous().sort(descending=True)
        yield Queues(torch.arange(span.start, span.stop, device=device), candidates, values)


def _padded_columns(columns: SparseMatrix) -> Iterator[Queues]:
    for clients, entries, stored in columns.padded_rows():
        values, order = (columns.values[entries] * stored).sort(descending=True, stable=True)
        yield Queues(clients, columns.columns[entries.gather(1, order)], values)


def never_zero(probabilities: Tensor) -> Tensor:
    """Raise 0 to ε², below all rounding error, so that a factor can be divided out of a product again."""
    return probabilities + torch.finfo(probabilities.dtype).eps ** 2


def expected_rewards(
    blocks: list[Queues], points: Tensor, terms: Callable[[Queues], tuple[Tensor, Tensor | None]]
) -> tuple[Tensor, Tensor]:
    """F and ∇F at `points` `(*batch, rows, n)`. `terms` gives a block's rewards r and odds p, where q = p · x."""
    # A sum of nothing, so that the values have a graph even where there is no block.
    values, gradients = points[..., :0].sum(-1), torch.zeros_like(points)
    for block in blocks:
        rewards, odds = terms(block)
        rewards, odds = rewards.unsqueeze(-3), None if odds is None else odds.unsqueeze(-3)
        candidates = block.candidates.flatten(-2).unsqueeze(-2)
        for span in spans(points.shape[-2], candidates.shape[-1] * points.shape[:-2].numel(), points.device):
            own = points[..., span, :]
            asked = candidates.expand(*own.shape[:-1], candidates.shape[-1])
            yes = own.gather(-1, asked).unflatten(-1, block.candidates.shape[-2:])
            value, slopes = _first_yes(yes if odds is None else yes * odds, rewards)
            values[..., span] += value
            gradients[..., span, :].scatter_add_(-1, asked, (slopes if odds is None else slopes * odds).flatten(-2))
    return values, gradients


def _first_yes(yes: Tensor, rewards: Tensor) -> tuple[Tensor, Tensor]:
    """The expected reward `(rows,)` and its derivative in each q, for q `(rows, count, length)`."""
    no = never_zero(1 - yes)
    offered = running_products(torch.cat([torch.ones_like(no[..., :1]), no[..., :-1]], -1), -1) * rewards
    # Summing from the far end keeps the tiny terms behind a sure yes accurate.
    from_end = running_sums((offered * yes).flip(-1), -1)
    later = torch.cat([torch.zeros_like(no[..., :1]), from_end[..., :-1]], -1).flip(-1)
    return from_end[..., -1].sum(-1), offered - later / no


def suits_steps(blocks: list[Queues], points: Tensor) -> bool:
    """Whether `expected_steps` serves. It has no derivative, and 1 − x would leave a tiny x few digits."""
    is_plain = points.is_cpu and points.shape[:-1] == (1,) and all(block.values.dim() == 2 for block in blocks)
    has_graph = torch.is_grad_enabled() and any(own.requires_grad for own in (points, *(b.values for b in blocks)))
    return is_plain and not has_graph and not ((points > 0) & (points < _LEAST_MASS)).any()


def expected_steps(blocks: list[Queues], points: Tensor) -> tuple[Tensor, Tensor]:
    """`expected_rewards` for q = x and falling rewards, at one point on the host, in half as many passes.

    A client earns the step from r_{k+1} up to r_k unless its first k candidates all say no.
    """
    no = never_zero(1 - points.double())
    value, at_stake = no.new_zeros(1), no.new_zeros(2, no.shape[1])
    for block in blocks:
        for span in tiles(len(block.clients), block.values.shape[1], points.device):
            candidates, rewards = block.candidates[span], block.values[span].double()
            steps = torch.empty_like(rewards)
            torch.sub(rewards[:, :-1], rewards[:, 1:], out=steps[:, :-1])
            steps[:, -1] = rewards[:, -1]
            missed = no.expand(len(steps), -1).gather(1, candidates).cumprod_(1).mul_(steps)
            value += steps.sub_(missed).sum()
            # Two halves keep two threads busy.
            halves, from_here = 2 - missed.numel() % 2, missed.flip(1).cumsum_(1).flip(1)
            at_stake[:halves].scatter_add_(1, candidates.reshape(halves, -1), from_here.reshape(halves, -1))
    return value.to(points.dtype), (at_stake.sum(0) / no).to(points.dtype)
