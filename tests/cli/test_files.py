"""A file as people really save it gives what the clean one gives, or a message that says where and why."""

import io
import logging
import re
import zipfile

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import torchsubmod as ts
from torchsubmod.cli.data import GraphFile, ItemsFile, PairsFile
from torchsubmod.cli.files.matrices import read_matrix

pytestmark = pytest.mark.usefixtures("no_pixels")
TABLE = "id,unit cost,group\n007,1.5,né\nNA,1250.25,b\n=A1,3,né\nnull,-0.125,b\n"
EDGES = "007 NA 1.5\nNA né 2\n7 007 0.25\n"


def continental(text, delimiter):
    return text.replace(delimiter, ";").replace(".", ",")


SAVED = {
    "clean": lambda text, _: text.encode(),
    "byte-order mark": lambda text, _: text.encode("utf-8-sig"),
    "utf-16": lambda text, d: text.replace(d, "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text, _: text.encode("utf-16-be"),
    "utf-32": lambda text, _: text.encode("utf-32"),
    "code page": lambda text, _: text.encode("cp1252"),
    "decomposed accents": lambda text, _: text.replace("é", "e\u0301").encode(),
    "crlf": lambda text, _: text.replace("\n", "\r\n").encode(),
    "cr": lambda text, _: text.replace("\n", "\r").encode(),
    "no last line end": lambda text, _: text.rstrip().encode(),
    "semicolons": lambda text, d: continental(text, d).encode(),
    "declared separator": lambda text, d: f"sep=;\n{continental(text, d)}".encode(),
    "title": lambda text, _: f"Our list, as of last week\n\n{text}".encode(),
    "padded title": lambda text, d: f"Survey;;\n;;\n{continental(text, d)}".encode(),
    "blank rows": lambda text, _: ("\n" + text.replace("\n", "\n \n")).encode(),
    "stray spaces": lambda text, d: text.replace(d, f" {d} ").replace("\n", " \n ").encode(),
    "trailing delimiters": lambda text, d: text.replace(d, ",").replace("\n", ",,\n").encode(),
    "all quoted": lambda text, d: re.sub(rf"[^{d}\n]+", r'"\g<0>"', text).encode(),
    "header case": lambda text, _: text.replace("id,unit cost", "ID,Unit_Cost").encode(),
    "thousands": lambda text, _: text.replace("1250.25", '"1,250.25"').encode(),
    "continental thousands": lambda text, d: continental(text, d).replace("1250", "1.250").encode(),
}


def write(folder, content):
    path = folder / "data.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def read_table(folder, content, **options):
    table = ItemsFile(file=write(folder, content), **options).read(["id", "unit cost"])
    return table.distinct_texts("id"), table.numbers("unit cost").tolist(), table


def read_graph(folder, content, **options):
    ids, matrix = GraphFile(file=write(folder, content), **options).build(None)
    return ids, matrix.toarray().tolist()


@pytest.mark.parametrize("way", SAVED)
def test_tables(way, tmp_path):
    ids, costs, table = read_table(tmp_path, SAVED[way](TABLE, ","))
    assert (ids, costs, table.texts("group")) == (
        ["007", "NA", "=A1", "null"],
        [1.5, 1250.25, 3, -0.125],
        ["né", "b"] * 2,
    )


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("top", ["", "# a comment, with commas\n", "Source Target Weight\n"])
def test_edge_lists(way, top, tmp_path):
    expected = [[0, 1.5, 0, 0.25], [1.5, 0, 2, 0], [0, 2, 0, 0], [0.25, 0, 0, 0]]
    text = top + EDGES if top[:1] != "#" else EDGES + top
    if way in (
        "all quoted",
        "semicolons",
        "declared separator",
        "padded title",
        "continental thousands",
        "trailing delimiters",
    ):
        text = text.replace("# a comment, with commas\n", "")
    assert read_graph(tmp_path, SAVED[way](text, " ")) == (["007", "NA", "né", "7"], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,unit cost\na,1\n\nb,\n", "row 4, column 'unit cost': the cell is empty"),
        ("id,unit cost\na,1\nb,n/a\n", "row 3, column 'unit cost': 'n/a' is not a number"),
        ("id,unit cost\na,inf\n", "'inf' is not a number"),
        ("id,unit cost\na,1e999\n", "'1e999' is not a number"),
        ("id,unit cost\na,1\na,2\n", "row 3, column 'id': the id 'a' is already in row 2"),
        ('id,unit cost\na,"1,250"\nb,3\n', "row 2, column 'unit cost': '1,250' could be 1250 or 1.25. Set decimal"),
        ("id;unit cost\na;1.250\nb;3\n", "'1.250' could be 1.25 or 1250"),
        ("id;unit cost\na;1.5\nb;2,5\n", "row 3, column 'unit cost': '2,5' is not a number with the decimal mark '.'"),
        ("id,unit cost\na,1,5\nb,2\n", "row 2: it has more cells than the header's 2"),
        ('id,unit cost\n"a,1\nb,2\n', "row 2: a quote is never closed"),
        ("id,unit costs\na,1\n", "no column 'unit cost'. Did you mean 'unit costs'?"),
        ("id,unit cost,unit cost\na,1,2\n", "columns 2 and 3 are both 'unit cost'"),
        ("id,unit cost\n", "no rows below its header"),
        ("", "has no rows"),
        (b"id,unit cost\n\xe9,2\n" + "é,1\n".encode(), "row 2: this is not utf-8"),
        (b"PK\x03\x04...", "is a workbook"),
        ("id,unit cost\né,1\n".encode() + b"\xe9,2\n", "row 3: this is not utf-8"),
    ],
)
def test_bad_tables(text, message, tmp_path):
    with pytest.raises(ts.InputError, match=rf"data\.txt.*{re.escape(message)}"):
        read_table(tmp_path, text)


