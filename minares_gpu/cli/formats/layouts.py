"""What a table of numbers stands for: columns of a given length, a dense matrix, or a list of entries."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from .request import Request
from .tables import Table, Unmistakable

_INDEX = re.compile(r"(?i)rows?|col(?:umn)?s?|i|j|source|target|from|to")


def _has_labels(table: Table, request: Request) -> bool:
    if table.values.shape[1] < 2 or request.hints.labels == "no":
        return False
    return table.names_labels() or (len(table.values) > 1 and table.counts())


def _unlabelled(table: Table, request: Request) -> Table:
    """Drop the table's columns of labels.

    If the labels number the rows in another order, sort the rows by them.
    """
    places = range(table.values.shape[1])
    table = table.taking(sorted(places, key=lambda j: not table.names_labels(j)))
    if request.hints.labels != "no" and len(places) == 1 and table.names_labels() and table.counts():
        raise Unmistakable("by its header it holds only labels. If they are the values, pass --labels no")
    is_told = request.hints.labels == "yes" and table.values.shape[1] > 1 and not table.has_labels
    while is_told or _has_labels(table, request):
        labels, is_named = table.values[:, 0].real, table.names_labels()
        table, order = table.without_first(column=True), np.argsort(labels)
        if not (is_named or is_told):
            request.notes.append("its first column is taken to number the rows; --labels no keeps it")
        if (np.diff(order) != 1).any() and labels.min() < 2 and (np.diff(labels[order]) == 1).all():
            table = table._replace(values=table.values[order], whole=table.whole[order])
            request.notes.append("its rows are put in the order of their labels")
        is_told = False
        if not (table.names_labels() and table.counts()):
            break
    return table


def as_columns(table: Table, request: Request) -> Any:
    size, (rows, columns) = request.size, table.values.shape
    # pandas names columns 0, 1, ...
    if size is not None and rows > 1 and table.counts(across=True):
        is_row_vector = rows == 2 and columns == size != rows
        if (rows == size + 1 and (columns > 1 or table.values[0, 0] == 0)) or is_row_vector:
            table = table.without_first(row=True)
            request.notes.append("its first row is taken for a header, because the matrix has no more rows")
    if size and (rows, columns) == (size + 1, 1) and table.whole[0, 0] and table.values[0, 0] == size:
        table = table.without_first(row=True)
        request.notes.append("its first number is taken for its length")
    if size and table.values.shape == (size + 1, 2) and list(table.values[0]) in ([0, size - 1], [1, size]):
        table = table.without_first(row=True)
        request.notes.append("its first line is taken for hypre's range of rows")
    values = (
        table.values
        if table.values.shape[1] == size != len(table.values)
        else _unlabelled(table, request).values
    )
    if not request.fits(values.shape):
        raise request.misfit(values.shape)
    return values


def _as_dense(table: Table, request: Request) -> Any:
    rows, columns = table.values.shape
    if rows == columns + 1 > 3 and table.counts(across=True):
        table = table.without_first(row=True)
    elif columns == rows + 1 and (table.counts() or table.names_labels() or request.hints.labels == "yes"):
        table = table.without_first(column=True)
    elif rows == columns > 1 and table.values[0, 0] == 0 and table.counts() and table.counts(across=True):
        if request.hints.labels is None:
            raise ValueError(
                "its first row and column may be labels or entries. Pass --labels yes or --labels no"
            )
        table = table.without_first(row=True, column=True) if request.hints.labels == "yes" else table
    return table.values if request.fits(table.values.shape) else None


def mirrored(matrix: Any) -> Any:
    """Return the matrix with the mirror image of each entry that has none."""
    matrix, flipped = sp.csr_array(matrix), sp.csr_array(matrix.conj().T)
    return matrix + (flipped - flipped.multiply(matrix != 0))


def completed(matrix: Any, notes: list[str], name: str) -> Any:
    """Mirror a sparse matrix of which only one triangle is stored.

    If no entry's row is another's column, it is left alone: its short rows may be meant to fix values.
    """
    if not sp.issparse(matrix) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    rows, columns = matrix.nonzero()
    rows, columns = rows[rows != columns], columns[rows != columns]
    if not (((rows < columns).all() or (rows > columns).all()) and np.isin(rows, columns).any()):
        return matrix
    notes.append(f"{name}: it holds one triangle, so each entry is taken to stand for its mirror image too.")
    return mirrored(matrix)


def _from_nodes(table: Table, request: Request) -> Table:
    """Number the unknowns of Abaqus's rows of node, degree of freedom, node, degree of freedom and value."""
    pairs = table.values[:, :4].real.reshape(-1, 2)
    if (pairs != pairs.round()).any() or not 1 <= pairs[:, 1].min() <= pairs[:, 1].max() <= 30:
        return table
    places = np.unique(pairs, axis=0, return_inverse=True)[1].reshape(-1, 2)
    request.notes.append(
        "its rows are taken for Abaqus's, and the unknowns are in the order of node and freedom"
    )
    request.hints = request.hints._replace(index_base=0)
    return Table(np.column_stack([places, table.values[:, 4]]), table.whole[:, 2:], None, False)


