"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

import torchsubmod as ts
from torchsubmod.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name)
def test_examples(page, capsys):
    """They hold their own assertions. The worked problems also print what their page shows."""
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code
    if "torch.compile(" in code and torch.__version__ < "2.9":
        pytest.skip("older versions of torch can't trace the objectives")
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    if page.name == "examples.md":
        assert capsys.readouterr().out == "".join(blocks(page, "text"))


@pytest.mark.slow
def test_the_commands_and_configs(tmp_path, monkeypatch):
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs", ignore=shutil.ignore_patterns("movielens"))
    monkeypatch.chdir(tmp_path)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchsubmod ")]
    for number, config in enumerate(block for page in PAGES for block in blocks(page, "toml")):
        (configs / f"{number}.toml").write_text(config)
        commands.append(["solve", f"configs/{number}.toml"])
    assert len(commands) >= 4
    assert [main(command) for command in commands] == [0] * len(commands)


@pytest.mark.slow
def test_the_readme_shows_what_its_example_prints(capsys):
    """The value is compared loosely, because rounding errors on another processor can change the set."""

    def value(text):
        return float(re.search(r"value +([\d,.]+)", text)[1].replace(",", ""))

    exec(blocks(PAGES[0], "python")[0], {})
    printed, shown = capsys.readouterr().out, blocks(PAGES[0], "text")[0]
    assert value(printed) == pytest.approx(value(shown), rel=0.005)
    assert printed.splitlines()[-1] == shown.splitlines()[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_export_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in ts.__all__ if name not in manual] == []
