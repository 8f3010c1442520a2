"""Memory checks look at what is really free, count what solving takes, and give advice that works."""

import subprocess
import sys
import types

import numpy as np
import pytest
import torch
from scipy.sparse import random_array
from truth import assert_close

import torchsubmod as ts
from torchsubmod._core import memory
from torchsubmod._core.matrices import as_sparse
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod.objectives.facility_location.bounding import ServiceBounding
from torchsubmod.sklearn import SubsetSelector

X = np.random.default_rng(0).random((1500, 4)).astype(np.float32)
MATRIX, FIVE = 4 * 1500**2, ts.Cardinality(1500, 5)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@pytest.fixture
def free(monkeypatch, chunk_budget):
    """Sets the bytes that are free."""
    chunk_budget(2**15)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    return lambda size: monkeypatch.setattr(memory, "free_memory", lambda device: size)


@pytest.mark.parametrize("kind", [ts.SaturatedCoverage, ts.GraphCut])
def test_the_advice_for_a_dense_similarity_works(kind, free):
    free(1.1 * MATRIX)
    with pytest.raises(ts.InputError, match=rf"1,500 rows.*neighbors=20 to {kind.__name__}.from_features"):
        kind.from_features(X)
    assert len(ts.greedy(kind.from_features(X, neighbors=20), FIVE).indices) == 5


def test_a_log_determinant_is_not_advised_to_take_neighbours(free):
    free(MATRIX)
    f = ts.LogDeterminant.from_features(X, dense=True)
    with pytest.raises(ts.InputError, match=r"sample of the rows, or use FacilityLocation.from_features\(X\)"):
        ts.greedy(f)
    assert len(ts.select(f, 5).indices) == 5
    assert len(ts.greedy(ts.LogDeterminant.from_features(X[:300]), ts.Cardinality(300, 5)).indices) == 5


@pytest.mark.parametrize("kind", [ts.FacilityLocation, ts.LogDeterminant])
def test_what_does_not_fit_keeps_its_features(kind, free):
    free(MATRIX)
    assert "keeps only its features" in SubsetSelector(5, kind.from_features).fit(X).solution_.notes[0]
    free(3 * MATRIX)
    assert isinstance(kind.from_features(X), kind)


def test_the_copies_that_a_cut_needs_are_counted_before_it_is_built(free):
    free(3 * MATRIX)
    assert ts.FacilityLocation.from_features(X).n == 1500
    with pytest.raises(ts.InputError, match="1,500 rows"):
        ts.GraphCut.from_features(X)


def test_a_solver_refuses_a_copy_that_does_not_fit(free):
    f = ts.SaturatedCoverage.from_features(X)
    free(MATRIX)
    for solve in ts.greedy, ts.maximize, ts.relax_and_round:
        with pytest.raises(ts.InputError, match="copy of SaturatedCoverage's data"):
            solve(f, FIVE)


@pytest.mark.slow
def test_without_room_for_the_exact_extension(free, monkeypatch):
    # It would otherwise be left out for lack of time.
    monkeypatch.setattr("torchsubmod.solvers.stages._pipeline_seconds", lambda problem: 0)
    f = ts.FacilityLocation.from_features(X)
    free(2 * MATRIX)
    with pytest.raises(ts.InputError, match="gradient_samples=256 to relax_and_round"):
        ts.relax_and_round(f, FIVE)
    assert len(ts.relax_and_round(f, FIVE, gradient_samples=256, steps=1, samples=8).indices)
    best = ts.maximize(f, FIVE, time_limit=4)
    assert best.value >= ts.greedy(f, FIVE).value
    assert "The stage 'relax and round' was cut short. Sorting" in str(best)
    assert "gradient_samples" not in str(best)


@linux_only
@pytest.mark.slow
def test_a_limit_on_the_address_space():
    job = """
import resource, numpy, psutil, torchsubmod as ts
room = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (room, room))
try:
    ts.FacilityLocation.from_features(numpy.ones((12_000, 2)), dense=True)
except ts.InputError as error:
    print(error)
"""
    run = subprocess.run([sys.executable, "-c", job], capture_output=True, text=True)
    assert "needs 1.2 GB of the 0.8" in run.stdout, run.stderr


