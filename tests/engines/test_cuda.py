"""What is particular to the CUDA engine: its compilation, its costs, and its devices and streams."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import ARCHITECTURES, DTYPES, Stack, error, local_memory, run_python

from minares_gpu import ConvergenceWarning, Solver, engines, gallery, minares
from minares_gpu.cli import main
from minares_gpu.engines.cuda import kernels
from minares_gpu.sparse.device import primitives_source

CUDA = Stack("cuda")
A, B = gallery.dirichlet(12, 13), np.cos(np.arange(156.0))
X = np.linalg.solve(A.toarray(), B)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("index", ["int32", "int64"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_kernel_compiles_without_spills(gpu, monkeypatch, dtype, index, architecture):
    monkeypatch.setenv("CUDA_CACHE_DISABLE", "1")  # a cached compilation reports nothing
    source = kernels.source(np.dtype(dtype), np.dtype(index))
    names = re.findall(r"^KERNEL (\w+)", source, re.MULTILINE)
    assert len(names) == 12
    assert local_memory(source, architecture) == dict.fromkeys(names, 0)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_primitives_of_a_set_up_compile_without_spills(gpu, monkeypatch, architecture):
    monkeypatch.setenv("CUDA_CACHE_DISABLE", "1")
    names = re.findall(r"^KERNEL (\w+)", primitives_source(), re.MULTILINE)
    assert len(names) == 11
    assert local_memory(primitives_source(), architecture) == dict.fromkeys(names, 0)


def test_a_spill_would_be_seen(gpu):
    greedy = """extern "C" __global__ void greedy(volatile double* x) {
        double kept[80];
        _Pragma("unroll") for (int i = 0; i < 80; ++i) kept[i] = x[i];
        _Pragma("unroll") for (int i = 0; i < 80; ++i) x[i] = kept[79 - i];
    }"""
    assert local_memory(greedy, 80, "--maxrregcount=32")["greedy"] > 0


def cost_of_an_iteration(machine, matrix, b, method="minares", **options):
    """Kernels run, submissions, synchronisations, allocations and uploads, in the steady state."""
    names, marks = ("submissions", "synchronisations", "allocations", "uploads"), {}

    def monitor(step):
        marks.setdefault(step.iteration, [len(machine.launches), *map(machine.counts.__getitem__, names)])
        return step.iteration == 58

    solver = Solver(matrix, method, monitor=monitor, **options)
    machine.clear()
    solver.solve(b)
    return np.subtract(marks[58], marks[30]) / 28


def arrow(size):
    matrix = sp.lil_array(gallery.dirichlet(size))
    matrix[0, 2:] = matrix[2:, [0]] = 1e-7
    return matrix.tocsr()


@pytest.mark.parametrize(
    ("method", "M", "kernels_run"),
    [
        ("minares", None, 2.5),
        ("minares", "jacobi", 2.5),
        ("car", None, 3.5),
        ("cr", None, 3.5),
        ("cg", "jacobi", 3.5),
    ],
)
@pytest.mark.parametrize("kernel", ["dia_product", "row_product", "segment_sums"])
def test_the_cost_of_an_iteration(machine, rng, method, M, kernels_run, kernel):
    order = rng.permutation(1500) if kernel == "row_product" else np.arange(1500)
    matrix = arrow(1500) if kernel == "segment_sums" else gallery.dirichlet(1500)[order][:, order]
    M = M and CUDA.put(
        sp.diags_array(1 / matrix.diagonal()).tocsr()
    )  # A named M would add the probe's launches.
    cost = cost_of_an_iteration(machine, CUDA.put(matrix), CUDA.put(np.ones(1500)), method, M=M)
    assert 2 <= cost[0] <= kernels_run + (kernel == "segment_sums")
    assert 0 < cost[1] <= 0.5
    assert 0 < cost[2] <= 0.15
    assert not cost[3:].any()
    assert max(machine.downloads) <= 8 * 1501, "only scalars, and the lengths of rows, come to the host"
    assert kernel in {launch.kernel for launch in machine.launches}


@pytest.mark.parametrize("kind", ["sparse", "dense", "amg", "cg"])
def test_the_columns_of_a_panel_cost_no_more_launches_than_two(machine, rng, kind):
    matrix = gallery.inclusions(16, 2, 1e3) if kind == "amg" else gallery.dirichlet(256)
    options = {"amg": {"M": "amg", "rtol": 0, "maxiter": 8}, "cg": {"method": "cg"}}.get(kind, {})
    matrix, costs = CUDA.put(matrix.toarray() if kind == "dense" else matrix), []
    for columns in (2, 8):
        b = CUDA.put(rng.standard_normal((256, columns)))
        if kind != "amg":
            costs.append(cost_of_an_iteration(machine, matrix, b, **options)[:3].tolist())
            continue
        marks = {}

        def monitor(step, marks=marks):
            marks.setdefault(step.iteration, [len(machine.launches), machine.counts["synchronisations"]])
            return step.iteration == 6

        Solver(matrix, monitor=monitor, **options).solve(b)
        costs.append(np.subtract(marks[6], marks[3]).tolist())
    assert costs[0] == costs[1]
    assert all(costs[0])


def test_plain_launches_serve_when_capture_fails(machine, monkeypatch):
    from minares_gpu.engines.cuda.launches import LaunchSequence

    def refuse(self):
        raise RuntimeError("operation not permitted when stream is capturing")

    matrix, b = gallery.dirichlet(300), np.ones(300)
    expected = CUDA.solve(matrix, b).x
    monkeypatch.setattr(LaunchSequence, "_capture", refuse)
    assert_array_equal(CUDA.solve(matrix, b).x, expected)
    assert cost_of_an_iteration(machine, CUDA.put(matrix), CUDA.put(b))[1] > 2


def test_a_multigrid_cycle_is_a_graph_that_neither_waits_for_the_host_nor_allocates(machine):
    engine = Solver(CUDA.put(gallery.neumann(40, 40)), M="amg")._prepared.context.engine
    y, z = engine.copy(engine.wrap(CUDA.put(np.cos(np.arange(1600.0))))), engine.zeros()
    engine.precondition(z, y)
    first = z.data.get()
    machine.clear()
    engine.precondition(z, y)
    assert "small_passes" in {launch.kernel for launch in machine.launches}
    assert machine.counts["submissions"] <= 6
    assert not any(machine.counts[name] for name in ("synchronisations", "allocations", "uploads"))
    assert_array_equal(z.data.get(), first)


def test_probe_vectors_are_drawn_on_the_device(machine):
    matrix = CUDA.put(gallery.dirichlet(3000))
    machine.clear()
    solver = Solver(lambda v: matrix @ v, maxiter=0)
    with pytest.warns(ConvergenceWarning):
        solver.solve(matrix.diagonal())
    assert machine.counts["uploaded bytes"] < 3000
    u, v = (solver._prepared.context.space.random(np.random.default_rng(seed)).get() for seed in (0, 1))
    assert abs(u).max() <= 0.5
    assert abs(12 * u.var() - 1) < 0.1
    assert abs(np.corrcoef(u, v)[0, 1]) < 0.1


def test_a_cupy_that_cannot_build_the_kernels_is_named(machine, monkeypatch):
    import cupy

    with monkeypatch.context() as patch:
        patch.setattr(cupy, "__version__", "12.3.0")
        with pytest.raises(ValueError, match=r"CuPy 12\.3\.0 is older than 14\.0"):
            minares(CUDA.put(A), CUDA.put(B))
    volta = SimpleNamespace(Device=lambda: SimpleNamespace(compute_capability="70"), nvrtc=cupy.cuda.nvrtc)
    assert re.search('V100.*"cuda12"', engines._unfit(SimpleNamespace(__version__="14.2.0", cuda=volta)))


def test_a_matrix_whose_values_are_not_aligned_to_a_word(gpu):
    import cupy

    dense = gallery.dirichlet(51).toarray().astype(np.float32) + np.eye(51, dtype=np.float32)
    second = cupy.asarray(np.stack([dense, dense]))[1]
    assert second.data.ptr % 8 == 4
    assert error(Solver(second).solve(cupy.asarray(dense.sum(axis=1))).x.get(), np.ones(51)) < 1e-3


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
    assert result.engine == "array"
    assert error(result.x.get(), X) < 1e-6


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
    assert capsys.readouterr().out.count("the cuda engine") == 2
