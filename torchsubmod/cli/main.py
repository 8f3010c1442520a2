"""The command line. Results go to standard output, and everything else to standard error."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchsubmod.cli.messages import log, printable
from torchsubmod.cli.signals import Stops, exit_without_waiting, stoppable
from torchsubmod.errors import InputError, SolverError

FAILURE, MISTAKE = 1, 2
_COMMANDS = {
    "solve": "Choose the best subset, and prove how near to the optimum it is.",
    "cover": "Choose the fewest or cheapest items that reach a target, by default the value of all of them.",
    "draw": "Draw a subset by lot, with everyone's chance as even as the constraints allow.",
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
Exit codes: 0 done, 1 a solver failed, 2 a mistake in the input, 130 or 143 after Ctrl-C or SIGTERM."""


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
        if name != "balance":
            command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the search of each run")
        command.add_argument("--output", type=Path, metavar="FOLDER", help="where the runs' folders go")
        command.add_argument("--overwrite", action="store_true", help="repeat finished runs, and replace their files")
        command.add_argument("--json", action="store_true", help='print {"runs": [...]} in place of the summaries')
        command.add_argument("--quiet", action="store_true", help="show no progress")
    purpose = "Compile all kernels now, so that no later call has to. It is for servers and images."
    commands.add_parser("compile", help=purpose, description=purpose).set_defaults(quiet=False)
    return parser


def _run(arguments: argparse.Namespace, speaks: bool, stops: Stops) -> None:
    """Each step imports what it needs, so that --help and a mistake in the config wait for nothing else."""
    if arguments.command == "compile":
        return _compile()
    from torchsubmod.cli.loading import parse_override
    from torchsubmod.cli.sweeps import plan

    flags = {
        "seeds": None if arguments.seed is None else [arguments.seed],
        "device": arguments.device,
        "solver.time_limit": getattr(arguments, "time_limit", None),
        "output": arguments.output and str(arguments.output.resolve()),
    }
    changes = dict(map(parse_override, arguments.set)) | {key: own for key, own in flags.items() if own is not None}
    # A lottery needs no objective, and reads none.
    runs = plan(
        arguments.config, changes | ({"objectives": [{"kind": "modular"}]} if arguments.command == "draw" else {})
    )
    if (command := arguments.command) in ("cover", "draw") and any(
        run.config.solver.name != "maximize" for run in runs
    ):
        raise InputError(f"{arguments.config}: {command} has a search of its own. Of solver, it takes only time_limit.")
    if command == "draw" and not all(run.config.constraints for run in runs):
        raise InputError(
            f"{arguments.config}: without constraints, draw would take every item. Add one, such as 'exactly'."
        )

    from torchsubmod.cli.commands import carry_out

    return carry_out(runs, arguments, speaks, stops)


def _compile() -> None:
    from torchsubmod._kernels import disk
    from torchsubmod.solvers.warm_up import compile_kernels

    if (folder := disk.writable_folder()) is None:
        raise InputError(f"Nothing can be written to {' or '.join(map(str, disk.folders()))}. {disk.advice()}")
    log.info("Compiling the kernels. That can take a minute.")
    compile_kernels()
    print(f"The kernels are in {folder}.")


def main(argv: Sequence[str] | None = None) -> int:
    arguments, speaks = _parser().parse_args(argv), int(os.environ.get("RANK", 0)) == 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.ERROR if not speaks else logging.WARNING if arguments.quiet else logging.INFO)
    try:
        with stoppable() as stops:
            code = _exit_code(arguments, speaks, stops)
            if argv is None and stops.numbers:
                exit_without_waiting(code)
            return code
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _exit_code(arguments: argparse.Namespace, speaks: bool, stops: Stops) -> int:
    try:
        _run(arguments, speaks, stops)
    except BrokenPipeError:
        return FAILURE
    except (InputError, OSError, SolverError, MemoryError, torch.OutOfMemoryError) as error:
        log.error(f"torchsubmod: {printable(str(error) or 'Out of memory.')}")
        return MISTAKE if isinstance(error, InputError | OSError) else FAILURE
    except (KeyboardInterrupt, Exception) as error:
        # A library that is interrupted while it loads may raise something else instead.
        if not (stops.numbers or isinstance(error, KeyboardInterrupt)):
            raise
        log.warning("Interrupted. The same command goes on with the runs that are not finished.")
        return stops.exit_code
    return 0