@pytest.mark.parametrize(
    ("kind", "membership", "names"),
    [
        ("cgroup2", "0::/pod/job/step", ("memory.max", "memory.current", "inactive_file")),
        (
            "cgroup",
            "4:cpu,memory:/pod/job/step",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_an_outer_control_group(kind, membership, names, tmp_path, monkeypatch):
    (limit, use, returnable), job = names, tmp_path / "groups/job"
    (job / "step").mkdir(parents=True)
    files = {
        tmp_path / "cgroup": f"9:pids:/other\n{membership}\n",
        tmp_path
        / "mountinfo": f"1 0 0:1 / /caf\udce9 rw - ext4 /dev/a rw\n2 1 0:2 /pod {job.parent} rw - {kind} none rw\n",
        job / "step" / limit: "max",
        job / limit: "9000000",
        job / use: "5000000",
        job / "memory.stat": f"anon 7\n{returnable} 1000000\n",
    }
    for path, text in files.items():
        path.write_text(text, "utf-8", "surrogateescape")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.free_memory(torch.device("cpu")) == 5_000_000


@pytest.mark.parametrize(("share", "expected"), [(1.0, 25), (0.2, 10)])
def test_an_accelerator_counts_what_others_use_and_what_torch_has_in_reserve(share, expected, monkeypatch):
    answers = {"mem_get_info": (20, 100), "memory_reserved": 15, "memory_allocated": 10}
    answers["get_per_process_memory_fraction"] = share
    stand_ins = {name: lambda device, answer=answer: answer for name, answer in answers.items()}
    monkeypatch.setattr(memory, "torch", types.SimpleNamespace(cuda=types.SimpleNamespace(**stand_ins)))
    assert memory.free_memory(torch.device("cuda")) == expected


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_a_matrix_that_is_rearranged_in_chunks(is_symmetric, device, chunk_budget):
    chunk_budget(200)
    entries = random_array((60, 60), density=0.2, rng=np.random.default_rng(0))
    dense = (entries + entries.T * is_symmetric).toarray()
    matrix, everything = as_sparse(as_matrix("A", dense, "").to(device)), torch.arange(60, device=device)
    assert_close(matrix.transposed().dense_part(everything), dense.T)
    assert_close(matrix.both_ways().dense_part(everything), (dense + dense.T) * (1 - np.eye(60)))


@pytest.mark.parametrize("regularizer", [0, 0.1, 1])
def test_a_kernel_that_is_factorised_in_panels(regularizer, device, monkeypatch, chunk_budget):
    monkeypatch.setattr("torchsubmod.objectives.log_determinant.arithmetic.AT_ONCE", 9)
    for name, value in {"AT_ONCE": 9, "_PANEL": 7, "_SOLVE_PRODUCTS": 1}.items():
        monkeypatch.setattr(f"torchsubmod._core.cholesky.{name}", value)
    chunk_budget(300)
    vectors = np.random.default_rng(0).normal(size=(40, 50))
    shifted = vectors @ vectors.T + regularizer * np.eye(40)
    f = ts.LogDeterminant(torch.tensor(vectors @ vectors.T, device=device), regularizer)
    value, gains = f.value_and_gains(np.ones(40))
    assert_close(value, np.linalg.slogdet(shifted)[1])
    assert_close(gains, -np.log(np.linalg.inv(shifted).diagonal()))


def test_a_later_stage_that_runs_out_of_memory_loses_nothing(monkeypatch):
    f = ts.FacilityLocation.from_features(X[:100])
    monkeypatch.setattr(ServiceBounding, "majorants", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    best = ts.maximize(f, ts.Cardinality(100, 5))
    assert best.value >= ts.greedy(f, ts.Cardinality(100, 5)).value
    assert best.notes == ("The stage 'bound' was cut short. It ran out of memory.",)
