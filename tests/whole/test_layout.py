"""What `make lint` can't check of the layout that docs/architecture.md describes."""

import ast
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "torchsubmod"
# Those of torch's modules, tensors and core, of named tuples, of os and of numba.
FOREIGN = {
    "_modules",
    "_non_persistent_buffers_set",
    "_parameters",
    "_buffers",
    "_version",
    "_C",
    "_is_any_autocast_enabled",
    "_getframe",
    "_replace",
    "_asdict",
}
FOREIGN |= {"_get_privateuse1_backend_name", "_exit", "_dispatcher", "_rebuild", "_reduce"}


def test_the_manual_shows_the_layers_that_are_enforced():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("| Place | Job |")[1].split("\n\n")[0]
    shown = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.splitlines()[2:]]
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]["contracts"][0]
    assert shown == [layer.split(" : ") for layer in reversed(contract["layers"])]


def test_the_manual_names_each_file_of_the_core():
    sections = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n### ")
    for folder in "solvers", "search", "bounds", "relaxation", "constraints", "objectives", "_kernels", "_core":
        (section,) = (text for text in sections if text.startswith(f"`{folder}/`"))
        names = {path.name + "/" * path.is_dir() for path in (PACKAGE / folder).iterdir() if path.name[0].isalpha()}
        assert names - set(re.findall(r"`([\w./]+)`", section)) == set(), folder


def test_the_root_is_small():
    assert len([path for path in PACKAGE.glob("*.py") if not path.stem.startswith("__")]) <= 8


def test_no_two_names_differ_by_a_plural():
    names = {part.removesuffix(".py") for path in PACKAGE.rglob("*.py") for part in path.relative_to(PACKAGE).parts}
    assert [name for name in names if {f"{name}s", f"{name}es", f"{name[:-1]}ies", f"{name[:-1]}ces"} & names] == []


def private_uses(sources):
    """The private names that some files use on other objects or import, and that none of them defines."""
    used, defined = set(), set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            used.add(node.attr)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            defined.add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("torchsubmod."):
            used |= {alias.name for alias in node.names}
    return {name for name in used - defined - FOREIGN if re.fullmatch(r"_[a-zA-Z]\w*", name)}


def test_no_package_uses_a_private_name_of_another():
    assert private_uses(["def ask(f): return f._hook(), f._own", "class C: _own = 1"]) == {"_hook"}
    for place in [*PACKAGE.iterdir(), ROOT / "scripts"]:
        paths = [place] if place.suffix == ".py" else place.rglob("*.py")
        assert private_uses(path.read_text("utf-8") for path in paths) == set(), place.name


def test_the_map_of_the_paper_names_real_files():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/paper.md").read_text("utf-8"))
    assert len(named) > 20
    assert [name for name in named if not (PACKAGE / name).exists()] == []
