import json
import re
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import METHODS, error, norm, pseudoinverse_solution, run_python

from minares_gpu import __version__, gallery
from minares_gpu.cli import main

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
    assert status == 0 and out.startswith("SOLVED") and f"{method} on the array engine" in out
    assert error(np.load("x.npy"), np.full(42, 5.0)) < 1e-11


def test_the_status_is_1_when_not_converged(minares):
    status, out, err = minares("solve A.mtx --rhs b.csv --maxiter 3")
    assert (status, err) == (1, "") and out.startswith("MAX_ITERATIONS") and "3 iterations" in out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve missing.mtx", "missing.mtx: No such file"),
        ("solve .", "Cannot read"),
        ("solve b.csv", "banner"),
        ("solve upper.npz", "upper triangle.*--no-check"),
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
    assert (status, out, err.count("\n")) == (2, "", 1) and re.search(words, err)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_terminal_gets_a_progress_bar(minares, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "#] iteration" in minares("solve A.mtx --rhs b.csv")[2]


def test_the_demo_compares_with_scipy(minares):
    status, out, _ = minares("demo --side 12 --time-limit 1")
    errors = dict(re.findall(r"^(minares|SciPy \w+) .* (\S+e\S+)  ", out, re.MULTILINE))
    assert status == 0 and list(errors) == ["minares", "SciPy minres", "SciPy lsmr"]
    assert float(errors["minares"]) < 1e-7


def test_info_check_fails_on_a_wrong_kernel(minares, monkeypatch):
    monkeypatch.setattr("minares_gpu.cli.info.cuda_failure", lambda: "none here")
    status, out, _ = minares("info --check")
    assert status == 0 and f"numpy {np.__version__}" in out and "threads" in out and out.count(" ok ") == 4
    monkeypatch.setattr("minares_gpu.engines.numba.engine.NumbaEngine.replay", lambda *arguments: None)
    status, out, _ = minares("info --check")
    assert status == 1 and out.count("FAILED") == 4


def test_the_package_runs_as_a_module():
    assert run_python("-m", "minares_gpu", "--version") == f"minares-gpu {__version__}\n"
