"""`minares info --check`: each part of an engine, on a small problem, against a reference on the host."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import gallery
from ..core.libraries import is_sparse, to_host
from ..driver.prepared import PreparedSolver
from ..interop import prepared_solver
from .device import move
from .problems import flow, narrowed, right_hand_side, truss, with_hub

DTYPES = ("float64", "float32", "complex128", "complex64")
STEPS = 24  # So many steps are enough for a graph to be recorded, captured and run.


class Skipped(Exception):
    pass


def _device(engine: str) -> str:
    return "cuda" if engine == "cuda" else "cpu"


def _relative(x: Any, expected: Any) -> float:
    return float(np.linalg.norm(x - expected) / np.linalg.norm(expected))


def _iterates(engine: str, A: Any, method: str = "minares", columns: int = 1, **options: Any) -> float:
    """The difference from the array engine's x, after a fixed number of iterations."""
    b, options = right_hand_side(A, columns), options | {"rtol": 0.0, "maxiter": STEPS}
    expected = PreparedSolver(A, method, options | {"engine": "array"}).solve(b).x
    there = move(A, _device(engine))
    if is_sparse(A):  # Moving the matrix may have narrowed its indices.
        there.indices = there.indices.astype(A.indices.dtype)
        there.indptr = there.indptr.astype(A.indptr.dtype)
    x = PreparedSolver(there, method, options | {"engine": engine}).solve(move(b, _device(engine))).x
    return _relative(to_host(x), expected)


def _products(engine: str, dtype: str) -> float:
    return float(np.max([
        _iterates(engine, gallery.kkt(3000, 1000, 0).astype(dtype)),
        _iterates(engine, gallery.dirichlet(70, 90).astype(dtype), M="jacobi"),
        _iterates(engine, with_hub(3000).astype(dtype)),
        _iterates(engine, gallery.dirichlet(7, 8, 9).toarray().astype(dtype), "car"),
    ]))  # fmt: skip


def _preconditioner(engine: str, name: str, A: Any, most: int, modes: Any = None) -> float:
    """The error of a solve whose answer is known, since it is in A's range. A faulty M shows in the count."""
    expected, place = A @ right_hand_side(A)[:, 0], partial(move, device=_device(engine))
    options = {"M": name, "engine": engine, "rtol": 1e-12, "maxiter": most, "near_nullspace": place(modes)}
    result = PreparedSolver(place(A), "minares", options).solve(place(A @ expected))
    if not result.converged:
        raise RuntimeError(f"{result.status.name} after {result.iterations} iterations")
    return _relative(to_host(result.x), expected)


def _new_values(engine: str) -> float:
    """A solver must notice that A has been changed in place."""
    A, place = gallery.dirichlet(70, 90), partial(move, device=_device(engine))
    expected, there = right_hand_side(A)[:, 0], place(A.copy())
    (solver := PreparedSolver(there, "minares", {"M": "amg", "engine": engine, "rtol": 1e-12})).prepare()
    there.data *= 3
    return _relative(to_host(solver.solve(place(3 * A @ expected)).x), expected)


def _eigenpairs(engine: str) -> float:
    from ..eigen import eigsh

    line = 2 - 2 * np.cos(np.pi * np.arange(1, 3) / 25)
    A = move(gallery.dirichlet(24, 24), _device(engine))
    found = eigsh(A, 3, which="SA", tol=1e-5, preconditioner="amg", engine=engine)
    return _relative(to_host(found.values), line[0] + line[[0, 1, 1]])


def _least_squares(engine: str) -> float:
    from ..least_squares import lstsq

    B, place = gallery.dirichlet(12, 12)[:, :100], partial(move, device=_device(engine))
    c, M = np.cos(np.arange(144.0) ** 2), "equilibrate"
    result = lstsq(place(B), place(c), M=M, engine=engine)
    # The dense QR factorisation would hide a faulty engine.
    if not result.converged or result.preconditioner != M:
        raise RuntimeError("the normal equations were not solved")
    return _relative(to_host(result.x), np.linalg.lstsq(B.toarray(), c, rcond=None)[0])


