"""Timing and memory for the benchmarks."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def seconds(*jobs: Callable[[], object], repeats: int = 15) -> list[float]:
    """Each job's median time. They take turns, so that they share any drift of the machine."""
    rounds = [[seconds_once(job) for job in jobs] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def seconds_once(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def in_fresh_process(job: Callable[[], str]) -> str:
    """A job's report, and the most memory that it took."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, job).result()


def _with_memory(job: Callable[[], str]) -> str:
    resident, report = _megabytes("VmRSS"), job()
    return f"{report}; {_megabytes('VmHWM') - resident:.0f} MB above the interpreter's {resident:.0f} MB"


def _megabytes(field: str) -> float:
    """From Linux's own record. `ru_maxrss` would start at the parent process's size."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6
