"""The examples in the README and the docs run and print what they show, and the links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

from torchsubmod.cli.main import main

ROOT = Path(__file__).parents[2]
README, INDEX = ROOT / "README.md", ROOT / "docs/index.md"
DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *DOCS]
FENCE = re.compile(r"^```(\S*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def fences(page):
    """The language and the content of each block of code."""
    return FENCE.findall(page.read_text("utf-8"))


def blocks(page, language):
    return [content for found, content in fences(page) if found == language]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    """As GitHub and MyST make them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    return [link for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)) if not resolves(link)]


def run_examples(page, capsys):
    """The Python blocks share their variables. A text block that follows one is what the code has printed."""
    variables, previous = {"__name__": "__main__"}, None
    # Some pages seed the global generator.
    with torch.random.fork_rng(devices=[]):
        for language, content in fences(page):
            if language == "python":
                exec(compile(content, page.name, "exec"), variables)
            elif language == "text" and previous == "python":
                assert capsys.readouterr().out == content
            previous = language


@pytest.mark.parametrize("page", [page for page in DOCS if blocks(page, "python")], ids=lambda page: page.name)
def test_examples(page, capsys):
    code = "".join(blocks(page, "python"))
    assert "assert" in code or blocks(page, "text"), "nothing checks this page's results"
    if "torch.compile(" in code and torch.__version__ < "2.9":
        pytest.skip("older versions of torch can't trace the objectives")
    run_examples(page, capsys)


@pytest.mark.slow
def test_the_commands_and_configs(tmp_path, monkeypatch):
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs", ignore=shutil.ignore_patterns("movielens"))
    monkeypatch.chdir(tmp_path)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [tuple(shlex.split(line, comments=True)[1:]) for line in lines if line.startswith("torchsubmod ")]
    for number, config in enumerate(block for page in PAGES for block in blocks(page, "toml")):
        (configs / f"{number}.toml").write_text(config)
        commands.append(("solve", f"configs/{number}.toml"))
    assert len(commands) >= 4
    assert [command for command in dict.fromkeys(commands) if main(list(command)) != 0] == []


@pytest.mark.slow
def test_the_readme_shows_what_its_example_prints(capsys):
    """The value is compared loosely, because rounding errors on another processor can change the set."""

    def value(text):
        return float(re.search(r"value +([\d,.]+)", text)[1].replace(",", ""))

    exec("".join(blocks(README, "python")), {})
    printed, shown = capsys.readouterr().out, blocks(README, "text")[0]
    assert value(printed) == pytest.approx(value(shown), rel=0.005)
    assert printed.splitlines()[-1] == shown.splitlines()[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    assert broken_links(page) == []


def test_the_contents_list_every_page():
    names = {page.stem for page in DOCS if page != INDEX}
    assert set(re.findall(r"^[\w-]+$", "".join(blocks(INDEX, "{toctree}")), re.MULTILINE)) == names
    assert set(re.findall(r"\(docs/([\w-]+)\.md", prose(README))) == names


def test_a_wrong_link_or_output_is_noticed(tmp_path, capsys):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `one` heading\n[a](#the-one-heading) [b](page.md#comment) [c](gone.md)\n"
        "```python\n# comment\nprint(1)\n```\n```text\n2\n```\n"
    )
    assert broken_links(page) == ["page.md#comment", "gone.md"]
    with pytest.raises(AssertionError):
        run_examples(page, capsys)
