"""Two real gloo processes against one process."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
import rank
import torch
from rank import BUDGETS, COLUMNS, MASKS, OFFERS, SCORES, WHOLE, X
from truth import SIGMAS, assert_close

import torchsubmod as ts

pytestmark = pytest.mark.xdist_group("distributed")


def run(scenario, folder):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen([sys.executable, rank.__file__, scenario, str(r), folder], env=environment) for r in (0, 1)
    ]
    try:
        codes = [process.wait(timeout=300) for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    return [torch.load(folder / f"{r}.pt", weights_only=False) if code == 0 else code for r, code in enumerate(codes)]


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    return run("together", tmp_path_factory.mktemp("ranks"))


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
def test_all_ranks_return_one_solution(both, mode):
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


@pytest.mark.parametrize("scenario", ["killed rival", "killed shard"])
def test_a_dead_rank_ends_the_other_with_an_error(scenario, tmp_path):
    message, code = run(scenario, tmp_path)
    assert code == 9
    assert message.startswith("SolverError: A rank of the group has died")


def test_a_group_must_be_one():
    with pytest.raises(ts.InputError, match="init_process_group"):
        ts.maximize(WHOLE, group=2)
