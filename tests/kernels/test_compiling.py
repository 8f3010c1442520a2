"""Compiling and its cache, mostly on the smallest kernel."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchsubmod as ts
from torchsubmod._core import threads
from torchsubmod._core.clock import seconds_now
from torchsubmod._core.progress import progress_bar
from torchsubmod._core.waiting import interruptibly
from torchsubmod._kernels import disk
from torchsubmod._kernels.compiling import kernel
from torchsubmod.cli.main import main


def total(values):
    result = 0.0
    for value in values:
        result += value
    return result


@pytest.fixture
def compiles(tmp_path, monkeypatch, capsys):
    """Whether a new kernel, as in a new process, has to be compiled."""
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))

    def run(dtype=float):
        with progress_bar("test", None, True):
            assert kernel(total)(np.arange(4, dtype=dtype)) == 6
        run.said = capsys.readouterr().err
        return "Compiling the loops" in run.said

    return run


def test_each_signature_is_compiled_once_and_says_so(compiles):
    assert [compiles(), compiles(), compiles(np.float32), compiles()] == [True, False, True, False]


def test_no_line_appears_without_progress(compiles, capsys):
    with progress_bar("test", None, False):
        kernel(total)(np.ones(1))
    assert not capsys.readouterr().err


@pytest.mark.parametrize("damage", [lambda own: b"", lambda own: own[:-9], lambda own: own[:-9] + bytes(9)])
def test_a_damaged_file_is_replaced(damage, compiles, tmp_path):
    compiles()
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_change_to_any_kernel_outdates_the_cache(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(disk, "_sources", lambda: "other")
    assert compiles()


def test_a_folder_that_cannot_be_written_to_is_still_read(compiles, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    compiles()
    # Permissions don't bind root.
    monkeypatch.setattr(disk.Path, "touch", refuse)
    assert [compiles(), compiles(np.float32), compiles(np.float32)] == [False, True, True]
    assert disk.VARIABLE in compiles.said


def test_the_home_stands_in_for_the_package(compiles, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv(disk.VARIABLE)
    monkeypatch.setattr(disk, "_HERE", tmp_path / "file")
    monkeypatch.setattr(disk, "_sources", lambda: "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [compiles(), compiles()] == [True, False]
    assert len([*(tmp_path / "torchsubmod").iterdir()]) == 1


def test_threads_that_start_at_once_share_the_work(compiles, monkeypatch):
    shared, saved = kernel(total), []
    monkeypatch.setattr(disk, "save", lambda *given: saved.append(given))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(shared, np.ones((4, 3)))) == [3] * 4
    assert len(saved) == 1


def test_the_clock_stands_still_while_it_compiles(compiles, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("torchsubmod._core.clock.time.perf_counter", lambda: now[0])
    monkeypatch.setattr("torchsubmod._core.clock._PAUSES.seconds", 0.0)
    monkeypatch.setattr(disk, "save", lambda *_: now.__setitem__(0, 100.0))
    assert compiles()
    assert (now[0], seconds_now()) == (100, 0)
    # HiGHS's branch and bound asks from its own thread whether to go on.
    assert interruptibly(lambda _: seconds_now()) == 0


def test_a_call_says_once_that_it_compiles(compiles, capsys):
    with progress_bar("test", None, True):
        for dtype in np.float32, np.float64:
            kernel(total)(np.ones(2, dtype))
    assert capsys.readouterr().err.count("Compiling") == 1


def test_ctrl_c_does_not_wait_for_the_compiler_or_break_it(compiles, monkeypatch, hears_ctrl_c):
    may_end, own = threading.Event(), kernel(total)

    def slow(*_):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        may_end.wait(60)

    monkeypatch.setattr(disk, "save", slow)
    try:
        with pytest.raises(KeyboardInterrupt):
            own(np.ones(2))
    finally:
        may_end.set()
    assert own(np.ones(2)) == 2


def _fill(barrier, dtype):
    barrier.wait()
    sys.exit(kernel(total)(np.arange(4, dtype=dtype)) != 6)


forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system can't fork")
of_a_process_with_threads = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@forks
@of_a_process_with_threads
def test_processes_that_start_at_once_fill_one_cache(compiles):
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(3)
    processes = [context.Process(target=_fill, args=(barrier, dtype)) for dtype in (float, float, np.float32)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
    assert [process.exitcode for process in processes] == [0] * 3
    assert not compiles()
    assert not compiles(np.float32)


def _pick(batch):
    return ts.select(ts.FacilityLocation(torch.stack(batch)), 3).indices.tolist()


@forks
@of_a_process_with_threads
def test_forked_workers_select_while_their_parent_compiles(compiles, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_SHARE", 1)
    monkeypatch.setattr(threads.torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(disk, "save", lambda *_: time.sleep(0.2))
    data = list(torch.rand(8, 20, 9, generator=torch.Generator().manual_seed(0)))
    monkeypatch.delenv(disk.VARIABLE)
    expected = [_pick(data[:4]), _pick(data[4:])]
    (compiling := threading.Thread(target=kernel(total), args=[np.ones(1, np.int8)])).start()
    options = {"collate_fn": _pick, "multiprocessing_context": "fork", "timeout": 120}
    assert list(torch.utils.data.DataLoader(data, 4, num_workers=1, **options)) == expected
    compiling.join()


def test_importing_the_package_does_not_import_numba():
    subprocess.run([sys.executable, "-c", "import sys, torchsubmod; assert 'numba' not in sys.modules"], check=True)


SOLVING = """
import torch, torchsubmod as ts
from torchsubmod._kernels.compiling import kernel

def refuse(self, signature):
    raise SystemExit(f"{self._name} is missing for {signature}")

kernel._compile = refuse
torch.manual_seed(0)
for dtype in torch.float32, torch.float64:
    X = torch.rand(40, 5, dtype=dtype)
    sparse = ts.FacilityLocation.from_features(X, neighbors=5)
    kinds = ts.FacilityLocation, ts.GraphCut, ts.SaturatedCoverage, ts.LogDeterminant
    for f in *(kind.from_features(X, "rbf") for kind in kinds), sparse + ts.Coverage(X), ts.FeatureBased(X, "log1p"):
        ts.select(f, 3, costs=X[:, 0], budget=1.0)
        ts.maximize(f, ts.Cardinality(40, 6), time_limit=0.1)
        ts.maximize(f, ts.Knapsack(X[:, 1], 3) & ts.AtLeast(X.T[2:3], 1), time_limit=0.1)
    ts.maximize(ts.Modular(X[:, 0] - 0.5), ts.Requires(40, [(0, 1)]) & ts.Conflicts(40, [(1, 2)]), time_limit=0.1)
    for solve in ts.spread, ts.centers:
        solve(X[:, :2], ts.Exactly(40, 20), time_limit=0.1)
    ts.select_farthest(X, 5, "manhattan"), ts.select_mmr(X, X[:, 0], 5)
"""


@pytest.mark.slow
def test_after_the_command_compile_no_solver_compiles(tmp_path):
    options = {"env": os.environ | {disk.VARIABLE: str(tmp_path)}, "capture_output": True, "text": True}
    assert str(tmp_path) in subprocess.run([sys.executable, "-m", "torchsubmod", "compile"], **options).stdout
    solving = subprocess.run([sys.executable, "-c", SOLVING], **options)
    assert solving.returncode == 0, solving.stderr


def test_the_command_compile_refuses_a_folder_that_it_cannot_write_to(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "file" / "cache"))
    assert main(["compile"]) == 2
    assert disk.VARIABLE in capsys.readouterr().err
