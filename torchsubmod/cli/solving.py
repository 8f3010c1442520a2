"""The calls of the solvers that a config stands for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsubmod._core.collectives import Group
from torchsubmod.cli.config import Config, Greedy, Instance, Maximize
from torchsubmod.cli.kinds.worst import WorstDistance
from torchsubmod.errors import InputError
from torchsubmod.solution import Solution
from torchsubmod.solvers.alternatives import INTERRUPTED, alternatives
from torchsubmod.solvers.cover import cover
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.lottery import Lottery, lottery
from torchsubmod.solvers.maximize import maximize
from torchsubmod.solvers.relax_and_round import relax_and_round


class Task(NamedTuple):
    """`start` is the mask that a search begins from."""

    config: Config
    instance: Instance
    start: np.ndarray | None
    group: Group | None
    progress: bool | None

    def options(self) -> dict[str, Any]:
        config = self.config
        return {**config.solver.model_dump(exclude={"name"}), "seed": config.seeds[0], "progress": self.progress}


def solve(task: Task) -> list[Solution]:
    """The best set, and then its alternatives."""
    (f, c), solver, what_if = (task.instance.f, task.instance.c), task.config.solver, task.config.what_if
    if isinstance(f, WorstDistance):
        return [f.solve(c, **task.options())]
    if not isinstance(solver, Maximize):
        return [(greedy if isinstance(solver, Greedy) else relax_and_round)(f, c, **task.options())]
    if not what_if.alternatives:
        return [maximize(f, c, start=task.start, group=task.group, **task.options())]
    count, least = what_if.alternatives + 1, what_if.min_difference
    best, *others = found = alternatives(f, c, count, min_difference=least, start=task.start, **task.options())
    is_cut_short = INTERRUPTED in found[-1].notes or any(own.status == "interrupted" for own in found)
    return [replace(best, status="interrupted"), *others] if is_cut_short else found


def find_cover(task: Task) -> list[Solution]:
    config, instance = task.config, task.instance
    instance.check_submodular("cover")
    if any(service.measure == "distance" and not service.is_coverage for service in instance.services):
        raise InputError("cover can't aim at a total distance. Use kind = 'coverage' with a radius.")
    if config.what_if.alternatives or config.what_if.explain:
        raise InputError("Of what_if, cover takes only start and max_changes. Drop the other keys.")
    target = None if config.cover.target is None and (config.cover.share or 1) == 1 else config.target(instance)
    return [cover(instance.f, target, costs=instance.costs, c=instance.c, start=task.start, **task.options())]


def find_lottery(task: Task) -> Lottery:
    """The run's seed only draws from it, so that the lottery can be published before the seed is known."""
    return lottery(task.instance.c, time_limit=task.options()["time_limit"], progress=task.progress)


def takes_a_start(config: Config, instance: Instance, command: str) -> bool:
    is_searched = isinstance(config.solver, Maximize) and not isinstance(instance.f, WorstDistance)
    return is_searched and command in ("solve", "cover")


def merit(config: Config, instance: Instance, command: str, mask: np.ndarray) -> float:
    """The more the better. It is −inf for a set that is no answer."""
    if not instance.c.is_feasible(mask):
        return -math.inf
    value = float(instance.f.detached(torch.float64)(mask))
    if command != "cover":
        return value
    cost = float(mask.sum() if instance.costs is None else instance.costs @ mask)
    return -cost if value >= config.target(instance) else -math.inf


def best_start(config: Config, instance: Instance, command: str, earlier: Sequence[list[str]]) -> np.ndarray | None:
    """The best of some earlier answers and the present choice. If none fits, the first is to be repaired."""
    masks = [*map(instance.mask_of, earlier), *([] if instance.present is None else [instance.present])]
    if len(masks) > 1:
        return max(masks, key=lambda mask: merit(config, instance, command, mask))
    return masks[0] if masks else None
