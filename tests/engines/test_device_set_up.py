"""What the set-up and the cycle ask of a GPU, counted on the emulator; and `minares info --check`."""

import re
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from support import ARCHITECTURES, ROOT, Stack, error, local_memory, run_python

from minares_gpu import Solver, eigsh, gallery, lstsq, minares
from minares_gpu.cli import main
from minares_gpu.cli.problems import flow, truss, with_hub
from minares_gpu.core.cache import PACKAGE
from minares_gpu.core.communicator import Communicator
from minares_gpu.core.options import Settings
from minares_gpu.core.space import space_of
from minares_gpu.driver.blocks import RowProducts
from minares_gpu.engines.cuda import kernels
from minares_gpu.engines.schedule import SOURCE, TARGET, Schedule, SparsePass
from minares_gpu.sparse import device, device_algebra
from minares_gpu.sparse.bsr import Bsr
from minares_gpu.sparse.device import prelude, primitives_source


def with_fixed_values(A, count):
    is_fixed = 1.0 * (np.arange(A.shape[0]) < count)
    return sp.csr_array(sp.diags_array(1 - is_fixed) @ A + sp.diags_array(is_fixed))


CUDA = Stack("cuda")
PROBLEMS = {
    "Laplacian": lambda: (gallery.diffusion(200, 2, 100), "auto"),
    "pieces": lambda: (sp.block_diag([gallery.neumann(100, 100)] * 3, "csr"), "auto"),
    "structure": lambda: (truss(100, 70)[0][140:, 140:], "auto"),
    "Darcy": lambda: (flow(130, False), "saddle"),
    "fixed values": lambda: (with_fixed_values(gallery.neumann(170, 170), 170), "auto"),
    "complex symmetric": lambda: (sp.csr_array(with_hub(20_000) + 1j * sp.eye_array(20_000)), "jacobi"),
    "scaled": lambda: (
        sp.csr_array(with_hub(30_000) + sp.diags_array(np.geomspace(1, 1e6, 30_000))),
        "equilibrate",
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_little_of_a_comes_to_the_host_and_the_iterations_are_those_of_the_cpu(machine, rng, name):
    A, M = PROBLEMS[name]()
    b, on_device = A @ rng.standard_normal(A.shape[0]), CUDA.put(A)
    machine.clear()
    result = Solver(on_device, M=M, rtol=1e-6).solve(CUDA.put(b))
    assert sum(machine.downloads) < 0.05 * (A.data.nbytes + A.indices.nbytes)
    on_cpu = Stack("numba").solve(A, b, M=M, rtol=1e-6)
    assert result.preconditioner == on_cpu.preconditioner
    assert result.iterations <= 1.2 * on_cpu.iterations
    assert error(result.x.get(), on_cpu.x) < 10 * (result.error + on_cpu.error)


GROWING = {
    "grid": lambda size: (gallery.diffusion(round(size**0.5), 2, 100), None, "auto"),
    "hub": lambda size: (with_hub(size), None, "amg"),
    "power law": lambda size: (gallery.power_law(size, 1), None, "auto"),
    "free body": lambda size: (*truss(size // 400, 100), "auto"),
}


@pytest.mark.parametrize("name", GROWING)
def test_no_thread_of_a_set_up_or_a_solve_walks_a_share_of_the_matrix(machine, rng, monkeypatch, name):
    """The limits on a thread's share are lowered, so that a matrix of this size exceeds them."""
    monkeypatch.setattr(device, "UNTILED", 512)
    monkeypatch.setattr(device_algebra, "LONG", 512)
    monkeypatch.setattr(device_algebra, "PER_ROW", 2)
    monkeypatch.setattr(device_algebra, "UNEVEN", 1)
    A, modes, M = GROWING[name](30_000)
    solve = partial(Solver, CUDA.put(A), M=M, near_nullspace=CUDA.put(modes), monitor=lambda _: True)
    machine.clear()
    with machine.at_full_size():
        solve().solve(CUDA.put(rng.standard_normal(A.shape[0])))
    assert {kernel: work for kernel, work in machine.most_work().items() if work > 3000} == {}


def hub_rows(rng, size, rows, block=()):
    """Return the parts of a matrix whose second row is long, and has its ends within tiles of every size."""
    indptr = np.r_[0, 5, size - 9, np.full(rows - 2, size)].astype(np.int32)
    return rng.random((size, *block)), np.arange(size, dtype=np.int32), indptr


def hub_in_a_product(rng, size):
    A, v = sp.csr_array(hub_rows(rng, size, size), (size, size)), rng.random((1, size))
    space = space_of(CUDA.put(v[0]), v.dtype, Communicator())
    products = RowProducts(CUDA.put(A), Settings(check=False, reformulates=False), space)
    return products.multiply(CUDA.put(v)).get()[0], A @ v[0]


def hub_in_a_cycle(rng, size):
    """The matrix has blocks of two rows, and is applied to two columns."""
    from minares_gpu.engines.cuda.grid import LaunchGrid
    from minares_gpu.engines.cuda.program import CudaProgram

    K = Bsr((6, size), *hub_rows(rng, size, 3, (2, 1))[::-1])
    v, y = CUDA.put(rng.random((2, size))), CUDA.put(np.zeros((2, 6)))
    grid = LaunchGrid(space_of(v[0], v.dtype, Communicator()), size)
    program = CudaProgram(Schedule([SparsePass(K, SOURCE, y=TARGET)], []), grid)
    program([(y[j].data.ptr, v[j].data.ptr) for j in range(2)])
    return y.get(), (K.to_scipy() @ v.get().T).T


@pytest.mark.parametrize(
    ("multiply", "kernel"), [(hub_in_a_product, "row_product"), (hub_in_a_cycle, "sparse_pass")]
)
def test_a_threads_share_of_a_hubs_row_does_not_grow_with_its_length(machine, rng, multiply, kernel):
    def work(size):
        machine.clear()
        with machine.at_full_size():
            assert np.allclose(*multiply(rng, size), rtol=1e-12)
        return machine.most_work()[kernel]

    assert 0 < work(2**18) <= 1.05 * work(2**17)


def test_the_first_auto_compiles_few_modules_and_none_after_minares_compile(machine):
    script = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import emulator
machine = emulator.install()
from support import Stack, np
from minares_gpu import gallery
from minares_gpu.cli.compile import compile_for_gpu

def new_modules(A):
    before = len(machine.sources())
    assert Stack("cuda").solve(A, A @ np.cos(np.arange(A.shape[0])), M="auto").preconditioner == "amg"
    return len(machine.sources()) - before

print(new_modules(gallery.diffusion(100, 2, 100)))
compile_for_gpu(["float64"])
print(new_modules(gallery.neighbours(4000)) + new_modules(gallery.dirichlet(20, 19, 18)))
"""
    first, later = map(int, run_python("-c", script, timeout=900).split())
    assert 0 < first <= 62
    assert later == 0


def recycled(A, b):
    solver = Solver(A, M="amg", recycle=3, rtol=1e-4)
    return [solver.solve(b * k + b * b) for k in range(3)][-1]


@pytest.mark.parametrize(
    "call",
    [
        lambda A, b: eigsh(A, 1, which="SA", tol=1e-2),
        lambda A, b: eigsh(A, 1, tol=1e-1),
        lambda A, b: lstsq(A, b, 1.0),
        lambda A, b: minares(A, b, shift=-5.0, xtol=1e-6),
        recycled,
    ],
    ids=["smallest pairs", "largest pairs", "lstsq", "probe", "recycle"],
)
def test_no_vector_is_copied_to_the_host(machine, rng, call):
    A, b = CUDA.put(gallery.dirichlet(100, 80)), CUDA.put(rng.standard_normal(8000))
    machine.clear()
    assert call(A, b).converged
    assert max(machine.downloads) < b.nbytes / 2


def test_an_iteration_that_projects_out_null_vectors_waits_for_the_host_once(machine, rng):
    A, marks = truss(14, 12)[0].astype(np.float32), {}
    modes = CUDA.put(truss(14, 12)[1])

    def monitor(step):
        marks[step.iteration] = machine.counts["synchronisations"]
        return step.iteration == 9

    Solver(CUDA.put(A), M="amg", near_nullspace=modes, monitor=monitor, rtol=0).solve(
        CUDA.put(rng.standard_normal(336))
    )
    assert np.median(np.diff([marks[step] for step in range(1, 10)])) == 1


def test_the_bits_of_a_set_up_do_not_depend_on_the_order_of_threads(machine, rng):
    A = sp.block_diag([gallery.diffusion(25, 2, 100), gallery.power_law(300)], "csr")
    forwards = CUDA.solve(A, b := rng.standard_normal(925), M="amg")
    machine.backwards = True
    assert np.array_equal(CUDA.solve(A, b, M="amg").x, forwards.x)


def test_a_new_solver_leaves_no_upload_queued(machine, monkeypatch):
    events, copy = [], type(machine.counts).__setitem__
    monkeypatch.setattr(
        machine,
        "counts",
        type(
            "Logged",
            (type(machine.counts),),
            {"__setitem__": lambda *given: (events.append(given[1]), copy(*given))},
        )(),
    )
    Solver(CUDA.put(gallery.neumann(30, 30)), M="amg")
    assert "uploads" in events
    assert "uploads" not in events[len(events) - events[::-1].index("synchronisations") :]


def test_the_check_runs_every_kernel_and_the_fused_ones_do_not_spill(machine, monkeypatch, capsys):
    machine.clear()
    assert main(["info", "--check"]) == 0
    sources = kernels.source(np.dtype(float), np.dtype(np.int32)) + primitives_source()
    python = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    fused = {f"fused{name}" for name in re.findall(r"^@fused\ndef (\w+)", python, re.MULTILINE)}
    launched = {launch.kernel for launch in machine.launches}
    assert len(fused) > 20
    assert (fused | set(re.findall(r"^KERNEL (\w+)", sources, re.MULTILINE))) - launched == set()

    monkeypatch.setenv("CUDA_CACHE_DISABLE", "1")
    bodies = set(re.findall(r"KERNEL fused.*?\n}\n}\n", "".join(machine.sources()), re.DOTALL))
    together = prelude() + "".join(body.replace("fused", f"fused{k}") for k, body in enumerate(bodies))
    for architecture in ARCHITECTURES:
        assert list(local_memory(together, architecture).values()) == [0] * len(bodies)
    out = capsys.readouterr().out
    assert "GPU 0" in out
    assert re.search(r"cuda +graph capture +ok", out)


def test_the_check_reports_a_broken_capture(machine, monkeypatch, capsys):
    from minares_gpu.cli import check
    from minares_gpu.engines.cuda.launches import LaunchSequence

    def refuse(sequence):
        raise RuntimeError("cudaErrorStreamCaptureUnsupported")

    parts = [part for part in check._parts("cuda") if part[0] == "graph capture"]
    monkeypatch.setattr(check, "_parts", lambda engine: parts)
    monkeypatch.setattr(LaunchSequence, "_capture", refuse)
    assert main(["info", "--check"]) == 1
    assert re.search(r"cuda +graph capture +FAILED .*CaptureUnsupported", capsys.readouterr().out)
