"""An objective on the host, in the form in which the compiled kernels read and change it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import derived, forget_stale, lazy
from torchsubmod._core.chunks import converted
from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import SPARSER, Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod._core.threads import slices
from torchsubmod._kernels.log_determinant import Cholesky
from torchsubmod._kernels.quadratic import Neighbours
from torchsubmod._kernels.rows import IN_ORDER, Array, CompressedRows
from torchsubmod._kernels.terms import GIVEN, Family, Objective, Restriction, Term, visit

_NO_CHANGES = np.empty(0)
_GUESSED_READS = 200, 200


class Compiled:
    """A set in each of some lanes, all empty at first. `scores` `(lanes, n)` are the modular part of f."""

    def __init__(self, scores: Array, terms: Sequence[Term] = (), kept: int = 0) -> None:
        self.scores, self.terms, self._kept = scores, list(terms), kept
        self.chosen: Array = np.zeros(scores.shape, np.bool_)

    @staticmethod
    def of(family: Family, n: int, problems: torch.Size) -> "Compiled":
        """Of one family, which has a lane for each of the problems."""
        shape = problems.numel(), n
        return Compiled(np.zeros(shape), [Term(family, np.ones(shape[0]), np.zeros(shape, np.uint8))])

    @staticmethod
    def summed(parts: Sequence["Compiled"], factors: Sequence[float | Array]) -> "Compiled":
        """A factor is one number, or one for each lane."""
        pairs = list(zip(factors, parts, strict=True))
        terms = [term._replace(factors=factor * term.factors) for factor, part in pairs for term in part.terms]
        # The caller sees an overflow in the gains.
        with np.errstate(over="ignore", invalid="ignore"):
            return Compiled(np.sum([np.reshape(factor, (-1, 1)) * part.scores for factor, part in pairs], 0), terms)

    @lazy
    def form(self) -> Objective:
        """What a kernel takes. It is valid while this object lives, and until `reserve` is called."""
        return Objective.of(self.scores, self.chosen, self.terms, self._kept)

    @property
    def reads(self) -> tuple[float, float]:
        """About how many numbers a gain and a flip read."""
        gain = flip = 3.0
        for own_gain, own_flip in [getattr(term.family, "reads", _GUESSED_READS) for term in self.terms]:
            gain, flip = gain + own_gain, flip + own_flip
        return gain, flip

    @property
    def synergies(self) -> list[CompressedRows]:
        """For each term that is not submodular, the elements whose gains may rise as another joins."""
        return [own.pairs for own, *_ in self.terms if isinstance(own, Neighbours) and own.has_synergies]

    def reserve(self, count: int) -> int:
        """Before so many more elements join any lane. Returns how many may, which can be more."""
        spare = n = self.chosen.shape[1]
        for number, term in enumerate(self.terms):
            if isinstance(family := term.family, Cholesky):
                room, size = family.factor.shape[2], int(family.picks[:, -1].max())
                if size + count > room:
                    room, what = max(size + count, min(2 * room, n)), "The factor of the growing set"
                    check_memory(8 * self.chosen.size * room, HOST, what, "Allow fewer elements")
                    self.terms[number] = term._replace(family=family.with_room(room))
                    vars(self).pop("form", None)
                spare = min(spare, room - size)
        return spare

    def changes(self, lanes: Array, elements: Array) -> Array:
        """By how much flipping each of some elements would raise f in its lane."""
        changes = np.empty(len(elements))
        for span in slices(len(elements), self.reads[0]):
            visit(self.form, lanes[span], elements[span], changes[span], False)
        return changes

    def flip(self, lanes: Array, elements: Array, changes: Array = _NO_CHANGES) -> None:
        """In turn. If there is room for their `changes`, those are written."""
        if len(elements):
            self.reserve(int(np.bincount(lanes).max()))
        for span in slices(len(elements), self.reads[1]):
            visit(self.form, lanes[span], elements[span], changes[span], True)

    def move_to(self, masks: Array) -> "Compiled":
        self.flip(*np.divmod(np.flatnonzero(self.chosen != masks), max(self.chosen.shape[1], 1)))
        return self

    def gains_at(self, masks: Tensor) -> Tensor:
        """`f.gains` of a set for each lane."""
        sets = self.move_to(on_host(masks)).chosen
        changes = self.changes(*np.divmod(np.arange(sets.size), sets.shape[1])).reshape(sets.shape)
        return torch.from_numpy(np.where(sets, -changes, changes)).to(masks.device)

    def given(self, mask: Array) -> "Compiled":
        """The same function beside some elements `(lanes, n)`, which then gain nothing. The lanes must be empty."""
        self.move_to(mask)
        for term in self.terms:
            term.holds[mask] = GIVEN
        return Compiled(np.where(mask, 0.0, self.scores), self.terms)

    def reversible(self) -> "Compiled":
        """One from which elements may also leave. The lanes must be empty."""
        n, terms = self.chosen.shape[1], []
        for term in self.terms:
            convert = getattr(term.family, "reversible", None)
            terms.append(term._replace(family=convert(n)) if convert else term)
        return Compiled(self.scores, terms)

    def folded(self) -> "Compiled":
        """The same for one problem, only to walk in. Its cuts write their gains into the scores, which spares calls."""
        scores, cuts, others = self.scores.copy(), [], []
        for term in self.terms:
            if isinstance(cut := term.family, Neighbours) and not term.holds.any():
                scores += term.factors[0] * cut.gains
                cuts.append(term._replace(family=cut._replace(tradeoff=term.factors[0] * cut.tradeoff, gains=scores)))
            else:
                others.append(term)
        return Compiled(scores, cuts + others, len(cuts))

    def neighbourhoods(self, masks: Array, elements: Array) -> "Compiled":
        """In each lane, a reversible function of only some elements, beside the others of its mask. It starts empty."""
        fixed = masks.copy()
        np.put_along_axis(fixed, elements, False, 1)
        self.move_to(fixed)
        terms = []
        for family, factors, holds in self.terms:
            own = family.restricted(elements) if hasattr(family, "restricted") else Restriction(family, elements, holds)
            terms.append(Term(own, factors, np.take_along_axis(holds, elements, 1)))
        return Compiled(np.take_along_axis(self.scores, elements, 1), terms)


def on_host(tensor: Tensor) -> Array:
    """Contiguous, and not to be written to."""
    return (tensor.detach() if tensor.requires_grad else tensor).cpu().contiguous().numpy()


def per_lane(vectors: Tensor, problems: torch.Size) -> Array:
    """A float64 copy of vectors `(*batch, length)` for each of the problems, `(lanes, length)`."""
    copies = np.empty((*problems, vectors.shape[-1]))
    copies[...] = vectors.detach().cpu().numpy()
    return copies.reshape(problems.numel(), vectors.shape[-1])


def rows_of(matrix: Matrix, problems: torch.Size) -> CompressedRows:
    """With a lane for each of the problems. On the host it shares the matrix's memory, if that is in order."""
    if not ((values := matrix.values).is_cpu and values.is_contiguous()):
        forget_stale(matrix)
        return _with_lanes(_host_copy(matrix), matrix.batch_shape, matrix.n, problems)
    if isinstance(matrix, SparseMatrix):
        return _with_lanes(_listed(matrix), torch.Size(), matrix.n, problems)
    return dense_rows(values, problems)


