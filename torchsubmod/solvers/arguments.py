"""The arguments that all solvers take."""

from torchsubmod._core.inputs import check_same_ground_set, check_type
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective


def checked_constraint(f: SetFunction, c: Constraint | None) -> Constraint:
    check_objective(f)
    c = Cardinality(f.n, f.n) if c is None else c
    check_type("c", c, Constraint, "For at most k elements, pass Cardinality(n, k)")
    check_same_ground_set("The objective and the constraint", f.n, c.n)
    return c
