"""Growing sets by one element at a time, for `greedy` and `select`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE, waits_are_free
from torchsubmod._core.matrices import DenseMatrix, Matrix
from torchsubmod.objectives.protocols.evaluating import Evaluable, some_gains

#: Up to this many elements, an operation on all of them costs little more than one on a few.
FEW_ELEMENTS = 2**13
# Up to this many entries, so does a pass over them. Short rows are never worth choosing among.
_FEW_ENTRIES, _SHORT_PROBLEM = 2**17, 2**14


class Rest(NamedTuple):
    """What makes a sum of one part's gains, if all its other parts are modular: factor · gains + scores."""

    factor: float
    scores: Tensor


class Growth:
    """A set that starts empty, or one for each of some problems. This version asks f about the whole set each time.

    A version that keeps its own state for one set overrides `gains` and `add`, and needn't call this constructor.
    With problems, elements and gains have their dimensions in front.
    """

    #: Whether `ceilings` or `all_gains` is cheap enough for `greedy` to ask before each pick.
    keeps_up = False
    #: Whether the gains never change.
    is_fixed = False

    def __init__(self, f: Evaluable, problems: torch.Size = SINGLE) -> None:
        self._f, self._mask = f, torch.zeros(*problems or (1,), f.n, dtype=torch.bool, device=f.device)

    def gains(self, elements: Tensor) -> Tensor:
        """What each of `elements` `(count,)` would add to the set. Any finite number will do for a member."""
        if elements.dim() > 1:
            return self.all_gains().gather(-1, elements)
        return some_gains(self._f, self._mask, elements[None])[0]

    def add(self, element: int | Tensor) -> None:
        """Put an outsider in. Problems get `(*problems, 1)`, which for one that is done may be any element."""
        if isinstance(element, Tensor):
            self._mask.scatter_(-1, element, True)
        else:
            self._mask[0, element] = True

    def all_gains(self) -> Tensor:
        """`gains` of every element, not to be written to. It has fixed shapes, and doesn't wait for the device."""
        return self._f.gains(self._mask)

    def ceilings(self) -> Tensor | None:
        """Numbers that none of `all_gains` exceeds, if those come much cheaper."""
        return None

    def foresee(self, is_open: Tensor, count: int, rest: Rest | None = None) -> Iterator[tuple[int, float]] | None:
        """Greedy's first `count` picks among the open elements, with their gains, if it has a shortcut to them.

        It is asked only for one empty set on the host, which it leaves as it is. With `rest`, the answer is the sum's.
        """
        return None

    def parts(self) -> list[tuple[slice, "Growth"]]:
        """Empty sets for slices of the problems' first dimension, if they grow faster one after the other."""
        return []


class RowGrowth(Growth, ABC):
    """For gains that are sums of terms over an element's row of a matrix."""

    def __init__(self, matrix: Matrix, problems: torch.Size) -> None:
        self._matrix, self._problems, size = matrix, problems.numel(), matrix.n * matrix.m
        is_small = size <= _SHORT_PROBLEM or size * self._problems <= _FEW_ENTRIES
        self._is_lazy = not is_small and waits_are_free(matrix.values.device)
        self.keeps_up = is_small and isinstance(matrix, DenseMatrix)
        #: Gains only fall as the set grows, so an old one is a ceiling (Minoux 1978).
        self._old: Tensor | None = None

    @abstractmethod
    def _terms(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        """What some entries add. It must not write to them."""

    def gains(self, elements: Tensor) -> Tensor:
        gains = self._matrix.row_totals(elements, self._terms)
        if self._old is not None:
            self._old.scatter_(-1, elements, gains)
        return gains

    def all_gains(self) -> Tensor:
        return self._remembered(self._matrix.all_row_totals(self._terms, self._problems))

    def _remembered(self, gains: Tensor) -> Tensor:
        self._old = gains.clone() if self._is_lazy else None
        return gains

    def ceilings(self) -> Tensor | None:
        return self._old


class LoneGrowth(Growth):
    """A growth that knows one set, as a batch of one problem on the host."""

    def __init__(self, inner: Growth, n: int, problems: torch.Size) -> None:
        self._inner, self._n, self._problems = inner, n, problems
        self._old: Tensor | None = None

    def gains(self, elements: Tensor) -> Tensor:
        gains = self._inner.gains(elements.flatten()).view(elements.shape)
        if self._old is not None:
            self._old.scatter_(-1, elements, gains)
        return gains

    def add(self, element: int | Tensor) -> None:
        self._inner.add(int(element))

    def all_gains(self) -> Tensor:
        gains = self.gains(torch.arange(self._n, device="cpu").view(*self._problems, self._n))
        self._old = gains.clone()
        return gains

    def ceilings(self) -> Tensor | None:
        return self._old
