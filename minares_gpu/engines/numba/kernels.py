"""The passes over vectors alone. A kernel does one thread's share: real entries `start` to `stop`.

All begin with the same arguments, `start, stop, sums, a, b, c`, and go on with pointers; see `launches`.
Dots are summed in double precision and tile by tile, so their bits do not depend on the number of threads.
A complex vector is a real one of twice the length, except inside a row of the CSR product.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from .simd import WIDTH, at, load, store, total, widen, zeros

Pointer: TypeAlias = Any

TILE = 256  # The tiles of a dozen vectors fit in a core's first-level cache.
DOTS = 4  # One launch can return this many dots. A tile's share of dot j is sums[DOTS * tile + j].


def orthogonalise(
    start: int, stop: int, sums: Pointer, scale: float, _b: float, c: float,
    z: Pointer, y: Pointer, u: Pointer, diagonal: Pointer,
) -> None:  # fmt: skip
    """`FusedEngine.orthogonalise`."""
    for tile in range(start, stop, TILE):
        dot = zeros(sums)
        for i in range(tile, min(tile + TILE, stop), WIDTH):
            zi = yi = load(y, i, stop)
            if c:
                zi = yi = yi - c * load(u, i, stop)
                store(y, i, stop, yi)
            if scale:
                zi = scale * (load(diagonal, i, stop) * yi)
                store(z, i, stop, zi)
            dot += widen(yi, sums) * widen(zi, sums)
        sums[tile // TILE * DOTS] = total(dot)


def combine(
    start: int, stop: int, sums: Pointer, updates: float, dots: float, _c: float,
    vectors: Pointer, numbers: Pointer, like: Pointer,
) -> None:  # fmt: skip
    """`Engine.combine`. `vectors` has two addresses for each update and dot, `numbers` each update's a, b."""
    for tile in range(start, stop, TILE):
        end = min(tile + TILE, stop)
        for i in range(tile, end, WIDTH):
            for j in range(int(updates)):
                y, a, b, yi = at(vectors[2 * j], like), numbers[2 * j], numbers[2 * j + 1], zeros(like)
                if a:
                    yi = a * load(at(vectors[2 * j + 1], like), i, stop)
                if b:
                    yi += b * load(y, i, stop)
                store(y, i, stop, yi)
        for j in range(int(dots)):
            pair = 2 * (int(updates) + j)
            u, v, dot = at(vectors[pair], like), at(vectors[pair + 1], like), zeros(sums)
            for i in range(tile, end, WIDTH):
                dot += widen(load(u, i, stop), sums) * widen(load(v, i, stop), sums)
            sums[tile // TILE * DOTS + j] = total(dot)


def update_directions(
    start: int, stop: int, _sums: Pointer, rows: float, with_d: float, _c: float,
    vectors: Pointer, numbers: Pointer, x: Pointer,
) -> None:  # fmt: skip
    """`Engine.update_directions`. `vectors` has the addresses of w, d and each v; `numbers`, five a step."""
    w_new, w_old, d_new, d_old = at(vectors[0], x), at(vectors[1], x), at(vectors[2], x), at(vectors[3], x)
    for i in range(start, stop, WIDTH):
        xi, w0, w1 = load(x, i, stop), load(w_new, i, stop), load(w_old, i, stop)
        d0 = d1 = zeros(x)
        if with_d:
            d0, d1 = load(d_new, i, stop), load(d_old, i, stop)
        for row in range(int(rows)):
            k = 5 * row
            d0, d1 = (numbers[k + 1] * d1 + numbers[k] * d0 + w0, d0) if with_d else (w0, w0)
            xi += numbers[k + 2] * d0
            w0, w1 = numbers[k + 4] * w1 + numbers[k + 3] * w0 + load(at(vectors[4 + row], x), i, stop), w0
        store(x, i, stop, xi)
        store(w_new, i, stop, w0)
        store(w_old, i, stop, w1)
        if with_d:
            store(d_new, i, stop, d0)
            store(d_old, i, stop, d1)
