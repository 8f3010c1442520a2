"""Small integer programs over sets, for HiGHS's branch and bound. On the host."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.costs import first_import, lp_start
from torchsubmod._core.effort import seconds_left, spend
from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import mask_of
from torchsubmod._core.matrices import as_scipy
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.rules import Rules
from torchsubmod.polytopes.waiting import check_time, interruptibly
from torchsubmod.search.settings import PROGRAMS

_LEAST_SHARE = 1e-8
_OPTIMAL, _INFEASIBLE = 0, 2


class Answer(NamedTuple):
    #: The best set that was found, if any.
    elements: list[int] | None
    #: Whether that is proved the best, or that there is none.
    is_proved: bool


class SetProgram:
    """The linear part of some rules, and cuts that stand in for what it doesn't know.

    Its tolerance is wider than that of the rules. So it misses no feasible set, but what it proposes must be checked.
    """

    def __init__(self, rules: Rules) -> None:
        self._n, self._nodes_left = len(rules.usable), PROGRAMS.most_nodes
        budgets = rules.rows.with_values(rules.rows.values / rules.limits[rules.rows.rows])
        self._linear = [(as_scipy(budgets), -np.inf, 1.0)]
        if floors := rules.floors:
            # HiGHS would drop a tiny share, and so ask for more than the floor does.
            shares = (floors.rows.values / floors.needs[floors.rows.rows]).clamp(_LEAST_SHARE, 1)
            self._linear.append((as_scipy(floors.rows.with_values(shares)), 1.0, np.inf))
        self._cuts: list[tuple[list[int], float, float]] = []

    @property
    def is_spent(self) -> bool:
        return self._nodes_left <= 0 or len(self._cuts) >= PROGRAMS.most_cuts

    def cut(self, elements: list[int], at_least: int = 0, at_most: float = math.inf) -> None:
        """From now on, take so many of these elements."""
        self._cuts.append((elements, at_least, at_most))

    def minimize(self, costs: Tensor, allowed: Tensor, gap: float = 0) -> Answer:
        """Among the sets of `allowed` elements. It stops once no set can be better by the share `gap`."""
        check_time(first_import("scipy.optimize") + lp_start(sum(rows.nnz for rows, _, _ in self._linear), self._n))
        from scipy.optimize import LinearConstraint, milp
        from scipy.sparse import csr_array

        limits = [LinearConstraint(*part) for part in self._linear]
        if self._cuts:
            groups, lows, highs = zip(*self._cuts, strict=True)
            starts, members = np.cumsum([0, *map(len, groups)]), np.fromiter(itertools.chain(*groups), int)
            limits.append(
                LinearConstraint(
                    csr_array((np.ones(len(members)), members, starts), (len(groups), self._n)), lows, highs
                )
            )
        # Presolve doesn't look at the clock.
        options = {"node_limit": self._nodes_left, "time_limit": seconds_left(), "mip_rel_gap": gap, "presolve": False}
        bounds = 0, allowed.double().numpy()
        result = interruptibly(
            lambda _: milp(costs.numpy(), integrality=1, bounds=bounds, constraints=limits, options=options)
        )
        self._nodes_left -= result.get("mip_node_count") or 0
        elements = None if result.x is None else np.flatnonzero(result.x > 0.5).tolist()
        return Answer(elements, is_proved=result.status in (_OPTIMAL, _INFEASIBLE))


def circuit(c: Constraint, fitting: list[int], refused: int) -> list[int]:
    """A least infeasible subset of some elements that fit upper limits, and one that then doesn't."""
    mask = mask_of([*fitting, refused], torch.empty(c.n, dtype=torch.bool, device=HOST))
    for element in fitting:
        spend()
        mask[element] = False
        mask[element] = bool(c.is_feasible(mask))
    return mask.nonzero()[:, 0].tolist()
