"""Ordinary files are read, and the others are refused by their name."""

import bz2
import gzip
import io
import lzma
import pickle
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from folders import ONE, notices, table

import torchsubmod as ts
from torchsubmod.cli.data import GraphFile, ItemsFile, PairsFile

pytestmark = pytest.mark.usefixtures("no_pixels")
FRAME = pd.DataFrame({"name": ["007", "NA", "né"], "worth": [1.234, 5.0, 2.5], "code": [2**60 + 1, 2, 3]})
TEXT = FRAME.to_csv(index=False).encode()


def saved(write, **options):
    write(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def read(folder, content, wanted=("name", "worth"), **options):
    folder.write(data=content)
    return ItemsFile(file=str(folder.path / "data"), **options).read(wanted)


FORMS = {
    "gzip": lambda: gzip.compress(TEXT),
    "bzip2": lambda: bz2.compress(TEXT),
    "xz": lambda: lzma.compress(TEXT),
    "zip": lambda: zipped(**{"a.csv": TEXT}),
    "Parquet": lambda: saved(FRAME.to_parquet),
    "Parquet with an index": lambda: saved(FRAME.set_index("name").to_parquet),
    "Parquet with categories": lambda: saved(FRAME.astype({"name": "category", "worth": "Float64"}).to_parquet),
    "Excel": lambda: workbook(First=FRAME),
}


@pytest.mark.parametrize("form", FORMS)
def test_tables(form, folder):
    found = read(folder, FORMS[form]())
    assert (found.texts("name"), found.numbers("worth").tolist()) == (["007", "NA", "né"], [1.234, 5, 2.5])
    assert found.texts("code")[1:] == ["2", "3"]


@pytest.mark.parametrize("form", ["gzip", "Parquet", "Excel"])
def test_links(form, folder):
    edges = pd.DataFrame({"source": [1, 2], "target": [2, 3], "weight": [1.5, 2]})
    text = gzip.compress(edges.to_csv().encode())
    folder.write(data={"gzip": text, "Parquet": saved(edges.to_parquet), "Excel": workbook(A=edges)}[form])
    ids, matrix = GraphFile(file=str(folder.path / "data"), directed=True).build(None)
    assert (ids, matrix.toarray().tolist()) == (["1", "2", "3"], [[0, 1.5, 0], [0, 0, 2], [0, 0, 0]])


def test_long_ids_keep_their_digits_beside_a_missing_one(folder):
    frame = pd.DataFrame({"code": pd.array([2**60 + 1, None], "Int64")})
    assert read(folder, saved(frame.to_parquet)).texts("code", may_be_empty=True) == [str(2**60 + 1), ""]


def test_sheets(folder):
    folder.write(book=workbook(Old=FRAME.head(1), New=FRAME))
    lines = 'data.items.file = "book"', 'objectives = [{ kind = "modular", weights = "worth" }]'
    assert "read the sheet 'Old'. For one of 'New', set sheet" in notices(folder.run(*lines))
    assert [folder.run(*lines, f"data.items.sheet = {sheet}")["items"] for sheet in ('"New"', 2, 1)] == [3, 3, 1]
    assert "no sheet 'Nev'. Did you mean 'New'?" in folder.refusal(*lines, 'data.items.sheet = "Nev"')


def test_text_in_a_workbook_does_not_change_its_numbers(folder):
    frame = pd.DataFrame({"name": ["a"], "worth": [1.234], "other": ["0,5"]})
    assert read(folder, workbook(A=frame)).numbers("worth").tolist() == [1.234]


@pytest.mark.parametrize("form", ["Parquet", "text"])
def test_a_column_of_vectors(form, folder):
    points = np.random.default_rng(0).normal(size=(9, 4)).astype("f")
    frame = pd.DataFrame(
        {"name": list("abcdefghi"), "embedding": list(points) if form == "Parquet" else points.tolist()}
    )
    folder.write(items=saved(frame.to_parquet if form == "Parquet" else frame.to_csv, index=False))
    lines = (
        'data.items = { file = "items", id = "name" }',
        'objectives = [{ kind = "facility_location", features = ["embedding"] }]',
    )
    run, costs = folder.run(*lines, ONE), ((points[:, None] - points).astype(float) ** 2).sum((1, 2))
    assert (run["indices"], run["cost"]["value"]) == ([costs.argmin()], pytest.approx(costs.min()))
    assert "embedding" not in table(run, "chosen.csv")[0]


@pytest.mark.parametrize(
    ("cell", "message"), [([1.0], "it has 1 numbers"), (None, "it has 0"), ([1, np.nan], "the vector must")]
)
def test_bad_vectors(cell, message, folder):
    with pytest.raises(ts.InputError, match=f"row 2, column 'v': {message}"):
        read(folder, saved(pd.DataFrame({"v": [[1.0, 2.0], cell]}).to_parquet)).matrix(["v"])


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (",", ["$5,720", "$30"], [5720, 30]),
        (",", ["$1,234.50", "-$3", "$-4", "($12)", "$(13)", "$ -", "7"], [1234.5, -3, -4, -12, -13, 0, 7]),
        (",", ["19.4 %", "5%", "(2%)", "0"], [0.194, 0.05, -0.02, 0]),
        (";", ["900,00 €", "1.250,50\u00a0€", "−3 €"], [900, 1250.5, -3]),
        (";", ["5.720 €", "30 €"], [5720, 30]),
        (",", ["(12)", "3"], [-12, 3]),
        (",", ["TRUE", "false", "Yes", "no"], [1, 0, 1, 0]),
        (",", ["CHF 1'200", "3 CHF"], [1200, 3]),
        (",", ["₹1,00,000", "₹5"], [100_000, 5]),
    ],
)
def test_cells(delimiter, cells, values, folder):
    text = "\n".join([f"name{delimiter}worth", *(f'x{delimiter}"{cell}"' for cell in cells)])
    assert read(folder, text).numbers("worth") == pytest.approx(values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€5"], "not in one unit"),
        (["5%", "7"], "not in one unit"),
        (["$1.250", "$3"], "could be 1.25 or 1250"),
        (["(-3)"], "is not a number"),
        (["$5k"], "is not a number"),
        (["-"], "is not a number"),
    ],
)
def test_unclear_cells(cells, message, folder):
    with pytest.raises(ts.InputError, match=message):
        read(folder, "\n".join(["name,worth", *(f"x,{cell}" for cell in cells)])).numbers("worth")


