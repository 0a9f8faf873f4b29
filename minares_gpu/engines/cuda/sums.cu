// Sums, and the coefficients that are made of them without a visit to the host.
//
// A kernel that takes a dot leaves one partial sum per block in a slot. Whichever later launch needs the dot
// adds those up, in a fixed order. So there is no atomic and no fence, and the bits are the same every time.
//
// The sources are compiled together, after definitions of Real, Index, COMPLEX and the constants in kernels.py.
// All launches that share slots have the same grid.

using Offset = long long;

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, RESIDENT_BLOCKS) void

// Neighbouring threads take neighbouring entries.
#define FOR_EACH(i, size) \
    for (Offset i = Offset(blockIdx.x) * THREADS + threadIdx.x; i < (size); i += Offset(gridDim.x) * THREADS)

// The sum over each group of `width` neighbouring threads, in the first of them.
template <class T>
__device__ T group_sum(T value, int width) {
    for (int distance = width / 2; distance > 0; distance /= 2)
        value += __shfl_down_sync(WHOLE_WARP, value, distance);
    return value;
}

// The sum over the block, in every thread.
__device__ double block_sum(double value) {
    __shared__ double of_warp[THREADS / WARP];
    value = group_sum(value, WARP);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0;
    for (int warp = 0; warp < THREADS / WARP; ++warp) total += of_warp[warp];
    __syncthreads();  // before the next call overwrites of_warp
    return total;
}

__device__ void leave_sum(double* slot, double value) {
    value = block_sum(value);
    if (threadIdx.x == 0) slot[blockIdx.x] = value;
}

__device__ double slot_total(const double* slot, int blocks) {
    double value = 0;
    for (int block = threadIdx.x; block < blocks; block += THREADS) value += slot[block];
    return block_sum(value);
}

// A number from the host if `slot` is null, and otherwise the slot's total. If `floor` is positive, the
// square root of that, or 0 unless it is above `floor`.
struct Term {
    const double* slot;
    double number, floor;

    __device__ double value() const {
        const double total = slot ? slot_total(slot, gridDim.x) : number;
        return floor > 0 ? (total > floor ? sqrt(total) : 0) : total;
    }
};

// top / bottom, or 0 if bottom is 0. Every thread of the block must ask for the value.
struct Coefficient {
    Term top, bottom;

    __device__ double value() const {
        const double above = top.value(), below = bottom.value();
        return below != 0 ? above / below : 0;
    }
};

// One block for each slot that the host wants to read.
KERNEL finish_sums(double* totals, const double* slots, Offset blocks) {
    const double total = slot_total(slots + blockIdx.x * blocks, blocks);
    if (threadIdx.x == 0) totals[blockIdx.x] = total;
}
