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
        ("x[0] = *(double*)((char*)x + 4 + 8 * (threadIdx.x % 2));", "misaligned"),
        ("if (threadIdx.x < 32) __syncthreads();", "barrier"),
        ("if (threadIdx.x % 2) x[0] = __shfl_down_sync(0xffffffffu, 1.0, 1);", "barrier"),
    ],
)
def test_a_fault_is_reported(machine, body, fault):
    launch(body)
    assert fault in machine.faults.pop()


@pytest.mark.parametrize("barrier", ["", "__syncthreads();"])
def test_the_work_of_the_busiest_thread_is_reported(machine, barrier):
    launch(
        f"for (int k = 0; k < threadIdx.x * 10; ++k) x[threadIdx.x] += k; {barrier} for (int k = 2; k--;);"
    )
    assert machine.launches[-1].work == 63 * 10 + 2


def test_memory_that_was_never_written_reads_as_nan(machine):
    import cupy

    assert np.isnan(cupy.empty(3).get()).all()
    assert np.isnan(launch("x[threadIdx.x] = x[64];")).all()
    assert np.isnan(launch("__shared__ double s[2]; x[threadIdx.x] = s[0]; __syncthreads(); s[0] = 1;")).all()


@pytest.mark.parametrize("barrier", [None, 0, 1, 2])
def test_each_barrier_of_the_sums_is_seen_to_be_needed(machine, barrier):
    import cupy

    parts = kernels.source(np.dtype("float64"), np.dtype("int32")).split("__syncthreads();")
    source = (
        "".join(part + "__syncthreads();" * (k != barrier) for k, part in enumerate(parts[:-1])) + parts[-1]
    )
    source += """KERNEL twice(double* x) {
        leave_sum(x, 1);
        leave_sum(x + 1, 2);
        const Coefficient given[1] = {{{nullptr, 0, 6, 0}, {nullptr, 0, 2, 0}, 1}};
        Real value[1];
        evaluate(given, value);
        x[2 + threadIdx.x] = value[0];
    }"""
    right = []
    for machine.backwards in (False, True):
        x = cupy.empty(2 + kernels.THREADS)
        cupy.RawKernel(source, "twice", kernels.OPTIONS)((1,), (kernels.THREADS,), (x,))
        right.append(x.get().tolist() == [kernels.THREADS, 2 * kernels.THREADS] + [3] * kernels.THREADS)
    assert all(right) == (barrier is None)


def test_a_graph_runs_when_it_is_launched_with_the_arguments_that_it_captured(machine):
    import cupy

    add = cupy.RawKernel('extern "C" __global__ void add(double* x, double a) { *x += a; }', "add")
    x = cupy.zeros(1)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        for a in (1.0, 10.0):
            add((1,), (1,), (x, a))
        graph = stream.end_capture()
    assert x.get() == 0
    machine.clear()
    graph.launch()
    graph.launch()
    assert x.get() == 22
    assert (machine.counts["submissions"], len(machine.launches)) == (2, 4)
