"""Starting, stopping, long steps, and results from before a correction."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from folders import ONE

from torchsubmod.cli import messages, runner
from torchsubmod.cli.messages import log
from torchsubmod.solvers import stages

pytestmark = pytest.mark.usefixtures("no_pixels")
SHOP = 'data.items = { file = "items", id = 1 }', 'objectives = [{ kind = "modular", weights = "worth" }]'
BUDGET = 'constraints = [{ kind = "knapsack", costs = "cost", budget = 4 }]'


@pytest.fixture
def shop(folder):
    folder.write(items="name,worth,cost / a,6,3 / b,5,2 / c,9,6 / d,1,0")
    return folder


@pytest.mark.slow
def test_a_mistake_in_the_config_loads_no_reader_and_no_plots(tmp_path):
    (tmp_path / "c.toml").write_text("seed = 1")
    code = "import sys; from torchsubmod.cli.main import main; main(['solve', 'c.toml']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path)
    assert "seed is unknown" in done.stderr
    assert not {"pandas", "matplotlib", "cvxpy"} & set(done.stdout.split())


@pytest.mark.parametrize(
    "start", [[sys.executable, "-m", "torchsubmod"], [Path(sys.executable).with_name("torchsubmod")]]
)
def test_ctrl_c_while_torch_loads(start, tmp_path):
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [*start, "solve", "c.toml"],
        capture_output=True,
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (130, b"")


@pytest.fixture
def signals():
    """pytest-xdist may run the tests outside the main thread, where no handler can be set."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")


def test_sigterm_saves_the_best_set(shop, signals, monkeypatch):
    monkeypatch.setattr(stages.RELAX_AND_ROUND, "work", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert shop.command([*SHOP, BUDGET], "--json") == 143
    (run,) = json.loads(shop.out)["runs"]
    assert (run["status"], run["value"], Path(run["folder"], "chosen.csv").exists()) == ("interrupted", 7, True)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_signal_does_not_cut_the_saving_short(shop, signals, monkeypatch):
    write = runner.write_folder
    monkeypatch.setattr(runner, "write_folder", lambda *given: signal.raise_signal(signal.SIGTERM) or write(*given))
    assert shop.command([*SHOP, BUDGET, "seeds = [1, 2]"], "--json") == 143
    (run,) = json.loads(shop.out)["runs"]
    assert Path(run["folder"], "result.json").exists()


def test_a_long_step_logs_how_far_it_is(shop, monkeypatch):
    has_logged = threading.Event()
    monkeypatch.setattr(messages, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(messages, "LONGEST_PAUSE", 0.01)
    monkeypatch.setattr(log, "filters", [lambda line: ("relax" in line.msg and has_logged.set()) or True])
    monkeypatch.setattr(
        stages, "_pipeline_options", lambda *args, own=stages._pipeline_options: has_logged.wait(60) and own(*args)
    )
    shop.run(*SHOP, BUDGET)
    assert "Still solving after" in shop.err
    assert "relax and round, " in shop.err


def test_a_folder_that_cannot_be_written(shop, monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied", "tmpab12")

    monkeypatch.setattr(runner.tempfile, "TemporaryFile", refuse)
    assert shop.refusal(*SHOP).endswith("results: Permission denied. Choose another folder with --output.")


def aged(run, **changes):
    """As the first release stored it."""
    path = Path(run["folder"], "result.json")
    record = json.loads(path.read_text())
    for key in "revision", "read", "notices", "cost", "services":
        record.pop(key, None)
    path.write_text(json.dumps(record | {"stages": []} | changes))
    return path


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"items": 5}, "its items were misread"),
        ({"ids": ["b"]}, "its items were misread"),
        ({"value": 1000}, "its set is worth 9, not 1,000"),
        ({"ids": ["a", "c"], "indices": [0, 2], "value": 15}, "its set breaks a limit"),
        ({"ids": ["a"], "indices": [0], "value": 6, "upper_bound": 6}, "there is a better set"),
        ({"ids": ["a"], "indices": [0], "value": 6, "upper_bound": 8, "status": "completed"}, "there is a better set"),
    ],
)
def test_a_result_that_has_been_corrected_is_repeated(changes, reason, shop):
    path = aged(shop.run(*SHOP, ONE), **changes)
    stored = path.read_text()
    assert shop.run(*SHOP, ONE)["ids"] == ["c"]
    assert reason in shop.err
    assert Path(f"{path.parent}-outdated", "result.json").read_text() == stored


def test_any_other_is_still_read(shop):
    path = aged(shop.run(*SHOP, ONE))
    stored = path.read_text()
    assert shop.run(*SHOP, ONE)["stages"] == []
    assert path.read_text() == stored


def test_the_command_does_not_wait_for_a_solver_that_never_stops():
    code = """
import threading
from torchsubmod._core.waiting import SOLVER_THREAD
from torchsubmod.cli.signals import exit_without_waiting

exit_without_waiting(1)
threading.Thread(target=threading.Event().wait, name=SOLVER_THREAD).start()
print("saved", end="")
exit_without_waiting(130)
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (130, "saved")
