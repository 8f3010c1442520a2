"""Whether a result from before the last corrections still stands, with the files read as they are read today."""

import math

import torch

from torchsubmod.cli.answers.words import Record
from torchsubmod.cli.config import Instance
from torchsubmod.cli.kinds.worst import WorstDistance
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.maximize import maximize

#: Stored in result.json. Raise it with any correction that could change a stored result, so that those are audited.
REVISION = 3
_SECONDS_TO_REFUTE = 1.0
_TOLERANCE = 1e-9


def objection(record: Record, instance: Instance) -> str | None:
    """Why it must be repeated, if it must."""
    if "ids" not in record:
        # Nothing in a measured balance shows what it was measured on.
        return "its files can be read in two ways" if instance.notices != record.get("notices", []) else None
    ids, f = instance.items.ids, instance.f.detached(torch.float64)
    if record["items"] != len(ids) or record["ids"] != [ids[index] for index in record["indices"]]:
        return "its items were misread"
    mask = torch.zeros(f.n, dtype=torch.bool, device=f.device)
    mask[record["indices"]] = True
    if not instance.c.is_feasible(mask):
        return "its set breaks a limit"
    if record["command"] == "draw":
        return None
    if not math.isclose(value := float(f(mask)), record["value"], rel_tol=_TOLERANCE):
        return f"its set is worth {value:,.10g}, not {record['value']:,.10g}"
    if record["command"] == "cover" or isinstance(f, WorstDistance):
        return None
    if record["status"] == "optimal":
        rival, bound = maximize(instance.f, instance.c, time_limit=_SECONDS_TO_REFUTE, progress=False), value
    else:
        rival, bound = greedy(instance.f, instance.c, progress=False), record["upper_bound"]
    # Beside a large constant, what matters may be in the last digits.
    if bound is not None and rival.value > bound + 2**-46 * abs(bound):
        return "there is a better set than it allows for"
    return None
