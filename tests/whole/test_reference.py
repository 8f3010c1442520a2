"""The generated reference lists every export, its docstrings name every parameter, and their examples run."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import torch

import torchsubmod as ts

DOCS = Path(__file__).parents[2] / "docs"
# An autodoc directive: the name, "()" if the constructor is hidden, and the members.
DIRECTIVE = r"^\.\. auto\w+:: ([\w.]+)(\(\))?(?:\n +:members: (.*))?"
ENTRIES = re.findall(DIRECTIVE, (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)
COMMON = set(re.findall(r"^\| `(\w+)` \|", (DOCS / "inputs.md").read_text("utf-8"), re.MULTILINE))


@pytest.fixture(scope="module")
def documented():
    """Each listed object by its name, and whether the reference shows its parameters."""
    found = {}
    for path, hidden, members in ENTRIES:
        owner, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
        found[name] = owner, not hidden and not name.endswith("Error")
        for member in filter(None, members.split(", ")):
            if inspect.isroutine(method := getattr(owner, member)) and callable(method):
                found[f"{name}.{member}"] = method, True
    return found


def unnamed_parameters(function):
    words = set(re.findall(r"\w+", inspect.getdoc(function) or "")) | COMMON | {"self"}
    return [name for name in inspect.signature(function).parameters if name not in words and name[0] != "_"]


def test_every_export_is_listed():
    listed = {path for path, _, _ in ENTRIES}
    assert [name for name in [*ts.__all__, "sklearn.SubsetSelector"] if f"torchsubmod.{name}" not in listed] == []


def test_a_missing_parameter_is_noticed():
    def solve(f, depth, width, seed=0):
        """Search to some `depth`."""

    assert unnamed_parameters(solve) == ["width"]


def test_every_parameter_is_named(documented):
    missing = {name: unnamed_parameters(own) for name, (own, is_shown) in documented.items() if is_shown}
    assert {name: parameters for name, parameters in missing.items() if parameters} == {}


def test_the_examples_run(documented):
    parser, runner, report = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False), []
    for name, (own, _) in documented.items():
        runner.run(parser.get_doctest(own.__doc__ or "", {"ts": ts, "torch": torch}, name, None, 0), out=report.append)
    assert runner.tries > 0
    assert runner.failures == 0, "".join(report)
