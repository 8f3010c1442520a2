"""Share a kernel's work among as many threads as torch is set to. numba's own would break forked workers."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

from torchsubmod._core.stopping import checkpoint

Result = TypeVar("Result")

#: One call of a kernel reads at most about so many numbers. Neither Ctrl-C nor a time limit can end a call.
SLICE = 10**7
# Waking a thread takes about as long as reading so many.
_LEAST_SHARE = 2 * 10**5


def slices(count: int, reads: float) -> Iterator[slice]:
    """They cover `count` items, for each of which a kernel reads so many numbers."""
    step = max(int(SLICE / reads), 1)
    for start in range(0, count, step):
        checkpoint()
        yield slice(start, min(start + step, count))


def in_threads(job: Callable[[np.ndarray], Result], lanes: np.ndarray, reads: float) -> list[Result]:
    """`job` for parts of some lanes, which together read about so many numbers."""
    threads = int(min(torch.get_num_threads(), len(lanes), reads / _LEAST_SHARE))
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