def test_what_settles_an_unclear_number(tmp_path):
    assert read_table(tmp_path, 'id,unit cost\na,"1,250"\n', decimal=".")[1] == [1250]
    assert read_table(tmp_path, "id;unit cost\na;1,250\n")[1] == [1.25]
    assert read_table(tmp_path, "id;unit cost;x\na;1.250;0,5\n")[1] == [1250]
    assert read_table(tmp_path, "id,unit cost\na,1.250\n")[1] == [1.25]


def test_a_guessed_code_page_is_announced_and_can_be_set(tmp_path, caplog):
    content = "id,unit cost\nжуки,1\n".encode("cp1251")
    assert read_table(tmp_path, content, encoding="cp1251")[0] == ["жуки"]
    with pytest.raises(ts.InputError, match="set encoding"):
        read_table(tmp_path, content)
    with caplog.at_level(logging.WARNING):
        read_table(tmp_path, TABLE.encode("cp1252"))
    assert "row 2: not UTF-8" in caplog.text


def test_repeats_and_loops(tmp_path):
    assert read_graph(tmp_path, "# SNAP\n10\t2\n2\t10\n2\t2\n10\t2\n") == (["2", "10"], [[0, 1], [1, 0]])
    assert read_graph(tmp_path, "a b 1\nb a 2\n", directed=True)[1] == [[0, 1], [2, 0]]
    for repeats, weight in ("sum", 7), ("max", 5), ("last", 2):
        assert read_graph(tmp_path, "a b 5\nb a 2\n", repeats=repeats)[1][0] == [0, weight]


def test_a_header_says_which_column_is_which(tmp_path):
    assert read_graph(tmp_path, "weight,target,source\n5,2,1\n", directed=True) == (["1", "2"], [[0, 5], [0, 0]])


def test_a_row_of_totals_is_announced(tmp_path, caplog):
    assert read_table(tmp_path, "Id,UnitCost\na,1\nTotal,1\n")[0] == ["a"]
    assert "row 3: 'Total' sums up other rows" in caplog.text


def test_gset_keeps_its_isolated_vertices(tmp_path):
    assert read_graph(tmp_path, "3 1 \r\n3 1 2\r\n") == (["1", "2", "3"], [[0, 0, 2], [0, 0, 0], [2, 0, 0]])


