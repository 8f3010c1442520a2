"""The relaxation as a differentiable layer."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsubmod._core.attributes import set_plain
from torchsubmod._core.chunks import as_rows
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import as_count, as_number, check_range, check_same_ground_set, check_type
from torchsubmod._pickles import Data, Pickled
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.polytopes.projection import ExplicitPolytope
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective, team_of

# At x_i = 1 the closed forms are exact, but their second derivatives lose all digits.
_INSET = 1e-3
_NOTHING_GAINS = (
    "Every element loses value, as log-probabilities do, so x is 0 and has no gradient. "
    "To choose k elements all the same, give the layer Exactly(n, k)."
)


class RelaxationLayer(nn.Module, Pickled, pickled_as="RelaxationLayer"):
    """A layer that maps an objective to a fractional optimum x ∈ P, differentiably in the objective's data.

    It takes Frank–Wolfe steps towards argmax_{v∈P} g·v − regularization·‖v‖² / 2, where g is ∇F scaled to a root mean
    square of 1. The gradient is the exact gradient of these steps. See docs/learning.md.

    Args:
        c: a constraint whose polytope is an explicit LP, or a `CvxpyPolytope`.
        regularization: > 0. Near 0, x is nearly a vertex and its gradient is nearly 0. Large values blur x.
        steps: the number of Frank–Wolfe steps.
    """

    # The argument c, for pickles.
    _source: Constraint | Polytope | None = None
    _pickled_attributes = "regularization", "steps"
    _rebuilt_attributes = ("polytope",)

    def __init__(self, c: Constraint | Polytope, regularization: float = 0.5, steps: int = 10) -> None:
        super().__init__()
        polytope = c.polytope if isinstance(c, Constraint) else c
        check_type("c", polytope, Polytope, "Pass a constraint or a CvxpyPolytope")
        if not isinstance(polytope, ExplicitPolytope):
            raise InputError(
                "RelaxationLayer needs an explicit LP, and a graphic, linear or oracle matroid has none. "
                "Write down the inequalities that matter as a Packing or a CvxpyPolytope."
            )
        self.polytope = polytope
        set_plain(self, _source=c)
        self.regularization, self.steps = as_number("regularization", regularization), as_count("steps", steps, low=1)
        if not self.regularization:
            raise InputError("regularization is 0, but must be positive: a linear program's gradient is 0.")

    def _has_data(self) -> bool:
        return getattr(self._source, "polytope", self._source) is self.polytope

    def _to_data(self) -> Data:
        return super()._to_data() | {"c": self._source}

    @entry_point
    def forward(self, f: SetFunction | Sequence[SetFunction]) -> Tensor:
        """The point x `(*f.batch_shape, n)`, in f's dtype and on its device.

        For a sequence of objectives, the points are stacked along a new first dimension.
        """
        batch = list(f) if isinstance(f, Sequence | nn.ModuleList) else [f]
        self._check(batch)
        first = batch[0]
        x = torch.zeros(len(batch), *first.batch_shape, first.n, dtype=torch.float64, device=first.device)
        for step in range(self.steps if x.numel() else 0):
            points = (x * (1 - _INSET)).to(first.dtype)
            gradients = torch.stack([each.multilinear(point)[1] for each, point in zip(batch, points, strict=True)])
            check_range("The gradient of F", gradients)
            if not step and self.polytope.down_closed and ((gradients.amax(-1) <= 0) & gradients.any(-1)).any():
                warnings.warn(_NOTHING_GAINS, stacklevel=2)
            targets = _normalised(as_rows(gradients).double()) / self.regularization
            x = x.lerp(self.polytope.nearest_points(targets).view_as(x), 2 / (step + 2))
        return (x if batch[0] is not f else x[0]).to(first.dtype)

    def _check(self, batch: list[SetFunction]) -> None:
        if not batch:
            raise InputError("The batch is empty, but must hold at least one objective.")
        for f in batch:
            check_objective(f, may_be_batch=True)
            check_same_ground_set("The objective and the layer", f.n, self.polytope.n)
            if not f.has_closed_form or team_of(f):
                raise InputError(
                    f"{type(f).__name__} has no exact extension in one process, so x would have no true gradient. "
                    "Use Modular, Coverage, FacilityLocation, GraphCut, Quadratic or a sum of them."
                )
            if (f.device, f.dtype) != (batch[0].device, batch[0].dtype):
                raise InputError("The objectives of a batch differ in device or dtype. Move them with .to().")
            if f.batch_shape != batch[0].batch_shape:
                raise InputError("The objectives of a sequence differ in batch_shape. Call the layer on each.")

    def extra_repr(self) -> str:
        return f"n={self.polytope.n}, regularization={self.regularization:g}, steps={self.steps}"


def _normalised(gradients: Tensor) -> Tensor:
    # Dividing by a constant first keeps the squares in range, and changes neither the result nor its gradient.
    largest = gradients.detach().abs().amax(1, keepdim=True)
    scaled = gradients / largest.where(largest > 0, 1)
    return scaled / (scaled.square().mean(1, keepdim=True) + (largest == 0)).sqrt()
