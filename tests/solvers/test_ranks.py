"""Two real gloo processes against one process."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
import rank
import torch
import torch.distributed as dist
from rank import BUDGETS, COLUMNS, MASKS, OFFERS, SCORES, WHOLE, X
from shortcuts import switch_off
from truth import SIGMAS, assert_close

import torchsubmod as ts
from torchsubmod._core.collectives import Team

pytestmark = [pytest.mark.xdist_group("distributed"), pytest.mark.slow]
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def run(scenario, folder):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK}
    ranks = [
        subprocess.Popen([sys.executable, rank.__file__, scenario, str(r), folder], env=environment) for r in (0, 1)
    ]
    try:
        codes = [process.wait(timeout=300) for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    assert codes == [0, 9]
    return folder


@pytest.fixture(scope="module")
def together(tmp_path_factory):
    return run("together", tmp_path_factory.mktemp("ranks"))


@pytest.fixture(scope="module")
def both(together):
    return [torch.load(together / f"{r}.pt", weights_only=False) for r in (0, 1)]


def assert_identical(first, second):
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_identical(getattr(first, field.name), getattr(second, field.name))
    else:
        assert torch.equal(first, second) if isinstance(first, torch.Tensor) else first == second


def test_a_sharded_objective_is_the_whole_one(both):
    data, x = torch.tensor(OFFERS, requires_grad=True), torch.tensor(X, requires_grad=True)
    ts.MultilinearExtension(ts.FacilityLocation(data))(x).backward()
    alone = ts.greedy(WHOLE.given([2]) + ts.Modular(SCORES), BUDGETS)
    for seen, columns in zip(both, COLUMNS, strict=True):
        truths = [*WHOLE.value_and_gains(MASKS), x.grad, data.grad[:, columns]]
        for found, truth in zip([*seen["values"], *seen["gradients"]], truths, strict=True):
            assert_close(found, truth)
        assert seen["greedy"].indices.tolist() == alone.indices.tolist()
        assert seen["greedy"].upper_bound == pytest.approx(alone.upper_bound)


def test_shards_are_sketched_together(both):
    whole = rank.on_points(0, dense=True) + rank.on_points(1, dense=True)
    truth = ts.greedy(whole, ts.Cardinality(whole.n, 6))
    assert [own.indices.tolist() for own in both[0]["sketched"]] == [
        own.indices.tolist() for own in both[1]["sketched"]
    ]
    for found in both[0]["sketched"][:3]:
        assert found.value == pytest.approx(float(whole(found.mask)))
        assert found.upper_bound >= truth.value
    assert both[0]["sketched"][1].value > 0.99 * truth.value


def test_shared_samples_agree_with_the_exact_extension(both):
    """Six standard errors: 1e-6 false alarms."""
    exact, alone = ts.MultilinearExtension(WHOLE).estimate(X), ts.MultilinearExtension(WHOLE, 4001).estimate(X)
    shared = both[0]["estimate"]
    assert_identical(shared, both[1]["estimate"])
    assert abs(shared.value - exact.value) < SIGMAS * shared.value_stderr
    for gradient in shared.gradient, both[0]["sampled gradient"], both[1]["sampled gradient"]:
        assert ((gradient - exact.gradient).abs() < SIGMAS * shared.gradient_stderr).all()
    assert float(shared.value_stderr / alone.value_stderr) == pytest.approx(1, abs=0.15)
    # With one stream for both, the two samples would be equal.
    assert both[0]["two samples"].value_stderr > 0


def test_shared_samples_measure_the_optimal_balance(both):
    """The intervals hold but for 1e-6 false alarms."""
    measured = both[0]["balance"]
    assert_identical(measured, both[1]["balance"])
    assert ((measured.lower < 1 - 0.75**4) & (measured.upper > 1 - 0.75**4)).all()
    assert np.allclose(measured.trials, 5000, atol=SIGMAS * 62)


@pytest.mark.parametrize("mode", ["rivals", "rivals, timed", "sharded", "sharded, timed"])
def test_all_ranks_return_one_solution(both, mode, monkeypatch):
    # A sharded objective has no branch and bound.
    switch_off(monkeypatch, "BRANCH_AND_BOUND")
    best, alone = both[0][mode], ts.maximize(WHOLE, BUDGETS)
    assert_identical(best, both[1][mode])
    assert BUDGETS.is_feasible(best.mask)
    assert best.value == pytest.approx(float(WHOLE(best.mask)))
    assert best.upper_bound >= alone.value
    if "timed" not in mode:
        assert best.value > ts.greedy(WHOLE, BUDGETS).value
        assert best.upper_bound < 1.02 * alone.upper_bound


def test_ctrl_c_on_one_rank_ends_all(both):
    for first, second in zip(*(seen["interrupted"] for seen in both), strict=True):
        assert_identical(first, second)
        assert first.status == "interrupted"


def test_inputs_that_differ_raise_on_every_rank(both):
    for seen in both:
        for name, message in seen["refusals"].items():
            assert message == f"InputError: {name} differs between the ranks, but must be the same on all."


def test_a_dead_rank_ends_the_other_with_an_error(together, tmp_path):
    for folder in together, run("killed shard", tmp_path):
        assert (folder / "survivor.txt").read_text().startswith("SolverError: A rank of the group has died")


def test_a_group_must_be_one():
    with pytest.raises(ts.InputError, match="init_process_group"):
        ts.maximize(WHOLE, group=2)


def test_an_error_on_one_rank_is_quoted_on_the_other(both):
    assert both[0]["failing"] == ["SolverError: Rank 1 of the group raised ZeroDivisionError('of the user')"] * 3
    assert both[1]["failing"] == ["ZeroDivisionError: of the user"] * 3


def test_every_spelling_of_gloo_under_inference_mode_and_a_default_device(both):
    for seen in both:
        assert seen["backends"] == [[[[[1], [2]], [3], [1], [2], [6]]] * 2] * 4


def test_a_group_need_not_hold_the_first_rank(both):
    assert "must be a process group of this rank" in both[0]["subgroup"]
    assert both[1]["subgroup"] == "own"


def test_a_silent_rank_is_not_called_dead(both):
    first, second = both[0]["unanswered"]
    assert first == second
    assert first.startswith("SolverError: A rank of the group did not answer within the group's timeout")


@pytest.fixture
def alone(tmp_path, monkeypatch):
    """A gloo group of this process only."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), world_size=1, rank=0)
    yield dist.group.WORLD
    if dist.is_initialized():
        dist.destroy_process_group()


