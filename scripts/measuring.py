"""Timing and memory for the benchmarks."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


def seconds(*jobs: Callable[[], object], repeats: int = 15, turn: float = 0.0) -> list[float]:
    """Each job's median time. They take turns, so that they share any drift of the machine.

    A job repeats for `turn` seconds, and its last call counts. By then the idle threads of the one before have
    stopped spinning.
    """
    rounds = [[_last_of_a_turn(job, turn) for job in jobs] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def _last_of_a_turn(job: Callable[[], object], turn: float) -> float:
    times = [seconds_once(job)]
    while sum(times) < turn:
        times.append(seconds_once(job))
    return times[-1]


def seconds_once(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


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
