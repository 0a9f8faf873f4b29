"""Every format that the command line reads, as programs and people save it."""

import bz2
import gzip
import io
import os
import pickle
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import dense, require, run_python

from minares_gpu.cli.formats import read_columns, read_matrix, replacing, solution_writer

A = np.array([[2.5, -1.25, 0], [-1.25, 1500, 0], [0, 0, -0.003]])
MARKET = """%%MatrixMarket matrix coordinate real symmetric
% Café
3 3 4
1 1 2.5
2 1 -1.25
2 2 1.5e+03
3 3 -3.0e-03
"""
BOEING = """Fields that touch
  4 1 1 2
rsa   3   3   4   0
(4I1)   (4I1)   (1P,2D9.2)
1345
1223
 2.50D+00-1.25D+00
 1.50D+03-3.00D-03
"""
B = np.array([1.5, -250.0, 0.003])
COLUMN = "1.5\n-2.5e+02\n3.0e-03\n"


@pytest.fixture
def saved(tmp_path):
    def save(contents):
        (tmp_path / "file").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return tmp_path / "file"

    return save


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def written_text(write):
    write(stream := io.StringIO())
    return stream.getvalue().encode()


def archive(files):
    def write(stream):
        with tarfile.open(fileobj=stream, mode="w:gz") as tar:
            for name, text in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(text.encode())
                tar.addfile(member, io.BytesIO(text.encode()))

    return written(write)


MARKET_B = "%%MatrixMarket matrix array real general\n3 1\n" + COLUMN
COLLECTION = archive({"demo/demo_b.mtx": MARKET_B, "demo/demo_coord.mtx": MARKET_B, "demo/demo.mtx": MARKET})
PROBLEM = written(
    lambda f: scipy.io.savemat(f, {"Problem": {"name": "demo", "A": sp.csc_matrix(A), "b": B[:, None]}})
)
MATRICES = {
    "coordinate": MARKET.encode(),
    "gzipped": gzip.compress(MARKET.encode()),
    "array": written(lambda f: scipy.io.mmwrite(f, A)),
    "general array": written(lambda f: scipy.io.mmwrite(f, A, symmetry="general")),
    "npz": written(lambda f: sp.save_npz(f, sp.coo_matrix(A))),
    "dense npz": written(lambda f: np.savez(f, A=A, b=B)),
    "npy": written(lambda f: np.save(f, A.astype(">f8"))),
    "mat": written(
        lambda f: scipy.io.savemat(f, {"K": sp.csc_matrix(A), "note": "text"}, do_compression=True)
    ),
    "problem": PROBLEM,
    "archive": COLLECTION,
    "bzip2": bz2.compress(MARKET.encode()),
    "harwell-boeing": written_text(lambda f: scipy.io.hb_write(f, sp.csc_matrix(A))),
    "rutherford-boeing": BOEING.encode(),
    "mat 4": written(lambda f: scipy.io.savemat(f, {"K": sp.csc_matrix(A)}, format="4")),
}
TOGETHER = {
    "mat": written(lambda f: scipy.io.savemat(f, {"K": sp.csc_matrix(A), "f": B, "steps": 7})),
    "mat 4": written(lambda f: scipy.io.savemat(f, {"K": A, "f": B}, format="4")),
    "npz": written(lambda f: np.savez(f, A, B)),
    "harwell-boeing": BOEING.replace(" 2\nrsa", " 2 1\nrsa").replace(
        "D9.2)\n", "D9.2)   (3F7.3)\nF     1   0\n"
    )
    + "  1.500-250.00  0.003\n",
}
VECTORS = {
    "market": MARKET_B,
    "vector banner": "%%MatrixMarket vector array real general\n3\n" + COLUMN,
    "sparse vector banner": "%%MatrixMarket vector coordinate real general\n3 3\n2 -250\n1 1.5\n3 .003\n",
    "sparse market": written(lambda f: scipy.io.mmwrite(f, sp.coo_matrix(B[:, None]))),
    "npy": written(lambda f: np.save(f, B)),
    "npz": MATRICES["dense npz"],
    "mat row": written(lambda f: scipy.io.savemat(f, {"rhs": B})),
    "problem": PROBLEM,
    "archive": COLLECTION,
    "header": "load (kN)\n" + COLUMN,
    "header and commas": "Kraft;\n1,5;\n-250;\n0,003;\n",
    "quoted commas": '"b"\n"1,5"\n"-250"\n"0,003"\n',
    "comments": "# made by savetxt\n" + COLUMN,
    "row": "1.5, -250, 0.003\n",
    "typographic minus": COLUMN.replace("-2", "\u22122"),
}
AS_SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no last line end": str.rstrip,
    "tabs and padding": lambda text: text.replace(" ", "\t ").replace("\n", " \n  "),
    "upper case": str.upper,
    "lower case": str.lower,
    "fortran": lambda text: text.replace("e+", "D+").replace("e-0", "-00"),
    "decimal commas": lambda text: text.replace(".", ","),
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrix_formats(saved, name):
    path = saved(MATRICES[name])
    assert_array_equal(dense(read_matrix(path)), A)
    assert list(path.parent.iterdir()) == [path], "nothing is unpacked"


