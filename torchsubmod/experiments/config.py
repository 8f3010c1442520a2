"""The schema of an experiment, and the problem that it describes."""

import contextlib
import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import BeforeValidator, Field

from torchsubmod._core.collectives import Group
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError
from torchsubmod.experiments.constraints import Built, ConstraintSpec
from torchsubmod.experiments.data import ColumnName, Data, parts_of_type
from torchsubmod.experiments.loading import Count, File, Positive, Section
from torchsubmod.experiments.objectives import ObjectiveSpec
from torchsubmod.objectives.base import SetFunction
from torchsubmod.solution import Solution
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.maximize import maximize
from torchsubmod.solvers.relax_and_round import relax_and_round

Share = Annotated[float, Field(gt=0, le=1)]


class Maximize(Section):
    name: Literal["maximize"] = "maximize"
    time_limit: Annotated[float, Field(gt=0)] | None = None


class Greedy(Section):
    name: Literal["greedy"]
    method: Literal["lazy", "stochastic", "random"] = "lazy"
    epsilon: Annotated[float, Field(gt=0, lt=1)] = 0.01
    fill: bool = False


class RelaxAndRound(Section):
    name: Literal["relax_and_round"]
    algorithm: (
        Literal["continuous_greedy", "measured", "aided", "local", "repeated", "restricted", "general"] | None
    ) = None
    samples: Positive | None = None
    b: Share | None = None
    rounding: Literal["swap", "contention"] | None = None
    guess: Count = 0
    gradient_samples: Positive | None = None
    steps: Positive | None = None


def _maximize_by_default(solver: Any) -> Any:
    return {"name": "maximize", **solver} if isinstance(solver, dict) else solver


Solver = Annotated[
    Maximize | Greedy | RelaxAndRound, Field(discriminator="name"), BeforeValidator(_maximize_by_default)
]


class Balance(Section):
    scales: Annotated[list[Share], Field(min_length=1)] = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
    samples: Positive = 20_000


@dataclass(frozen=True)
class Instance:
    ids: list[str]
    f: SetFunction
    c: Constraint
    constraints: list[Built]


class Config(Section):
    """`seeds` and `sweep` make several runs of it. Each run has a config with one seed and no sweep."""

    version: Literal[1] = 1
    data: Data
    objectives: Annotated[list[ObjectiveSpec], Field(min_length=1)]
    constraints: list[ConstraintSpec] = []
    solver: Solver = Maximize()
    balance: Balance = Balance()
    device: str = "auto"
    precision: Literal["float32", "float64"] | None = None
    seeds: Annotated[list[int], Field(min_length=1)] = [0]
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    output: File = Field("results", validate_default=True)

    def build(self, device: torch.device) -> Instance:
        items = self.data.read(list(parts_of_type(self, ColumnName)))
        terms, built = [], []
        for number, objective in enumerate(self.objectives):
            with _blamed(f"objectives.{number} ({objective.kind})"):
                terms.append(objective.build(items).to(device, self.precision and getattr(torch, self.precision)))
        for number, constraint in enumerate(self.constraints):
            with _blamed(f"constraints.{number} ({constraint.kind})"):
                built.append(constraint.build(items))
        parts = [part.constraint for part in built] or [Cardinality(len(items.ids), len(items.ids))]
        return Instance(items.ids, functools.reduce(operator.add, terms), functools.reduce(operator.and_, parts), built)

    def solve(self, instance: Instance, group: Group | None, progress: bool | None) -> Solution:
        options = {**self.solver.model_dump(exclude={"name"}), "seed": self.seeds[0], "progress": progress}
        if isinstance(self.solver, Maximize):
            return maximize(instance.f, instance.c, group=group, **options)
        return (greedy if isinstance(self.solver, Greedy) else relax_and_round)(instance.f, instance.c, **options)


@contextlib.contextmanager
def _blamed(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    """ "auto" is CUDA if there is any. Without a number, each rank on a machine takes its own."""
    name = name if name != "auto" else "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(f"cuda:{local_rank}" if name == "cuda" else name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device is {name!r}, which can't be used here: {str(error).splitlines()[0]}") from None
    return device