def test_blanks(folder):
    assert read(folder, "name,a,b,c / p,1,,x / q,,1,").matrix(["a", "b", "c"]).tolist() == [[1, 0, 1], [0, 1, 0]]
    with pytest.raises(ts.InputError, match="the cell is empty"):
        read(folder, "name,a,b / p,1, / q,0,1").matrix(["a", "b"])
    assert read(folder, "name,a,b / p,2, / q,0,1", blank=7).matrix(["a", "b"]).tolist() == [[2, 7], [0, 1]]


def test_ids_from_several_columns(folder):
    folder.write(items="city,state / Portland,Maine / Portland,Oregon", pairs="c,s,who / Portland,Oregon,x")
    lines = (
        'data.pairs = { file = "pairs", item = ["c", "s"], element = "who" }',
        'objectives = [{ kind = "coverage" }]',
    )
    assert "list them all in id" in folder.refusal('data.items = { file = "items", id = "city" }', *lines)
    assert folder.run('data.items = { file = "items", id = ["city", "state"] }', *lines, ONE)["ids"] == [
        "Portland, Oregon"
    ]


OTHERS = {
    "GraphML": '<?xml version="1.0"?>\n<graphml xmlns="x">\n<node id="a"/>',
    "GML": 'Creator "x"\ngraph [\n node [\n id 0',
    "a DIMACS file": "c roads\np sp 2 1\na 1 2 5",
    "a Matrix Market file": "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 5",
    "a DOT graph": "digraph g {\n a -> b\n}",
    "a Pajek network": "*Vertices 2\n1 a",
    "JSON": '[{"a": 1}]',
    "XML or HTML": "<html><table>",
    "a pickle": pickle.dumps([1]),
    "a NumPy array": saved(lambda file: np.save(file, [1])),
    "an .xls workbook": b"\xd0\xcf\x11\xe0....",
    "an OpenDocument file": zipped(**{"content.xml": ""}),
    "a zip archive of 2 files": zipped(a="1 2", b="1 2"),
    "compressed, but can't be unpacked": gzip.compress(TEXT)[:-12],
    "a Parquet file, but can't be read": saved(FRAME.to_parquet)[:-12],
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("kind", [GraphFile, PairsFile, ItemsFile])
def test_other_formats(name, kind, folder):
    folder.write(data=OTHERS[name])
    with pytest.raises(ts.InputError, match=f"data is {re.escape(name)}"):
        kind(file=str(folder.path / "data")).read(*[[]] * (kind is ItemsFile))


@pytest.mark.parametrize(("form", "module"), [("Parquet", "pyarrow.parquet"), ("Excel", "openpyxl")])
def test_a_missing_engine_names_the_extra(form, module, folder, monkeypatch):
    content = FORMS[form]()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ts.InputError, match=re.escape('pip install "torchsubmod[files]"')):
        read(folder, content)


