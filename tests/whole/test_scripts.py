"""The experiments run from their configs, and refuse a bad one."""

import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SMALL = {"scales": "[0.1]", "samples": 200, "points": 1, "elements": 5, "runs": 2, "steps": 2, "guess": 1}


@pytest.fixture
def script(monkeypatch, capsys):
    """Runs one as the main module, and returns what it printed. A new process would spend seconds on its imports."""
    monkeypatch.syspath_prepend(ROOT / "scripts")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / f"scripts/{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def paper_config(folder, **changes):
    text = (ROOT / "configs/paper.toml").read_text("utf-8")
    for key, value in {**SMALL, "figure": '"paper.png"', "later_figure": '"online.png"', **changes}.items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
    (folder / "paper.toml").write_text(text, "utf-8")
    return folder / "paper.toml"


@pytest.mark.slow
def test_the_figure_and_the_table(script, tmp_path):
    printed = script("reproduce_paper", paper_config(tmp_path))
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("paper.png", "online.png"))
    guarantees = [float(row.split("|")[4]) for row in printed.splitlines()[2:]]
    assert len(guarantees) == 12
    assert all(0 < guarantee <= 1 for guarantee in guarantees)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"runs": "2\nrnus = 3"}, "table.rnus is unknown"), ({"elements": 40}, "table.elements is 40")],
)
def test_a_bad_config(change, message, script, tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"^2$"):
        script("reproduce_paper", paper_config(tmp_path, **change))
    assert message in capsys.readouterr().err
    assert not (tmp_path / "paper.png").exists()


@pytest.mark.slow
def test_the_benchmark_and_its_rival_find_the_optimum(script, tmp_path):
    files = {
        "gset/path.txt": "3 2\n1 2 1\n2 3 1\n",
        "pmed/line.txt": "3 3 1\n1 2 9\n2 3 4\n1 2 1\n",
        "best_known.csv": "family,instance,value\ngset,path,2\npmed,line,5\nuflp,line,7\n",
        "small.toml": 'time_limit = 5\nseed = 0\nfamilies = { gset = ["path"], pmed = ["line"] }\n',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    printed = script("benchmark_maximize", tmp_path / "small.toml", "--data", tmp_path)
    rows = [row.split(" | ") for row in printed.splitlines() if row.startswith(("| path", "| line"))]
    assert [row[3:5] for row in rows] == [["1.00000", "1.00000"]] * 2


def test_select_is_timed_at_the_value_of_its_rival(script, monkeypatch):
    # Each job would otherwise repeat for a second.
    measuring = importlib.import_module("measuring")
    in_a_turn = measuring._late_in_a_turn
    monkeypatch.setattr(measuring, "_late_in_a_turn", lambda job, turn: in_a_turn(job, turn / 50))
    printed = script("benchmark_select", "--device", "cpu", "--repeats", "1", "--only", "1 × 100")
    assert len(re.findall(r"Plain loop, .* ms \| .*× \| +\| 1\.000000 \|", printed)) == 2


@pytest.mark.slow
def test_drawn_problems_bring_no_false_claim(script):
    printed = script("benchmark_cross", "--count", 12, "--largest", 80, "--time-limit", 0.2, "--no-rival")
    assert "Of 12 problems" in printed
    assert "false claim 0" in printed


@pytest.mark.slow
def test_the_guides_pictures_are_drawn_from_their_code(script, tmp_path):
    script("draw_examples", "--output", tmp_path)
    sizes = {picture.name: picture.stat().st_size for picture in tmp_path.iterdir()}
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert len(sizes) > 10
    assert [name for name, size in sizes.items() if f"]({name})" not in manual or size > 60_000] == []
