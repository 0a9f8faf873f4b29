"""What is particular to the CUDA engine: its compilation, its costs, and its devices and streams."""

import io
import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import DTYPES, Stack, error, run_python

from minares_gpu import Solver, gallery, minares
from minares_gpu.cli import main
from minares_gpu.engines.cuda import kernels

CUDA = Stack("cuda")
A, B = gallery.dirichlet(12, 13), np.cos(np.arange(156.0))
X = np.linalg.solve(A.toarray(), B)


def local_memory(source, architecture, *options):
    """For each kernel, the bytes of its stack frame and of its register spills, as NVRTC reports them."""
    from cupy.cuda.compiler import _NVRTCProgram

    log = io.StringIO()
    flags = (*kernels.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", *options)
    _NVRTCProgram(source, "kernels.cu", method="cubin").compile(flags, log)
    pattern = r"properties for (\w+)\D+(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill"
    return {name: sum(map(int, sizes)) for name, *sizes in re.findall(pattern, log.getvalue())}


@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
@pytest.mark.parametrize("index", ["int32", "int64"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_kernel_compiles_without_spills(gpu, monkeypatch, dtype, index, architecture):
    monkeypatch.setenv("CUDA_CACHE_DISABLE", "1")  # a cached compilation reports nothing
    source = kernels.source(np.dtype(dtype), np.dtype(index))
    names = re.findall(r"^KERNEL (\w+)", source, re.MULTILINE)
    assert len(names) == 9 and local_memory(source, architecture) == dict.fromkeys(names, 0)


def test_a_spill_would_be_seen(gpu):
    greedy = """extern "C" __global__ void greedy(volatile double* x) {
        double kept[80];
        _Pragma("unroll") for (int i = 0; i < 80; ++i) kept[i] = x[i];
        _Pragma("unroll") for (int i = 0; i < 80; ++i) x[i] = kept[79 - i];
    }"""
    assert local_memory(greedy, 80, "--maxrregcount=32")["greedy"] > 0


@pytest.mark.parametrize(
    ("method", "M", "launches", "synchronisations"),
    [("minares", None, 2.5, 0.15), ("minares", "jacobi", 2.5, 0.15), ("car", None, 4, 1)],
)
@pytest.mark.parametrize("scrambled", [False, True], ids=["by diagonals", "by rows"])
def test_the_cost_of_an_iteration(machine, rng, method, M, launches, synchronisations, scrambled):
    order = rng.permutation(1500) if scrambled else np.arange(1500)
    matrix, b, marks = CUDA.put(gallery.dirichlet(1500)[order][:, order]), CUDA.put(np.ones(1500)), {}

    def monitor(step):
        marks[step.iteration] = np.array([len(machine.launches), *map(machine.counts.__getitem__, names)])
        return step.iteration == 98

    names = ("synchronisations", "allocations", "uploads")
    solver = Solver(matrix, method, M=M, monitor=monitor)
    machine.clear()
    solver.solve(b)
    cost = (marks[98] - marks[14]) / 84
    assert 2 <= cost[0] <= launches and 0 < cost[1] <= synchronisations and not cost[2:].any()
    assert max(machine.downloads) <= 512, "only scalars come to the host"
    assert ("row_product" if scrambled else "band_product") in {launch.kernel for launch in machine.launches}


def test_a_multigrid_cycle_neither_waits_for_the_host_nor_allocates(machine):
    engine = Solver(CUDA.put(gallery.neumann(40, 40)), M="amg")._problem.engine
    y, z = engine.copy(engine.wrap(CUDA.put(np.cos(np.arange(1600.0))))), engine.zeros()
    machine.clear()
    engine.precondition(z, y)
    assert len(machine.launches) > 10 and not any(
        machine.counts[name] for name in ("synchronisations", "allocations", "uploads")
    )


def test_the_work_is_on_the_device_of_b_and_the_current_stream(machine):
    import cupy

    with cupy.cuda.Device(1):
        matrix, b, stream = CUDA.put(A), CUDA.put(B), cupy.cuda.Stream(non_blocking=True)
        stream.use()
    try:
        machine.clear()
        result = minares(matrix, b)
        assert {(launch.device, launch.stream) for launch in machine.launches} == {(1, stream.ptr)}
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert (result.engine, result.x.device.id, cupy.cuda.Device().id) == ("cuda", 1, 0)
    assert error(result.x.get(), X) < 1e-6
    with pytest.raises(ValueError, match=r"A is on device .*0.* but b on .*1.*with b\.device"):
        minares(CUDA.put(A), b)


def test_mixed_libraries_are_refused_with_the_remedy(gpu):
    for arguments in [(A, CUDA.put(B)), (CUDA.put(A), B), (CUDA.put(A), CUDA.put(B), B)]:
        with pytest.raises(TypeError, match=r"cupy\.asarray"):
            minares(*arguments)
    with pytest.raises(TypeError, match="needs CuPy arrays"):
        minares(A, B, engine="cuda")
    with pytest.raises(TypeError, match="needs NumPy arrays"):
        minares(CUDA.put(A), CUDA.put(B), engine="numba")


def test_without_a_gpu_the_error_says_what_to_do():
    script = (
        "import minares_gpu as m\ntry: m.minares([[1]], [1], engine='cuda')\nexcept ValueError as e: print(e)"
    )
    assert re.search(
        'needs a GPU.*(nvidia-smi|Install).*engine="auto"', run_python("-c", script, CUDA_VISIBLE_DEVICES="")
    )


def test_the_array_engine_runs_on_cupy(gpu):
    result = minares(CUDA.put(A), CUDA.put(B), engine="array", M="jacobi")
    assert result.engine == "array" and error(result.x.get(), X) < 1e-6


def test_a_few_very_long_rows_go_to_cusparse(gpu):
    arrow = sp.lil_array(sp.diags(np.linspace(2, 3, 1500)))
    arrow[0, 1:] = arrow[1:, [0]] = 0.01
    solver = Solver(CUDA.put(arrow.tocsr()), rtol=1e-12)
    assert solver._problem.engine._a.kernel_name == "finish_product"
    assert error(arrow @ solver.solve(CUDA.put(np.ones(1500))).x.get(), np.ones(1500)) < 1e-11


def test_the_bits_do_not_depend_on_the_order_of_threads(machine, rng):
    matrix, b = gallery.graph_laplacian(700), rng.standard_normal(700)
    forwards = CUDA.solve(matrix, b, maxiter=20)
    machine.backwards = True
    assert_array_equal(CUDA.solve(matrix, b, maxiter=20).x, forwards.x)


def test_the_commands_run_on_the_gpu(gpu, capsys, tmp_path):
    sp.save_npz(tmp_path / "A.npz", A)
    assert main(["solve", str(tmp_path / "A.npz"), "--device", "cuda", "-o", str(tmp_path / "x.npy")]) == 0
    assert error(A @ np.load(tmp_path / "x.npy"), np.ones(156)) < 2e-8
    assert main(["demo", "--device", "cuda", "--side", "6", "--time-limit", "0.1"]) == 0
    assert main(["info", "--check"]) == 0
    out = capsys.readouterr().out
    assert (
        out.count("the cuda engine") == 2 and "GPU 0" in out and len(re.findall(r"cuda +\w+ +ok", out)) == 4
    )
