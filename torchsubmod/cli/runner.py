"""Do the runs that are not done yet, and read the others."""

import contextlib
import hashlib
import json
import os
import platform
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from torchsubmod._core.collectives import Group, Team
from torchsubmod.cli.answers.words import Record
from torchsubmod.cli.auditing import REVISION, objection
from torchsubmod.cli.config import Config, Instance, choose_device
from torchsubmod.cli.data import parts_of_type
from torchsubmod.cli.files.formats import check_file
from torchsubmod.cli.jobs import JOBS
from torchsubmod.cli.messages import counted, doing, log, printable
from torchsubmod.cli.reports import json_text, unused_name, write_folder
from torchsubmod.cli.signals import undisturbed
from torchsubmod.cli.solving import Task, best_start, merit, takes_a_start
from torchsubmod.cli.sweeps import Run
from torchsubmod.errors import InputError, SolverError

#: Of result.json. Keys may be added within a version, but none changes its meaning.
FORMAT_VERSION = 1
_LIBRARIES = "torchsubmod", "torch", "numpy", "scipy", "cvxpy", "highspy", "pandas"
_PROBLEM_KEYS = {"data", "objectives", "constraints", "device", "precision"}
_UNUSED_KEYS = {
    "solve": {"balance", "cover"},
    "cover": {"balance"},
    "draw": {"balance", "cover"},
    "balance": {"solver", "cover"},
}


