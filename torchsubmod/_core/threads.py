"""Share a kernel's work among as many threads as torch is set to. numba's own would break forked workers."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

from torchsubmod._core.costs import SECOND
from torchsubmod._core.effort import spend

Result = TypeVar("Result")

#: The most work for one call of a kernel. Neither Ctrl-C nor a time limit can end one.
SLICE = 0.01 * SECOND
# Waking a thread takes about this long.
_LEAST_SHARE = 2e-4 * SECOND


def slices(count: int, each: float) -> Iterator[slice]:
    """They cover `count` items that take so much work each, and record it."""
    step = max(int(SLICE / each), 1)
    for start in range(0, count, step):
        spend(each * min(step, count - start))
        yield slice(start, min(start + step, count))


def in_threads(job: Callable[[np.ndarray], Result], lanes: np.ndarray, work: float) -> list[Result]:
    """`job` for parts of some lanes, which together take about `work`."""
    threads = int(min(torch.get_num_threads(), len(lanes), work / _LEAST_SHARE))
    if threads < 2:
        return [job(lanes)]
    own, *parts = (lanes[len(lanes) * part // threads : len(lanes) * (part + 1) // threads] for part in range(threads))
    others = [_pool(os.getpid()).submit(job, part) for part in parts]
    try:
        return [job(own), *(other.result() for other in others)]
    finally:
        # After Ctrl-C, the caller may still read what they write.
        wait(others)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchsubmod")
