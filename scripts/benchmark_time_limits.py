"""Whether `maximize` keeps its time limit, and how soon it answers Ctrl-C. Each figure is time taken / time promised.

Every call has a process of its own, and so pays for each import and cache that it needs.
"""

import argparse
import contextlib
import faulthandler
import math
import multiprocessing
import os
import pickle
import random
import signal
import sys
import time
from multiprocessing.connection import Connection

from timed_instances import CASES, CONSTRAINTS, FAMILIES, OBJECTIVES

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

GROUPS = {"objectives": OBJECTIVES, "constraints": CONSTRAINTS, "cases": CASES}
CTRL_C_PROMISE = 0.5
# A call is given up once it is this many seconds late.
PATIENCE = 20.0
PROCESSES = multiprocessing.get_context("forkserver")


def solve(instance: bytes, limit: float | None, stack_after: float | None, parent: Connection) -> None:
    """Sends the times at which the call began and ended."""
    f, c = pickle.loads(instance)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if stack_after:
        faulthandler.dump_traceback_later(stack_after)
    parent.send(time.monotonic())
    # Before the search has begun there is no set to return, and Ctrl-C passes through.
    with contextlib.suppress(KeyboardInterrupt):
        ts.maximize(f, c, time_limit=limit, progress=False)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    faulthandler.cancel_dump_traceback_later()
    parent.send(time.monotonic())


def seconds_taken(instance: bytes, limit: float | None, due: float, stacks: bool, ctrl_c: float | None = None) -> float:
    """For a call that should end within `due` seconds. It is infinite if the call fails or is given up."""
    reports, sender = PROCESSES.Pipe(duplex=False)
    worker = PROCESSES.Process(target=solve, args=(instance, limit, due if stacks else None, sender))
    worker.start()
    sender.close()
    try:
        started = reports.recv()
        if ctrl_c is not None and not reports.poll(max(started + ctrl_c - time.monotonic(), 0)):
            assert worker.pid
            os.kill(worker.pid, signal.SIGINT)
        return reports.recv() - started if reports.poll(started + due + PATIENCE - time.monotonic()) else math.inf
    except EOFError:
        return math.inf
    finally:
        worker.join(timeout=1)
        worker.kill()
        worker.join()


def limit_ratio(instance: bytes, limit: float, stacks: bool) -> float:
    promised = 1.1 * limit + 0.5
    return seconds_taken(instance, limit, promised, stacks) / promised


def ctrl_c_ratio(instance: bytes, moment: float, stacks: bool) -> float:
    """For a call without a limit. It is 0 if the call had ended by then."""
    return max(seconds_taken(instance, None, moment + CTRL_C_PROMISE, stacks, moment) - moment, 0) / CTRL_C_PROMISE


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*GROUPS, *FAMILIES]
    parser.add_argument("--families", nargs="+", choices=names, default=GROUPS, metavar="NAME", help=", ".join(names))
    parser.add_argument("--sizes", type=int, nargs="+", choices=[1, 10, 100], default=[1, 10, 100], help="times usual")
    parser.add_argument("--n", type=int, nargs="+", help="numbers of elements, in place of --sizes")
    parser.add_argument("--limits", type=float, nargs="*", default=[0.5, 5.0], help="in seconds")
    parser.add_argument(
        "--interrupts", type=int, default=1, help="how many calls get a Ctrl-C, of which the worst counts"
    )
    parser.add_argument("--latest", type=float, default=3.0, help="Ctrl-C comes within so many seconds")
    parser.add_argument("--seed", type=int, default=0, help="for the moments of Ctrl-C")
    parser.add_argument("--stacks", action="store_true", help="show where a call is when its time is up")
    return parser.parse_args()


def chosen_rows(arguments: argparse.Namespace) -> list[tuple[str, int]]:
    rows = []
    for name in dict.fromkeys(name for choice in arguments.families for name in GROUPS.get(choice, [choice])):
        sizes = FAMILIES[name].sizes
        chosen = sizes if name in CASES else [sizes[round(math.log10(factor))] for factor in arguments.sizes]
        rows += [(name, n) for n in arguments.n or chosen]
    return rows


def main() -> None:
    arguments = parse_arguments()
    PROCESSES.set_forkserver_preload(["torchsubmod", "torchsubmod.cli.reports", "timed_instances"])
    columns = [f"Limit of {limit:g} s" for limit in arguments.limits] + ["Ctrl-C"] * bool(arguments.interrupts)
    print(markdown_header("Family", "n", *columns), flush=True)
    worst = 0.0, "nothing"
    for name, n in chosen_rows(arguments):
        instance = pickle.dumps(FAMILIES[name].build(n))
        ratios = [limit_ratio(instance, limit, arguments.stacks) for limit in arguments.limits]
        draws = random.Random(f"{arguments.seed} {name} {n}")
        if moments := [draws.uniform(0.01, arguments.latest) for _ in range(arguments.interrupts)]:
            ratios.append(max(ctrl_c_ratio(instance, moment, arguments.stacks) for moment in moments))
        cells = (f"{ratio:.2f}" if ratio <= 1 else f"**{ratio:.2f}**" for ratio in ratios)
        print(markdown_row(name, f"{n:,}", *cells), flush=True)
        for ratio, column in zip(ratios, columns, strict=True):
            worst = max(worst, (ratio, f"{name}, n = {n:,}, {column}"))
    print(f"\nWorst ({worst[1]}): {worst[0]:.2f}")
    sys.exit(worst[0] > 1)


if __name__ == "__main__":
    main()
