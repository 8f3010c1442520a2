"""The command line. Results go to standard output, and everything else to standard error."""

import argparse
import contextlib
import io
import json
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torchsubmod._core.collectives import Group
from torchsubmod.errors import InputError, SolverError
from torchsubmod.experiments.config import choose_device
from torchsubmod.experiments.jobs import JOBS
from torchsubmod.experiments.loading import parse_override
from torchsubmod.experiments.messages import log
from torchsubmod.experiments.reports import json_text, printable
from torchsubmod.experiments.runs import Runner, local_rank, plan

FAILURE, MISTAKE, INTERRUPTED = 1, 2, 130
_COMMANDS = {
    "solve": "Choose the best subset, and prove how near to the optimum it is.",
    "balance": "Measure how often the constraints' rounding scheme keeps each item, against the proven balance.",
}
_EXAMPLE = """a config:
  [data.items]
  file = "sites.csv"          # relative to the config
  id = "name"

  [[objectives]]
  kind = "facility_location"
  features = ["x", "y"]

  [[constraints]]
  kind = "knapsack"
  costs = "cost"
  budget = 100

Each run gets a folder under the config's output. A finished run is not repeated, so a sweep resumes.
Exit codes: 0 done, 1 a solver failed, 2 a mistake in the input, 130 interrupted."""


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"epilog": _EXAMPLE, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser("torchsubmod", description="Subset selection under constraints.", **style)
    parser.add_argument("--version", action="version", version=version("torchsubmod"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **style)
        command.add_argument("config", type=Path, help="a TOML file")
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change any key, as in constraints.0.budget=50",
        )
        command.add_argument("--seed", type=int, help="run this seed alone")
        command.add_argument("--device", help="auto, cpu, cuda or cuda:1")
        if name == "solve":
            command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each run of maximize")
        command.add_argument("--output", type=Path, metavar="FOLDER", help="where the runs' folders go")
        command.add_argument("--overwrite", action="store_true", help="repeat finished runs, and replace their files")
        command.add_argument("--json", action="store_true", help='print {"runs": [...]} in place of the summaries')
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _changes(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = {
        "seeds": None if arguments.seed is None else [arguments.seed],
        "device": arguments.device,
        "solver.time_limit": getattr(arguments, "time_limit", None),
        "output": arguments.output and str(arguments.output.resolve()),
    }
    return dict(map(parse_override, arguments.set)) | {key: value for key, value in flags.items() if value is not None}


@contextlib.contextmanager
def _process_group(device_name: str) -> Iterator[Group | None]:
    """The group that `torchrun` has prepared, if there is one."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    device = choose_device(device_name, local_rank())
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _run(arguments: argparse.Namespace, speaks: bool) -> int:
    runs, records = plan(arguments.config, _changes(arguments)), []
    with _process_group(runs[0].config.device) as group:
        runner = Runner(
            arguments.command, arguments.overwrite, None if speaks and not arguments.quiet else False, group
        )
        try:
            for number, run in enumerate(runs, 1):
                settings = {**run.point, "seed": run.config.seeds[0]}
                label = ", ".join(f"{key} = {json.dumps(value, default=str)}" for key, value in settings.items())
                log.info(f"Run {number} of {len(runs)}: {label}")
                records.append(record := runner.result(run))
                if speaks and not arguments.json:
                    lines = [label] * (len(runs) > 1) + [JOBS[arguments.command].summary(record)]
                    print(
                        *lines,
                        f"Saved in {printable(record['folder'])}",
                        sep="\n",
                        end="\n" * (1 + (number < len(runs))),
                        flush=True,
                    )
                if record["status"] == "interrupted":
                    raise KeyboardInterrupt
        finally:
            if speaks and arguments.json and records:
                print(json_text({"runs": records}), end="")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments, speaks = _parser().parse_args(argv), int(os.environ.get("RANK", 0)) == 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.ERROR if not speaks else logging.WARNING if arguments.quiet else logging.INFO)
    try:
        return _run(arguments, speaks)
    except KeyboardInterrupt:
        log.warning("Interrupted. The same command goes on with the runs that are not finished.")
        return INTERRUPTED
    except BrokenPipeError:
        return FAILURE
    except (InputError, OSError, SolverError, MemoryError, torch.OutOfMemoryError) as error:
        log.error(f"torchsubmod: {printable(str(error) or 'Out of memory.')}")
        return MISTAKE if isinstance(error, InputError | OSError) else FAILURE
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
