"""Timing and memory for the benchmarks."""

import argparse
import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch

Result = TypeVar("Result")


def add_device_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", type=_usable_device, default="cpu", help="where the data lies, such as cuda:0")


def _usable_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(f"torch can't use {name!r}: {str(error).splitlines()[0]}") from None


def machine(device: torch.device) -> str:
    """What a reader of a table needs to know about where it was measured."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    threads = f"{torch.get_num_threads()} threads on {os.cpu_count()} cores"
    return f"torch {torch.__version__} on {device} ({name}), {threads}\n"


def _wait_for_devices() -> None:
    """A call returns once its work is queued, and a timer would stop too soon."""
    for backend in torch.cuda, torch.xpu:
        for index in range(backend.device_count() if backend.is_initialized() else 0):
            if backend.memory_reserved(index):
                backend.synchronize(index)


def seconds(*jobs: Callable[[], object], repeats: int = 15, turn: float = 0.0) -> list[float]:
    """Each job's median time. They take turns, so that they share any drift of the machine.

    A job repeats for `turn` seconds, and the median of the later half of its calls counts. By then the idle threads
    of the one before have stopped spinning.
    """
    rounds = [[_late_in_a_turn(job, turn) for job in jobs] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def _late_in_a_turn(job: Callable[[], object], turn: float) -> float:
    times = [seconds_once(job)]
    while sum(times) < turn:
        times.append(seconds_once(job))
    return statistics.median(times[len(times) // 2 :])


def seconds_once(job: Callable[[], object]) -> float:
    return timed(job)[1]


def timed(job: Callable[[], Result]) -> tuple[Result, float]:
    """A job's result, and the seconds until every device has finished it."""
    _wait_for_devices()
    started = time.perf_counter()
    result = job()
    _wait_for_devices()
    return result, time.perf_counter() - started


def run_alone(job: Callable[[], Result]) -> Result:
    """In a fresh process, which shares no cache and no memory with other jobs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job).result()


def in_fresh_process(job: Callable[[], str]) -> str:
    """A job's report, and the most memory that it took."""
    report, added = run_alone(partial(added_megabytes, job))
    return f"{report}; {added:.0f} MB above the interpreter"


def added_megabytes(job: Callable[[], Result]) -> tuple[Result, float]:
    """A job's result, and how far its peak memory lay above what the process held before."""
    # This resets the recorded peak.
    Path("/proc/self/clear_refs").write_text("5")
    resident, result = megabytes("VmRSS"), job()
    return result, megabytes("VmHWM") - resident


def megabytes(field: str) -> float:
    """From Linux's own record. `ru_maxrss` would start at the parent process's size."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6
