"""The schema of an experiment, and the problem that it describes."""

import contextlib
import functools
import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import BeforeValidator, Field, model_validator

from torchsubmod._core.cache import tensors_of
from torchsubmod._core.inputs import HOST
from torchsubmod.cli.data import Column, ColumnName, Data, Ids, Marks, parts_of_type
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.constraints import ConstraintSpec
from torchsubmod.cli.kinds.limits import Built, BuiltOfChanges
from torchsubmod.cli.kinds.objectives import ObjectiveSpec
from torchsubmod.cli.kinds.worst import CentersSpec, WorstDistance
from torchsubmod.cli.loading import Count, File, Positive, Section
from torchsubmod.cli.messages import kept_notices
from torchsubmod.cli.service import Service
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import terms_of
from torchsubmod.solvers.alternatives import MOST_ALTERNATIVES

Share = Annotated[float, Field(gt=0, le=1)]

# A guess: the CPU reads this many numbers in about the time that a step takes to launch on a GPU and wait for it.
_LEAST_FOR_A_DEVICE = 2**22
_IN_A_RULE = r"element (\d+)(?= needs| conflicts| is [a-z]+cluded)|(?:(?<=needs )|(?<=conflicts with ))element (\d+)"


class Maximize(Section):
    name: Literal["maximize"] = "maximize"
    time_limit: Annotated[float, Field(gt=0)] | None = None


class Greedy(Section):
    name: Literal["greedy"]
    method: Literal["lazy", "stochastic", "random", "simultaneous"] = "lazy"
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
    fill: bool | None = None


def _maximize_by_default(solver: Any) -> Any:
    return {"name": "maximize", **solver} if isinstance(solver, dict) else solver


Solver = Annotated[
    Maximize | Greedy | RelaxAndRound, Field(discriminator="name"), BeforeValidator(_maximize_by_default)
]


class Balance(Section):
    scales: Annotated[list[Share], Field(min_length=1)] = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
    samples: Positive = 20_000
    online: Literal["any", "fixed", "random"] | None = None


class Cover(Section):
    """By default the target is the value of all items, and each costs 1."""

    target: float | None = None
    share: Share | None = None
    costs: Column | None = None

    @model_validator(mode="after")
    def _check(self) -> "Cover":
        if self.target is not None and self.share:
            raise ValueError("has both target and share, but takes one")
        return self


class WhatIf(Section):
    """`start` is the present choice. `alternatives` counts those beside the best."""

    start: Ids | Marks | None = None
    max_changes: Count | None = None
    alternatives: Annotated[int, Field(ge=0, lt=MOST_ALTERNATIVES)] = 0
    min_difference: Positive = 1
    explain: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> "WhatIf":
        if self.max_changes is not None and self.start is None:
            raise ValueError("has max_changes, which needs the present choice as start")
        return self

    def present(self, items: Items) -> np.ndarray | None:
        if self.start is None:
            return None
        if not len(places := items.places(self.start)) and self.start:
            raise InputError(f"no item meets start = {self.start}. Correct it, or for none write [].")
        return np.isin(np.arange(len(items.ids)), places)


class Report(Section):
    """The user's own words. `labels` names swept keys."""

    title: str = ""
    items: str = ""
    clients: str = ""
    unit: str = ""
    distance_unit: str = ""
    labels: dict[str, str] = {}


@dataclass(frozen=True)
class Instance:
    items: Items
    f: SetFunction
    c: Constraint
    #: Those of the config, and then that of max_changes.
    constraints: list[Built]
    #: Of the objectives that have clients.
    services: list[Service]
    #: For `cover`.
    costs: np.ndarray | None
    #: What was read from each file, and which of two readings were taken.
    accounts: list[str]
    notices: list[str]
    #: The present choice, as a mask.
    present: np.ndarray | None

    def check_submodular(self, command: str) -> None:
        if isinstance(self.f, WorstDistance):
            raise InputError(f"{command} can't take a worst distance. Use solve, or kind = 'coverage' with a radius.")

    def mask_of(self, ids: list[str]) -> np.ndarray:
        """Ids that the data doesn't have are left out."""
        wanted = set(ids)
        return np.array([id_ in wanted for id_ in self.items.ids], dtype=bool)

    def with_names(self, text: str) -> str:
        """The solvers know an item only by its index, and a client by its column."""
        text = re.sub(_IN_A_RULE, lambda found: repr(self.items.ids[int(found[1] or found[2])]), text)
        text = re.sub(r"with c & Exactly\(\d+, k\)", "with a constraint of the kind 'exactly'", text)
        if len(self.services) != 1 or sum(not term.f.is_modular for term in terms_of(self.f)) != 1:
            return text
        clients = self.services[0].clients
        text = re.sub(r"column (\d+) of f", lambda found: f"the client {clients[int(found[1])]!r}", text)
        return re.sub(r"^No element reaches (.*), so no set does\.$", r"No item reaches \1.", text, flags=re.DOTALL)