def _as_entries(table: Table, request: Request) -> Any:
    """Read the table as triplets i, j, value, or as a graph's edges i, j.

    Return None if it can be neither.
    """
    if table.values.shape[1] == 5 and len(table.values) > 5:
        table = _from_nodes(table, request)
    if (
        table.names is None
        and table.values.shape[1] > 2
        and table.counts(across=True)
        and not table.whole[1:, -1].all()
    ):
        table = table.without_first(row=True) if table.values[0, 0] == 0 else table
    if table.values.shape[1] == 4 or (
        table.values.shape[1] == 3 and table.names_labels() and not (table.names or [""])[0]
    ):
        table = table.without_first(column=True) if table.counts() else table
    if table.names and sum(indexing := [bool(_INDEX.fullmatch(name)) for name in table.names]) == 2:
        if len(indexing) == 2 and table.names[0].lower().startswith("row"):
            raise ValueError("it has the rows and the columns of a matrix's entries, but no values")
        table = table.taking(sorted(range(len(indexing)), key=lambda j: not indexing[j]))
    values, hints = table.values, request.hints
    places = values[:, :2].real
    if values.shape[1] not in (2, 3) or not (
        np.isfinite(places).all() and (places >= 0).all() and (values[:, :2] == places.round()).all()
    ):
        return None
    size = 0.0
    if (
        values.shape[1] == 3
        and places[0, 0] == places[0, 1] == places.max()
        and values[0, 2] == len(values) - 1 > 0
    ):
        size, values, places = places[0, 0], values[1:], places[1:]
        request.notes.append("its first row is taken for the sizes and the number of entries")
    base = int(places.min() > 0) if hints.index_base is None else hints.index_base
    if places.min() < base:
        raise ValueError("it has the index 0, although --index-base is 1")
    if base and hints.index_base is None:
        request.notes.append("its indices are taken to count from 1; --index-base 0 counts from 0")
    request.admit(shape := (int(max(size, places.max() + 1 - base)),) * 2, 0)
    weights = values[:, 2] if values.shape[1] == 3 else np.ones(len(values))
    matrix = sp.csr_array((weights, tuple(places.T.astype(np.int64) - base)), shape)
    if values.shape[1] == 2:
        if not hints.laplacian:
            request.notes.append("it is read as a graph's adjacency matrix; --laplacian gives the Laplacian")
        return mirrored(matrix.sign())
    strict = matrix - sp.diags_array(matrix.diagonal())
    if strict.count_nonzero() and not strict.multiply(strict.T).count_nonzero() and not hints.laplacian:
        request.notes.append("no entry has a mirror image, so each is taken to stand for both")
        return mirrored(matrix)
    return mirrored(matrix) if hints.laplacian else matrix


def _is_hermitian(matrix: Any) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= 1e-3 * abs(matrix).max())


def as_matrix(table: Table, request: Request) -> Any:
    layout, listed = request.hints.layout, Request("A", hints=request.hints)
    dense = None if layout == "entries" else _as_dense(table, request)
    is_plain = dense is not None and table.has_labels
    sparse = None if layout == "dense" or is_plain else _as_entries(table, listed)
    if dense is not None and sparse is not None:
        # Three triplets hardly make a symmetric table by chance; two edges well may.
        is_dense = _is_hermitian(dense)
        if (
            (len(dense) < 3 or (request.hints.laplacian and dense.diagonal().any()))
            if is_dense
            else not _is_hermitian(sparse)
        ):
            raise ValueError(
                f"it could be a dense matrix of {len(dense)} rows, or a list of the entries of one with "
                f"{sparse.shape[0]}. Pass --layout dense or --layout entries"
            )
        taken, other = ("dense", "entries") if is_dense else ("entries", "dense")
        request.notes.append(
            f"it is read with --layout {taken}, which is symmetric, rather than --layout {other}"
        )
        dense = dense if taken == "dense" else None
    if dense is not None:
        return dense
    if sparse is None:
        rows, columns = table.values.shape
        raise ValueError(
            f"it has {rows} x {columns} numbers and no %%MatrixMarket banner. That is neither a square "
            "matrix, nor a list of entries (row, column, value) or edges. If it is rectangular, "
            "pass --layout dense"
        )
    request.notes += listed.notes
    return sparse