def test_the_first_row_is_data_unless_it_looks_like_a_header(tmp_path):
    assert read_graph(tmp_path, "x y\na b\nb c\n")[0] == ["x", "y", "a", "b", "c"]
    assert read_graph(tmp_path, "left,right\n1,2\n2,3\n")[0] == ["1", "2", "3"]
    assert read_graph(tmp_path, "from to\na b\n", header=False)[0] == ["from", "to", "a", "b"]
    assert read_graph(tmp_path, "a #b\n#b c\n")[0] == ["a", "#b", "c"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b 1\nb a 2\n", "row 2, column '1': row 1 has this pair with another weight"),
        ("1 2 1\n2 3 -1\n", "row 2, column '3': -1 is below 0"),
        ("1 2\n3\n4 5\n6 7\n", "row 2: it has 1 cells, but should have 2"),
        ("source,target,weight\n1,2,\n3,4,\n", "row 2: it has 2 cells, but should have 3"),
        ("3 5\n1 2 1\n", "promises 5 edges, but 1 follow"),
        ("3 1\n1 4 1\n", "row 2, column '2': '4' is none of the 3 items"),
        ("99999999999999 1\n1 2 1\n", "99,999,999,999,999 vertices needs"),
    ],
)
def test_bad_edge_lists(text, message, tmp_path):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        read_graph(tmp_path, text)


def test_ratings(tmp_path):
    file = write(tmp_path, "userId,movieId,rating,timestamp\n1,30,4.5,9\n2,4,1,9\n1,4,3,9\n")
    films, users, stars = PairsFile(file=file, item="movieId", element="userId", weight="rating").build(None)
    assert (films, users, stars.toarray().tolist()) == (["4", "30"], ["1", "2"], [[3, 1], [4.5, 0]])


MATRIX = np.array([[1.5, 0, 2], [0, 3, 0]])


def saved(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
    return buffer.getvalue()


def claiming(shape):
    return saved(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape})


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


MATRICES = {
    "npy": saved(np.save, np.asfortranarray(MATRIX).astype(">f4")),
    "npz": saved(np.savez_compressed, X=MATRIX),
    "sparse npz": saved(sparse.save_npz, sparse.csc_array(MATRIX)),
    "market array": saved(scipy.io.mmwrite, MATRIX),
    "market on windows": saved(scipy.io.mmwrite, sparse.coo_array(MATRIX))
    .decode()
    .replace("\n", "\r\n")
    .encode("utf-16"),
}
MARKET = "%%MatrixMarket matrix coordinate real general\n"
BAD_MATRICES = {
    "pickled objects": saved(np.save, np.array([{}], dtype=object)),
    "holds pickled": saved(np.savez, X=np.array([{}], dtype=object)),
    "claims the shape (1000000, 1000000)": claiming((10**6, 10**6)),
    "claims the shape (9999999, 99999)": zipped("X.npy", claiming((9999999, 99999))),
    "a matrix of shape (1000000000000, 0)": claiming((10**12, 0)),
    "set key to one of its arrays": saved(np.savez, X=MATRIX, y=[1, 2]),
    "must be a matrix of numbers": saved(np.save, np.array([["a"]])),
    "is damaged: indices": saved(np.savez, format=b"csr", shape=[1, 2], data=[1.0], indices=[7], indptr=[0, 1]),
    "is damaged": saved(np.savez, X=MATRIX)[:-30],
    "claims 9,000,000,000 entries": MARKET + "2 2 9000000000\n1 1 1\n",
    "a matrix of shape (9000000000000, 2)": MARKET + "9000000000000 2 1\n1 1 1\n",
    "has a comma": MARKET + "2 2 1\n1 1 1,5\n",
    "is not .npy, .npz or Matrix Market": "1,2\n3,4\n",
}


@pytest.mark.parametrize("form", MATRICES)
def test_matrices(form, tmp_path):
    write(tmp_path, MATRICES[form])
    matrix = read_matrix(tmp_path / "data.txt")
    assert np.array_equal(matrix.toarray() if sparse.issparse(matrix) else matrix, MATRIX)


@pytest.mark.parametrize("message", BAD_MATRICES)
def test_bad_matrices(message, tmp_path):
    write(tmp_path, BAD_MATRICES[message])
    with pytest.raises(ts.InputError, match=re.escape(message)):
        read_matrix(tmp_path / "data.txt")
