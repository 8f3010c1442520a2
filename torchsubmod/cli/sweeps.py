"""Expand a config into its runs."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsubmod.cli.config import Config
from torchsubmod.cli.loading import changed, read_toml, validate
from torchsubmod.errors import InputError

MOST_RUNS = 10_000
_OF_THE_SOLVER = re.compile(r"solver|device|precision")
_OF_A_LIMIT = re.compile(r"constraints\.|cover\.|what_if\.max_changes|objectives\.\d+\.radius")
_OF_A_NEED = re.compile(r"cover\.|constraints\.\d+\.(at_least|needs)")


@dataclass(frozen=True)
class Run:
    config: Config
    #: The swept keys, with this run's values.
    point: dict[str, Any]

    def lines(self) -> list[str]:
        """Names for the runs that differ from it in one key of the problem. Seeds and solvers stay independent."""
        varied = (key for key in self.point if not _OF_THE_SOLVER.match(key))
        return [repr((key, self.config.seeds, self.point | {key: None})) for key in varied]


def plan(path: Path, changes: Mapping[str, Any]) -> list[Run]:
    """Every run is checked before the first begins. A key that is changed from outside is no longer swept."""
    table = changed(read_toml(path), changes)
    sweep = {key: values for key, values in _dotted(table.pop("sweep", {})) if key not in changes}
    # The base may lack a key that only the sweep sets.
    first = {key: values[0] for key, values in sweep.items() if isinstance(values, list) and values}
    seeds = validate(Config, {**changed(table, first), "sweep": sweep}, path).seeds
    if (count := len(seeds) * math.prod(map(len, sweep.values()))) > MOST_RUNS:
        raise InputError(f"{path}: the sweep has {count:,} runs, but may have at most {MOST_RUNS:,}.")
    if stray := [key for key in sweep if key.split(".")[0] in ("seeds", "sweep")]:
        raise InputError(f"{path}: {stray[0]} can't be swept. List the seeds under the key seeds.")
    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    return [
        Run(validate(Config, changed(table, {**point, "seeds": [seed]}), path), point)
        for point in points
        for seed in seeds
    ]


def tightest_first(runs: list[Run]) -> list[Run]:
    """Then each run's answer is feasible in the next. Keys that are no numeric limits keep their listed order."""
    ranks: dict[str, dict[str, float]] = {key: {} for key in runs[0].point}
    for key, own in ranks.items():
        values = [run.point[key] for run in runs]
        is_limit = _OF_A_LIMIT.match(key) and all(type(value) in (int, float) for value in values)
        for value in values:
            own.setdefault(repr(value), len(own) if not is_limit else -value if _OF_A_NEED.match(key) else value)
    return sorted(runs, key=lambda run: [ranks[key][repr(value)] for key, value in run.point.items()])


def _dotted(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as nested tables."""
    if not isinstance(table, dict):
        yield prefix.removesuffix(".") or "sweep", table
        return
    for key, value in table.items():
        yield from _dotted(value, f"{prefix}{key}.")
