"""The null vectors that a sparse matrix shows by itself: components whose rows sum to zero."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..libraries import Matrix, to_host
from ..margins import NULL, RAYLEIGH, ROW_SLACK
from ..space import Space
from .blocks import Blocks, Constant, SparseColumns
from .operators import Operator, diagonal_of


class Structure(NamedTuple):
    blocks: Blocks | None = None
    # Whether there is no other null vector. That holds for a Laplacian, grounded or not, of either sign:
    # by Taussky's theorem, one row that is strictly dominant makes its whole component nonsingular.
    complete: bool = False


def _components(A: Operator, sizes: Any, space: Space) -> tuple[Any, int]:
    """A label for each row, and how many of the labels, the lowest, are shared with other ranks."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    graph: Matrix = to_host(A.csr)
    weights = graph.data if graph.dtype == np.float64 else abs(graph.data).astype(np.float64)
    faint = A.eps * sizes.max(initial=0)
    if ((weights <= faint) & (weights >= -faint)).any():
        # A link that both its rows lose in rounding, such as a stored zero, joins nothing.
        ends = np.minimum(np.repeat(sizes, np.diff(graph.indptr)), sizes[graph.indices])
        graph = sp.csr_array(
            (abs(weights) > A.eps * ends / 2, graph.indices, graph.indptr), graph.shape, copy=True
        )
        graph.eliminate_zeros()
    else:
        graph = sp.csr_array((weights, graph.indices, graph.indptr), graph.shape)
    # In a symmetric graph all components are strong, and those are found without a transposed copy.
    count, labels = connected_components(graph, connection="strong") if space.size else (0, np.zeros(0, int))
    if not space.team.distributed:
        return labels, 0

    first = sum(space.team.gather(count)[: space.team.rank])
    links = np.empty((2, 0), np.int64) if A.halo is None else A.halo.links(labels.astype(np.int64) + first)
    joined, ends = np.unique(np.hstack(space.team.gather(links)), return_inverse=True)
    between = sp.coo_array((np.ones(ends.size // 2), tuple(ends.reshape(2, -1))), (joined.size or 1,) * 2)
    shared, groups = connected_components(between, directed=False) if joined.size else (0, joined)
    names, mine = np.full(count, -1), (joined >= first) & (joined < first + count)
    names[joined[mine] - first] = groups[mine]
    names[names < 0] = shared + np.arange(np.count_nonzero(names < 0))
    return names[labels], shared


def _is_laplacian(A: Operator, diagonal: Any, sums: Any, slack: Any, space: Space) -> bool:
    """Whether, up to sign, no entry off the diagonal is positive and no row sum negative."""
    values = [A.csr.data] + ([] if A.halo is None else [A.halo.coupling.data])
    real = not space.is_complex or not any(bool(part.imag.any()) for part in values)

    def holds(sign: int) -> bool:
        beyond = np.greater if sign > 0 else np.less
        stray = sum(int(beyond(part.real, 0).sum()) for part in values) - int(beyond(diagonal.real, 0).sum())
        return real and not stray and bool((sign * sums.real >= -slack).all())

    return any(all(space.team.gather(holds(sign))) for sign in (1, -1))


def is_rounding(defect: float, rayleigh: float, rounding: float, space: Space) -> bool:
    """Whether a unit z with this ||Az|| and z^H A z is null, given the rounding error of its product."""
    return (
        defect <= NULL * rounding < np.inf
        and abs(rayleigh) <= (RAYLEIGH + NULL / space.total**0.5) * rounding
    )


def _ignores_constants(A: Operator, a_norm: float, space: Space) -> bool:
    """Of any operator, one product tells that; and a second, with random signs, what its rounding is."""
    eps, ones = max(space.team.gather(A.eps)), Constant(space).column(0)
    image = A(ones) - A.shift * ones
    if (defect := space.norm(image)) > NULL * eps * (a_norm / A.scale + abs(A.shift)):
        return False
    signs = space.from_host(np.random.default_rng(space.team.rank).choice([-1.0, 1.0], space.size))
    return is_rounding(
        defect, space.dot(ones, image), eps * (space.norm(A(signs * ones)) + abs(A.shift)), space
    )


def read_structure(A: Operator, a_norm: float, space: Space) -> Structure:
    """Of A - shift I, whose scaled norm is about `a_norm`. Only a sparse matrix shows its components."""
    if not all(space.team.gather(A.csr is not None)):
        return Structure(Constant(space) if _ignores_constants(A, a_norm, space) else None)
    sums, diagonal = to_host(A(space.zeros() + 1) - A.shift), to_host(diagonal_of(A, space))
    sizes = 2 * (abs(diagonal) + abs(A.shift))  # of a row of |A|, if A is a Laplacian
    slack = A.eps * (ROW_SLACK + np.sqrt(np.diff(to_host(A.csr.indptr)))) * sizes
    complete, unbalanced = _is_laplacian(A, diagonal, sums, slack, space), ~(abs(sums) <= slack)
    if all(space.team.gather(bool(unbalanced.all()))):
        return Structure(None, complete)

    labels, shared = _components(A, sizes, space)

    def totals(values: Any) -> Any:
        own = np.bincount(labels, None if values is None else values.astype(np.float64), shared)
        return np.concatenate([space.team.sum(own[:shared].tolist()), own[shared:]])

    rows, relative = totals(None), sums.real / np.where(sizes > 0, sizes, 1)
    null = (totals(unbalanced) == 0) & (abs(totals(relative)) <= A.eps * rows)
    if not any(space.team.gather(bool(null.any()))):
        return Structure(None, complete)
    if any(space.team.gather(bool((rows == space.total).any()))):
        return Structure(Constant(space), complete)

    import scipy.sparse as sp

    members, places = null[labels], np.cumsum(null, dtype=labels.dtype) - 1
    weights = rows[labels[members]].astype(np.promote_types(space.real_dtype, np.float64)) ** -0.5
    starts = np.append(labels.dtype.type(0), np.cumsum(members, dtype=labels.dtype))
    columns = sp.csr_array((weights, places[labels[members]], starts), (space.size, int(null.sum())))
    return Structure(SparseColumns(columns, int(null[:shared].sum()), space), complete)
