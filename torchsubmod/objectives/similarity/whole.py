"""A dense similarity in one piece and in the features' own precision, also for a batch. Nothing waits for the host."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.batches import runs_on_host
from torchsubmod._core.inputs import require
from torchsubmod.objectives.similarity.distances import distances_between

# The squares of lengths within this factor of 1 neither overflow nor vanish in float32.
_SAFE_LENGTH = 1e15
# From this many features, copying half of a symmetric product is quicker than computing it, in strips of so many rows.
_LONG_ROWS, _STRIP = 256, 160
# On CUDA, cdist starts a block of threads for each pair, and a grid has fewer than 2³¹ of them.
_MOST_PAIRS = 2**30


class Pairs(NamedTuple):
    """Numbers for all pairs `(*batch, n, m)`, which rounding may have moved by `error` `(*batch,)`."""

    values: Tensor
    error: Tensor | float = 0.0


def whole_similarity(
    metric: str, first: Tensor, second: Tensor, gamma: float | None, validate: bool
) -> tuple[Pairs, Tensor | float]:
    """Between two sets of points, which may be one object, and the shift from which a distance was taken."""
    if metric == "cosine":
        return Pairs(_shifted_cosines(first, second, validate)), 0.0
    if validate and metric in ("euclidean", "rbf"):
        check_squares(first)
        check_squares(second)
    negated, error = negated_distances("sqeuclidean" if metric == "rbf" else metric, first, second)
    if metric == "jaccard" or not negated.numel():
        return Pairs(negated.add_(1)), 1.0
    if metric == "rbf":
        factor = inverse_of(-negated.mean((-2, -1), keepdim=True)) if gamma is None else gamma
        return Pairs((negated * factor).exp_()), 0.0
    lowest = negated.amin((-2, -1), keepdim=True)
    values = negated - lowest if negated.requires_grad else negated.sub_(lowest)
    return Pairs(values, error), -lowest.detach()[..., 0, 0]


def check_squares(points: Tensor) -> None:
    """Refuse float32 points whose squared distances would overflow or vanish."""
    if points.dtype == torch.float32 and points.numel():
        spread = (points.detach().amax(-2) - points.detach().amin(-2)).amax(-1)
        is_safe = (spread == 0) | ((spread > 1 / _SAFE_LENGTH) & (spread < _SAFE_LENGTH))
        require(is_safe, "The features' spread", spread, "float32 can't square it. Scale them, or give them in float64")


def exact_distances(first: Tensor, second: Tensor, p: int) -> Tensor:
    """In the p-norm, and without a matrix product, which far from the origin cancels digits."""
    problems = max(first.shape[:-2].numel(), second.shape[:-2].numel(), 1)
    if problems * first.shape[-2] * second.shape[-2] <= _MOST_PAIRS or first.shape[-2] < 2:
        return torch.cdist(first, second, p, "donot_use_mm_for_euclid_dist")
    return torch.cat([exact_distances(half, second, p) for half in first.chunk(2, -2)], -2)


def negated_distances(metric: str, first: Tensor, second: Tensor) -> Pairs:
    """For any of `DISTANCES`. The error leaves out the rounding of the result itself."""
    if metric == "haversine":
        # Places that are metres apart differ only in the digits that float32 would lose.
        distances = distances_between(metric, first.double().unsqueeze(-2), second.double().unsqueeze(-3))
        return Pairs(-distances.to(first.dtype))
    if metric == "jaccard":
        shared = products(first, second)
        union = first.sum(-1, keepdim=True) + second.sum(-1).unsqueeze(-2) - shared
        return Pairs((shared - union) / union.clamp(min=1))
    share = (first.shape[-1] + 8) * torch.finfo(first.dtype).eps
    if metric == "manhattan":
        distances = exact_distances(first, second, 1)
        return Pairs(-distances, share * _largest(distances.flatten(-2)))
    negated, lengths = _negated_squares(first, second)
    if metric == "sqeuclidean":
        return Pairs(negated, share * lengths)
    # relu, unlike clamp, stops the square root's infinite slope at 0.
    return Pairs(-(-negated).relu().sqrt(), (share * lengths).sqrt())


def _negated_squares(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """2ab − |a|² − |b|², and the largest |a|² + |b|², which is what cancels in it."""
    is_square, middle = first is second, middle_of(first)
    first = first - middle
    second = first if is_square else second - middle
    negated = products(first, second)
    if is_square:
        # With lengths from the same product, equal points are exactly 0 apart.
        own = others = negated.diagonal(0, -2, -1).clone()
    else:
        own, others = first.square().sum(-1), second.square().sum(-1)
    negated = negated.mul_(2).sub_(own.unsqueeze(-1)).sub_(others.unsqueeze(-2)).clamp_(max=0)
    return negated, _largest(own) + _largest(others)


def _largest(values: Tensor) -> Tensor:
    return values.detach().amax(-1) if values.shape[-1] else values.new_zeros(values.shape[:-1])


def _shifted_cosines(first: Tensor, second: Tensor, validate: bool) -> Tensor:
    """(1 + cosine) / 2, between 0 and 1."""
    own = directions("X", first, validate, square=3)
    tripled = products(own, own if first is second else directions("represent", second, validate, square=3))
    if tripled.requires_grad or tripled.dtype != torch.float32:
        return tripled.add_(3).clamp_(0, 6).div_(6)
    # The same in one pass. It has no second derivative, and CUDA's holds 1/6 in float32.
    return torch.nn.functional.hardsigmoid(tripled, inplace=True)


def directions(name: str, points: Tensor, validate: bool, square: float = 0.5) -> Tensor:
    """The points at a length of √square. A batch may be padded with zeros, which are at right angles to everything."""
    lengths = torch.linalg.vector_norm(points, dim=-1, keepdim=True)
    if validate and lengths.numel():
        shortest, longest = torch.stack(lengths.aminmax()).tolist()
        if not 1 / _SAFE_LENGTH < shortest <= longest < _SAFE_LENGTH:
            largest = _largest(points.abs())
            if points.dim() == 2:
                require(largest > 0, f"The length of {name}", largest, "a zero row has no cosine. Drop it")
            return directions(name, points / (largest + (largest == 0))[..., None], False, square)
    return points / lengths.clamp(min=torch.finfo(lengths.dtype).tiny ** 0.5).mul_(math.sqrt(1 / square))


def middle_of(points: Tensor) -> Tensor:
    """A median of medians of nine points, `(*batch, 1, d)`. Unlike the mean, it keeps whole numbers whole."""
    points, n = points.detach(), points.shape[-2]
    if n < 9:
        return points[..., :1, :] if n else points.sum(-2, keepdim=True)
    sample = points[..., :: n // 9, :][..., :9, :]
    for _ in range(2):
        a, b, c = sample.chunk(3, -2)
        sample = c.clamp(a.minimum(b), a.maximum(b))
    return sample


def inverse_of(mean: Tensor) -> Tensor:
    """The default gamma, from the mean squared distance."""
    return 1 / mean.where(mean > 0, 1)


def products(first: Tensor, second: Tensor) -> Tensor:
    """Of each of the first points with each of the second."""
    n, d = first.shape[-2:]
    is_large = first is second and d >= _LONG_ROWS and n >= 2 * _STRIP
    if not is_large or first.requires_grad or not runs_on_host(first.device):
        return first @ second.mT
    result = first.new_empty(*first.shape[:-1], n)
    for start in range(0, n, _STRIP):
        rows, later = slice(start, start + _STRIP), slice(start + _STRIP, n)
        strip = first[..., rows, :] @ first[..., start:, :].mT
        result[..., rows, start:], result[..., later, rows] = strip, strip[..., _STRIP:].mT
    return result
