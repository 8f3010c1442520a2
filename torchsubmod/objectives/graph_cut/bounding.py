"""What the bounds ask of a cut, whose terms may cancel."""

from torch import Tensor

from torchsubmod._core.masks import as_numbers
from torchsubmod.objectives.builtin import are_whole
from torchsubmod.objectives.graph_cut.kernels import Quadratic
from torchsubmod.objectives.graph_cut.majorants import EdgeBounds, eigenvalue_bound
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants


class CutBounding(Bounding):
    def __init__(self, f: Evaluable, cut: Quadratic) -> None:
        self.f, self._cut = f, cut

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        alone, sizes, pairs = self._cut.alone(), self._cut.sizes(), self._cut.pairs.scaled(self._cut.tradeoff)
        # These are not convex in z, so both a start for small sets and one for large sets are worth a try.
        level = (alone.sum() / pairs.values.sum()).nan_to_num(0).clamp(0, 1).sqrt().expand(self.f.n)
        by_edges = [EdgeBounds(alone, pairs, sizes, z) for z in (mask.double(), level)]
        return [*by_edges, *filter(None, [eigenvalue_bound(alone, pairs, sizes, tilt)])]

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
