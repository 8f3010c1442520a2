"""What the bounds ask of a cut, whose terms may cancel."""

import torch
from torch import Tensor

from torchsubmod._core.effort import part_of_the_time
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import SparseMatrix, as_sparse
from torchsubmod.objectives.builtin import are_whole
from torchsubmod.objectives.graph_cut.kernels import Quadratic
from torchsubmod.objectives.graph_cut.majorants import EdgeBounds, eigenvalue_bound
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Core, Program


class CutBounding(Bounding):
    def __init__(self, f: Evaluable, cut: Quadratic) -> None:
        self.f, self._cut = f, cut

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        alone, sizes, pairs = self._cut.alone(), self._cut.sizes(), self._cut.pairs.scaled(self._cut.tradeoff)
        # These are not convex in z, so both a start for small sets and one for large sets are worth a try.
        level = (alone.sum() / pairs.values.sum()).nan_to_num(0).clamp(0, 1).sqrt().expand(self.f.n)
        by_edges = [EdgeBounds(alone, pairs, sizes, z) for z in (mask.double(), level)]
        with part_of_the_time(0.8):
            return [*by_edges, *filter(None, [eigenvalue_bound(alone, pairs, sizes, tilt)])]
        return [*by_edges]

    def program(self, core: Core, sets: Tensor, most_entries: int) -> Program | None:
        """A variable for each edge between free vertices is 1 if both ends are in, and costs their overlap."""
        cut, inside, n = self._cut, core.inside.double(), self.f.n
        if int(cut.pairs.values.count_nonzero()) > 20 * most_entries:
            return None
        pairs = as_sparse(cut.pairs)
        edges = pairs.where((pairs.rows < pairs.columns) & core.free[pairs.rows] & core.free[pairs.columns])
        if 2 * (count := len(edges.values)) > most_entries:
            return None
        overlaps, numbers = cut.tradeoff * pairs.times(inside[None])[0], torch.arange(count, device=inside.device)
        error = self.f.roundoff * (cut.sizes() + overlaps).where(core.inside | core.free, 0).sum()
        constant = (cut.alone() - overlaps / 2) @ inside + error
        gains = torch.cat([(cut.alone() - overlaps).where(core.free, 0), -cut.tradeoff * edges.values])
        columns = torch.column_stack([edges.rows, edges.columns, n + numbers]).flatten()
        signs = inside.new_tensor([1, 1, -1]).repeat(count)
        rows = SparseMatrix(numbers.repeat_interleave(3), columns, signs, count, n + count)
        return Program(float(constant), gains, rows, inside.new_ones(count))

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        sizes = self._cut.sizes()
        counted = as_numbers(masks if given is None else masks & ~given, sizes.dtype)
        return self.f.roundoff * (2 * counted @ sizes + values.abs())

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains = self.f.gains(mask)
        return gains, self.f.roundoff * (2 * self._cut.sizes() + gains.abs())

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        # The gains at the full set need only the degrees.
        (out, into, loops), tradeoff = (part.detach() for part in self._cut.degrees), self._cut.tradeoff
        gained, lost = (1 - tradeoff) * (out + loops), tradeoff * into
        return gained - lost, self.f.roundoff * (gained.abs() + lost)

    def is_whole(self) -> bool:
        return self._cut.tradeoff.is_integer() and are_whole(self._cut.weights.values)
