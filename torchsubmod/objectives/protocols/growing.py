"""Growing sets by one element at a time: one set for greedy, or one for each problem of a batch for `select`."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.matrices import DenseMatrix
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.evaluating import Evaluable, some_gains


class Growth:
    """A set that starts empty. This version asks f about the whole set each time.

    A version that keeps its own state overrides `gains` and `add`, and needn't call this constructor.
    """

    def __init__(self, f: Evaluable) -> None:
        self._f, self._mask = f, torch.zeros(1, f.n, dtype=torch.bool, device=f.device)

    def gains(self, elements: Tensor) -> Tensor:
        """What each of `elements` `(count,)` would add to the set. Any finite number will do for a member."""
        return some_gains(self._f, self._mask, elements[None])[0]

    def add(self, element: int) -> None:
        """Put an outsider in."""
        self._mask[0, element] = True


class CompiledGrowth(Growth):
    """A kernel may also grow its one lane directly."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled

    def gains(self, elements: Tensor) -> Tensor:
        changes = self.compiled.changes(np.zeros(len(elements), np.int64), on_host(elements))
        return torch.from_numpy(changes).to(elements.device)

    def add(self, element: int) -> None:
        # Flipping a member out would read past the arrays of a family that is not reversible.
        assert not self.compiled.chosen[0, element]
        self.compiled.flip(np.zeros(1, np.int64), np.array([element], np.int64))


class BatchGrowth:
    """A set for each of some problems, empty at first. This version asks f about the whole sets each time.

    Those of the built-in families have fixed shapes, and don't wait for the device.
    """

    def __init__(self, f: Evaluable, problems: torch.Size) -> None:
        self._f, self._masks = f, torch.zeros(*problems, f.n, dtype=torch.bool, device=f.device)

    def gains(self) -> Tensor:
        """What each outsider would add, `(*problems, n)`. It must not be written to."""
        return self._f.gains(self._masks)

    def add(self, elements: Tensor) -> None:
        """Put an outsider into each set, `(*problems, 1)`. A problem that is done may get any element."""
        self._masks = self._masks.scatter(-1, elements, True)


class RowGrowth(BatchGrowth, ABC):
    """For gains that are sums of terms over an element's row of a matrix."""

    def __init__(self, matrix: DenseMatrix, problems: torch.Size) -> None:
        self._matrix, self._problems = matrix, problems.numel()

    @abstractmethod
    def _terms(self, rows: Tensor) -> Tensor:
        """What the entries of some rows add. It must not write to them."""

    def gains(self) -> Tensor:
        return self._matrix.all_row_totals(self._terms, self._problems)


class LoneGrowth(BatchGrowth):
    """A `Growth`, as a batch of one problem."""

    def __init__(self, inner: Growth, elements: Tensor) -> None:
        """`elements` lists all of them, `(*problems, n)`."""
        self._inner, self._elements = inner, elements

    def gains(self) -> Tensor:
        return self._inner.gains(self._elements.flatten()).view(self._elements.shape)

    def add(self, elements: Tensor) -> None:
        self._inner.add(int(elements))