@pytest.mark.parametrize(
    ("backend", "kind"),
    [
        ("nccl", "cuda"),
        ("NCCL", "cuda"),
        ("cuda:nccl", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu"),
        ("CUDA:NCCL,CPU:GLOO", "cpu"),
        ("xpu:xccl", "xpu"),
        ("hpu:hccl", "hpu"),
        ("mpi", "cpu"),
    ],
)
def test_the_device_is_one_that_the_backend_serves(backend, kind, alone, monkeypatch):
    """A mock: torch reads the string, but no such backend runs."""
    config = str(dist.BackendConfig(dist.Backend(backend)))
    monkeypatch.setattr(dist, "get_backend_config", lambda _: config)
    assert Team(alone)._device == torch.device(kind)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_missing_device_is_named(alone, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda _: "cuda:nccl")
    with pytest.raises(ts.SolverError, match=r"\(cuda:nccl\) need cuda, which this rank can't use"):
        ts.maximize(WHOLE, group=alone)


def test_an_unsupported_dtype_is_named_and_leaves_the_team_usable(alone):
    team = Team(alone)
    with pytest.raises(ts.SolverError, match=r"^Rank 0 could not exchange torch.int16 on cpu"):
        team.sum(torch.ones(1, dtype=torch.int16))
    assert team.most(3) == [3]


@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("No backend type associated with device type cpu"),
        RuntimeError("CUDA error: the launch timed out and was terminated"),
    ],
)
def test_a_rank_does_not_blame_another_for_its_own_failure(error, alone, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(dist, "all_gather", fail)
    with pytest.raises(ts.SolverError, match=f"^Rank 0 could not exchange .*: {error}$"):
        ts.maximize(ts.Modular([1, 2]), group=alone)


def test_a_destroyed_group_is_named(alone):
    f = ts.Sharded(WHOLE, alone)
    dist.destroy_process_group()
    with pytest.raises(ts.SolverError, match=r"^The process group has been destroyed"):
        f(MASKS)
    with pytest.raises(ts.InputError, match="group has been destroyed"):
        ts.maximize(WHOLE, group=alone)
