// Engine.multiply, y <- a scale (A - shift I) v - c u with dot(v, y), for each way in which A can be given.

struct Product {
    double* slot;
    Real* y;
    const Real *v, *u, *given;
    double shift;
    Coefficient a_and_c[2];
};

// What follows the product proper, one real entry at a time. y may be u.
struct Finish {
    Real* y;
    const Real *v, *u;
    Real a, c, shift;
    double dot = 0;

    __device__ explicit Finish(const Product& own) : y(own.y), v(own.v), u(own.u), shift(own.shift) {
        Real values[2];
        evaluate(own.a_and_c, values);
        a = values[0], c = values[1];
    }

    __device__ void operator()(Offset i, Real product) {
        const Real vi = v[i];
        Real yi = a * (product - shift * vi);
        if (c != 0) yi -= c * u[i];
        y[i] = yi;
        dot += double(vi) * yi;
    }
};

// Given the product that an operator returned.
KERNEL finish_product(EACH(Product), Offset size) {
    THIS_COLUMN;
    Finish finish(own);
    FOR_EACH(i, size) finish(i, own.given[i]);
    leave_sum(own.slot + block, finish.dot);
}

constexpr int PARTS = COMPLEX ? 2 : 1;

struct alignas(PARTS * sizeof(Real)) Entry {
    Real part[PARTS];

    __device__ void add(Entry term) {
        for (int j = 0; j < PARTS; ++j) part[j] += term.part[j];
    }

    // Every `step`-th term of a stretch of a row.
    __device__ void add(Offset k, Offset end, int step, const Index* __restrict__ indices,
                        const Entry* __restrict__ values, const Real* __restrict__ v) {
        for (; k < end; k += step) {
            const Entry value = values[k], entry = reinterpret_cast<const Entry*>(v)[indices[k]];
            part[0] += value.part[0] * entry.part[0];
#if COMPLEX
            part[0] -= value.part[1] * entry.part[1];
            part[1] += value.part[0] * entry.part[1] + value.part[1] * entry.part[0];
#endif
        }
    }

    __device__ void add(Offset k, Offset end, int step, const Entry* terms) {
#pragma unroll 1
        for (; k < end; k += step) add(terms[k]);
    }

    __device__ void gather(int width) {
        for (int j = 0; j < PARTS; ++j) part[j] = group_sum(part[j], width);
    }
};

// The stored entries are cut into segments of SEGMENT. Those that lie within one row are `listed`, and each is
// summed by a warp of its own, so that a hub of a graph is spread over the whole device. A second launch sums
// stretches of SEGMENT such sums in the same way, and stores them from `upper` on.
KERNEL segment_sums(EACH(Product), Offset count, const Offset* __restrict__ listed, Entry* sums, Offset stride,
                    Offset upper, const Index* __restrict__ indices, const Entry* __restrict__ values) {
    THIS_COLUMN;
    sums += column * stride;
    FOR_EACH(thread, count * WARP) {
        const Offset segment = listed[thread / WARP], first = segment * SEGMENT + thread % WARP;
        Entry sum = {};
        if (upper) sum.add(first, (segment + 1) * SEGMENT, WARP, sums);
        else sum.add(first, (segment + 1) * SEGMENT, WARP, indices, values, own.v);
        sum.gather(WARP);
        if (thread % WARP == 0) sums[upper + segment] = sum;
    }
}

// By rows, each shared by `width` neighbouring threads, which read neighbouring entries. If there are `sums`,
// they stand in for a row's whole segments.
KERNEL row_product(EACH(Product), Offset size, Offset width, const Index* __restrict__ indptr,
                   const Entry* __restrict__ sums, Offset stride, Offset upper,
                   const Index* __restrict__ indices, const Entry* __restrict__ values) {
    THIS_COLUMN;
    Finish finish(own);
    const Offset rows = size / PARTS;
    const int step = width, per_block = THREADS / step, lane = threadIdx.x % step, group = threadIdx.x / step;
    // The whole block loops together, because the shuffles need every thread.
    for (Offset first = Offset(block) * per_block; first < rows; first += Offset(blocks) * per_block) {
        const Offset row = first + group;
        Entry sum = {};
        if (row < rows) {
            Offset k = indptr[row];
            const Offset end = indptr[row + 1], from = (k + SEGMENT - 1) / SEGMENT, to = end / SEGMENT;
            if (sums && from < to) {
                sum.add(k + lane, from * SEGMENT, step, indices, values, finish.v);
                const Entry* lower = sums + column * stride;
                const Offset above = (from + SEGMENT - 1) / SEGMENT, below = to / SEGMENT;
                const bool goes_up = upper && above < below;
                sum.add(from + lane, goes_up ? above * SEGMENT : to, step, lower);
                if (goes_up) {
                    sum.add(above + lane, below, step, lower + upper);
                    sum.add(below * SEGMENT + lane, to, step, lower);
                }
                k = to * SEGMENT;
            }
            sum.add(k + lane, end, step, indices, values, finish.v);
        }
        sum.gather(step);
        if (lane == 0 && row < rows)
            for (int j = 0; j < PARTS; ++j) finish(PARTS * row + j, sum.part[j]);
    }
    leave_sum(own.slot + block, finish.dot);
}

// The table of sparse/dia.py.
struct Dia {
    Offset size, count;
    struct Diagonal { Offset offset, place; };

    __device__ Diagonal operator[](int diagonal) const { return reinterpret_cast<const Diagonal*>(this + 1)[diagonal]; }
};

// By diagonals of bytes: no indices to read, and a twentieth of the traffic for a seven-point stencil.
KERNEL dia_product(EACH(Product), Offset size, const Dia* __restrict__ dia, const Real* __restrict__ unit,
                    const signed char* __restrict__ values) {
    THIS_COLUMN;
    Finish finish(own);
    const Real factor = *unit;
    const int count = dia->count;
    FOR_EACH(row, size) {
        Real product = 0;
#pragma unroll 4
        for (int k = 0; k < count; ++k) {
            const Dia::Diagonal diagonal = (*dia)[k];
            const Offset j = row + diagonal.offset;
            if (j >= 0 && j < size) product += factor * values[diagonal.place + row] * finish.v[j];
        }
        finish(row, product);
    }
    leave_sum(own.slot + block, finish.dot);
}

// Copies rows into the diagonals that are not mirrored; or counts the entries that the copy gets wrong.
KERNEL fill_dia(EACH(double*), Offset size, Offset writing, const Index* indptr, const Index* indices,
                  const Real* data, const Dia* dia, const Real* unit, signed char* values) {
    THIS_COLUMN;
    double wrong = 0;
    FOR_EACH(row, size) {
        Offset next = indptr[row];
        const Offset end = indptr[row + 1];
        for (int k = 0; k < dia->count; ++k) {
            const Dia::Diagonal diagonal = (*dia)[k];
            const Real entry = next < end && indices[next] == row + diagonal.offset ? data[next++] : 0;
            if (!writing)
                wrong += row + diagonal.offset >= 0 && entry != *unit * values[diagonal.place + row];
            else if (diagonal.offset >= 0)
                values[diagonal.place + row] = rint(fmin(fmax(double(entry) / *unit, -127.0), 127.0));
        }
        wrong += end - next;
    }
    leave_sum(own + block, wrong);
}
