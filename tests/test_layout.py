"""The package keeps to the layers in docs/architecture.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchsubmod"


def layer_of(name):
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("| Place | Job |")[1].split("\n\n")[0]
    rows = [re.findall(r"`([\w*]+)", row.split("|")[1]) for row in table.splitlines()[2:]]
    return next(depth for depth, row in enumerate(rows) if ("_*" if name.startswith("_") else name) in row)


def test_modules_import_only_from_their_own_layer_and_those_above():
    upward = [
        (path.name, imported)
        for path in PACKAGE.rglob("*.py")
        for imported in re.findall(r"from torchsubmod\.(\w+)", path.read_text("utf-8"))
        if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py")
        and layer_of(imported) > layer_of(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    ]
    assert upward == []


def test_the_map_of_the_paper_names_real_files():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/paper.md").read_text("utf-8"))
    assert len(named) > 20
    assert [name for name in named if not (PACKAGE / name).exists()] == []