def dense_rows(values: Tensor, problems: torch.Size) -> CompressedRows:
    """`rows_of` a tensor `(*batch, n, m)`."""
    return _with_lanes(_in_order(on_host(values)), values.shape[:-2], values.shape[-2], problems)


def _in_order(values: Array) -> tuple[Array, Array, Array]:
    return values.ravel(), IN_ORDER, np.arange(math.prod(values.shape[:-1]) + 1) * values.shape[-1]


def _listed(matrix: SparseMatrix) -> tuple[Array, Array, Array]:
    return on_host(matrix.values), on_host(matrix.columns), on_host(matrix.row_starts())


@derived
def _host_copy(matrix: Matrix) -> tuple[Array, Array, Array]:
    check_memory(matrix.values.nbytes, HOST, "A copy of the matrix for the search", SPARSER)
    if isinstance(matrix, SparseMatrix):
        return _listed(matrix)
    return _in_order(converted(matrix.values, matrix.values.dtype, HOST).numpy())


def _with_lanes(arrays: tuple[Array, Array, Array], batch: torch.Size, n: int, problems: torch.Size) -> CompressedRows:
    firsts = n * np.arange(batch.numel())
    return CompressedRows(
        *arrays, firsts if batch == problems else (firsts.reshape(batch) + np.zeros(problems, np.int64)).ravel()
    )