@pytest.mark.parametrize("name", VECTORS)
def test_vector_formats(saved, name):
    assert_array_equal(read_columns(saved(VECTORS[name])), B)


@pytest.mark.parametrize("how", AS_SAVED)
def test_text_as_people_save_it(saved, how):
    assert_array_equal(dense(read_matrix(saved(AS_SAVED[how](MARKET)))), A)
    assert_array_equal(read_columns(saved(AS_SAVED[how](COLUMN))), B)
    assert_array_equal(read_columns(saved(AS_SAVED[how](MARKET_B))), B)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1", [[1, 1], [1, 0]]),
        ("coordinate pattern general\n2 2 2\n1 2 1.0\n2 1 1.0", [[0, 1], [1, 0]]),
        ("coordinate unsigned-integer general\n2 2 1\n1 2 7", [[0, 7], [0, 0]]),
        ("coordinate integer general\n2 2 1\n1 2 -7", [[0, -7], [0, 0]]),
        ("coordinate complex hermitian\n2 2 2\n1 1 3 0\n2 1 1 +2", [[3, 1 - 2j], [1 + 2j, 0]]),
        ("array complex general\n1 1\n1.5 -2", [[1.5 - 2j]]),
        ("coordinate real symmetric\n2 2 1\n1 2 4", [[0, 4], [4, 0]]),
        ("coordinate real general\n1 1 0", [[0]]),
    ],
)
def test_fields_and_symmetries(saved, text, expected):
    assert_array_equal(dense(read_matrix(saved("%%MatrixMarket matrix " + text))), expected)


@pytest.mark.parametrize("name", TOGETHER)
def test_a_and_b_in_one_file_are_told_apart_by_their_shapes(saved, name):
    assert_array_equal(dense(read_matrix(path := saved(TOGETHER[name]))), A)
    assert_array_equal(read_columns(path, 3), B)


def test_a_variable_may_be_picked_by_name(saved):
    path = saved(written(lambda f: scipy.io.savemat(f, {"K": A, "A": 2 * A})))
    assert_array_equal(read_matrix(path.with_name("file:K")), A)
    with pytest.raises(ValueError, match="no array called M, only K, A"):
        read_matrix(path.with_name("file:M"))


@pytest.mark.parametrize("in_struct", [False, True])
def test_matlab_7_3(tmp_path, in_struct):
    require("h5py")
    import h5py

    csc, upper = sp.csc_array(np.triu(A)), np.triu(A) * (1 + 2j)
    with h5py.File(path := tmp_path / "file.mat", "w", userblock_size=512) as file:
        home = file.create_group("Problem") if in_struct else file
        sparse = home.create_group("A")
        sparse.update(data=csc.data, ir=csc.indices.astype("u8"), jc=csc.indptr.astype("u8"))
        sparse.attrs["MATLAB_sparse"] = np.uint64(3)
        home.update(b=B[None], Z=upper.T.copy().view([("real", "f8"), ("imag", "f8")]))
        for item in home.values():
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(dense(read_matrix(path)), np.triu(A))
    assert_array_equal(read_matrix(tmp_path / "file.mat:Z"), upper)
    assert_array_equal(read_columns(path, 3), B)


