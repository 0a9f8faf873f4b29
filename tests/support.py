"""What the tests share: engines behind one interface, test matrices, and dense reference solutions."""

import dataclasses
import functools
import importlib.util
import io
import os
import re
import shutil
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import minares_gpu
from minares_gpu.core.libraries import to_host

ROOT = Path(__file__).parent.parent
METHODS = ["minares", "car", "minres", "minres_qlp", "cr", "cg"]
ARCHITECTURES = (75, 80, 90, 100, 120)
DTYPES = ["float64", "float32", "complex128", "complex64"]
EMULATED_CUPY = ("14.0", "14.2", "14.3")  # the emulator relies on CuPy's internals
norm = np.linalg.norm
on_the_cpu = pytest.mark.parametrize("stack", ["array", "numba"], indirect=True)
on_numba = pytest.mark.parametrize("stack", ["numba"], indirect=True)  # for long solves


def unavailable(reason):
    """Skip the test; but the full CI run has installed everything, so there it fails."""
    if os.environ.get("MINARES_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(module):
    if importlib.util.find_spec(module) is None:
        unavailable(f"{module} is not installed")


@functools.cache
def has_real_gpu():
    from cupy_backends.cuda.api import runtime

    try:
        return runtime.getDeviceCount() > 0
    except RuntimeError:
        return False


def cuda_machine():
    """None on a real GPU, and otherwise the emulator."""
    require("cupy_backends")
    if "emulator" not in sys.modules and has_real_gpu():
        return None
    versions = [d.version for d in metadata.distributions() if d.name.startswith("cupy")]
    if sys.platform != "linux" or not shutil.which("g++") or not versions[0].startswith(EMULATED_CUPY):
        unavailable(
            f"there is no GPU, and the emulator needs Linux, g++ and CuPy {' or '.join(EMULATED_CUPY)}"
        )
    import emulator

    return emulator.install()


@dataclasses.dataclass
class Stack:
    """An engine, with the array library that it needs."""

    engine: str

    def put(self, value):
        """Arrays and matrices go to the engine's device, and anything else stays as it is."""
        if self.engine != "cuda" or not (sp.issparse(value) or isinstance(value, np.ndarray)):
            return value
        import cupy
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse.csr_matrix(value) if sp.issparse(value) else cupy.asarray(value)

    def call(self, function, *arguments, **options):
        options = {name: self.put(value) for name, value in options.items()}
        return getattr(minares_gpu, function)(*map(self.put, arguments), engine=self.engine, **options)

    def solve(self, A, b, x0=None, method="minares", **options):
        """A result with x on the host. It must have warned exactly when the interface says so."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", minares_gpu.ConvergenceWarning)
            warnings.simplefilter("always", minares_gpu.AccuracyWarning)
            result = self.call(method, A, b, x0, **options)
        quiet = result.converged or result.status is minares_gpu.Status.STOPPED
        off = (
            dict.fromkeys(["atol", "ar_rtol", "ar_atol"], 0)
            | dict.fromkeys(["rtol", "xtol", "rcond"])
            | {"min_norm": True}
        )
        tolerances = any(options.get(name, value) != value for name, value in off.items())
        doubtful = result.converged and not tolerances and (result.error or 0) > 1e-2
        expected = [minares_gpu.AccuracyWarning] * doubtful + [minares_gpu.ConvergenceWarning] * (not quiet)
        assert [(one.category, str(one.message)) for one in caught] == [
            (kind, result.message) for kind in expected
        ]
        assert result.engine == self.engine or not len(b)
        return dataclasses.replace(result, x=to_host(result.x))

    def iterates(self, A, b, steps, **options):
        """x_1 to x_steps, and the result."""
        xs = []
        result = self.solve(A, b, rtol=0, maxiter=steps, callback=lambda x: xs.append(to_host(x)), **options)
        assert len(xs) == steps
        return np.array(xs), result


def random_array(rng, shape, dtype="float64"):
    real, imaginary = rng.standard_normal(shape), rng.standard_normal(shape)
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def with_spectrum(rng, values, dtype="float64"):
    """A dense Hermitian matrix with these eigenvalues."""
    Q, _ = np.linalg.qr(
        random_array(rng, (len(values),) * 2, complex if np.dtype(dtype).kind == "c" else float)
    )
    A = (Q * values) @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def pseudoinverse_solution(A, b):
    return np.linalg.pinv(dense(A), 1e-11, hermitian=True) @ b


def krylov_minimiser(A, b, k, weight):
    """The x in span(b, Ab, ..., A^(k-1) b) that minimises ||weight (b - Ax)||."""
    V = (b / norm(b))[:, None]
    while V.shape[1] < k:
        V, _ = np.linalg.qr(np.column_stack([V, A @ V[:, -1]]))
    return V @ np.linalg.lstsq(weight @ A @ V, weight @ b, rcond=None)[0]


def error(x, expected):
    return norm(x - expected) / norm(expected)


def run_python(*arguments, timeout=300, launcher=(), **environment):
    """The output of a fresh interpreter, which must succeed."""
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def mpiexec(ranks):
    """The start of a command that runs on so many ranks."""
    require("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        unavailable("there is no mpiexec")
    return [launcher, "-n", str(ranks)]


def hidden(stack, A, rng):
    """D A D as a function, for random signs D, and those signs: no null vector of it can be read off."""
    signs = rng.choice([-1, 1], A.shape[0]).astype(A.dtype)
    matrix = stack.put(sp.csr_array(sp.diags(signs) @ A @ sp.diags(signs)))
    return (lambda v: matrix @ v), signs


def local_memory(source, architecture, *options):
    """For each kernel, the bytes of its stack frame and of its register spills, as NVRTC reports them."""
    from cupy.cuda.compiler import _NVRTCProgram

    from minares_gpu.engines.cuda import kernels

    log = io.StringIO()
    flags = (*kernels.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", *options)
    _NVRTCProgram(source, "kernels.cu", method="cubin").compile(flags, log)
    pattern = r"properties for (\w+)\D+(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill"
    return {name: sum(map(int, sizes)) for name, *sizes in re.findall(pattern, log.getvalue())}
