"""The flags of `minares solve` that say what the system is, and how its files are to be read."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..operators.arrays import numpy_dtype
from ..operators.operator import normalise, require_square
from ..sparse.csr import to_csr


class LinearSystem(NamedTuple):
    A: Any
    b: Any
    x0: Any
    nullspace: Any
    modes: Any
    notes: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rhs", type=Path, metavar="FILE", help="b, one column or several, in those formats (default: ones)")
    add("--x0", type=Path, metavar="FILE", help="a first guess, such as the -o of an earlier run")
    add("--nullspace", metavar="FILE", help="null vectors of A, as columns; or auto, to have them found")
    add_matrix_arguments(parser)


def add_matrix_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "matrix",
        type=Path,
        help="A, as .mtx, .npz, .npy, .mat, .rb, .tar.gz or a table; FILE:NAME picks a variable",
    )
    add("--near-nullspace", type=Path, metavar="FILE", help="modes for multigrid, such as rigid-body ones")
    add(
        "--laplacian",
        action="store_true",
        help="the file is a graph's adjacency matrix or edges; A is its Laplacian",
    )
    add = parser.add_argument_group("for a table that can be read in two ways").add_argument
    add("--decimal", choices=("point", "comma"), help="what marks the decimals")
    add(
        "--separator",
        choices=("comma", "semicolon", "tab", "space", "bar", "none"),
        help="what separates columns",
    )
    add("--labels", choices=("yes", "no"), help="whether the first column only labels the rows")
    add(
        "--layout",
        choices=("dense", "entries"),
        help="whether A is written out, or is a list of i, j and value",
    )
    add("--index-base", type=int, choices=(0, 1), help="from which such a list counts")


def sources(arguments: argparse.Namespace) -> list[Path]:
    from .formats import source_of

    given = (
        arguments.matrix,
        arguments.rhs,
        arguments.x0,
        arguments.near_nullspace,
        arguments.nullspace != "auto" and arguments.nullspace,
    )
    return [source_of(Path(path))[0] for path in given if path]


def _laplacian(graph: Any, path: Path, notes: list[str]) -> Any:
    """An edge that is stored in one direction counts in both. Loops drop out of a Laplacian."""
    import scipy.sparse as sp

    from .formats.layouts import mirrored

    weights = to_csr(
        "A", sp.csr_array(graph) if isinstance(graph, np.ndarray) else graph, numpy_dtype("A", graph)
    )
    weights = mirrored(weights - sp.diags_array(weights.diagonal()))
    if weights.dtype.kind == "c":
        raise ValueError(f"--laplacian needs real weights, but those in {path} are complex.")
    if weights.nnz and weights.data.max() <= 0 and graph.diagonal().any():
        raise ValueError(
            f"{path} has no positive weight, and looks like a Laplacian itself. Leave out --laplacian."
        )
    if weights.nnz and weights.data.min() < 0:
        notes.append(f"{path}: some weights are negative, so the Laplacian may be indefinite.")
    return sp.csr_array(sp.diags_array(np.asarray(weights.sum(axis=1)).ravel()) - weights)


def symmetric_matrix(path: Path, hints: Any, notes: list[str], *, as_it_is: bool = False) -> Any:
    """Read a matrix, of which the file may hold one triangle; or with --laplacian, a graph."""
    from .formats import read_matrix
    from .formats.layouts import completed

    A = normalise("A", read_matrix(path, hints, notes))
    if hints.laplacian:
        require_square("A", A)
        return _laplacian(A, path, notes)
    return A if as_it_is else completed(A, notes, str(path))


def read(arguments: argparse.Namespace) -> LinearSystem:
    from . import formats

    hints, notes = formats.Hints(*(getattr(arguments, name) for name in formats.Hints._fields)), list[str]()
    A = symmetric_matrix(
        arguments.matrix, hints, notes, as_it_is=arguments.no_check or arguments.damp is not None
    )

    def columns(path: Any, role: str) -> Any:
        return path and formats.read_columns(Path(path), A.shape[0], hints, notes, role)

    b = np.ones(A.shape[0]) if arguments.rhs is None else columns(arguments.rhs, "b")
    nullspace = "auto" if arguments.nullspace == "auto" else columns(arguments.nullspace or None, "nullspace")
    modes = columns(arguments.near_nullspace, "nullspace")
    return LinearSystem(A, b, columns(arguments.x0, "x"), nullspace, modes, notes)
