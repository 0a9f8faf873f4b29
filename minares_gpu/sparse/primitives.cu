// The primitives of a set-up that CuPy lacks, or would take many launches and much memory over.
// Each result is made by one thread, in a fixed order. device.py reads the types of the parameters from here.

// ---- Segments

__device__ int segment_of(Offset entry, Offset segments, const int* bounds) {
    int low = 0, high = segments - 1;
    while (low < high) {
        const int middle = high - (high - low) / 2;
        if (bounds[middle] <= entry) low = middle;
        else high = middle - 1;
    }
    return low;
}

KERNEL find_segments(Offset size, Offset segments, const int* bounds, int* found) {
    FOR_EACH(entry, size) found[entry] = segment_of(entry, segments, bounds);
}

// A thread combines `term(entry, column)` over one column of one segment, and hands that to `finish`.
// So that a long segment costs its thread few steps, there may be `levels` of `tiles`, one after another. Those of
// level l hold the result for each stretch of TILE^l entries that lies within one segment. A launch with a `span`
// makes the next level, whose tiles have so many entries.
#define SEGMENTS Offset size, Offset levels, Offset span, Offset segments, Offset columns, const int* bounds, void* tiles
#define REDUCE(T, ...) reduce<T>(size, levels, span, segments, columns, bounds, static_cast<T*>(tiles), __VA_ARGS__)

template <class T, class Combine, class Term, class Finish>
__device__ void reduce(Offset size, Offset levels, Offset span, Offset segments, Offset columns, const int* bounds,
                       T* tiles, Combine combine, Term term, Finish finish) {
    FOR_EACH(thread, (span ? size / span : segments) * columns) {
        const Offset item = thread / columns, column = thread % columns;
        Offset k = span ? item * span : bounds[item], end = span ? k + span : bounds[item + 1], count = size;
        if (span && bounds[segment_of(k, segments, bounds) + 1] < end) continue;
        T result = 0, *own = nullptr, *next = tiles;
        // Each level takes the two ends of the stretch, and leaves the whole tiles between them to the next.
        for (int level = 0;; ++level) {
            const Offset from = (k + TILE - 1) / TILE, to = end / TILE;
            const bool is_last = level == levels || from >= to;
            for (; k < end; ++k) {
                if (!is_last && k == from * TILE && (k = to * TILE) == end) break;
                result = combine(result, own ? own[k * columns + column] : term(k, column));
            }
            if (is_last) break;
            k = from, end = to, count /= TILE, own = next, next += count * columns;
        }
        if (span) next[thread] = result;
        else finish(thread, result);
    }
}

struct Plus {
    __device__ double operator()(double a, double b) const { return a + b; }
};

struct Larger {
    __device__ Offset operator()(Offset a, Offset b) const { return a < b ? b : a; }
};

KERNEL sum_segments(SEGMENTS, const double* values, double* sums) {
    REDUCE(double, Plus(), [=](Offset k, Offset j) { return values[k * columns + j]; },
           [=](Offset i, double sum) { sums[i] = sum; });
}

// Floating-point numbers that are not negative are in the order of the integers that have the same bits.
KERNEL maximise_segments(SEGMENTS, Offset bytes, const void* values, void* maxima) {
    const auto bits = [=](Offset k, Offset) -> Offset {
        return bytes == 8 ? static_cast<const Offset*>(values)[k] : static_cast<const int*>(values)[k];
    };
    REDUCE(Offset, Larger(), bits, [=](Offset i, Offset top) {
        if (bytes == 8) static_cast<Offset*>(maxima)[i] = top;
        else static_cast<int*>(maxima)[i] = top;
    });
}

// A thread takes one row of a row of blocks, whose height is `columns`.
KERNEL multiply_vector(SEGMENTS, Offset width, const int* indices, const double* blocks, const double* vector,
                       double* image) {
    const auto term = [=](Offset k, Offset i) {
        double sum = 0;
#pragma unroll 1
        for (int j = 0; j < width; ++j) sum += blocks[(k * columns + i) * width + j] * vector[indices[k] * width + j];
        return sum;
    };
    REDUCE(double, Plus(), term, [=](Offset i, double sum) { image[i] = sum; });
}

// ---- Graphs

KERNEL maximise_neighbours(SEGMENTS, const int* neighbours, const int* values, int* maxima) {
    REDUCE(Offset, Larger(), [=](Offset k, Offset) -> Offset { return values[neighbours[k]]; },
           [=](Offset i, Offset top) { maxima[i] = Larger()(top, values[i]); });
}

