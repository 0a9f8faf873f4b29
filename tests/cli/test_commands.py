import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import METHODS, error, norm, pseudoinverse_solution, run_python

from minares_gpu import __version__, gallery
from minares_gpu.cli import main
from minares_gpu.cli.problems import truss

A, B = gallery.neumann(6, 7), np.cos(np.arange(42.0)) + 1


@pytest.fixture
def minares(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with A.mtx and b.csv, and returns its status and its two outputs."""
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("b.csv", B)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_solve_writes_the_solution_the_report_and_the_plot(minares, tmp_path):
    status, out, err = minares("solve A.mtx --rhs b.csv -o x.txt --json --plot history.png")
    report, x = json.loads(out), np.loadtxt("x.txt")
    assert (status, err, report["status"], report["min_norm"]) == (0, "", "LEAST_SQUARES", True)
    assert error(x, pseudoinverse_solution(A, B)) < 1e-8
    assert [report["r_norm"], report["x_norm"]] == pytest.approx([norm(B - A @ x), norm(x)])
    assert (tmp_path / "history.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", METHODS)
def test_the_flags_reach_the_solver_and_b_defaults_to_ones(minares, method):
    status, out, _ = minares(
        f"solve A.mtx --method {method} --shift -2e-1 --rtol 1e-12 --precondition jacobi -o x.npy"
    )
    assert status == 0
    assert out.startswith("SOLVED")
    assert f"{method} on the " in out
    assert error(np.load("x.npy"), np.full(42, 5.0)) < 1e-11


def test_the_status_is_1_when_not_converged(minares):
    status, out, err = minares("solve A.mtx --rhs b.csv --maxiter 3")
    assert (status, err) == (1, "")
    assert out.startswith("MAX_ITERATIONS")
    assert "3 iterations" in out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve missing.mtx", "missing.mtx: No such file"),
        ("solve .", "Cannot read"),
        ("solve b.csv", "banner"),
        ("solve upper.npz --rhs short.txt", "2 values"),
        ("solve A.mtx --rhs short.txt", "2 values, but the matrix has 42 rows"),
        ("solve A.mtx --rtol -1", "rtol must be at least 0"),
        ("solve A.mtx --rtol tiny", "invalid float"),
        ("solve A.mtx --method gmres", "invalid choice"),
        ("solve A.mtx -o A.mtx", "it is an input"),
        ("solve A.mtx -o x.xls", "must end in"),
        ("solve A.mtx -o nowhere/x.npy", "no folder"),
        ("solve A.mtx --plot x.doc", "must end in"),
        ("demo --side 1", "at least 2"),
        ("", "required"),
    ],
)
def test_bad_input_gets_one_line_and_the_status_2(minares, tmp_path, line, words):
    sp.save_npz("upper.npz", sp.triu(A))
    (tmp_path / "short.txt").write_text("1\n2\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = minares(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert re.search(words, err)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_several_columns_come_in_and_go_out(minares):
    np.savetxt("B.csv", columns := np.column_stack([B, A @ B]), delimiter=",", header="one,two", comments="")
    status, out, _ = minares("solve A.mtx --rhs B.csv -o X.csv --json --plot history.svg")
    report = json.loads(out)
    assert (status, report["n"], [one["status"] for one in report["columns"]]) == (
        0,
        42,
        ["LEAST_SQUARES", "SOLVED"],
    )
    assert error(np.loadtxt("X.csv", delimiter=","), pseudoinverse_solution(A, columns)) < 1e-7


@pytest.mark.parametrize("form", ["adjacency", "triangle", "edges", "weighted edges"])
def test_a_graph_gives_its_laplacian(minares, form):
    links = sp.triu(-A, 1).tocoo()
    if "edges" in form:
        np.savetxt(
            "graph",
            np.column_stack([links.row, links.col, links.data])[:, : 2 + (form != "edges")],
            "%d",
            header="edges",
        )
    else:
        with open("graph", "wb") as file:
            sp.save_npz(file, links if form == "triangle" else (links + links.T + sp.eye(42)).astype(bool))
    assert minares("solve graph --laplacian --rhs b.csv --precondition auto -o x.npy")[0] == 0
    assert error(np.load("x.npy"), pseudoinverse_solution(A, B)) < 1e-7


@pytest.mark.parametrize("nullspace", ["auto", "z.txt"])
def test_a_null_space_gives_the_least_norm_from_any_guess(minares, nullspace):
    np.savetxt("z.txt", np.ones(42))
    assert (
        minares(f"solve A.mtx --rhs b.csv --x0 b.csv --precondition jacobi --nullspace {nullspace} -o x.npy")[
            0
        ]
        == 0
    )
    assert error(np.load("x.npy"), pseudoinverse_solution(A, B)) < 1e-7


def test_the_report_tells_of_a_choice_of_reading(minares, tmp_path):
    (tmp_path / "b.txt").write_text("1.200\n950\n" * 21)
    assert re.search(r"note: b.txt: .*1\.2.*--decimal comma.*1200", minares("solve A.mtx --rhs b.txt")[1])
    assert "note" not in minares("solve A.mtx --rhs b.txt --decimal comma")[1]


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (
            "--maxiter 2 --method minres",
            ["Raise --maxiter", "--rtol", "--precondition auto", "--method minares"],
        ),
        ("--time-limit 0", ["Raise --time-limit", "--x0"]),
        ("--precondition jacobi", ["--nullspace auto"]),
        ("--ar-rtol 1e-3", ["--ar-rtol and --ar-atol"]),
        ("--nullspace b.csv", ["--nullspace auto"]),
    ],
)
def test_advice_names_flags(minares, flags, advice):
    _, out, err = minares(f"solve A.mtx --rhs b.csv {flags}")
    message = (out + err).splitlines()[0]
    assert all(words in message for words in advice)
    assert not re.search(r'\w="|\w_\w', message.partition(":")[2])


def command(prelude, line):
    """The command in a process of its own, after some code that sends it a signal at the right moment."""
    script = f"import os, signal, sys\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{prelude}\n"
    script += f"from minares_gpu.cli import main\nsys.exit(main({line.split()}))"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)


posix = pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")


@posix
def test_ctrl_c_writes_the_iterate_and_says_how_to_go_on(minares):
    prelude = """
from minares_gpu.driver.monitor import Monitor
step = Monitor.step
Monitor.step = lambda self, *rest: (self.iterations == 4 and signal.raise_signal(2), step(self, *rest))
"""
    done = command(prelude, "solve A.mtx --rhs b.csv -o x.npy")
    assert (done.returncode, done.stderr) == (130, "")
    assert " 5 iterations" in done.stdout
    assert 0 < error(np.load("x.npy"), pseudoinverse_solution(A, B)) < 1
    assert (
        minares(f"solve A.mtx --rhs b.csv {re.search('with (--x0 .*) and', done.stdout)[1]} -o y.npy")[0] == 0
    )
    assert error(np.load("y.npy"), pseudoinverse_solution(A, B)) < 1e-7


@posix
def test_ctrl_c_during_the_imports_is_quiet(minares):
    hook = "sys.addaudithook(lambda event, of: event == 'import' and of[0] == 'numpy' and stop())"
    done = command("stop = lambda: signal.raise_signal(signal.SIGINT)\n" + hook, "solve A.mtx")
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGINT, "", "")


@posix
def test_sigterm_while_writing_leaves_no_file(minares, tmp_path):
    done = command("os.fsync = lambda file: os.kill(os.getpid(), signal.SIGTERM)", "solve A.mtx -o x.npy")
    assert (done.returncode, done.stderr) == (143, "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.mtx", "b.csv"]


@posix
def test_a_reader_that_has_gone_is_no_error(minares):
    done = command("gone, pipe = os.pipe(); os.close(gone); os.dup2(pipe, 1)", "solve A.mtx -o x.npy")
    assert (done.returncode, done.stderr) == (141, "")
    assert np.load("x.npy").shape == (42,)


@posix
def test_b_may_come_through_a_pipe(minares):
    prelude = "r, w = os.pipe(); os.write(w, open('b.csv', 'rb').read()); os.close(w); os.dup2(r, 0)"
    assert command(prelude, "solve A.mtx --rhs /dev/stdin -o x.npy").returncode == 0
    assert error(np.load("x.npy"), pseudoinverse_solution(A, B)) < 1e-7


def test_a_terminal_gets_a_progress_bar(minares, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "#] iteration" in minares("solve A.mtx --rhs b.csv")[2]


def test_the_demo_compares_with_scipy(minares):
    status, out, _ = minares("demo --side 12 --time-limit 1")
    errors = dict(re.findall(r"^(minares|SciPy \w+) .* (\S+e\S+)  ", out, re.MULTILINE))
    assert status == 0
    assert list(errors) == ["minares", "SciPy minres", "SciPy lsmr"]
    assert float(errors["minares"]) < 1e-7


def test_info_check_fails_on_a_wrong_kernel(minares, monkeypatch):
    monkeypatch.setattr("minares_gpu.cli.info.cuda_failure", lambda: "none here")
    status, out, _ = minares("info --check")
    assert status == 0
    assert f"numpy {np.__version__}" in out
    assert "threads" in out
    assert out.count(" ok ") == 19
    monkeypatch.setattr(
        "minares_gpu.engines.numba.engine.NumbaEngine.update_directions", lambda *arguments: None
    )
    status, out, _ = minares("info --check")
    assert status == 1
    assert out.count("FAILED") == 16  # Iterative refinement and the block iteration have no directions.


def test_modes_are_read_from_a_file_and_an_accuracy_can_be_asked_for(minares):
    K, modes = truss(20, 20)
    sp.save_npz("K.npz", K)
    np.savetxt("modes.txt", modes)
    np.save("f.npy", f := np.cos(np.arange(800.0)))
    status, out, _ = minares(
        "solve K.npz --rhs f.npy --precondition amg --near-nullspace modes.txt --xtol 1e-9 --json -o x.npy"
    )
    assert status == 0
    assert json.loads(out)["iterations"] < 60
    assert error(np.load("x.npy"), pseudoinverse_solution(K, f)) < 1e-8


@pytest.mark.parametrize("cell", ["1.2x", "12a", "O.5", "1e", "3..5"])
@pytest.mark.parametrize("header", ["", "load\n"])
def test_a_bad_cell_in_the_first_row_of_numbers_is_named(minares, header, cell):
    Path("first.csv").write_text(header + "\n".join([cell, *map(str, B)]))
    status, _, err = minares("solve A.mtx --rhs first.csv")
    assert status == 2
    assert f"line {1 + bool(header)}" in err


def test_the_package_runs_as_a_module():
    assert run_python("-m", "minares_gpu", "--version") == f"minares-gpu {__version__}\n"


def test_a_rectangular_matrix_is_solved_by_least_squares(minares):
    scipy.io.mmwrite("B.mtx", part := A[:, :30])
    np.savetxt("B.txt", part.toarray())
    for source in ("B.mtx", "B.txt --layout dense"):
        assert minares(f"solve {source} --rhs b.csv -o x.npy")[0] == 0
        assert error(np.load("x.npy"), np.linalg.lstsq(part.toarray(), B, rcond=None)[0]) < 1e-8
    assert "does not take --shift" in minares("solve B.mtx --shift 1")[2]


def test_modes_prints_the_eigenvalues_and_writes_the_vectors(minares):
    scipy.io.mmwrite("M.mtx", 2 * sp.eye_array(42))
    status, out, _ = minares("modes A.mtx --mass M.mtx -k 4 -o V.npy --json")
    values, V = np.array(json.loads(out)["values"]), np.load("V.npy")
    assert status == 0
    assert values == pytest.approx(np.linalg.eigvalsh(A.toarray())[:4] / 2, abs=1e-12)
    assert norm(A @ V - 2 * V * values) < 1e-12
    assert minares("modes A.mtx -k 43")[0] == 2


def test_modes_names_its_method_in_words_and_a_limit_by_its_flag(minares):
    sp.save_npz("K.npz", gallery.dirichlet(40, 40))
    assert "by shift and invert," in minares("modes K.npz --precondition direct")[1]
    status, out, _ = minares("modes K.npz --precondition jacobi --maxiter 2")
    assert (status, "Raise --maxiter." in out) == (1, True)


def test_the_attempts_and_the_library_are_reported(minares, monkeypatch):
    monkeypatch.setattr("minares_gpu.cli.info.cuda_failure", lambda: "none")  # CuPy must await the emulator.
    out = minares("solve A.mtx --rhs b.csv --precondition direct --library feral --verbose")[1]
    assert "attempt 1: direct by feral" in out
    assert "lapack  available" in minares("info")[1]
    assert minares("solve A.mtx --assume nonsingular")[1].startswith("SINGULAR")


def write_as(form, matrix):
    entries, lower = sp.coo_array(matrix), sp.tril(matrix).tocoo()
    if form == "one triangle":
        scipy.io.mmwrite("K.mtx", lower, symmetry="general")
        return Path("K.mtx").rename("K")
    if form == "PETSc":
        integers = [1211216, 42, 42, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
        return Path("K").write_bytes(
            np.array(integers, ">i4").tobytes() + matrix.data.astype(">f8").tobytes()
        )
    head, line, listed = {
        "both triangles": (
            f"%%MatrixMarket matrix coordinate real symmetric\n42 42 {matrix.nnz}\n",
            lambda i, j: f"{i + 1} {j + 1} ",
            entries,
        ),
        "hypre": ("0 41 0 41\n", lambda i, j: f"{i} {j} ", entries),
        "Abaqus": ("", lambda i, j: f"{10 + i // 3},{1 + i % 3}, {10 + j // 3},{1 + j % 3}, ", lower),
    }[form]
    lines = (
        f"{line(i, j)}{value:.15e}\n" for i, j, value in zip(listed.row, listed.col, listed.data, strict=True)
    )
    return Path("K").write_text(head + "".join(lines))


@pytest.mark.parametrize("form", ["one triangle", "both triangles", "PETSc", "hypre", "Abaqus"])
def test_files_as_other_programs_write_them(minares, form):
    write_as(form, sp.csr_array(A))
    if form == "PETSc":
        Path("b").write_bytes(np.array([1211214, 42], ">i4").tobytes() + B.astype(">f8").tobytes())
    elif form == "hypre":
        np.savetxt("b", np.c_[:42, B], "%d %.14e", header="0 41", comments="")
    else:
        np.savetxt("b", B, header="42", comments="")
    status, out, err = minares("solve K --rhs b -o x.npy")
    assert (status, err, "note: K" in out) == (0, "", form != "PETSc")
    assert error(np.load("x.npy"), pseudoinverse_solution(A, B)) < 1e-8


def test_an_edge_without_its_weight_is_refused(minares):
    Path("edges.csv").write_text("1,2,\n2,3,0.5\n3,4,1.5\n4,1,2\n")
    assert "line 1" in minares("solve edges.csv --laplacian")[2]