class Config(Section):
    """`seeds` and `sweep` make several runs of it. Each run has a config with one seed and no sweep."""

    version: Literal[1] = 1
    data: Data
    objectives: Annotated[list[ObjectiveSpec], Field(min_length=1)]
    constraints: list[ConstraintSpec] = []
    solver: Solver = Maximize()
    cover: Cover = Cover()
    balance: Balance = Balance()
    what_if: WhatIf = WhatIf()
    report: Report = Report()
    device: str = "auto"
    precision: Literal["float32", "float64"] | None = None
    seeds: Annotated[list[int], Field(min_length=1)] = [0]
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    output: File = Field("results", validate_default=True)

    def build(self, device: torch.device, samples: int = 0) -> Instance:
        """The `samples` that will be drawn count towards the size by which "auto" decides."""
        # Checking a config should not wait for pandas.
        from torchsubmod.cli.joining import read_items

        is_signed = any(objective.kind == "quadratic" for objective in self.objectives)
        with kept_notices() as notices:
            items = read_items(self.data, list(parts_of_type(self, ColumnName)), is_signed)
            terms, built = [], []
            for number, objective in enumerate(self.objectives):
                with _blamed(f"objectives.{number} ({objective.kind})"):
                    terms.append(objective.build(items))
            if self.device == "auto" and not _gains_from_a_device([term.f for term in terms], samples):
                device = HOST
            for term in terms:
                term.f.to(device, self.precision and getattr(torch, self.precision))
            for number, constraint in enumerate(self.constraints):
                with _blamed(f"constraints.{number} ({constraint.kind})"):
                    built.append(constraint.build(items))
            with _blamed("cover"):
                costs = None if self.cover.costs is None else items.table.numbers(self.cover.costs, low=0)
            with _blamed("what_if"):
                present = self.what_if.present(items)
        if present is not None and self.what_if.max_changes is not None:
            built.append(BuiltOfChanges.of(present, self.what_if.max_changes))
        n, services = len(items.ids), [term.service for term in terms if term.service]
        f = functools.reduce(operator.add, (term.f for term in terms))
        c = functools.reduce(operator.and_, [part.constraint for part in built] or [Cardinality(n, n)])
        return Instance(
            items, f, c, built, services, costs, [account() for account in items.accounts], notices, present
        )

    def target(self, instance: Instance) -> float:
        """For `cover`."""
        if self.cover.target is not None:
            return self.cover.target
        everything = torch.ones(instance.f.n, dtype=torch.bool, device=instance.f.device)
        return (self.cover.share or 1) * float(instance.f.detached(torch.float64)(everything))

    def limits(self) -> list[dict[str, Any]]:
        """The keys of each of an instance's constraints."""
        changes = [{"kind": "max_changes"}] * (self.what_if.max_changes is not None)
        return [spec.model_dump(mode="json") for spec in self.constraints] + changes

    @model_validator(mode="after")
    def _check_what_if(self) -> "Config":
        is_worst = any(isinstance(objective, CentersSpec) for objective in self.objectives)
        if is_worst and (self.what_if.alternatives or self.what_if.explain):
            raise ValueError("has a worst distance, for which what_if takes only start and max_changes")
        if self.what_if.alternatives and not isinstance(self.solver, Maximize):
            raise ValueError("has what_if.alternatives, which needs the solver 'maximize'")
        return self

    @model_validator(mode="after")
    def _check_clients(self) -> "Config":
        if self.data.clients and not any(objective.has_clients for objective in self.objectives):
            raise ValueError("has data.clients, but only facility_location, coverage and centers serve clients")
        for kind in (objective.kind for objective in self.objectives if isinstance(objective, CentersSpec)):
            if len(self.objectives) > 1 or not isinstance(self.solver, Maximize):
                raise ValueError(f"has the objective {kind!r}, which takes no other beside it, and no solver's name")
            if not self.constraints:
                raise ValueError(f"has the objective {kind!r}, which needs a constraint such as 'exactly'")
        return self


@contextlib.contextmanager
def _blamed(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _gains_from_a_device(parts: list[SetFunction], samples: int) -> bool:
    entries = sum(tensor.numel() for f in parts for tensor in tensors_of(f) if tensor.is_floating_point())
    return entries + samples * parts[0].n >= _LEAST_FOR_A_DEVICE or any(f.for_sketching() for f in parts)


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    """ "auto" offers CUDA if there is any. Without a number, each rank on a machine takes its own."""
    name = name if name != "auto" else "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(f"cuda:{local_rank}" if name == "cuda" else name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device is {name!r}, which can't be used here: {str(error).splitlines()[0]}") from None
    return device
