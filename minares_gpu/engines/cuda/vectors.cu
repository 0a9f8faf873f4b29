// The passes over vectors alone. A complex vector is a real one of twice the size.

struct Orthogonalisation {
    double* slot;
    Real *z, *y;
    const Real *u, *diagonal;
    double scale;
    Coefficient c[1];
};

// FusedEngine.orthogonalise: y <- y - c u, then z <- scale * diagonal * y unless scale is 0. Leaves dot(y, z).
KERNEL orthogonalise(EACH(Orthogonalisation), Offset size) {
    THIS_COLUMN;
    Real c[1];
    evaluate(own.c, c);
    const Real m = own.scale;
    double dot = 0;
    FOR_EACH(i, size) {
        Real yi = own.y[i];
        if (c[0] != 0) own.y[i] = yi -= c[0] * own.u[i];
        Real zi = yi;
        if (m != 0) own.z[i] = zi = m * (own.diagonal[i] * yi);
        dot += double(yi) * zi;
    }
    leave_sum(own.slot + block, dot);
}

struct Combination {
    double* slots;
    int updates, dots;
    unsigned long long late;  // two bits for each a and b: 1 or 2 if it is a factor of that coefficient
    struct { Real* y; const Real* x; } update[MAX_UPDATES];
    struct { const Real *u, *v; } pair[MAX_DOTS];
    Coefficient coefficients[2];
    Real numbers[2 * MAX_UPDATES];  // each update's a and b
};

// Engine.combine. The dots go to consecutive slots.
KERNEL combine(EACH(Combination), Offset size) {
    THIS_COLUMN;
    __shared__ Real numbers[2 * MAX_UPDATES];
    Real late[2];
    evaluate(own.coefficients, late);
    if (const int j = threadIdx.x; j < 2 * MAX_UPDATES) {
        const int which = own.late >> 2 * j & 3;
        numbers[j] = own.numbers[j] * (which == 0 ? 1 : which == 1 ? late[0] : late[1]);
    }
    __syncthreads();
    double dot[MAX_DOTS] = {};
    FOR_EACH(i, size) {
#pragma unroll 1
        for (int j = 0; j < own.updates; ++j) {
            const Real a = numbers[2 * j], b = numbers[2 * j + 1];
            Real yi = a != 0 ? a * own.update[j].x[i] : 0;
            if (b != 0) yi += b * own.update[j].y[i];
            own.update[j].y[i] = yi;
        }
#pragma unroll
        for (int j = 0; j < MAX_DOTS; ++j)
            if (j < own.dots) dot[j] += double(own.pair[j].u[i]) * own.pair[j].v[i];
    }
#pragma unroll
    for (int j = 0; j < MAX_DOTS; ++j)
        if (j < own.dots) leave_sum(own.slots + j * blocks + block, dot[j]);
}

struct Recurrence {
    Real *x, *w_new, *w_old, *d_new, *d_old;  // without d, its pointers are null
    Offset rows;
    const Real* v[MAX_ROWS];
    struct { Real d1, d2, step, w1, w2; } by[MAX_ROWS];
};

// Engine.update_directions. All of an entry's loads are issued before the first is needed.
KERNEL update_directions(EACH(Recurrence), Offset size) {
    THIS_COLUMN;
    const int rows = own.rows;
    const bool with_d = own.d_new;
    FOR_EACH(i, size) {
        Real v[MAX_ROWS];
#pragma unroll
        for (int j = 0; j < MAX_ROWS; ++j) v[j] = j < rows ? own.v[j][i] : 0;
        Real xi = own.x[i], w0 = own.w_new[i], w1 = own.w_old[i];
        Real d0 = with_d ? own.d_new[i] : 0, d1 = with_d ? own.d_old[i] : 0;
#pragma unroll
        for (int j = 0; j < MAX_ROWS; ++j) {
            if (j >= rows) break;
            // Written out, so that every row rounds alike and the result does not depend on the block.
            const Real d = with_d ? fma(own.by[j].d1, d0, fma(own.by[j].d2, d1, w0)) : w0;
            const Real w = fma(own.by[j].w1, w0, fma(own.by[j].w2, w1, v[j]));
            xi = fma(own.by[j].step, d, xi);
            d1 = d0, d0 = d, w1 = w0, w0 = w;
        }
        own.x[i] = xi, own.w_new[i] = w0, own.w_old[i] = w1;
        if (with_d) own.d_new[i] = d0, own.d_old[i] = d1;
    }
}
