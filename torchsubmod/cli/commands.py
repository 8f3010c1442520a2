"""Go through the runs of a command, and print their results."""

import argparse
import contextlib
import json
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist

from torchsubmod._core.collectives import Group
from torchsubmod.cli.answers.comparison import save_comparison
from torchsubmod.cli.answers.words import Record
from torchsubmod.cli.config import choose_device
from torchsubmod.cli.jobs import JOBS
from torchsubmod.cli.messages import log, printable
from torchsubmod.cli.reports import json_text
from torchsubmod.cli.runner import Runner, local_rank, saving_in
from torchsubmod.cli.signals import Stops
from torchsubmod.cli.sweeps import Run, tightest_first
from torchsubmod.errors import InfeasibleError, InputError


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


def carry_out(runs: list[Run], arguments: argparse.Namespace, speaks: bool, stops: Stops) -> None:
    # By the runs' places in the config, and the last answer along each swept key.
    results: dict[int, Record] = {}
    latest: dict[str, Record] = {}
    places = {id(run): place for place, run in enumerate(runs)}
    comparison, prints = {}, speaks and not arguments.json
    with _process_group(runs[0].config.device) as group:
        progress = None if speaks and not arguments.quiet else False
        runner = Runner(arguments.command, arguments.overwrite, progress, group)
        try:
            for number, run in enumerate(tightest_first(runs), 1):
                settings = {**run.point, "seed": run.config.seeds[0]}
                label = ", ".join(f"{key} = {json.dumps(value, default=str)}" for key, value in settings.items())
                log.info(f"Run {number} of {len(runs)}: {label}")
                try:
                    record = runner.result(run, [latest[line] for line in run.lines() if line in latest])
                except InfeasibleError as error:
                    if len(runs) == 1:
                        raise
                    # A sweep may well go past what is possible.
                    log.error(printable(f"{label}: {error}"))
                    results[places[id(run)]] = {"sweep": run.point, "seed": run.config.seeds[0], "status": "infeasible"}
                    continue
                results[places[id(run)]] = record
                latest |= dict.fromkeys(run.lines() if "ids" in record else [], record)
                if prints:
                    lines = [JOBS[arguments.command].summary(record), f"Saved in {printable(record['folder'])}"]
                    print(*([label, *lines, ""] if len(runs) > 1 else lines), sep="\n", flush=True)
                if record["status"] == "interrupted" or (stops.numbers and number < len(runs)):
                    raise KeyboardInterrupt
            compares = speaks and _answered(results) and len(runs) > 1 and arguments.command != "draw"
            comparison = _compared([*map(results.__getitem__, sorted(results))], runs[0]) if compares else {}
            if prints and comparison:
                print(f"The runs are compared in {printable(comparison['report'])}, with a table and a plot beside it.")
        finally:
            if speaks and arguments.json and (records := _answered(results)):
                print(json_text({"runs": records} | ({"comparison": comparison} if comparison else {})), end="")
    if impossible := len(runs) - len(_answered(results)):
        raise InfeasibleError(f"In {impossible:,} of {len(runs):,} runs, no set meets the limits.")


def _answered(results: dict[int, Record]) -> list[Record]:
    return [results[place] for place in sorted(results) if results[place]["status"] != "infeasible"]


def _compared(records: list[Record], first: Run) -> dict[str, str]:
    """Finished runs can be read from a folder in which nothing can be written."""
    try:
        with saving_in(first.config.output):
            return save_comparison(records, first.config.output)
    except InputError as error:
        log.warning(printable(f"The runs are not compared. {error}"))
        return {}
