// The primitives of a set-up that CuPy lacks. Each result is made by one thread, in a fixed order.

using Offset = long long;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 1) void
#define FOR_EACH(i, size) \
    for (Offset i = Offset(blockIdx.x) * THREADS + threadIdx.x; i < (size); i += Offset(gridDim.x) * THREADS)

// A thread takes one column of one segment of rows. Without `bounds`, the segments are tiles of TILE rows.
// With them, `tiles` holds the results for those, so that a long segment costs its thread few steps.
template <class T, class Combine>
__device__ void reduce(Offset segments, Offset columns, const Offset* bounds, const T* values, const T* tiles,
                       T* results, T initial, Combine combine) {
    FOR_EACH(thread, segments * columns) {
        const Offset segment = thread / columns, column = thread % columns;
        const Offset end = bounds ? bounds[segment + 1] : (segment + 1) * TILE;
        T result = initial;
        for (Offset k = bounds ? bounds[segment] : segment * TILE; k < end;) {
            const bool whole = bounds && k % TILE == 0 && k + TILE <= end;
            result = combine(result, whole ? tiles[k / TILE * columns + column] : values[k * columns + column]);
            k += whole ? TILE : 1;
        }
        results[thread] = result;
    }
}

KERNEL sum_segments(Offset segments, Offset columns, const Offset* bounds, const double* values, const double* tiles,
                    double* results) {
    reduce(segments, columns, bounds, values, tiles, results, 0.0, [](double a, double b) { return a + b; });
}

KERNEL maximise_segments(Offset segments, Offset columns, const Offset* bounds, const Offset* values,
                         const Offset* tiles, Offset* results) {
    reduce(segments, columns, bounds, values, tiles, results, Offset(0), [](Offset a, Offset b) { return a < b ? b : a; });
}

// C += A B, given the pattern of C with its columns sorted. A thread takes one place within the blocks of a row.
KERNEL multiply_blocks(Offset rows, Offset height, Offset inner, Offset width,
                       const int* a_starts, const int* a_columns, const double* a,
                       const int* b_starts, const int* b_columns, const double* b,
                       const int* c_starts, const int* c_columns, double* c) {
    const int area = height * width;
    FOR_EACH(thread, rows * area) {
        const int row = thread / area, place = thread % area, i = place / int(width), j = place % int(width);
        for (int k = a_starts[row]; k < a_starts[row + 1]; ++k)
            for (int l = b_starts[a_columns[k]]; l < b_starts[a_columns[k] + 1]; ++l) {
                int low = c_starts[row], high = c_starts[row + 1] - 1;
                while (low < high) {
                    const int middle = low + (high - low) / 2;
                    if (c_columns[middle] < b_columns[l]) low = middle + 1;
                    else high = middle;
                }
                double sum = 0;
#pragma unroll 1
                for (int m = 0; m < inner; ++m) sum += a[(k * height + i) * inner + m] * b[(l * inner + m) * width + j];
                c[Offset(low) * area + place] += sum;
            }
    }
}
