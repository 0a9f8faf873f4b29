"""The code in the README, the manual and the examples runs, and so do the benchmarks."""

import json
import re
import runpy
import shlex
import sys

import numpy as np
import pytest
import scipy.io
from support import ROOT, mpiexec, require, run_python

import minares_gpu
from minares_gpu import gallery
from minares_gpu.cli import check, main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BENCHMARKS = ROOT / "benchmarks"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def provide(code, request):
    if "import cupy" in code:
        request.getfixturevalue("gpu")
    for module in re.findall(r"^import (torch|jax|pyamg|skfem)", code, re.MULTILINE):
        require(module)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_of_a_page_runs(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    provide(code, request)
    if "mpi4py" in code:
        run_python("-m", "mpi4py", "-c", code, launcher=mpiexec(2))
    else:
        exec(compile(code, page.name, "exec"), {})


def test_the_command_lines_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("minares_gpu.cli.info.cuda_failure", lambda: "none")  # CuPy must await the emulator
    scipy.io.mmwrite("A.mtx", gallery.neumann(5, 6))
    scipy.io.mmwrite("K.mtx", gallery.neumann(5, 6))
    scipy.io.mmwrite("M.mtx", gallery.dirichlet(5, 6))
    np.savetxt("b.csv", np.cos(np.arange(30)))
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"^minares (.*)", text, re.MULTILINE)
    assert len(lines) >= 3
    for line in lines:
        assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_api_page_covers_the_public_names_and_statuses():
    text = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "stopping.md"))
    options = minares_gpu.core.options.LanczosOptions.__annotations__
    for name in [*minares_gpu.__all__, *gallery.__all__, *options, *minares_gpu.Status.__members__]:
        assert f"`{name}" in text, name


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs_and_passes_its_own_checks(example, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    provide(example.read_text(), request)
    runpy.run_path(str(example))


def test_the_notebook_has_no_outputs_and_writes_its_report(gpu, tmp_path, monkeypatch):
    """The whole check has a test of its own, so only its first part runs here. The times are thrown away."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "_parts", lambda engine, whole=check._parts: [next(whole(engine))])
    cells = json.loads((ROOT / "examples" / "first_gpu.ipynb").read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") for cell in cells)
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(code.replace("(300, 1000, 2000)", "(12, 20)"), {})
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert report.startswith("The check passed.")
    assert len(re.findall(r"\| GPU \| [\d.]+ \| \de-(?:0[7-9]|1\d) \| SOLVED", report)) == 2


def test_the_device_benchmark_reports_no_emulated_time(machine, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setattr(
        sys, "argv", ["devices.py", "--size=2500", "--only=Laplacian", "--repeats=1", f"--output={tmp_path}"]
    )
    import devices

    devices.main()
    assert "No GPU was timed: the GPU is emulated" in capsys.readouterr().out
    assert "| Laplacian 2-D | 2,500 | solve |" in (tmp_path / "devices.md").read_text()

    # The GPU's part does run. Its times are thrown away.
    times = devices.race(gallery.dirichlet(30), np.cos(np.arange(30.0)), None, 1)
    assert times["ours, GPU"]
    assert times["CuPy minres"]


def test_the_benchmarks_of_applications_and_of_updates_run(tmp_path):
    require("skfem")
    flags = ["--parts", "wide", "others", "--share=0.01", "--repeats=1", f"--output={tmp_path}"]
    out = run_python("-X", "utf8", BENCHMARKS / "answers.py", *flags, PETSC_PYTHON="")
    assert len(re.findall(r"^\| .* \| [\d.]+ \(\de-\d+\) \| \d", out, re.MULTILINE)) == 14
    assert "Helmholtz" in run_python(BENCHMARKS / "updates.py", "--side=60", "--steps=3", PETSC_PYTHON="")


def test_the_benchmarks_of_regret_and_of_eigenpairs_run(tmp_path):
    require("skfem")
    flags = ["--share=0.01", "--pairs=3", "--only=mesh", f"--output={tmp_path}"]
    assert re.search(
        r"\| 3-D mesh, consistent \| [\d,]+ \| 3 \| [\d.]+ \|",
        run_python(BENCHMARKS / "eigenpairs.py", *flags),
    )
    import regret

    row = regret.race(regret.draw(12, (100, 200)), 30)
    assert (row["has an answer"], row["is wrong"], row["auto"] < np.inf) == (True, False, True)


def test_the_paper_benchmark_runs_on_what_it_finds(matrix_folder, tmp_path):
    (tmp_path / "laser.mtx.gz").symlink_to(matrix_folder.resolve() / "laser.mtx.gz")
    out = run_python(
        "-X", "utf8", BENCHMARKS / "paper.py", "--output", tmp_path, MINARES_MATRICES=str(tmp_path)
    )
    assert "sparse.tamu.edu/Boeing/bcsstm36" in out
    assert "1e-10 | 79 |" in out
    assert (tmp_path / "paper_inconsistent.png").exists()


def test_the_performance_benchmark_runs(tmp_path):
    require("threadpoolctl")
    flags = ["--largest=1e4", "--repeats=1", "--only=3-D", f"--output={tmp_path}"]
    out = run_python("-X", "utf8", BENCHMARKS / "performance.py", *flags, MINARES_MATRICES=str(tmp_path))
    assert "| Neumann 3-D 1e4 | 10,648 |" in out
    assert (tmp_path / "performance.png").exists()


def test_the_rank_benchmark_counts_a_plane_each_way():
    require("threadpoolctl")
    out = run_python(
        "-m", "mpi4py", BENCHMARKS / "ranks.py", "--sizes=8e3", "--repeats=1", launcher=mpiexec(2)
    )
    assert f"| {2 * 20 * 20 * 8:,} | 128 | 2.00 |" in out


def test_the_benchmark_of_columns_runs():
    out = run_python(BENCHMARKS / "columns.py", "--scale=0.002", "--repeats=1", "--only=grid")
    assert len(re.findall(r"^\| \d-D grid.* \| [\d.]+ \|$", out, re.MULTILINE)) == 5
