"""The command line, as a user meets it."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from torchsubmod.cli import jobs, reports
from torchsubmod.cli.config import Config
from torchsubmod.cli.main import main
from torchsubmod.cli.sweeps import plan

CONFIGS = Path(__file__).parents[2] / "configs"
SHOP = """
data.items = { file = "shop.csv", id = "name" }
objectives = [{ kind = "modular", weights = "worth" }]
constraints = [{ kind = "knapsack", costs = "cost", budget = 5 }]
"""


@pytest.fixture
def shop(tmp_path):
    (tmp_path / "shop.csv").write_text('name,worth,cost\n=A1,6,3\n007,5,2\nbig,9,5\n"é;=\x1b",1,0\n', "utf-8")
    (tmp_path / "shop.toml").write_text(SHOP)
    return tmp_path / "shop.toml"


def runs_of(capsys, *arguments, code=0):
    assert main([*map(str, arguments), "--json"]) == code
    return json.loads(capsys.readouterr().out)["runs"]


def test_solve_prints_and_saves(shop, capsys):
    assert main(["solve", str(shop)]) == 0
    printed = capsys.readouterr()
    assert "3 of 4 items, optimal\n  chosen       =A1, 007, é;=\\x1b\n  value        12\n" in printed.out
    assert "cost: 5 of 5" in printed.out
    assert "Run 1 of 1" in printed.err
    (folder,) = (shop.parent / "results").iterdir()
    with (folder / "chosen.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row[:2] for row in csv.reader(file)] == [["id", "index"], ["'=A1", "0"], ["007", "1"], ["é;=\x1b", "3"]]
    record = json.loads((folder / "result.json").read_text())
    assert record["ids"] == ["=A1", "007", "é;=\x1b"]
    assert [record[key] for key in ("format_version", "seed", "value", "upper_bound")] == [1, 0, 12, 12]
    assert record["constraints"] == [{"kind": "knapsack", "limits": [{"name": "cost", "used": 5, "limit": 5}]}]
    assert record["versions"]["torch"]
    assert Config.model_validate(record["config"]) == plan(shop, {})[0].config
    assert (folder / "progress.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("solver", ["greedy", "relax_and_round"])
def test_overrides(solver, shop, capsys):
    changes = "--set", f"solver.name={solver}", "--set", "constraints.0.budget=2", "--seed", 7, "--device", "cpu"
    (run,) = runs_of(capsys, "solve", shop, *changes, "--output", shop.parent / "elsewhere")
    assert (run["seed"], run["value"], Path(run["folder"]).parent.name) == (7, 6, "elsewhere")


def test_balance(shop, capsys):
    """The intervals hold but for one false alarm in a thousand, and the proven balance is far below them."""
    (run,) = runs_of(capsys, "balance", shop, "--set", "balance.scales=[0.25, 1]")
    assert [row["proven"] for row in run["balance"]] == [0.5, 0]
    assert all(row["proven"] <= row["lower"] <= row["estimate"] <= row["upper"] for row in run["balance"])
    assert sorted(os.listdir(run["folder"])) == ["balance.csv", "balance.png", "report.html", "result.json"]


def test_balance_online(shop, capsys):
    """The intervals hold but for one false alarm in a thousand, and the proven balance is far below them."""
    (offline,) = runs_of(capsys, "balance", shop, "--set", "balance.scales=[1]")
    (run,) = runs_of(capsys, "balance", shop, "--set", "balance.scales=[1]", "--set", "balance.online='any'")
    assert run["folder"] != offline["folder"]
    assert all(0.08 < row["proven"] <= row["upper"] for row in run["balance"])
    assert run["notes"] == []
    (run,) = runs_of(capsys, "balance", shop, "--set", "balance.scales=[1]", "--set", "balance.online='random'")
    assert run["notes"] == ["At b = 1, no rule for a random order proves more than that for any order."]


def test_an_earlier_run_is_kept_unless_asked(shop, capsys):
    (first,) = runs_of(capsys, "solve", shop)
    chosen, notes = Path(first["folder"], "chosen.csv"), Path(first["folder"], "notes.txt")
    for path in chosen, notes:
        path.write_text("mine")
    assert runs_of(capsys, "solve", shop) == [first]
    assert chosen.read_text() == "mine"
    runs_of(capsys, "solve", shop, "--overwrite")
    assert (chosen.read_text("utf-8") == "mine", notes.read_text()) == (False, "mine")
    shop.with_suffix(".csv").write_text("name,worth,cost\na,1,1\n")
    (other,) = runs_of(capsys, "solve", shop)
    assert (other["ids"], other["folder"] == first["folder"]) == (["a"], False)


def test_an_interrupted_sweep_resumes(shop, capsys, monkeypatch):
    shop.write_text(SHOP + "seeds = [1, 2]\n[sweep]\nconstraints.0.budget = [2, 10]")
    solved, solve = [], jobs.solve

    def impatient(task):
        solved.append((task.config.constraints[0].budget, *task.config.seeds))
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(task)

    monkeypatch.setattr(jobs, "solve", impatient)
    assert len(runs_of(capsys, "solve", shop, code=130)) == 2
    assert [run["value"] for run in runs_of(capsys, "solve", shop)] == [6, 6, 21, 21]
    assert solved == [(2, 1), (2, 2), (10, 1), (10, 1), (10, 2)]


def test_ctrl_c_in_a_search_saves_its_best_set_but_not_as_done(shop, capsys, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("torchsubmod.solvers.stages.RELAX_AND_ROUND.work", stop)
        (cut_short,) = runs_of(capsys, "solve", shop, "--set", "constraints.0.budget=4", code=130)
    assert (cut_short["status"], cut_short["folder"].endswith("-interrupted")) == ("interrupted", True)
    assert runs_of(capsys, "solve", shop, "--set", "constraints.0.budget=4")[0]["status"] == "optimal"


def test_a_failed_write_leaves_nothing(shop, capsys, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(reports.os, "fsync", full)
    assert main(["solve", str(shop)]) == 2
    assert "No space left" in capsys.readouterr().err
    assert list((shop.parent / "results").iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "constraints.3.k=1"], "no place constraints.3.k"),
        (["--set", "budget"], "must read key=value"),
        (["--set", "data.items.file=gone.csv"], "gone.csv is missing"),
        (["--set", "output=shop.csv"], "shop.csv: File exists. Choose another folder with --output"),
        (["--set", "sweep.device=[]"], "sweep.device is []"),
        (["--set", f"sweep.device={['cpu'] * 101}", "--set", f"seeds={list(range(100))}"], "10,100 runs"),
        (["--device", "cuda:99"], "can't be used here"),
        (["--time-limit", "0"], "solver.time_limit is 0"),
    ],
)
def test_a_mistake_gives_one_message(arguments, message, shop, capsys):
    assert main(["solve", str(shop), "--quiet", *arguments]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n"), message in printed.err) == ("", 1, True)


def test_a_missing_extra_says_what_to_install(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert main(["solve", str(CONFIGS / "digits.toml"), "--output", str(tmp_path)]) == 2
    assert "pip install scikit-learn" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["digits", "sites", "cut", "movielens"])
def test_the_example_configs(name, tmp_path, capsys):
    configs = shutil.copytree(CONFIGS, tmp_path / "configs", ignore=shutil.ignore_patterns("movielens"))
    (films := configs / "data/movielens").mkdir()
    (films / "movies.csv").write_text('movieId,title,genres\n1,"Up, Again",Comedy|Drama\n2,Down,Drama\n')
    (films / "ratings.csv").write_text("userId,movieId,rating,timestamp\n1,2,4.5,0\n")
    for run in runs_of(capsys, "solve", configs / f"{name}.toml", "--time-limit", 0.5):
        assert run["value"] > 0
        assert all(row["used"] <= row["limit"] for part in run["constraints"] for row in part["limits"])


@pytest.mark.slow
def test_under_torchrun(shop):
    rendezvous = "--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"
    job = "-m", "torchsubmod", "solve", str(shop), "--json", "--device", "cpu"
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", *rendezvous, *job]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    finished = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert finished.returncode == 0, finished.stderr
    (run,) = json.loads(finished.stdout)["runs"]
    assert (run["ranks"], run["value"], len(os.listdir(shop.parent / "results"))) == (2, 12, 1)


@pytest.mark.slow
def test_importing_the_library_loads_nothing_heavy():
    code = "import sys, torch; before = set(sys.modules); import torchsubmod; print(*(set(sys.modules) - before))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names == {"torchsubmod"}
