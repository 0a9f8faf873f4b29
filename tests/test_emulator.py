"""The emulator must catch the faults that it is there for."""

import numpy as np
import pytest

from minares_gpu.engines.cuda import kernels


def launch(body, size=64, threads=64):
    import cupy

    x = cupy.zeros(size)
    cupy.RawKernel(f'extern "C" __global__ void faulty(double* x) {{ {body} }}', "faulty")(
        (1,), (threads,), (x,)
    )
    return x.get()


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("x[threadIdx.x + 1] = 1;", "out of bounds"),
        ("x[int(threadIdx.x) - 1] = 1;", "out of bounds"),
        ("x[threadIdx.x + 1] *= 2;", "out of bounds"),
        ("if (threadIdx.x < 32) __syncthreads();", "barrier"),
        ("if (threadIdx.x % 2) x[0] = __shfl_down_sync(0xffffffffu, 1.0, 1);", "barrier"),
    ],
)
def test_a_fault_is_reported(machine, body, fault):
    launch(body)
    assert fault in machine.faults.pop()


def test_memory_that_was_never_written_reads_as_nan(machine):
    import cupy

    assert np.isnan(cupy.empty(3).get()).all()
    assert np.isnan(launch("x[threadIdx.x] = x[64];")).all()
    assert np.isnan(launch("__shared__ double s[2]; x[threadIdx.x] = s[0]; __syncthreads(); s[0] = 1;")).all()


@pytest.mark.parametrize("barrier", [None, 0, 1])
def test_each_barrier_of_the_block_sum_is_seen_to_be_needed(machine, barrier):
    import cupy

    parts = kernels.source(np.dtype("float64"), np.dtype("int32")).split("__syncthreads();")
    source = "".join(part + "__syncthreads();" * (k not in (barrier, 2)) for k, part in enumerate(parts))
    source += "KERNEL twice(double* x) { double a = block_sum(1), b = block_sum(2); x[threadIdx.x] = a + b; }"
    right = []
    for machine.backwards in (False, True):
        x = cupy.empty(kernels.THREADS)
        cupy.RawKernel(source, "twice", kernels.OPTIONS)((1,), (kernels.THREADS,), (x,))
        right.append((x.get() == 3 * kernels.THREADS).all())
    assert all(right) == (barrier is None)
