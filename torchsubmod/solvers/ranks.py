"""What `maximize` does together with the other ranks of a group."""

import torch
from torch import Tensor

from torchsubmod._core.collectives import Team
from torchsubmod._core.draws import Stream
from torchsubmod._core.inputs import HOST
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_same_objective

_PROBES = 64


def check_same_problem(team: Team, f: SetFunction, c: Constraint, seed: int, time_limit: float | None) -> None:
    rows, generator = c.for_searching(), Stream(0, "probes").on(HOST)
    budgets: tuple[Tensor, ...] = rows.matrix.rows, rows.matrix.columns, rows.matrix.values, rows.limits, rows.usable
    verdicts = None
    if rows.tests:
        # What can only be asked is compared on random sets of all sizes.
        densities = (c.n + 1.0) ** -torch.linspace(0, 1, _PROBES, device=HOST)[:, None]
        verdicts = c.is_feasible(torch.rand(_PROBES, c.n, generator=generator, device=HOST) < densities)
    team.check_same(n=f.n, seed=seed, time_limit=time_limit, c=(budgets, verdicts))
    check_same_objective(team, f)
