// What the kernels of a set-up begin with: those in primitives.cu, and those that fusion.py writes.

using Offset = long long;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 1) void
#define FOR_EACH(i, size) \
    for (Offset i = Offset(blockIdx.x) * THREADS + threadIdx.x; i < (size); i += Offset(gridDim.x) * THREADS)

// Of a wider `value`, the low bits.
template <class To, class From>
__device__ To with_same_bits(From value) {
    To result;
    memcpy(&result, &value, sizeof result);
    return result;
}
