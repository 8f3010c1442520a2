"""What the objectives share that keep only their features."""

import copy
import math
from abc import ABC
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST, ArrayLike
from torchsubmod._core.memory import OutOfRoom, check_memory
from torchsubmod._pickles import Data
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.redefined import Redefined
from torchsubmod.objectives.similarity.building import FEATURE_BYTES, rows_of
from torchsubmod.objectives.similarity.space import Space


def obstacle_in(cls: type, ours: type, validate: bool, weights: ArrayLike | None) -> str | None:
    """What in the arguments of `from_features` needs the stored form. `weights` has a number for each point."""
    if cls is not ours:
        return "a subclass"
    if not validate or torch.compiler.is_compiling():
        return "validate=False or compiling"
    is_learned = isinstance(weights, Tensor) and weights.requires_grad and torch.is_grad_enabled()
    return "weights that need gradients, or a batch of them" if is_learned or getattr(weights, "ndim", 1) > 1 else None


def keeps_features(
    dense: bool | None, obstacle: str | None, X: ArrayLike, represent: ArrayLike | None = None, copies: int = 1
) -> bool:
    """By default, if so many dense matrices don't fit. `obstacle` is what else rules it out, if anything does."""
    if dense not in (None, True, False):
        raise InputError(f"dense is {dense!r}, but must be True, False or None.")
    if dense or (obstacle and dense is None):
        return False
    sides = X, X if represent is None else represent
    shapes = [rows_of(side) for side in sides]
    if any(len(shape) > 1 for shape in shapes):
        obstacle = "a batch of problems"
    elif any(isinstance(side, Tensor) and side.requires_grad for side in sides) and torch.is_grad_enabled():
        obstacle = "features that need gradients"
    if obstacle and dense is False:
        raise InputError(f"dense is False, which doesn't go with {obstacle}. Leave it out.")
    pairs = shapes[0][-1] * shapes[1][-1]
    if obstacle or dense is False:
        return not obstacle and pairs > 0
    is_single = str(getattr(X, "dtype", "")).endswith(("float32", "float16"))
    needed = (4 if is_single else 8) * copies * pairs + FEATURE_BYTES * sum(map(_stored_numbers, sides))
    try:
        check_memory(needed, X.device if isinstance(X, Tensor) else HOST, "", "")
    except OutOfRoom:
        return True
    return False


def _stored_numbers(data: ArrayLike) -> int:
    is_dense = data.layout == torch.strided if isinstance(data, Tensor) else not hasattr(data, "nnz")
    return math.prod(getattr(data, "shape", ())) if is_dense else getattr(data, "nnz", 0)


class OnSpace(BuiltinFunction, ABC):
    """It computes in float64 from the features as they are, so no precision needs a copy."""

    has_closed_form = False
    _unchecked: ClassVar[Data] = {}

    def __init__(self, space: Space) -> None:
        super().__init__(space.candidates.n, space.clients.n)
        self.space = space

    def __getattr__(self, name: str) -> Any:
        if name in ("similarity", "kernel", "mutual_information", "conditional_gain", "conditional_mutual_information"):
            raise AttributeError(f"This objective keeps only its features, so it has no {name}. Use fewer rows.")
        return super().__getattr__(name)

    def _data(self) -> list[Tensor]:
        return [self.space.candidates.values.new_empty(0, dtype=self.space.dtype)]

    def _check_data(self) -> None:
        self.space.check()

    def detached(self, dtype: torch.dtype) -> SetFunction:
        twin = copy.copy(self)
        twin.dtype = dtype
        return Redefined(twin) if self._is_redefined else twin
