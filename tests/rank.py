"""One of two gloo processes on loopback: python rank.py SCENARIO RANK FOLDER. It saves what it saw for the test."""

import os
import signal
import sys
import threading
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchsubmod as ts

_rng = np.random.default_rng(0)
OFFERS, COSTS, SCORES = _rng.random((60, 45)) ** 4, _rng.random((3, 60)), _rng.random(60) / 10
MASKS, X = _rng.random((4, 60)) < 0.1, _rng.random(60) / 10
WHOLE, BUDGETS, COLUMNS = ts.FacilityLocation(OFFERS), ts.Packing(COSTS, 3.2), [slice(10), slice(10, None)]


def refusal(call):
    try:
        call()
    except (ts.InputError, ts.SolverError) as error:
        return f"{type(error).__name__}: {error}"
    return None


def interrupted(f, group, rank):
    if rank == 1:
        threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT)).start()
    return ts.maximize(f, BUDGETS, time_limit=600, group=group)


def together(rank, group):
    data = torch.tensor(OFFERS[:, COLUMNS[rank]], requires_grad=True)
    x, f = torch.tensor(X, requires_grad=True), ts.Sharded(ts.FacilityLocation(data), group)
    ts.MultilinearExtension(f)(x).backward()
    sampled, y = ts.MultilinearExtension(WHOLE, 4001, group=group), torch.tensor(X, requires_grad=True)
    sampled(y).backward()
    other, one_more = ts.FacilityLocation(OFFERS + rank * np.eye(60, 45) / 10), ts.Cardinality(60, 3 + rank)
    return {
        "values": [tensor.detach() for tensor in f.value_and_gains(MASKS)],
        "gradients": (x.grad, data.grad),
        "greedy": ts.greedy(f.given([2]) + ts.Modular(SCORES), BUDGETS),
        "estimate": sampled.estimate(X),
        "sampled gradient": y.grad,
        "two samples": ts.MultilinearExtension(WHOLE, 2, group=group).estimate(X),
        "balance": ts.measure_balance(
            ts.Cardinality(4, 1).scheme([0.25] * 4), 20_001, confidence=1 - 1e-6, group=group
        ),
        "rivals": ts.maximize(WHOLE, BUDGETS, group=group),
        "rivals, timed": ts.maximize(WHOLE, BUDGETS, time_limit=0.8, group=group),
        "sharded": ts.maximize(f, BUDGETS),
        "sharded, timed": ts.maximize(f, BUDGETS, time_limit=0.8, group=group),
        "interrupted": [interrupted(objective, group, rank) for objective in (WHOLE, f)],
        "refusals": {
            "seed": refusal(lambda: ts.maximize(WHOLE, seed=rank, group=group)),
            "time_limit": refusal(lambda: ts.maximize(WHOLE, time_limit=[None, 1][rank], group=group)),
            "c": refusal(lambda: ts.maximize(WHOLE, one_more, group=group)),
            "f": refusal(lambda: ts.maximize(other, group=group)),
            "n": refusal(lambda: ts.Sharded(ts.Modular([1] * (1 + rank)), group)),
            "mask": refusal(lambda: f(MASKS[rank:])),
            "x": refusal(lambda: sampled.estimate(X + rank / 100)),
            "samples": refusal(lambda: ts.measure_balance(BUDGETS.scheme(X), 10 + rank, group=group)),
            "scheme": refusal(lambda: ts.measure_balance(BUDGETS.scheme(X / (1 + rank)), group=group)),
        },
    }


def killed(rank, group, is_sharded):
    f = ts.Sharded(ts.FacilityLocation(OFFERS[:, COLUMNS[rank]]), group) if is_sharded else WHOLE
    if rank == 1:
        threading.Timer(0.7, os._exit, (9,)).start()
    return refusal(lambda: ts.maximize(f, BUDGETS, time_limit=600, group=group))


if __name__ == "__main__":
    scenario, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    # A shell that starts tests in the background has them ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=60), world_size=2, rank=rank)
    world = dist.group.WORLD
    seen = together(rank, world) if scenario == "together" else killed(rank, world, scenario == "killed shard")
    torch.save(seen, folder / f"{rank}.pt")
    # A dead partner can't take part in a tidy shutdown.
    os._exit(0)
