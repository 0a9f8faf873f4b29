import math
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

# Test processes share the cores, so idle threads should sleep rather than spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

pytest.register_assert_rewrite("support")

from support import Stack, cuda_machine, require  # noqa: E402


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    """The default engine and the shared set-ups depend on earlier solves, so each test gets the same past.

    It is that of a long process, in which engine="auto" is the Numba engine. Tests of a
    short one start their own.
    """
    from minares_gpu import engines
    from minares_gpu.core import kept

    monkeypatch.setattr(engines, "_saved", math.inf)
    monkeypatch.setattr(kept, "recent", kept.Kept())


@pytest.fixture
def gpu():
    """CuPy works: on a real GPU (None), or on the emulator (its Machine), whose faults then fail the test."""
    machine = cuda_machine()
    yield machine
    if machine is not None:
        faults, machine.faults, machine.backwards = machine.faults, [], False
        assert not faults, faults[0]


@pytest.fixture
def machine(gpu):
    if gpu is None:
        pytest.skip("only the emulator can count and check this")
    return gpu


@pytest.fixture(params=["array", "numba", "cuda"])
def stack(request):
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    return Stack(request.param)


@pytest.fixture
def torch():
    require("torch")
    import torch

    return torch


@pytest.fixture
def jax():
    require("jax")
    import jax
    import jax.experimental.sparse
    import jax.test_util

    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.fixture
def rng():
    return np.random.default_rng(int(os.environ.get("MINARES_SEED", 2024)))


@pytest.fixture(scope="session")
def matrix_folder():
    folder = os.environ.get("MINARES_MATRICES")
    if not folder:
        pytest.skip("set MINARES_MATRICES to a folder of SuiteSparse matrices; see docs/development.md")
    return Path(folder)


@pytest.fixture(scope="session")
def load(matrix_folder):
    """A matrix of the collection, divided by its largest entry as in the paper."""
    from minares_gpu.cli.formats import read_matrix

    def load(name):
        paths = [*matrix_folder.glob(f"{name}.mtx*"), *matrix_folder.glob(f"{name}.mat")]
        if not paths:
            pytest.skip(f"{name} is not in {matrix_folder}")
        A = sp.csr_array(read_matrix(paths[0]))
        return A / abs(A).max()

    return load
