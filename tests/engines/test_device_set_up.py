"""What the set-up and the cycle ask of a GPU, counted on the emulator; and `minares info --check`."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from support import ARCHITECTURES, Stack, error, local_memory

from minares_gpu import Solver, gallery
from minares_gpu.cli import main
from minares_gpu.cli.problems import flow, truss, with_hub
from minares_gpu.core.cache import PACKAGE
from minares_gpu.engines.cuda import kernels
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
    bodies = {source.removeprefix(prelude()) for source in machine.sources() if "KERNEL fused" in source}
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
