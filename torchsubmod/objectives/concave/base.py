"""What the objectives of the form Σ_c w_c φ_c(Σ_{i∈S} a_ic) share."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.concave.tangents import Tangents
from torchsubmod.objectives.protocols.changing import Growth, Windows, outside
from torchsubmod.objectives.protocols.majorants import Majorants

#: Weights and caps, `(m,)` each, or None for weights of 1 and for no caps.
Shape = tuple[Tensor | None, Tensor | None]


class ConcaveOfSums(BuiltinFunction):
    """Each φ_c is concave and rising from φ_c(0) = 0, and depends on c only through a cap on its argument."""

    monotone = True
    has_closed_form = False

    @property
    @abstractmethod
    def _amounts(self) -> Matrix: ...

    @abstractmethod
    def _weights_and_caps(self) -> Shape: ...

    def _curve(self, sums: Tensor) -> Tensor:
        """φ, where there are no caps. It may write to its argument."""
        return sums

    def _curve_rise(self, sums: Tensor, amounts: Tensor) -> Tensor:
        """φ(sums + amounts) − φ(sums), where there are no caps. It may write to `amounts`."""
        return amounts

    def _rise(self, sums: Tensor, amounts: Tensor, columns: Tensor | slice, shape: Shape) -> Tensor:
        """What `amounts` add to the `_worth` of `sums`, without the subtraction in which a large sum drowns them."""
        weights, caps = shape
        rise = self._curve_rise(sums, amounts) if caps is None else amounts.minimum((caps[columns] - sums).relu())
        return rise if weights is None else rise * weights[columns]

    def _worth(self, sums: Tensor, columns: Tensor | slice, shape: Shape) -> Tensor:
        """w_c φ_c of `sums`, to which it may write."""
        weights, caps = shape
        worth = self._curve(sums) if caps is None else sums.clamp_(max=caps[columns])
        return worth if weights is None else worth * weights[columns]

    def _sums(self, masks: Tensor) -> Tensor:
        return self._amounts.transposed().times(as_numbers(masks, self.dtype))

    def _values(self, masks: Tensor) -> Tensor:
        return self._worth(self._sums(masks).clone(), slice(None), self._weights_and_caps()).sum(1)

    def _beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return self._rise(self._sums(given), self._sums(masks), slice(None), self._weights_and_caps()).sum(1)

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        if given is None:
            return super()._value_errors(masks, values)
        # What the given set leaves of a cap is a difference.
        sums, (weights, caps) = self._sums(given[None])[0], self._weights_and_caps()
        near = (
            sums * 0
            if caps is None
            else sums * (sums * (1 - self.roundoff) < caps) * (1 if weights is None else weights)
        )
        return self.roundoff * (values.abs() + near.sum() * (masks & ~given).any(-1))

    def _all_rises(self, sums: Callable[[Tensor, Tensor | slice], Tensor]) -> Tensor:
        """Each element's gain, on the sums that its amounts and their columns are mapped to."""
        shape, everything = self._weights_and_caps(), torch.arange(self.n, device=self.device)
        return self._amounts.row_totals(
            everything, lambda own, columns: self._rise(sums(own, columns), own, columns, shape)
        )

    def _singles(self) -> Tensor:
        shape, everything = self._weights_and_caps(), torch.arange(self.n, device=self.device)
        return self._amounts.row_totals(everything, lambda own, columns: self._worth(own, columns, shape))

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        self._refresh()
        sums = self._sums(mask[None])[0]
        gains = self._all_rises(lambda _, columns: sums[columns])
        return gains, self.roundoff * gains

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        if is_quick:
            return super()._least_gains(is_quick)
        # A square root magnifies the error that is left when a large amount leaves a sum, so err towards more.
        self._refresh()
        totals = self._amounts.column_sums() * (1 + self.roundoff)
        gains = self._all_rises(lambda own, columns: totals[columns] - own)
        return gains, self.roundoff * gains

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        amounts, shape, sums = self._amounts, self._weights_and_caps(), self._sums(masks)
        worth, signs = self._worth(sums.clone(), slice(None), shape), 1 - 2 * as_numbers(masks, self.dtype)
        changes = torch.zeros_like(signs, memory_format=torch.contiguous_format)
        if isinstance(amounts, SparseMatrix):
            for span in spans(len(amounts.values), len(masks), masks.device):
                rows, columns = amounts.rows[span], amounts.columns[span]
                after = sums.index_select(1, columns).addcmul_(signs.index_select(1, rows), amounts.values[span])
                terms = self._worth(after.clamp_(min=0), columns, shape) - worth.index_select(1, columns)
                changes.scatter_add_(1, rows.expand_as(terms), terms)
        else:
            for part in spans(self.n, amounts.m, masks.device):
                for sets in spans(len(masks), amounts.values[part].numel(), masks.device):
                    after = torch.addcmul(sums[sets, None], signs[sets, part, None], amounts.values[part])
                    changes[sets, part] = (
                        self._worth(after.clamp_(min=0), slice(None), shape) - worth[sets, None]
                    ).sum(2)
        return worth.sum(1), changes * signs

    def _work(self, count: int) -> float:
        amounts = self._amounts
        return amounts.product_work + (1.5 * amounts.entry_work * amounts.values.numel() if count else 0)

    def _growth(self) -> Growth:
        return _SumGrowth(self)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return _SumWindows(self, masks, elements, factor)

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        """For caps. In units of its cap, every column has the curve min(t, 1)."""
        amounts, (weights, caps) = self._amounts, self._weights_and_caps()
        assert caps is not None
        units = caps.where(caps > 0, 1)
        shares = amounts.with_values(amounts.values / amounts.by_column(units))
        points, slopes, sums = caps.new_ones(2), caps.new_tensor([1, 0]), self._sums(mask[None])[0] / units
        worth = caps if weights is None else caps * weights
        return [Tangents(shares, worth, lambda t: t.clamp(max=1), points, slopes, sums, self.roundoff)]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [self._amounts] if isinstance(self._amounts, SparseMatrix) else []


