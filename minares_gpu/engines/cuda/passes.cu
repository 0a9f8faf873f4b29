// The SparsePass of schedule.py, t = a K v + b, for a matrix in BSR whose blocks are stored by columns.
// Absent arrays are null.

struct SparsePass {
    int rows, height, breadth, lanes;  // `lanes` neighbouring threads share a row
    int smooths, is_single, longest, long_count;
    const int* long_rows;  // those with more than `longest` blocks, each of which gets a whole block of threads
    const int *indptr, *indices;
    const void* values;
    const float *row_sums, *weights;
    const Real *v, *b;
    Real *y, *scaled;
    double a;
    double* chunk_sums;  // These stand in for each stretch of CHUNK blocks that lies within one row.

    // Every `step`-th of some blocks of a row.
    __device__ Real partial_sum(int row, int first, int end, int step) const {
        const int place = row % height;
        const Real own = row_sums ? v[row] : 0;
        Real sum = 0;
#pragma unroll 1
        for (int k = first; k < end; k += step)
#pragma unroll 1
            for (int j = 0; j < breadth; ++j) {
                const Offset at = (Offset(k) * breadth + j) * height + place;
                const Real value = is_single ? static_cast<const float*>(values)[at] : static_cast<const Real*>(values)[at];
                const Real entry = v[Offset(indices[k]) * breadth + j];
                sum += value * (row_sums ? own - entry : entry);
            }
        return sum;
    }

    __device__ void finish(int row, Real sum) const {
        const Real t = Real(a) * (row_sums ? sum + Real(row_sums[row]) * v[row] : sum) + (b ? b[row] : 0);
        if (y) y[row] = smooths ? v[row] + Real(weights[row]) * t : t;
        if (scaled) scaled[row] = Real(weights[row]) * t;
    }

    __device__ void run(unsigned block, unsigned blocks) const {
        const int per_block = THREADS / lanes, lane = threadIdx.x % lanes;
        // The whole block loops together, because the shuffles need every thread.
        for (Offset first = Offset(block) * per_block; first < rows; first += Offset(blocks) * per_block) {
            const int row = first + threadIdx.x / lanes;
            const int start = row < rows ? indptr[row / height] : 0, end = row < rows ? indptr[row / height + 1] : 0;
            const bool is_short = row < rows && end - start <= longest;
            const Real sum = group_sum(is_short ? partial_sum(row, start + lane, end, lanes) : Real(0), lanes);
            if (is_short && lane == 0) finish(row, sum);
        }
        __shared__ double sum;
        for (int k = block; k < long_count * height; k += blocks) {
            const int node = long_rows[k / height], row = node * height + k % height, end = indptr[node + 1];
            const int from = (indptr[node] + Offset(CHUNK - 1)) / CHUNK, to = end / CHUNK;
            int start = indptr[node];
            double share = 0;
            if (chunk_sums && from < to) {
                share = partial_sum(row, start + threadIdx.x, from * CHUNK, THREADS);
#pragma unroll 1
                for (int chunk = from + threadIdx.x; chunk < to; chunk += THREADS) share += chunk_sums[chunk * height + k % height];
                start = to * CHUNK;
            }
            leave_sum(&sum, share + partial_sum(row, start + threadIdx.x, end, THREADS));
            if (threadIdx.x == 0) finish(row, sum);
        }
    }
};

// This comes before a pass whose matrix has a hub. A block of threads takes one row of one chunk.
KERNEL sum_chunks(EACH(SparsePass)) {
    THIS_COLUMN;
    const int first = block / own.height * CHUNK;
    int low = 0, high = own.long_count - 1;
    while (low < high) {
        const int middle = high - (high - low) / 2;
        if (own.indptr[own.long_rows[middle]] <= first) low = middle;
        else high = middle - 1;
    }
    const int node = own.long_rows[low], row = node * own.height + block % own.height;
    if (own.indptr[node] > first || own.indptr[node + 1] < first + CHUNK) return;
    leave_sum(own.chunk_sums + block, own.partial_sum(row, first + threadIdx.x, first + CHUNK, THREADS));
}

KERNEL sparse_pass(EACH(SparsePass)) {
    THIS_COLUMN;
    own.run(block, blocks);
}

struct SmallPasses {
    const SparsePass* passes;
    Offset count;
};

// Passes that are too small to fill the device run one after another, in a single block for each column.
KERNEL small_passes(EACH(SmallPasses)) {
    const SmallPasses& own = columns.of[blockIdx.x];
    for (int k = 0; k < own.count; ++k) {
        own.passes[k].run(0, 1);
        __syncthreads();
    }
}