KERNEL pick_neighbours(SEGMENTS, const int* neighbours, const float* scores, int* picks) {
    const auto key = [=](Offset k, Offset) -> Offset {
        return scores[k] > 0 ? Offset(with_same_bits<int>(scores[k])) << 32 | neighbours[k] : 0;
    };
    REDUCE(Offset, Larger(), key, [=](Offset i, Offset top) { picks[i] = top ? int(top) : -1; });
}

// Up to STEPS steps towards the root of a forest, in which a root is its own parent. `lengths` are the steps'.
KERNEL climb_trees(Offset size, const int* parents, const int* lengths, int* ancestors, int* distances,
                   int* unfinished) {
    FOR_EACH(i, size) {
        int node = i, distance = 0;
        for (int step = 0; step < STEPS && parents[node] != node; ++step) distance += lengths[node], node = parents[node];
        ancestors[i] = node, distances[i] = distance;
        if (parents[node] != node) *unfinished = 1;
    }
}

// ---- C = A B by Gustavson's method. A row's thread keeps its columns in a hash table, with linear probing.

// The rows that have over `most` terms are left to another method.
#define PATTERNS Offset rows, const int* terms, Offset most, const int* a_starts, const int* a_columns, const int* b_starts, const int* b_columns
#define FOR_EACH_TERM(row, k, l) \
    for (int k = a_starts[row]; k < a_starts[row + 1]; ++k) \
        for (int l = b_starts[a_columns[k]]; l < b_starts[a_columns[k] + 1]; ++l)

// The slot that holds `column`, or else the empty one for it. A slot holds a column, or its place in `listed`.
__device__ Offset slot_of(int column, const int* table, Offset size, const int* listed) {
    Offset slot = (unsigned long long)(unsigned(column) * 2654435761u) * size >> 32;
    while (table[slot] >= 0 && (listed ? listed[table[slot]] : table[slot]) != column) slot = slot + 1 < size ? slot + 1 : 0;
    return slot;
}

KERNEL count_terms(SEGMENTS, const int* a_columns, const int* b_starts, int* terms) {
    REDUCE(double, Plus(), [=](Offset k, Offset) -> double { return b_starts[a_columns[k] + 1] - b_starts[a_columns[k]]; },
           [=](Offset i, double sum) { terms[i] = sum < 2e9 ? sum : 2e9; });
}

// Of the rows whose tables, if all were laid end to end, would begin from `first` and before `last`.
KERNEL count_columns(PATTERNS, const Offset* table_starts, Offset first, Offset last, int* tables, int* lengths) {
    FOR_EACH(row, rows) {
        const Offset start = table_starts[row], size = table_starts[row + 1] - start;
        if (start < first || start >= last || terms[row] > most) continue;
        int *table = tables + (start - first), count = 0;
        for (Offset slot = 0; slot < size; ++slot) table[slot] = -1;
        FOR_EACH_TERM(row, k, l) {
            int& held = table[slot_of(b_columns[l], table, size, nullptr)];
            count += held < 0;
            held = b_columns[l];
        }
        lengths[row] = count;
    }
}

// From here on, a row's table has twice its length.
KERNEL list_columns(PATTERNS, const int* c_starts, int* c_columns, int* tables) {
    FOR_EACH(row, rows) {
        if (terms[row] > most) continue;
        int used = c_starts[row], *table = tables + 2 * Offset(used);
        const Offset size = 2 * Offset(c_starts[row + 1] - used);
        for (Offset slot = 0; slot < size; ++slot) table[slot] = -1;
        FOR_EACH_TERM(row, k, l) {
            int& place = table[slot_of(b_columns[l], table, size, c_columns)];
            if (place < 0) c_columns[place = used++] = b_columns[l];
        }
    }
}

// A thread takes one place within the blocks of a row. `c` comes as zeros.
KERNEL multiply_blocks(PATTERNS, const int* c_starts, const int* c_columns, const int* tables, Offset height,
                       Offset inner, Offset width, const double* a, const double* b, double* c) {
    const int area = height * width;
    FOR_EACH(thread, rows * area) {
        const int row = thread / area, place = thread % area, i = place / int(width), j = place % int(width);
        if (terms[row] > most) continue;
        const int* table = tables + 2 * Offset(c_starts[row]);
        const Offset size = 2 * Offset(c_starts[row + 1] - c_starts[row]);
        FOR_EACH_TERM(row, k, l) {
            double sum = 0;
#pragma unroll 1
            for (int m = 0; m < inner; ++m) sum += a[(k * height + i) * inner + m] * b[(l * inner + m) * width + j];
            c[Offset(table[slot_of(b_columns[l], table, size, c_columns)]) * area + place] += sum;
        }
    }
}
