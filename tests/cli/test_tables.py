"""Tables as spreadsheets, pandas, R and MATLAB save them."""

import csv
import io
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import dense

from minares_gpu.cli.formats import Hints, read_columns, read_matrix

B = [1.5, -2.25, 3]
A = np.array([[2.5, -1, 0, 0], [-1, 4, 0.5, 0], [0, 0.5, 3, 0], [0, 0, 0, 7]])
PATH = np.eye(4, k=1) + np.eye(4, k=-1)


@pytest.fixture
def read(tmp_path):
    """Returns what the text is read as, and the notes on that."""

    def read(text, size=None, **hints):
        (path := tmp_path / "table").write_bytes(text.encode() if isinstance(text, str) else text)
        notes = []
        value = (
            read_columns(path, size, Hints(**hints), notes)
            if size
            else read_matrix(path, Hints(**hints), notes)
        )
        return dense(value), " ".join(notes)

    return read


@pytest.mark.parametrize(
    "text",
    [
        ",0\n0,1.5\n1,-2.25\n2,3.0\n",
        "0\n1.5\n-2.25\n3.0\n",
        ",Unnamed: 0,b\n0,0,1.5\n1,1,-2.25\n2,2,3.0\n",
        ",b\n1,-2.25\n0,1.5\n2,3.0\n",
        "0,1,2\n1.5,-2.25,3.0\n",
        "load,node\n-,-\n1.5,1.0\n-2.25,2.0\n3,3.0\n",
        '"","x"\n"1",1.5\n"2",-2.25\n"3",3\n',
        '"x"\n"1" 1.5\n"2" -2.25\n"3" 3\n',
        "Load case 1\nb\n1.5\n-2.25\n3\n",
        "Report\n2024\nb\n1.5\n-2.25\n3\n",
        "node;load\n1;1,5\n2;-2,25\n3;3\n",
        "node,load\n10,1.5\n20,-2.25\n35,3\n",
        "sep=;\nBeam 4, case 2;;\n;;\nnode;load;\n-;kN;\nN1;1,5;\nN2;-2,25;\nN3;3;\nTotal;2,25;\n;;\n",
        '"1,5"\n"-2,25"\n"3"\n',
        "1.5 kN\n-2.25 kN\n3 kN\n",
        "1,50 €\n-2,25 €\n3,00 €\n".encode("cp1252"),
        "€\n1.5\n-2.25\n3\n".encode("cp1252"),
        "PK1\n1.5\n-2.25\n3\n",
        "MATLAB output\n1.5\n-2.25\n3\n",
        "b =\n\n    1.5000\n   -2.2500\n    3.0000\n",
        "[1.5, -2.25, 3]",
        "array([ 1.5 , -2.25,\n        3.  ])",
        "[[ 1.5 ]\n [-2.25]\n [ 3.  ]]",
        "b = [1.5; -2.25; 3];",
        "1.5\t-2.25\t3\n",
        "1,5;-2,25;3\n",
        "1,5 -2,25 3\n",
    ],
)
def test_one_column(read, text):
    assert_array_equal(read(text, 3)[0], B)


@pytest.mark.parametrize(
    ("text", "taken", "flag", "other"),
    [
        (",15\n,22\n,3\n", [15, 22, 3], {"decimal": "comma", "separator": "none"}, [0.15, 0.22, 0.3]),
        ("10,5\n20,7\n30,2\n", [10.5, 20.7, 30.2], {"separator": "comma"}, [[10, 5], [20, 7], [30, 2]]),
        ("1.200\n950\n2.500\n", [1.2, 950, 2.5], {"decimal": "comma"}, [1200, 950, 2500]),
        ("1 0.5\n2 7.5\n3 2\n", [0.5, 7.5, 2], {"labels": "no"}, [[1, 0.5], [2, 7.5], [3, 2]]),
    ],
)
def test_a_choice_is_reported_and_its_flag_picks_the_other_reading(read, text, taken, flag, other):
    value, notes = read(text, 3)
    assert_array_equal(value, taken)
    name, choice = next(iter(flag.items()))
    assert f"--{name} {choice}" in notes
    assert_array_equal(read(text, 3, **{name: choice})[0], other)


def test_flags_settle_what_is_refused(read):
    assert_array_equal(read("1,500\n2,250\n7\n", 3, decimal="point")[0], [1500, 2250, 7])
    assert_array_equal(read("1,500\n2,250\n7\n", 3, decimal="comma")[0], [1.5, 2.25, 7])
    assert_array_equal(read("0,4\n1,5\n2,9\n", 3, separator="comma")[0], [4, 5, 9])
    assert_array_equal(read("0,4\n1,5\n2,9\n", 3, decimal="comma")[0], [0.4, 1.5, 2.9])
    assert read("1,1,5\n1,2,0\n5,0,2\n", layout="dense")[0].shape == (3, 3)
    assert read("1,1,5\n1,2,0\n5,0,2\n", layout="entries")[0].shape == (6, 6)


