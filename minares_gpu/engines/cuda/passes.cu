// One SparsePass of schedule.py: t = a K v + b, for a matrix in slices. A thread takes a row; absent arrays are null.

constexpr int SLICE = 16;

struct SparsePass {
    Offset rows, smooths;
    const Offset* starts;
    const int* columns;
    const void* values;
    const float *row_sums, *weights;
    const Real *v, *b;
    Real *y, *scaled;
    double a;

    __device__ void run(unsigned block, unsigned blocks) const {
        FOR_EACH(row, rows) {
            const Real vi = row_sums || smooths ? v[row] : 0;
            Real t = row_sums ? Real(row_sums[row]) * vi : 0;
            for (Offset k = starts[row / SLICE] + row % SLICE, end = starts[row / SLICE + 1]; k < end; k += SLICE) {
                const int column = columns[k];
                const Real vj = column < 0 ? 0 : v[column];
                if (row_sums) t += static_cast<const float*>(values)[k] * (vi - vj);
                else t += values ? static_cast<const Real*>(values)[k] * vj : vj;
            }
            t = Real(a) * t + (b ? b[row] : 0);
            if (y) y[row] = smooths ? vi + Real(weights[row]) * t : t;
            if (scaled) scaled[row] = Real(weights[row]) * t;
        }
    }
};

KERNEL sparse_pass(EACH(SparsePass)) {
    THIS_COLUMN;
    own.run(block, blocks);
}