def npy_header(shape):
    return written(
        lambda f: np.lib.format.write_array_header_1_0(
            f, {"shape": shape, "fortran_order": False, "descr": "<f8"}
        )
    )


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("", "empty"),
        ("1.5 2\n3 4\n5 6\n", "no %%MatrixMarket banner.*neither a square"),
        (MARKET.replace("MatrixMarket", "MatrixMarkt"), "banner is damaged"),
        ("1 2\n2 3\n", "--layout dense or --layout entries"),
        (MARKET.replace("real", "quaternion"), "field 'quaternion'"),
        (MARKET.replace("3 3 4", "3 3"), "rows, columns and entries"),
        (MARKET.replace("3 3 4", "3 3 5"), "truncated.*5 entries, but it has 4"),
        (MARKET.replace("3 3 4", "3 3 3"), "too long"),
        (MARKET.replace("3 3 4\n", "3 3 4\nrow col value\n"), "line 4 is 'row col value'"),
        (MARKET.replace("-1.25", "-1.2.5"), "line 5"),
        (MARKET.replace("-1.25", "-1.25 7"), "line 5"),
        (MARKET.replace("real", "integer"), "line 4.*integer"),
        (MARKET.replace("2.5", "2,500"), "both decimal points and commas"),
        (MARKET.replace("1 1 2.5", "0 0 2.5"), "entry 1 lies outside.*count from 1"),
        (MARKET.replace("2 1", "4 1"), "entry 2 lies outside"),
        (MARKET.replace("3 3 4", "3 3 5") + "1 2 -7\n", "both triangles, and they differ"),
        (MARKET.replace("3 3 4", f"{10**14} {10**14} 4"), "GiB of memory"),
        (MARKET.replace("3 3 4", f"3 3 {10**15}"), "GiB of memory"),
        (npy_header((10**8, 10**8)), "GiB of memory"),
        (npy_header((100, 100)), "truncated"),
        (written(lambda f: sp.save_npz(f, sp.coo_matrix((10**14, 10**14)))), "GiB of memory"),
        (written(lambda f: np.savez(f, K=A, M=A)), r"several arrays \(K, M\).*file:K"),
        (written(lambda f: np.save(f, np.array([["a"]]))), "not numbers"),
        (written(lambda f: np.save(f, np.array(None))), "pickled"),
        (pickle.dumps(A), "pickle"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "damaged"),
        ("title\n  4  1  1  2\nrsa      3    3    4    0\n(8I3)\n", "Rutherford-Boeing header is damaged"),
        (archive({"demo/README.txt": "text"}), "no .mtx file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_bad_matrix_file_is_refused_with_the_cause(saved, contents, words):
    if contents[:10] == b"MATLAB 7.3":
        require("h5py")
    with pytest.raises(ValueError, match=f"Cannot read .*file: .*{words}"):
        read_matrix(saved(contents))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("share", [0.55, 0.85])
def test_a_truncated_file_is_refused(saved, name, share):
    with pytest.raises(ValueError, match="truncated"):
        read_matrix(saved(MATRICES[name][: int(share * len(MATRICES[name]))]))


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("b\n", "no numbers"),
        ("1.5\nn/a\n2\n", "line 2, 'n/a', is not a number"),
        ("1.2.3\n4\n", "line 1"),
        ("1.5\n(2.5)\n", "line 2.*negative number"),
        ("(2.5)\n1.5\n", "line 1.*negative number"),
        ("1.5\n#DIV/0!\n2\n", "line 2, '#DIV/0!', is not a number"),
        ("NA\n1.5\n2\n3\n", "line 1, 'NA', .*missing value"),
        ("b\nn/a\n1.5\n2\n3\n", "line 2, 'n/a', .*missing value"),
        ("1;1,5\n2;\n3;2,5\n", "line 2, '', .*missing value"),
        ("1.5 kN\n2 N\n3 kN\n", "line 2.*unit"),
        ("node,load\n1,\n2,\n3,\n", "only labels"),
        ("15%\n20%\n5%\n", "percentage"),
        ("0,4\n1,5\n2,9\n", "two columns.*0.4 with --decimal comma.*0, 4 with --separator comma"),
        ("1,500\n2,250\n7\n", "decimals or thousands.*--decimal point.*--decimal comma"),
        ("1.5\n2.5\n", "2 values, but the matrix has 3 rows"),
        ("7\n1.5\n2.5\n4\n", "4 values, but the matrix has 3 rows"),
        (MARKET_B.replace("3 1", "4 1") + "5\n", "4 values, but the matrix has 3 rows"),
    ],
)
def test_a_bad_vector_file_is_refused_with_the_cause(saved, contents, words):
    with pytest.raises(ValueError, match=words):
        read_columns(saved(contents), 3)