class _SumGrowth(Growth):
    def __init__(self, f: ConcaveOfSums) -> None:
        self._amounts, self._rise, self._shape = f._amounts, f._rise, f._weights_and_caps()
        self._sums = self._amounts.values.new_zeros(self._amounts.m)

    def gains(self, elements: Tensor) -> Tensor:
        def terms(amounts: Tensor, columns: Tensor | slice) -> Tensor:
            return self._rise(self._sums[columns], amounts, columns, self._shape)

        return self._amounts.row_totals(elements, terms)

    def add(self, element: int) -> None:
        amounts, columns = self._amounts.row(element)
        self._sums[columns] += amounts


class _SumWindows(Windows):
    def __init__(self, f: ConcaveOfSums, masks: Tensor, elements: Tensor, factor: float) -> None:
        self._worth, self._shape, self._factor = f._worth, f._weights_and_caps(), factor
        sums, caps = f._sums(outside(masks, elements)), self._shape[1]
        floors = (
            torch.zeros_like(sums) if caps is None else torch.zeros_like(sums).masked_fill_(sums >= caps, torch.inf)
        )
        self._amounts, columns = f._amounts.blocks(elements, floors)
        self._fixed, self._columns = sums.gather(1, columns)[:, None], columns[:, None, None]
        self.work = 2 * self._amounts[0].numel()

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        chosen = chosen.to(self._amounts.dtype)
        sums, signs = torch.baddbmm(self._fixed, chosen, self._amounts)[:, :, None], 1 - 2 * chosen
        after = torch.addcmul(sums, signs[..., None], self._amounts[:, None]).clamp_(min=0)
        changes = self._worth(after, self._columns, self._shape).sub_(self._worth(sums, self._columns, self._shape))
        return changes.sum(3).mul_(signs * self._factor).float()