class Runner:
    def __init__(self, command: str, overwrite: bool, progress: bool | None, group: Group | None) -> None:
        self._command, self._overwrite, self._progress, self._group = command, overwrite, progress, group
        self._team = None if group is None else Team(group)
        self.is_first_rank = self._team is None or self._team.rank == 0
        self._digests: dict[Path, str] = {}
        self._new: set[str] = set()
        self._built: tuple[str, Instance] | None = None

    def result(self, run: Run, neighbours: Sequence[Record] = ()) -> Record:
        """The record of a run, with its folder. A finished run is only read, unless a neighbour beats it."""
        config, inputs = run.config, self._inputs(run.config)
        folder = config.output / f"{self._command}-{self._name(config, inputs)}"
        record = self._standing(folder, config, neighbours) if self.is_first_rank and not self._overwrite else None
        if record := self._team.from_first(record) if self._team else record:
            log.info(f"{folder} is already done. To run it again, pass --overwrite.")
            return {**record, "sweep": run.point, "folder": str(folder)}
        if self.is_first_rank:
            # Finding out after the run that it can't be saved would lose it.
            with saving_in(config.output):
                config.output.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=config.output).close()
        instance, job = self._instance(config), JOBS[self._command]
        common = self._common(run, instance, inputs)
        _tell(common["read"], [])
        with doing("solving"), _in_the_configs_terms(config, instance):
            found = job.compute(Task(config, instance, self._start(config, neighbours), self._group, self._progress))
        with doing("saving"), undisturbed():
            record, files = job.describe(config, instance, found, common)
            if self.is_first_rank:
                folder = self._save(folder, {**files, "result.json": json_text(record).encode()}, record["status"])
        self._new.add(str(folder))
        return {**record, "folder": str(folder)}

    def _start(self, config: Config, neighbours: Sequence[Record]) -> np.ndarray | None:
        if not takes_a_start(config, instance := self._instance(config), self._command):
            return None
        return best_start(config, instance, self._command, [own["ids"] for own in neighbours])

    def _is_beaten(self, record: Record, config: Config, neighbours: Sequence[Record]) -> bool:
        if (
            record["status"] == "optimal"
            or "ids" not in record
            or not any(own["folder"] in self._new for own in neighbours)
        ):
            return False
        if (start := self._start(config, neighbours)) is None:
            return False
        judge = partial(merit, config, instance := self._instance(config), self._command)
        return judge(start) > judge(instance.mask_of(record["ids"]))

    def _common(self, run: Run, instance: Instance, inputs: dict[Path, str]) -> Record:
        return {
            "format_version": FORMAT_VERSION,
            "revision": REVISION,
            "command": self._command,
            "read": _account(instance),
            "notices": instance.notices,
            "seed": run.config.seeds[0],
            "sweep": run.point,
            "device": str(instance.f.device),
            "ranks": self._team.size if self._team else 1,
            "versions": {"python": platform.python_version(), **{name: _version(name) for name in _LIBRARIES}},
            "inputs": {str(path): digest for path, digest in inputs.items()},
            "config": run.config.model_dump(mode="json"),
        }

    def _save(self, folder: Path, files: dict[str, bytes], status: str) -> Path:
        with saving_in(folder.parent):
            if status == "interrupted":
                return write_folder(folder.with_name(f"{folder.name}-interrupted"), files, overwrite=False)
            return write_folder(folder, files, self._overwrite)

    def _inputs(self, config: Config) -> dict[Path, str]:
        paths = [path for key in _PROBLEM_KEYS for path in parts_of_type(getattr(config, key), Path)]
        for path in set(paths) - self._digests.keys():
            check_file(path)
            with path.open("rb") as file:
                self._digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
        return {path: self._digests[path] for path in sorted(paths)}

    def _name(self, config: Config, inputs: dict[Path, str]) -> str:
        """It follows from what decides the result: the settings that are no defaults, and the files' content."""
        settings = config.model_dump(exclude={"output", *_UNUSED_KEYS[self._command]}, exclude_defaults=True)
        text = json.dumps([settings, self._team.size if self._team else 1], sort_keys=True, default=inputs.get)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def _standing(self, folder: Path, config: Config, neighbours: Sequence[Record]) -> Record | None:
        """An earlier result. One that no longer holds is moved aside."""
        if (record := self._earlier(folder)) is None:
            return None
        is_beaten = self._is_beaten(record, config, neighbours)
        if record.get("revision", 1) >= REVISION and not is_beaten:
            _tell(record["read"], record["notices"])
            return record
        instance = self._instance(config)
        with doing("checking an earlier result"):
            reason = "another run of the sweep has found a better set" if is_beaten else objection(record, instance)
        if reason is None:
            _tell(_account(instance), [])
            return {**record, "read": _account(instance), "notices": instance.notices}
        with saving_in(config.output):
            aside = folder.rename(unused_name(folder.with_name(f"{folder.name}-outdated")))
        log.warning(f"An earlier result is repeated, because {reason}. It is now in {aside}.")
        return None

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
        key = config.model_dump_json(include={*_PROBLEM_KEYS, "what_if"}) + repr(config.cover.costs)
        if self._built is None or self._built[0] != key:
            # Free the last one first, so that two are never in memory.
            self._built = None
            with doing("reading the files"):
                samples = config.balance.samples * (self._command == "balance")
                self._built = key, config.build(choose_device(config.device, local_rank()), samples)
        return self._built[1]


def _account(instance: Instance) -> list[str]:
    return [f"Read {counted(len(instance.items.ids), 'item')}.", *instance.accounts]


def _tell(account: list[str], notices: list[str]) -> None:
    for notice in notices:
        log.warning(printable(notice))
    log.info("\n  ".join(map(printable, account)))


@contextlib.contextmanager
def saving_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        raise InputError(f"Nothing can be saved in {folder}: {cause}. Choose another folder with --output.") from None


@contextlib.contextmanager
def _in_the_configs_terms(config: Config, instance: Instance) -> Iterator[None]:
    """The solvers name the constraints that clash as Python would."""
    try:
        yield
    except (InputError, SolverError) as error:
        text = str(error)
        for number, (spec, built) in enumerate(zip(config.constraints, instance.constraints, strict=False)):
            text = text.replace(repr(built.constraint), f"constraints.{number} ({spec.kind})", 1)
        raise type(error)(instance.with_names(text)) from None


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
