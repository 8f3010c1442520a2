"""Check the kernel of a log-determinant, and learn from the same factorisation how little an element can add."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.cache import Fingerprint
from torchsubmod._core.cholesky import factor_in_place, last_pivots
from torchsubmod._core.chunks import converted
from torchsubmod._core.inputs import check_range, require
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import checkpoint
from torchsubmod._pickles import pickled_record
from torchsubmod.errors import InputError
from torchsubmod.objectives.log_determinant.arithmetic import LEAST_PIVOT, factorise, not_positive_definite

#: Up to this many rows, the whole kernel is factorised in a moment.
SMALL = 512
_ASYMMETRY = 1e-5
# A kernel counts as semidefinite if no eigenvalue is further below 0 than this, and than its rounding explains.
_NEARLY_SEMIDEFINITE = 1e-6
FEWER_ROWS = "Select among a sample of the rows, or use FacilityLocation.from_features(X) instead"


@pickled_record("kernel findings")
@dataclass(frozen=True, eq=False)
class Findings:
    """What holds for a kernel and a regularizer, as long as they match `source`.

    Attributes:
        least_gains: `(n,)` on the host, below each element's gain at every set.
        lift: with this on its diagonal, the kernel's symmetric part is semidefinite, but for float64's rounding.
    """

    source: tuple[Fingerprint, float]
    least_gains: Tensor
    is_monotone: bool
    lift: float = math.inf

    def __deepcopy__(self, memo: object) -> "Findings":
        return self


def examine(kernel: Tensor, regularizer: float, own: Fingerprint, is_semidefinite: bool = False) -> Findings:
    """Refuse a kernel for which f is not defined. One that `is_semidefinite` but for rounding is mostly spared n³."""
    kernel, source = kernel.detach(), (own, regularizer)
    diagonal = kernel.diagonal().double()
    if not len(kernel):
        return Findings(source, diagonal.cpu(), True)
    skew = 0.0
    if not is_semidefinite:
        check_range("kernel", kernel)
        # Of a large kernel, only one triangle is factorised.
        skew = _checked_asymmetry(kernel) * (len(kernel) > SMALL) * len(kernel) / 2
    roundings = torch.finfo(kernel.dtype).eps * len(kernel) ** 0.5 * diagonal.abs()
    rounding, least = float(roundings.max()), None
    if regularizer >= 1:
        shift = regularizer - 1 + min(rounding, _NEARLY_SEMIDEFINITE)
        if is_semidefinite or _shifted_factor(kernel, shift) is not None:
            lift = rounding if is_semidefinite else shift
            least = _least_gains(diagonal, regularizer, lift)
            return Findings(source, _sharpened(kernel, regularizer, least), True, lift + skew)
    if regularizer > 2 * rounding and (is_semidefinite or _shifted_factor(kernel, rounding) is not None):
        least = _least_gains(diagonal, regularizer, rounding)
        # A small block usually refutes at once that every element adds to all the others.
        if len(kernel) > SMALL and (_last_gains(kernel[:SMALL, :SMALL], regularizer)[0] < 0).any():
            return Findings(source, least.cpu(), False, rounding + skew)
    # A kernel that passes only thanks to rounding errors is refused as well.
    if (
        regularizer <= rounding
        and _shifted_factor(kernel, regularizer - roundings * (regularizer <= roundings)) is None
    ):
        raise not_positive_definite()
    gains, lowered = _last_gains(kernel, regularizer)
    lowered, lift = (lowered, regularizer) if least is None else (lowered.maximum(least), rounding)
    return Findings(source, lowered.cpu(), bool((gains >= 0).all()), lift + skew)


def examine_batch(kernels: Tensor, regularizer: float) -> bool:
    """Refuse a batch as `examine` does one kernel, and say whether all its problems are monotone."""
    check_range("kernel", kernels := kernels.detach())
    if not kernels.numel():
        return True
    check_memory(32 * kernels.numel(), kernels.device, "Checking these kernels", "Pass fewer, or validate=False")
    diagonals = kernels.diagonal(0, -2, -1).abs()
    allowed = _ASYMMETRY * diagonals.amax(-1)[..., None, None]
    require(
        (kernels - kernels.mT).abs() <= allowed,
        "kernel",
        kernels,
        "must equal its mirror image. Pass (kernel + kernel.mT) / 2",
    )
    roundings = torch.finfo(kernels.dtype).eps * kernels.shape[-1] ** 0.5 * diagonals.double()
    # A kernel that passes only thanks to rounding errors is refused as well.
    shifts = regularizer - roundings * (regularizer <= roundings)
    return bool((last_pivots(factorise(kernels.double() + shifts.diag_embed())) >= 1 - _NEARLY_SEMIDEFINITE).all())


def _least_gains(diagonal: Tensor, regularizer: float, shift: float) -> Tensor:
    """If A = K + shift·I is semidefinite and μ = λ − shift, pivot j is at least μ·exp(A_jj / (μ + trace A))."""
    own, rest = (diagonal + shift).clamp(min=0), regularizer - shift
    # The factorisation that showed this was exact for a matrix this close.
    rest = max(rest - rounding_of(len(diagonal)) * float(own.max()), LEAST_PIVOT)
    return math.log(rest) + own / (regularizer + own.sum())


def _sharpened(kernel: Tensor, regularizer: float, least: Tensor) -> Tensor:
    return (least.maximum(_last_gains(kernel, regularizer)[1]) if len(kernel) <= SMALL else least).cpu()


def _last_gains(kernel: Tensor, regularizer: float) -> tuple[Tensor, Tensor]:
    """The gains at the full set, and the same less what rounding may have added."""
    if (factor := _shifted_factor(kernel, regularizer)) is None:
        raise not_positive_definite()
    pivots = last_pivots(factor)
    doubt = rounding_of(len(kernel)) * ((kernel.diagonal().double() + regularizer) / pivots).sum()
    return pivots.log(), (pivots * (1 - doubt)).clamp(min=LEAST_PIVOT).log()


def _shifted_factor(kernel: Tensor, shift: Tensor | float) -> Tensor | None:
    check_memory(8 * kernel.numel(), kernel.device, f"Checking a kernel with {len(kernel):,} rows", FEWER_ROWS)
    matrix = converted(kernel, torch.float64)
    matrix = matrix.lerp(matrix.T, 0.5) if len(matrix) <= SMALL else matrix
    matrix.diagonal().add_(shift)
    return factor_in_place(matrix)


def _checked_asymmetry(kernel: Tensor) -> float:
    """The most by which an entry differs from its mirror image."""
    allowed, most = _ASYMMETRY * float(kernel.diagonal().abs().max()), 0.0
    for start in range(0, len(kernel), SMALL):
        checkpoint()
        for other in range(start, len(kernel), SMALL):
            rows, columns = slice(start, start + SMALL), slice(other, other + SMALL)
            differences = (kernel[rows, columns] - kernel[columns, rows].T).abs_()
            if (most := max(most, float(differences.amax()))) > allowed:
                i, j = (int(place) for place in (differences.double() > allowed).nonzero()[0])
                i, j = i + start, j + other
                raise InputError(
                    f"kernel[{i}, {j}] is {float(kernel[i, j]):g} and kernel[{j}, {i}] is {float(kernel[j, i]):g}, "
                    "but the kernel must be symmetric. Pass (kernel + kernel.T) / 2."
                )
    return most
