// Columns, sums, and the coefficients that are made of sums without a visit to the host.
//
// A kernel that takes a dot leaves one partial sum per block in a slot. Whichever later launch needs the dot
// adds those up, in a fixed order. So there is no atomic and no fence, and the bits are the same every time.
//
// The sources are compiled together, after definitions of Real, Index, COMPLEX and the constants in kernels.py.

using Offset = long long;

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, RESIDENT_BLOCKS) void

// Every kernel begins with the arguments of each right-hand side, which are read in place. Neighbouring blocks
// take the same rows of different columns, so all but the first find those rows of the matrix in the cache.
template <class Own>
struct Columns {
    Offset count;
    Own of[COLUMNS];
};

#define EACH(Own) const __grid_constant__ Columns<Own> columns
#define THIS_COLUMN \
    const unsigned column = blockIdx.x % unsigned(columns.count); \
    const unsigned block = blockIdx.x / unsigned(columns.count), blocks = gridDim.x / unsigned(columns.count); \
    const auto& own = columns.of[column]

// Neighbouring threads take neighbouring entries.
#define FOR_EACH(i, size) \
    for (Offset i = Offset(block) * THREADS + threadIdx.x; i < (size); i += Offset(blocks) * THREADS)

// The sum over each group of `width` neighbouring threads, in the first of them.
template <class T>
__device__ T group_sum(T value, int width) {
    for (int distance = width / 2; distance > 0; distance /= 2)
        value += __shfl_down_sync(WHOLE_WARP, value, distance);
    return value;
}

// Stores the sum over the block.
__device__ void leave_sum(double* target, double value) {
    __shared__ double of_warp[THREADS / WARP];
    value = group_sum(value, WARP);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (int warp = 1; warp < THREADS / WARP; ++warp) value += of_warp[warp];
        *target = value;
    }
    __syncthreads();  // before the next call overwrites of_warp
}

// By one whole warp, in its first thread.
__device__ double total(const double* parts, Offset count) {
    double value = 0;
    for (int k = threadIdx.x % WARP; k < count; k += WARP) value += parts[k];
    return group_sum(value, WARP);
}

// A number from the host if there are no parts, and otherwise their total.
struct Term {
    const double* parts;
    Offset count;
    double number, floor;

    __device__ double sum() const { return parts ? total(parts, count) : number; }
    // If `floor` is positive, the term is a square root, or 0 unless the square is above `floor`.
    __device__ double from(double sum) const { return floor > 0 ? (sum > floor ? sqrt(sum) : 0) : sum; }
};

// factor * top / bottom, or 0 if bottom is 0.
struct Coefficient {
    Term top, bottom;
    double factor;
};

// Double precision is expensive on consumer cards. So one warp adds up each coefficient's terms, one thread takes
// the roots and the quotient, and the rest of the block only reads the result.
template <int COUNT>
__device__ void evaluate(const Coefficient (&coefficients)[COUNT], Real (&values)[COUNT]) {
    __shared__ Real results[COUNT];
    if (const int warp = threadIdx.x / WARP; warp < COUNT) {
        const Coefficient& it = coefficients[warp];
        const double above = it.top.sum(), below = it.bottom.sum();
        if (threadIdx.x % WARP == 0) {
            const double bottom = it.bottom.from(below);
            results[warp] = bottom != 0 ? it.factor * (it.top.from(above) / bottom) : 0;
        }
    }
    __syncthreads();
#pragma unroll
    for (int j = 0; j < COUNT; ++j) values[j] = results[j];
}

struct Totals {
    double* totals;
    const double* slots;
};

// One block for each slot that the host wants to read.
KERNEL finish_sums(EACH(Totals), Offset count) {
    THIS_COLUMN;
    if (threadIdx.x >= WARP) return;
    const double sum = total(own.slots + block * count, count);
    if (threadIdx.x == 0) own.totals[block] = sum;
}