def test_the_collections_own_files(matrix_folder):
    market, matlab = (read_matrix(matrix_folder / name) for name in ("laser.mtx.gz", "laser.mat"))
    assert abs(market - matlab).max() <= 1e-15 * abs(matlab).max()
    values = np.linalg.eigvalsh(read_matrix(matrix_folder / "bcsstk01.rb").toarray())
    assert values[[0, -1]] == pytest.approx([3.417268e3, 3.015179e9], 1e-6)  # the collection's figures


@pytest.mark.parametrize("suffix", [".npy", ".mtx", ".mtx.gz", ".mat", ".txt", ".csv"])
@pytest.mark.parametrize("factor", [1, 1 - 300j])
@pytest.mark.parametrize("shape", [(20,), (20, 3)])
def test_a_written_solution_reads_back_to_the_bit(tmp_path, rng, suffix, factor, shape):
    x = factor * rng.standard_normal(shape) * 10.0 ** rng.integers(-200, 200, shape)
    path = tmp_path / f"x{suffix}"
    with replacing(path) as file:
        solution_writer(path)(file, x)
    assert_array_equal(read_columns(path, 20, role="x"), x)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved):
    path = saved("old")
    with pytest.raises(ValueError, match="No space"), replacing(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("start", "line", "reader", "words"),
    [
        (
            "%%MatrixMarket matrix coordinate real general\n4 4 1\n",
            "1 1 1.0\n",
            read_matrix,
            "promises 1 entries",
        ),
        ("%%MatrixMarket matrix coordinate real general\n4 4 1\n", "% comment\n", read_matrix, "too long"),
        ("%%MatrixMarket matrix array real general\n1000000 1\n", "1.0\n", read_columns, "matrix has 4 rows"),
        (BOEING, " 2.50D+00-1.25D+00\n", read_matrix, "too long"),
        ("", "1.0\n", read_columns, "too long: the matrix has only 4 rows"),
        ("", "1.0, ", read_columns, "too long"),
        ("", "\n", read_columns, "too long"),
    ],
)
def test_input_that_runs_past_its_promise_is_not_read_to_the_end(saved, start, line, reader, words):
    # The end is damaged, so a reader that got there would complain of that instead.
    packed = (
        gzip.compress(start.encode()) + 40 * gzip.compress(line.encode() * (2**20 // len(line))) + b"junk"
    )
    with pytest.raises(ValueError, match=words):
        reader(saved(packed), *[4] * (reader is read_columns))


def test_the_limit_of_the_process_counts_as_its_memory(saved):
    pytest.importorskip("resource")
    script = f"""
import pathlib, resource
from minares_gpu.cli.formats import read_matrix
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
try:
    read_matrix(pathlib.Path({str(saved(MARKET.replace("3 3 4", "50000000 50000000 4")))!r}))
except ValueError as error:
    print(error)
"""
    assert "needs 6.7 GiB, but there are only 3.7 GiB" in run_python("-c", script)


@settings(
    derandomize=True, max_examples=int(os.environ.get("MINARES_EXAMPLES", 400)), deadline=None, database=None
)
@given(st.sampled_from(sorted(MATRICES)), st.floats(0, 1), st.integers(0, 40), st.binary(max_size=3))
def test_a_damaged_file_gives_a_clear_error_or_a_sound_matrix(tmp_path_factory, name, where, cut, inserted):
    """Formats with a checksum must then give the right one. Elsewhere, a changed digit is a valid file."""
    place, path = int(where * len(whole := MATRICES[name])), tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(whole[:place] + inserted + whole[place + cut :])
    try:
        matrix = read_matrix(path)
    except ValueError as error:
        assert str(error).startswith(f"Cannot read {path}: ")
        assert len(str(error)) > len(str(path)) + 20
        return
    assert matrix.dtype.kind in "biufc"
    assert np.shape(matrix @ np.ones(matrix.shape[-1])) == matrix.shape[:-1]
    if name in ("gzipped", "bzip2", "npz", "dense npz"):
        assert_array_equal(dense(matrix), A)
