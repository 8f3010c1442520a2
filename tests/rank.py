"""One of two gloo processes on loopback: python rank.py SCENARIO RANK FOLDER. It saves what it saw for the test.

Each scenario ends with the death of rank 1.
"""

import itertools
import os
import signal
import sys
import threading
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from shortcuts import STAGES, never

import torchsubmod as ts
from torchsubmod._core.collectives import Team

_rng = np.random.default_rng(0)
OFFERS, COSTS, SCORES = _rng.random((60, 45)) ** 4, _rng.random((3, 60)), _rng.random(60) / 10
MASKS, X = _rng.random((4, 60)) < 0.1, _rng.random(60) / 10
POINTS, SHARDS = _rng.random((600, 3)), [slice(150), slice(150, None)]
WHOLE, BUDGETS, COLUMNS = ts.FacilityLocation(OFFERS), ts.Packing(COSTS, 3.2), [slice(10), slice(10, None)]


def refusal(call):
    try:
        call()
    except (ts.InputError, ts.SolverError, ZeroDivisionError) as error:
        return f"{type(error).__name__}: {error}"
    return None


def endless_search(f, group):
    """Branch and bound would finish the proof."""
    with patch(f"{STAGES}.BRANCH_AND_BOUND.when", never):
        return ts.maximize(f, BUDGETS, time_limit=600, group=group)


def interrupted(f, group, rank):
    if rank == 1:
        threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT)).start()
    return endless_search(f, group)


def failing(rank, group):
    """What rank 1's own function raises after some calls, and what rank 0 learns of it."""

    def objective(patience):
        calls = itertools.count()

        def value(masks):
            if rank == 1 and next(calls) == patience:
                raise ZeroDivisionError("of the user")
            return WHOLE(masks)

        return ts.Oracle(value, 60, monotone=True)

    def shards():
        return ts.Sharded(ts.Modular(SCORES), group) + ts.Sharded(objective(10), group)

    makers = lambda: objective(0), lambda: objective(10), shards
    return [refusal(lambda make=make: ts.maximize(make(), BUDGETS, group=group)) for make in makers]


def under_settings(group):
    """A team's first use is under the setting, and its second is in training."""
    seen = []
    for setting in torch.inference_mode(), torch.device("meta"):
        own = torch.tensor([1.0 + dist.get_rank(group)])
        with setting:
            team = Team(group)
            first = team.gather(own), team.sum(own), team.from_first(own), team.most(float(own))
        team.sum(own.requires_grad_()).square().backward()
        seen.append([*(tensor.tolist() for tensor in first[:3]), first[3], own.grad.tolist()])
    return seen


def with_backends():
    groups = [dist.new_group(backend=backend) for backend in ("GLOO", "cpu:gloo", "CPU:Gloo,CUDA:Gloo")]
    return [under_settings(group) for group in (dist.group.WORLD, *groups)]


def from_a_group_without_the_first_rank(rank):
    group = dist.new_group([1])
    return Team(group).from_first("own") if rank == 1 else refusal(lambda: Team(group))


def unanswered(rank):
    team = Team(dist.new_group(timeout=timedelta(seconds=2)))
    messages = [refusal(team.most) for _ in range(2 * (rank == 0))]
    dist.barrier()
    return messages


def on_points(rank, dense):
    return ts.FacilityLocation.from_features(POINTS, "rbf", gamma=3.0, represent=POINTS[SHARDS[rank]], dense=dense)


def sketched(rank, group):
    """Only one of the ranks keeps just its features."""
    f, c = ts.Sharded(on_points(rank, dense=rank == 0), group), ts.Cardinality(len(POINTS), 6)
    rivals = ts.maximize(on_points(1, dense=False), c, group=group)
    return ts.greedy(f, c), ts.maximize(f, c), ts.maximize(f, c, time_limit=0.8), rivals


def together(rank, group):
    data = torch.tensor(OFFERS[:, COLUMNS[rank]], requires_grad=True)
    x, f = torch.tensor(X, requires_grad=True), ts.Sharded(ts.FacilityLocation(data), group)
    ts.MultilinearExtension(f)(x).backward()
    sampled, y = ts.MultilinearExtension(WHOLE, 4001, group=group), torch.tensor(X, requires_grad=True)
    sampled(y).backward()
    other, one_more = ts.FacilityLocation(OFFERS + rank * np.eye(60, 45) / 10), ts.Cardinality(60, 3 + rank)
    return {
        # First, so that the rest shows that the group still works.
        "failing": failing(rank, group),
        "backends": with_backends(),
        "subgroup": from_a_group_without_the_first_rank(rank),
        "unanswered": unanswered(rank),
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
        "sketched": sketched(rank, group),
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
    return refusal(lambda: endless_search(f, group))


if __name__ == "__main__":
    scenario, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    # A shell that starts tests in the background has them ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(1)
    # With no backend named, torch takes gloo on a machine that has no accelerator.
    backend = None if scenario == "together" and not torch.cuda.is_available() else "gloo"
    dist.init_process_group(backend, (folder / "store").as_uri(), timedelta(seconds=60), world_size=2, rank=rank)
    world = dist.group.WORLD
    if scenario == "together":
        torch.save(together(rank, world), folder / f"{rank}.pt")
        dist.barrier()
    (folder / "survivor.txt").write_text(str(killed(rank, world, scenario == "killed shard")))
    # A dead partner can't take part in a tidy shutdown.
    os._exit(0)
