// The passes over vectors alone. A complex vector is a real one of twice the size.
// Loops over tables are unrolled: a table indexed at run time would be copied to local memory.

// FusedEngine.sweep: y <- y - c u, then z <- scale * diagonal * y unless scale is 0. Leaves dot(y, z).
KERNEL sweep(Offset size, double* slot, Real* z, Real* y, Coefficient coefficient, const Real* u, double scale,
             const Real* diagonal) {
    const Real c = coefficient.value(), m = scale;
    double dot = 0;
    FOR_EACH(i, size) {
        Real yi = y[i];
        if (c != 0) y[i] = yi -= c * u[i];
        Real zi = yi;
        if (m != 0) z[i] = zi = m * (diagonal[i] * yi);
        dot += double(yi) * zi;
    }
    leave_sum(slot, dot);
}

struct Combination {
    Offset updates, dots;
    Offset deferred;  // bit j says that the j-th update takes the launch's coefficient for its b
    struct { Real* y; const Real* x; } update[MAX_UPDATES];
    struct { const Real *u, *v; } pair[MAX_DOTS];
    struct { Real a, b; } by[MAX_UPDATES];
};

// Engine.combine. The dots go to consecutive slots.
KERNEL combine(Offset size, double* slots, Combination table, Coefficient coefficient) {
    const Real deferred = coefficient.value();
    double dot[MAX_DOTS] = {};
    FOR_EACH(i, size) {
#pragma unroll
        for (int j = 0; j < MAX_UPDATES; ++j) {
            if (j >= table.updates) break;
            const Real a = table.by[j].a, b = table.deferred >> j & 1 ? deferred : table.by[j].b;
            Real yi = a != 0 ? a * table.update[j].x[i] : 0;
            if (b != 0) yi += b * table.update[j].y[i];
            table.update[j].y[i] = yi;
        }
#pragma unroll
        for (int j = 0; j < MAX_DOTS; ++j)
            if (j < table.dots) dot[j] += double(table.pair[j].u[i]) * table.pair[j].v[i];
    }
#pragma unroll
    for (int j = 0; j < MAX_DOTS; ++j)
        if (j < table.dots) leave_sum(slots + j * gridDim.x, dot[j]);
}

struct Recurrence {
    Offset rows;
    const Real* v[MAX_ROWS];
    struct { Real d1, d2, step, w1, w2; } by[MAX_ROWS];
};

// Engine.replay. Without d, its pointers are null.
KERNEL replay(Offset size, Real* x, Real* w_new, Real* w_old, Real* d_new, Real* d_old, Recurrence table) {
    FOR_EACH(i, size) {
        Real xi = x[i], w0 = w_new[i], w1 = w_old[i], d0 = d_new ? d_new[i] : 0, d1 = d_new ? d_old[i] : 0;
#pragma unroll
        for (int j = 0; j < MAX_ROWS; ++j) {
            if (j >= table.rows) break;
            // Written out, so that every row rounds alike and the result does not depend on the block.
            const Real d = d_new ? fma(table.by[j].d1, d0, fma(table.by[j].d2, d1, w0)) : w0;
            const Real w = fma(table.by[j].w1, w0, fma(table.by[j].w2, w1, table.v[j][i]));
            xi = fma(table.by[j].step, d, xi);
            d1 = d0, d0 = d, w1 = w0, w0 = w;
        }
        x[i] = xi, w_new[i] = w0, w_old[i] = w1;
        if (d_new) d_new[i] = d0, d_old[i] = d1;
    }
}
