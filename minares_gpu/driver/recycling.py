"""Fischer's projection: start from the combination of the last solutions that has the least residual."""

from __future__ import annotations

import numpy as np

from ..core.libraries import Array, to_host
from ..core.thresholds import FLOOR
from ..nullspace.context import SolveContext


class Recycler:
    """The rows of `_y` span the last solutions, and A maps them to the orthonormal rows of `_q`.

    Column j of `_r` holds solution j in that basis. Successive solutions are nearly parallel, so the basis is
    updated as a QR factorisation would be, and never formed from their Gram matrix.
    """

    def __init__(self, count: int) -> None:
        self._count, self._r = count, np.zeros((0, 0))
        self._y: Array = None
        self._q: Array = None
        self._made_for: object = None

    def _parts(self, context: SolveContext, v: Array) -> Array:
        xp, space = context.space.xp, context.space
        return space.sum(xp.conj(self._q @ xp.conj(v)) if space.is_complex else self._q @ v)

    def _image(self, context: SolveContext, v: Array) -> Array:
        """Return (A - shift I) v, in the user's units."""
        engine = context.engine
        engine.multiply(image := engine.allocate(), engine.wrap(v))
        return context.space.scaled(engine.array(image), context.matrix.exponent)

    def _append(self, context: SolveContext, x: Array) -> np.ndarray:
        """Extend the basis by x, unless x is in it to within rounding. Return x in the basis."""
        space, xp, q = context.space, context.space.xp, self._image(context, x)
        size, column = space.norm(q), np.zeros(0 if self._q is None else self._q.shape[0], space.dtype)
        for is_first in (True, False) if column.size else ():
            parts = self._parts(context, q)
            x, column = x - parts @ self._y, column + np.from_dlpack(to_host(parts))
            # The first pass cancels most digits, so its image is computed afresh.
            q = self._image(context, x) if is_first else q - parts @ self._q
        if not FLOOR * space.eps * size < (norm := space.norm(q)) < np.inf:
            return column
        rows = [xp.expand_dims(v / float(norm), axis=0) for v in (x, q)]
        self._y, self._q = (
            rows
            if not column.size
            else (xp.concat(pair) for pair in zip((self._y, self._q), rows, strict=True))
        )
        return np.append(column, norm)

    def _renew(self, context: SolveContext) -> None:
        """After an update, make the basis orthonormal for the new values of A."""
        rows, self._y, self._q, self._made_for = self._y, None, None, context.matrix.scaled
        if rows is None or (rows.shape[1], rows.dtype) != (context.space.size, context.space.native_dtype):
            self._r = np.zeros((0, 0))
            return
        self._r = _stacked([self._append(context, rows[j, :]) for j in range(rows.shape[0])]) @ self._r

    def guess(self, context: SolveContext, b: Array) -> Array | None:
        """Return the start for one b, or for each of its columns."""
        if self._made_for is not context.matrix.scaled:
            self._renew(context)
        if self._y is None:
            return None
        parts = self._parts(context, context.space.cast(b))
        return parts @ self._y if b.ndim == 1 else self._y.T @ parts

    def remember(self, context: SolveContext, x: Array) -> None:
        if self._made_for is not context.matrix.scaled:
            self._renew(context)
        self._r = _stacked([*self._r.T, self._append(context, x)])[:, -self._count :]
        if len(self._r) > self._count:
            # The direction that only the oldest solution needed is rotated out.
            basis, self._r = np.linalg.qr(self._r)
            rotation = context.space.from_host(basis.T)
            self._y, self._q = rotation @ self._y, rotation @ self._q


def _stacked(columns: list[np.ndarray]) -> np.ndarray:
    """Return the columns side by side, padded with zeros to the longest."""
    height = max(map(len, columns))
    return np.column_stack([np.pad(column, (0, height - len(column))) for column in columns])
