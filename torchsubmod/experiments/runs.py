"""Expand a config into runs, and do those that are not done yet."""

import hashlib
import itertools
import json
import math
import os
import platform
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from torchsubmod._core.collectives import Group, Team
from torchsubmod.errors import InputError
from torchsubmod.experiments.config import Config, Instance, choose_device
from torchsubmod.experiments.data import parts_of_type
from torchsubmod.experiments.files.text import check_file
from torchsubmod.experiments.jobs import JOBS, Record
from torchsubmod.experiments.loading import changed, read_toml, validate
from torchsubmod.experiments.messages import log
from torchsubmod.experiments.reports import json_text, write_folder

#: Of result.json. Keys may be added within a version, but none changes its meaning.
FORMAT_VERSION = 1
MOST_RUNS = 10_000
_LIBRARIES = "torchsubmod", "torch", "numpy", "scipy", "cvxpy", "highspy", "pandas"
_PROBLEM_KEYS = {"data", "objectives", "constraints", "device", "precision"}


@dataclass(frozen=True)
class Run:
    config: Config
    #: The swept keys, with this run's values.
    point: dict[str, Any]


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


def _dotted(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as nested tables."""
    if not isinstance(table, dict):
        yield prefix.removesuffix(".") or "sweep", table
        return
    for key, value in table.items():
        yield from _dotted(value, f"{prefix}{key}.")


class Runner:
    def __init__(self, command: str, overwrite: bool, progress: bool | None, group: Group | None) -> None:
        self._command, self._overwrite, self._progress, self._group = command, overwrite, progress, group
        self._team = None if group is None else Team(group)
        self.is_first_rank = self._team is None or self._team.rank == 0
        self._digests: dict[Path, str] = {}
        self._built: tuple[str, Instance] | None = None

    def result(self, run: Run) -> Record:
        """The record of a run, with its folder. A run that was finished before is only read."""
        config, inputs = run.config, self._inputs(run.config)
        folder = config.output / f"{self._command}-{self._name(config, inputs)}"
        record = self._earlier(folder) if self.is_first_rank and not self._overwrite else None
        if record := self._team.from_first(record) if self._team else record:
            log.info(f"{folder} is already done. To run it again, pass --overwrite.")
            return {**record, "sweep": run.point, "folder": str(folder)}
        if self.is_first_rank:
            # Finding out after the run that it can't be saved would lose it.
            config.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=config.output).close()

        instance = self._instance(config)
        found, files = JOBS[self._command].run(config, instance, self._group, self._progress)
        record = {
            "format_version": FORMAT_VERSION,
            "command": self._command,
            **found,
            "seed": config.seeds[0],
            "sweep": run.point,
            "device": str(instance.f.device),
            "ranks": self._team.size if self._team else 1,
            "versions": {"python": platform.python_version(), **{name: _version(name) for name in _LIBRARIES}},
            "inputs": {str(path): digest for path, digest in inputs.items()},
            "config": config.model_dump(mode="json"),
        }
        if self.is_first_rank:
            is_whole = found["status"] != "interrupted"
            folder = folder if is_whole else folder.with_name(f"{folder.name}-interrupted")
            folder = write_folder(
                folder, {**files, "result.json": json_text(record).encode()}, self._overwrite and is_whole
            )
        return {**record, "folder": str(folder)}

    def _inputs(self, config: Config) -> dict[Path, str]:
        paths = [path for key in _PROBLEM_KEYS for path in parts_of_type(getattr(config, key), Path)]
        for path in set(paths) - self._digests.keys():
            check_file(path)
            with path.open("rb") as file:
                self._digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
        return {path: self._digests[path] for path in sorted(paths)}

    def _name(self, config: Config, inputs: dict[Path, str]) -> str:
        """It follows from what decides the result: the settings that are no defaults, and the files' content."""
        unused = {"output", "balance" if self._command == "solve" else "solver"}
        settings = config.model_dump(exclude=unused, exclude_defaults=True)
        text = json.dumps([settings, self._team.size if self._team else 1], sort_keys=True, default=inputs.get)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def _earlier(self, folder: Path) -> Record | None:
        path = folder / "result.json"
        if not folder.exists():
            return None
        try:
            record = json.loads(path.read_text("utf-8-sig"))
            JOBS[self._command].summary(record)
            is_known = record["format_version"] <= FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is missing or damaged. To run it again, pass --overwrite.") from None
        if not is_known:
            raise InputError(f"{path} is from a later torchsubmod. Upgrade, or pass --overwrite to replace it.")
        return record

    def _instance(self, config: Config) -> Instance:
        """Runs that differ only in their seed or solver share one."""
        key = config.model_dump_json(include=_PROBLEM_KEYS)
        if self._built is None or self._built[0] != key:
            # Free the last one first, so that two are never in memory.
            self._built = None
            self._built = key, config.build(choose_device(config.device, local_rank()))
        return self._built[1]


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
