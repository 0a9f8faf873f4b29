// Engine.multiply, y <- a scale (A - shift I) v - c u with dot(v, y), for each way in which A can be given.

#define PRODUCT_ARGUMENTS \
    Offset size, double* slot, Real* y, const Real* __restrict__ v, Coefficient a, Coefficient c, \
    const Real* u, double scale, double shift

// What follows the product proper, one real entry at a time. y may be u.
struct Finish {
    Real* y;
    const Real *v, *u;
    Real a, c, shift;
    double dot;

    __device__ void operator()(Offset i, Real product) {
        const Real vi = v[i];
        Real yi = a * (product - shift * vi);
        if (c != 0) yi -= c * u[i];
        y[i] = yi;
        dot += double(vi) * yi;
    }
};

#define FINISH Finish{y, v, u, Real(a.value() * scale), Real(c.value()), Real(shift), 0}

// Given the product that an operator, or cuSPARSE, returned.
KERNEL finish_product(PRODUCT_ARGUMENTS, const Real* product) {
    Finish finish = FINISH;
    FOR_EACH(i, size) finish(i, product[i]);
    leave_sum(slot, finish.dot);
}

constexpr int PARTS = COMPLEX ? 2 : 1;
struct alignas(PARTS * sizeof(Real)) Entry { Real part[PARTS]; };

// By rows, each shared by `width` neighbouring threads, which read neighbouring entries.
KERNEL row_product(PRODUCT_ARGUMENTS, Offset width, const Index* __restrict__ indptr,
                   const Index* __restrict__ indices, const Entry* __restrict__ values) {
    Finish finish = FINISH;
    const Entry* entries = reinterpret_cast<const Entry*>(v);
    const Offset rows = size / PARTS;
    const int per_block = THREADS / int(width), lane = threadIdx.x % int(width), group = threadIdx.x / int(width);
    // The whole block loops together, because the shuffles need every thread.
    for (Offset first = Offset(blockIdx.x) * per_block; first < rows; first += Offset(gridDim.x) * per_block) {
        const Offset row = first + group;
        Real real = 0, imaginary = 0;
        if (row < rows) {
            for (Offset k = Offset(indptr[row]) + lane, end = indptr[row + 1]; k < end; k += width) {
                const Entry value = values[k], entry = entries[indices[k]];
                real += value.part[0] * entry.part[0];
#if COMPLEX
                real -= value.part[1] * entry.part[1];
                imaginary += value.part[0] * entry.part[1] + value.part[1] * entry.part[0];
#endif
            }
        }
        real = group_sum(real, width);
        if (COMPLEX) imaginary = group_sum(imaginary, width);
        if (lane == 0 && row < rows) {
            finish(PARTS * row, real);
            if (COMPLEX) finish(PARTS * row + 1, imaginary);
        }
    }
    leave_sum(slot, finish.dot);
}

// The table of bands.py.
struct Bands {
    Offset size, count;
    struct Band { Offset offset, place; };

    __device__ Band operator[](int band) const { return reinterpret_cast<const Band*>(this + 1)[band]; }
};

// By diagonals of bytes: no indices to read, and a twentieth of the traffic for a seven-point stencil.
KERNEL band_product(PRODUCT_ARGUMENTS, const Bands* __restrict__ bands, const Real* __restrict__ unit,
                    const signed char* __restrict__ values) {
    Finish finish = FINISH;
    const Real factor = *unit;
    const int count = bands->count;
    FOR_EACH(row, size) {
        Real product = 0;
        for (int k = 0; k < count; ++k) {
            const Bands::Band band = (*bands)[k];
            const Offset column = row + band.offset;
            if (column >= 0 && column < size) product += factor * values[band.place + row] * v[column];
        }
        finish(row, product);
    }
    leave_sum(slot, finish.dot);
}

// Copies rows into the diagonals that are not mirrored; or counts the entries that the copy gets wrong.
KERNEL fill_bands(Offset size, double* slot, Offset writing, const Index* indptr, const Index* indices,
                  const Real* data, const Bands* bands, const Real* unit, signed char* values) {
    double wrong = 0;
    FOR_EACH(row, size) {
        Offset next = indptr[row];
        const Offset end = indptr[row + 1];
        for (int k = 0; k < bands->count; ++k) {
            const Bands::Band band = (*bands)[k];
            const Real entry = next < end && indices[next] == row + band.offset ? data[next++] : 0;
            if (!writing)
                wrong += row + band.offset >= 0 && entry != *unit * values[band.place + row];
            else if (band.offset >= 0)
                values[band.place + row] = rint(fmin(fmax(double(entry) / *unit, -127.0), 127.0));
        }
        wrong += end - next;
    }
    leave_sum(slot, wrong);
}