def _recycling(engine: str) -> float:
    """The third b is the sum of the first two, so it must take next to no iteration."""
    A, place = gallery.dirichlet(12, 12), partial(move, device=_device(engine))
    solver = PreparedSolver(
        place(A), "minares", {"M": "equilibrate", "engine": engine, "rtol": 1e-10}, recycle=2
    )
    solver.prepare()
    u, v = right_hand_side(A, 2).T
    *_, last = (solver.solve(place(A @ x)) for x in (u, v, u + v))
    if last.iterations > 5:
        raise RuntimeError(f"the recycled solve took {last.iterations} iterations")
    return _relative(to_host(last.x), u + v)


def _capture() -> float:
    from ..engines.cuda.launches import captures

    captures.clear()
    difference = _iterates("cuda", gallery.dirichlet(70, 90), block=3)
    if set(captures) != {"made"}:
        raise RuntimeError(
            f"no graph could be captured ({'; '.join(set(captures) - {'made'})}), so solves are slower"
        )
    return difference


def _hand_over(library: str) -> float:
    import cupy

    A = gallery.dirichlet(20).toarray().astype(np.float32) + np.eye(20, dtype=np.float32)
    b, place, back = A.sum(axis=1), cupy.asarray, lambda x: cupy.from_dlpack(x).get()
    if importlib.util.find_spec(library) is None:
        raise Skipped("it is not installed")
    if library == "torch":
        import torch

        if not torch.cuda.is_available():
            raise Skipped("it has no GPU")
        place = partial(torch.as_tensor, device="cuda")
    elif library == "jax":
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        import jax

        if jax.default_backend() != "gpu":
            raise Skipped("it has no GPU")
        place = jax.numpy.asarray
    result = prepared_solver(place(A), "minares", {"rtol": 1e-6}).solve(place(b))
    if result.engine != "cuda":
        raise RuntimeError(f"the solve ran on the {result.engine} engine")
    return _relative(back(result.x), np.ones(20))


def _parts(engine: str) -> Iterator[tuple[str, Callable[[], float], float]]:
    """A name, what measures a relative difference, and the most that that may be."""
    for dtype in DTYPES:
        yield dtype, partial(_products, engine, dtype), float(np.finfo(dtype).eps) ** 0.5
    yield "int64 indices", partial(_iterates, engine, narrowed(with_hub(3000), np.int64)), 1e-8
    yield "several columns", partial(_iterates, engine, gallery.kkt(900, 300, 0), columns=3), 1e-8
    body, modes = truss(30, 30)
    for name, label, A, most, given in (
        ("equilibrate", "", with_hub(3000), 40, None),
        ("auto", "", gallery.dirichlet(20, 20), 50, None),
        ("amg", ", pairs", gallery.diffusion(80, 2, 10), 50, None),
        ("amg", ", hub", with_hub(20_000), 40, None),
        ("amg", ", structure", body, 70, modes),
        ("saddle", ", Stokes", flow(12, True), 200, None),
        ("saddle", ", Darcy", flow(20, False), 120, None),
        ("direct", "", flow(12, True), 10, None),
        ("ldl", "", gallery.kkt(90, 30, 0), 100, None),
    ):
        yield name + label, partial(_preconditioner, engine, name, A, most, given), 1e-7
    yield "new values", partial(_new_values, engine), 1e-7
    for name, part in (("eigsh", _eigenpairs), ("lstsq", _least_squares), ("recycle", _recycling)):
        yield name, partial(part, engine), 1e-7
    if engine == "cuda":
        yield "graph capture", _capture, 1e-8
        for library in ("cupy", "torch", "jax"):
            yield f"DLPack, {library}", partial(_hand_over, library), 1e-4


def check(engine: str) -> bool:
    """Print a line for each part, and return whether none has failed."""
    verdicts = []
    for name, measure, limit in _parts(engine):
        try:
            difference = measure()
            verdict, note = "ok" if difference <= limit else "FAILED", f"differs by {difference:.1e}"
        except Skipped as reason:
            verdict, note = "skipped", str(reason)
        except Exception as error:
            verdict, note = "FAILED", f"{type(error).__name__}: {error}"
        print(f"  {engine:<6} {name:<16} {verdict:<8} {note}", flush=True)
        verdicts.append(verdict)
    return "FAILED" not in verdicts