@pytest.mark.parametrize(
    "text", ['"1,234.5"\n"-7"\n', "1.234,5\n-7\n", "1\u00a0234,5\n-7\n", "1'234.5\n-7\n"]
)
def test_grouped_thousands(read, text):
    value, notes = read(text, 2)
    assert value.tolist() == [1234.5, -7]
    assert not notes


def triplets(matrix, base, separator=" "):
    return "".join(
        separator.join(map(str, (i + base, j + base, matrix[i, j]))) + "\n" for i, j in np.argwhere(matrix)
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (triplets(A, 1), A),
        ("row,col,value\n" + triplets(A, 0, ","), A),
        ("4 4 8\n" + triplets(A, 1), A),
        (triplets(np.tril(A), 1, ";").replace(".", ","), A),
        (triplets(A / 2, 1) * 2, A),
        (",i,j,v\n" + "".join(f"{k},{line}\n" for k, line in enumerate(triplets(A, 0, ",").split())), A),
        (str(A), A),
        ("# Nodes: 4 Edges: 3\n# From\tTo\n0\t1\n1\t0\n1\t2\n3\t2\n", PATH),
        ("value,row,col\n2.5,0,0\n-1,1,0\n", [[2.5, -1], [-1, 0]]),
        ("source,target\n1,2\n2,3\n3,4\n", PATH),
        ("1,2\n2,3\n4,3\n", PATH),
        ("2,1,0\n1,2,1\n0,1,2\n", [[2, 1, 0], [1, 2, 1], [0, 1, 2]]),
    ],
)
def test_matrices(read, text, expected):
    assert_array_equal(read(text)[0], expected)


def test_the_base_of_the_indices_is_reported_and_may_be_set(read):
    assert "--index-base 0" in read(triplets(A, 1))[1]
    assert_array_equal(read(triplets(A, 1), index_base=0)[0], np.pad(A, (1, 0)))


@st.composite
def saved_tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    is_matrix = draw(st.booleans())
    rows = draw(st.integers(4, 9))
    values = rng.standard_normal((rows, rows if is_matrix else draw(st.integers(1, 3)))) * 10.0 ** draw(
        st.integers(-6, 6)
    )
    values = values + values.T if is_matrix else values
    style = draw(st.sampled_from(["{:.4f}", "{:.6E}", "{!r}", "{:,.5f}"]))
    decimal = draw(st.sampled_from([".,", ",."]))
    cells = [[style.format(value) for value in row] for row in values.tolist()]
    values = np.array([[float(cell.replace(",", "")) for cell in row] for row in cells])
    cells = [[cell.translate(str.maketrans(".,", decimal)) for cell in row] for row in cells]

    names = draw(st.sampled_from([None, "Kraft ü{}", "{}", "V{}"]))
    header = [names.format(j) for j in range(values.shape[1])] if names else []
    if labels := draw(st.sampled_from([None, "{0}", "{1}", "N{1}"])):
        cells = [[labels.format(k, k + 1), *row] for k, row in enumerate(cells)]
        header = header and [draw(st.sampled_from(["", "node"])), *header]
    units = (
        [["-"] * bool(labels) + ["[kN]"] * values.shape[1]]
        if names and names != "{}" and draw(st.booleans())
        else []
    )
    titles = draw(st.sampled_from([[], [["Load case 1"], []], [["Exported on", "2024-05-01"], ["Beam B2"]]]))
    separator, text = draw(st.sampled_from(",;\t| ")), io.StringIO()
    margin = [""] * (separator != " " and draw(st.booleans()))
    csv.writer(
        text,
        delimiter=separator,
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    ).writerows(margin + row + margin for row in [*titles, header, *units, *cells])
    return (
        text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))),
        values,
        is_matrix,
    )


@settings(
    derandomize=True, max_examples=int(os.environ.get("MINARES_EXAMPLES", 400)), deadline=None, database=None
)
@given(saved_tables())
def test_any_table_in_any_dialect_reads_as_the_clean_one(tmp_path_factory, case):
    (contents, values, is_matrix), path = case, tmp_path_factory.getbasetemp() / "table"
    path.write_bytes(contents)
    found = read_matrix(path) if is_matrix else read_columns(path, len(values))
    assert_array_equal(found.reshape(values.shape), values)