def test_a_small_file_that_unpacks_beyond_the_memory(folder, monkeypatch):
    monkeypatch.setattr("torchsubmod._core.memory.free_memory", lambda _: 1e8)
    with pytest.raises(ts.InputError, match=r"as text needs .* GB"):
        read(folder, gzip.compress(b"1 2\n" * 2**23, 1))


def sheet(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    return saved(book.save)


@pytest.mark.parametrize("decimal", [None, ","])
def test_the_numbers_of_a_workbook_are_not_read_again(decimal, folder):
    content = sheet([["name", "worth"], ["a", 1.125], ["b", "2,5"], ["c", 3.5]])
    assert read(folder, content, decimal=decimal).numbers("worth").tolist() == [1.125, 2.5, 3.5]


@pytest.mark.parametrize("cell", ["=5*4", "#DIV/0!"])
def test_a_broken_cell_is_not_blank(cell, folder):
    with pytest.raises(ts.InputError, match=re.escape(f"{cell!r} is not a number")):
        read(folder, sheet([["name", "worth"], ["a", cell], ["b", 2]]), blank=0).numbers("worth")


def test_a_merged_label_belongs_to_each_row(folder):
    content = sheet([["name", "worth", "group"], ["a", 1, "x"], ["b", 2], ["c", 4, "y"]], ["C2:C3"])
    assert read(folder, content).texts("group") == ["x", "x", "y"]


def test_float32_counts_as_what_was_typed(folder):
    frame = pd.DataFrame({"worth": np.array([0.1, 0.7, 0, -1234.5, 1 / 3], "f")})
    assert read(folder, saved(frame.to_parquet)).numbers("worth").tolist() == [
        0.1,
        0.7,
        0,
        -1234.5,
        float(np.float32(1 / 3)),
    ]


def test_what_r_writes(folder):
    found = read(folder, '"name" "worth" / "1" "a b" 3 / "2" "c" NA', blank=0)
    assert (found.texts("name"), found.numbers("worth").tolist()) == (["a b", "c"], [3, 0])


def test_another_column_does_not_make_money_small(folder):
    with pytest.raises(ts.InputError, match=r"could be 1\.2 or 1200"):
        read(folder, "name,worth,x / a,1.200 €,4.5 / b,950 €,1").numbers("worth")
