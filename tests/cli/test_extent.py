"""Tables that are only a part of their file, or lie on their side, and rows that are no items."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from folders import ONE, notices, table

from torchsubmod.cli.files.totals import _nested_sums
from torchsubmod.cli.reports import write_folder

pytestmark = pytest.mark.usefixtures("no_pixels")
WORTH = 'objectives = [{ kind = "modular", weights = "worth" }]'


def items(*keys):
    return "data.items = { " + ", ".join(['file = "items", id = 1', *keys]) + " }"


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def as_text(rows):
    return " / ".join(",".join("" if cell is None else str(cell) for cell in row) for row in rows)


REGIONS = ["Nation,100", "North,60", "a,25", "b,35", "South,40", "c,10", "d,30"]


@pytest.mark.parametrize("rows", [REGIONS, REGIONS[::-1], REGIONS[1:], ["All of it,100", *REGIONS[2:4], *REGIONS[5:]]])
def test_sums_without_a_name_are_named(rows, folder):
    folder.write(items=" / ".join(["name,worth", *rows]))
    said = notices(folder.run(items(), WORTH, ONE))
    assert "totals = true" in said
    assert all(repr(name) in said for name in ("Nation", "North", "South") if any(name in row for row in rows))
    assert folder.run(items("totals = true"), WORTH, ONE)["ids"] == ["b"]
    assert not folder.run(items("totals = false"), WORTH, ONE)["notices"]


def test_chance_seldom_makes_nested_sums():
    # Fixed draws, so it can't fail by chance.
    tables = np.random.default_rng(0).integers(1, 20, (500, 10)).astype(float)
    assert sum(len(_nested_sums([[values]], values > 0)) > 0 for values in tables) <= 2


@pytest.mark.parametrize(
    "note", ["Source: finance", " / Notes: / estimated", "* figures are estimates", "Quelle: Amt", "1) our estimate"]
)
@pytest.mark.parametrize("keys", [(), ("blank = 0",)])
def test_notes_below_a_table_are_no_items(note, keys, folder):
    folder.write(items=f"name,worth / a,-1 / b,-2 / {note}")
    run = folder.run(items(*keys), WORTH, 'constraints = [{ kind = "exactly", k = 1 }]')
    assert (run["ids"], run["items"]) == (["a"], 2)
    assert "begins a note" in notices(run)


def test_an_item_with_empty_cells_is_no_note(folder):
    folder.write(items="name,worth / a,1 / Source Code / Alien: Covenant")
    assert folder.run(items("blank = 0"), WORTH, ONE)["items"] == 3
    folder.write(items="name,worth / a,1 / Source: finance")
    assert folder.run(items("blank = 0", 'range = "A1"'), WORTH, ONE)["items"] == 2


@pytest.mark.parametrize(
    "text",
    [
        "```markdown / | name | worth | / |---|--:| / | a | 1 | / | b \\| c | 2 | / ```",
        "Here, as asked: /  / name | worth / :--- | --- / a | 1 / b \\| c | 2 /  / That is all.",
        "```csv / name,worth / a,1 / b | c,2 / ```",
    ],
)
def test_markdown(text, folder):
    folder.write(items=text)
    run = folder.run(items(), WORTH, ONE)
    assert (run["ids"], run["items"]) == (["b | c"], 2)


@pytest.mark.parametrize("form", [as_text, workbook])
def test_a_grid_with_a_column_for_each_site(form, folder):
    rows = [["Minutes by car"], ["client", "east", "west"], ["x", 1, 9], ["y", 4, 2], ["z", 1, 3]]
    folder.write(items=form(rows))
    distances = 'objectives = [{ kind = "facility_location", matrix = ["*"], distances = true }]'
    run = folder.run(items("transposed = true"), distances, ONE)
    assert (run["ids"], run["cost"]["value"]) == (["east"], 6)
    rows[3][2] = "far"
    folder.write(items=form(rows))
    assert "column 3, row 'y': 'far' is not a number" in folder.refusal(items("transposed = true"), distances, ONE)


@pytest.mark.parametrize("form", [as_text, workbook])
def test_two_tables_side_by_side(form, folder):
    rows = [["Plan"], [], ["name", "worth", None, "name", "worth"], ["a", 1, None, "c", 7], ["b", 2, None, "d", 5]]
    folder.write(items=form([*rows, [], ["checked by", "us"]]))
    assert 'set range, such as "A5:F15"' in folder.refusal(items(), WORTH, ONE)
    assert folder.run(items('range = "A3:B5"'), WORTH, ONE)["ids"] == ["b"]
    assert folder.run(items('range = "d3:e"'), WORTH, ONE)["ids"] == ["c"]
    assert "nothing in the range" in folder.refusal(items('range = "E5:A1"'), WORTH, ONE)
    assert "must read like" in folder.refusal(items('range = "3:5"'), WORTH, ONE)


def test_dollars_between_semicolons(folder):
    folder.write(items="name;worth / a;$5,010 / b;$980")
    run = folder.run(items(), WORTH, ONE)
    assert run["value"] == 5010
    assert "set decimal" in notices(run)
    folder.write(items="name;worth / a;1,789 € / b;2 €")
    assert "Set decimal" in folder.refusal(items(), WORTH, ONE)


def test_only_some_rows(folder):
    folder.write(items="name,worth,status / a,,closed / b,2,Open / c,3,planned", pairs="a,x / a,y / a,z / b,x / c,y")
    assert folder.run(items('where = { status = "open" }'), WORTH, ONE)["ids"] == ["b"]
    both = items('where = { status = ["open", "planned"] }')
    assert folder.run(both, 'data.pairs.file = "pairs"', 'objectives = [{ kind = "coverage" }]')["ids"] == ["b", "c"]
    np.save(folder.path / "m.npy", np.array([[9.0], [1.0], [2.0]]))
    assert (
        folder.run(both, 'data.matrix.file = "m.npy"', 'objectives = [{ kind = "facility_location" }]', ONE)["value"]
        == 2
    )
    assert "no row meets where" in folder.refusal(items('where = { status = "opne" }'), WORTH, ONE)
    assert "Did you mean 'Open'?" in folder.err


def test_sites_that_a_column_marks(folder):
    folder.write(items="name,x,exists / a,0,x / b,1, / c,10,no / d,11, / e,12,")
    near = 'kind = "facility_location", features = ["x"], metric = "euclidean"'
    fixed = 'constraints = [{ kind = "fixed", include = { exists = true } }, { kind = "cardinality", k = 2 }]'
    run = folder.run(items(), f"objectives = [{{ {near} }}]", fixed)
    assert (run["ids"], run["cost"]["value"]) == (["a", "d"], 3)
    run = folder.run(items(), f"objectives = [{{ {near}, given = {{ exists = true }} }}]", ONE)
    assert (run["ids"], run["cost"]["value"], run["status"]) == (["d"], 3, "optimal")
    assert len(table(run, "chosen.csv")) == 1


def test_a_misspelt_kind_lists_all_kinds(folder):
    folder.write(items="name,worth / a,1")
    said = folder.refusal(items(), WORTH, 'constraints = [{ kind = "budget" }]')
    assert all(kind in said for kind in ("'cardinality'", "'tree_flow'", "'knapsack'", "'fixed'"))
    assert "more" not in said


def test_a_client_that_nobody_covers_is_named(folder):
    folder.write(pairs="a,x / b,y", clients="name / x / y / z")
    lines = (
        'data.pairs.file = "pairs"',
        'data.clients = { file = "clients", id = 1 }',
        'objectives = [{ kind = "coverage" }]',
    )
    assert "the client 'z'" in folder.run(*lines, command="cover")["notes"][0]


def test_a_file_that_is_open_elsewhere_loses_neither_run(tmp_path, monkeypatch):
    names = "a.csv", "chosen.csv", "z.csv", "result.json"
    old = write_folder(tmp_path / "run", dict.fromkeys(names, b"old"), overwrite=False)
    move = Path.replace

    def as_on_windows(source, target):
        if old / "chosen.csv" in (source, target):
            raise PermissionError(13, "in use")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    new = write_folder(old, dict.fromkeys(names, b"new"), overwrite=True)
    assert sorted(tmp_path.iterdir()) == [old, new]
    assert [(own / name).read_bytes() for own in (old, new) for name in names] == [b"old"] * 4 + [b"new"] * 4


def test_a_group_of_one_row_has_a_subtotal_too(folder):
    folder.write(items="name,worth / a,3 / b,4 / IT subtotal,7 / c,5 / HR subtotal,5 / Total,12")
    assert folder.run(items(), WORTH, ONE)["items"] == 3


def test_bold_cells_are_plain_text(folder):
    folder.write(items="| name | worth | / |---|---| / | **a** | 3 | / | b | 2 | / | **Total** | **5** |")
    assert folder.run(items(), WORTH, ONE)["ids"] == ["a"]


def test_each_value_of_a_filter_is_looked_for(folder):
    folder.write(items="name,worth,status / a,1,open / b,2,planned")
    assert "'planned'?" in notices(folder.run(items('where = { status = ["open", "planed"] }'), WORTH, ONE))


def test_the_weights_of_a_turned_grid_are_no_site(folder):
    folder.write(items="town,people,north,south / x,1,5,20 / y,2,25,4")
    clients = 'data.clients = { file = "items", id = "town" }'
    serving = 'objectives = [{ kind = "facility_location", matrix = ["*"], distances = true, weights = "people" }]'
    run = folder.run(items("transposed = true"), clients, serving, ONE)
    assert (run["ids"], run["items"]) == (["south"], 2)
