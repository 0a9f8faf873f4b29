"""Runs the real CuPy on an emulated GPU, so that tests execute the CUDA path on any Linux machine with g++.

CuPy's arrays, argument packing and Python code are real, and NVRTC compiles this project's kernels. Under
them, `runtime` stands in for the CUDA driver, and `compiler` builds each kernel for the CPU, where device.cpp
runs its threads as fibers. A captured graph is a list of launches, with copies of their arguments.
cuBLAS, cuSPARSE and Thrust are mocks, in `libraries`.

It catches wrong results, writes out of bounds, misaligned accesses, reads of memory never written, and
missing or divergent barriers. It counts the work of each launch's busiest thread.
It says nothing of speed, of a GPU's rounding, of races between blocks,
or of the order of streams.
"""

import functools
import sys


@functools.cache
def install():
    """Put the emulator under CuPy, which must not have been imported yet, and return its `Machine`."""
    assert "cupy" not in sys.modules, "CuPy binds to the driver when it is imported"
    from . import libraries, runtime

    machine = runtime.Machine()
    libraries.replace_bindings(machine.on_device)
    import cupy

    machine.attach(cupy)
    libraries.replace_thrust(machine.on_device)
    return machine
