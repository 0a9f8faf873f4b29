"""PyTorch and JAX: a solve beside NumPy's, and a value with its gradient beside lineax's and JAX's own CG."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import torch
from common import machine, medians, seconds, table
from jax.experimental import sparse

from minares_gpu import gallery, minares, pinv

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", "Sparse")

ACCURACY = 1e-5  # of the gradient, which every contestant must reach
LIMIT = 200_000  # iterations


def lending(A: Any, repeats: int) -> list[list[Any]]:
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    parts = (torch.tensor(part) for part in (A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data))
    inputs = {
        "NumPy": (A, b),
        "PyTorch CSR": (torch.sparse_csr_tensor(*parts), torch.tensor(b)),
        "JAX BCSR": (sparse.BCSR.from_scipy_sparse(A), jnp.asarray(b)),
        "JAX BCOO": (sparse.BCOO.from_scipy_sparse(A), jnp.asarray(b)),
    }
    rows = []
    for M in (None, "auto"):
        timers = {name: partial(seconds, partial(minares, *given, M=M)) for name, given in inputs.items()}
        medians(timers, 1)
        times = medians(timers, repeats)
        rows.append(
            [f"`M={M!r}`", times["NumPy"], *(times["NumPy"] / time for time in list(times.values())[1:])]
        )
    return rows


def contestants(A: Any, b: Any, g: Any) -> dict[str, Callable[[float], Callable[[], Any]]]:
    """For a tolerance: the value g^T pinv(L) b, and its gradient by the logarithms of the edges' weights."""
    links, size = sp.triu(-A, 1).tocoo(), A.shape[0]
    tail, head, logarithms = links.row, links.col, np.log(links.data)
    # The stored entries of L are this matrix times the weights.
    places = sp.csr_array((np.arange(A.nnz), A.indices, A.indptr))
    slots = np.concatenate(
        [places[i, j] for i, j in [(tail, tail), (head, head), (tail, head), (head, tail)]]
    )
    pattern = np.column_stack(A.tocoo().coords)
    signs = np.repeat([1.0, 1.0, -1.0, -1.0], links.nnz)

    def in_jax(solve: Callable[[Any, float], Any], rtol: float) -> Callable[[], Any]:
        def value(logarithms: Any) -> Any:
            values = jnp.zeros(A.nnz).at[slots].add(signs * jnp.tile(jnp.exp(logarithms), 4))
            return g @ solve(
                sparse.BCOO((values, pattern), shape=A.shape, indices_sorted=True, unique_indices=True), rtol
            )

        function = jax.jit(jax.value_and_grad(value))
        # A new point each time, so that no set-up is left from the last.
        steps = iter(np.arange(1000) * 1e-12)
        return lambda: np.asarray(function(logarithms + next(steps))[1])

    def by_lineax(L: Any, rtol: float) -> Any:
        shape = jax.ShapeDtypeStruct((size,), jnp.float64)
        operator = lineax.FunctionLinearOperator(L.__matmul__, shape, lineax.positive_semidefinite_tag)
        method = lineax.CG(rtol, rtol, max_steps=LIMIT, stabilise_every=None)
        return lineax.linear_solve(operator, jnp.asarray(b), method, throw=False).value

    def by_cg(L: Any, rtol: float) -> Any:
        return jax.scipy.sparse.linalg.cg(L.__matmul__, b, tol=rtol, maxiter=LIMIT)[0]

    def in_torch(M: str | None, rtol: float) -> Callable[[], Any]:
        def gradient() -> Any:
            point = torch.tensor(logarithms, requires_grad=True)
            terms = torch.tensor(signs) * point.exp().repeat(4)
            values = torch.zeros(A.nnz, dtype=torch.float64).index_add(0, torch.tensor(slots), terms)
            L = torch.sparse_csr_tensor(torch.tensor(A.indptr), torch.tensor(A.indices), values, A.shape)
            (torch.tensor(g) @ (pinv(L, M=M, rtol=rtol) @ torch.tensor(b))).backward()
            return point.grad.numpy()

        return gradient

    ours = {
        f"{library}, `M={M!r}`": partial(in_torch, M)
        if library == "PyTorch"
        else partial(in_jax, lambda L, rtol, M=M: pinv(L, M=M, rtol=rtol) @ jnp.asarray(b))
        for library in ("JAX", "PyTorch")
        for M in (None, "auto")
    }
    return {"lineax CG": partial(in_jax, by_lineax), "JAX `cg`": partial(in_jax, by_cg), **ours}


def race(A: Any, repeats: int) -> dict[str, tuple[float, float]]:
    """Each gets the loosest tolerance at which its gradient is accurate enough: seconds, and error."""
    b, g = (v - v.mean() for v in np.random.default_rng(0).standard_normal((2, A.shape[0])))
    factors, links = scipy.sparse.linalg.splu(sp.csc_array(A[1:, 1:])), sp.triu(-A, 1).tocoo()
    x, y = (np.append(0, factors.solve(v[1:])) for v in (b, g))
    expected = -links.data * (x[links.row] - x[links.col]) * (y[links.row] - y[links.col])
    timers, errors = {}, {}
    for name, build in contestants(A, b, g).items():
        for rtol in 10.0 ** -np.arange(4, 10):
            errors[name] = float(
                np.linalg.norm((work := build(rtol))() - expected) / np.linalg.norm(expected)
            )
            if errors[name] <= ACCURACY:
                break
        timers[name] = partial(seconds, work)
    return {name: (time, errors[name]) for name, time in medians(timers, repeats).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=320, help="of the square grids (default: 320)")
    parser.add_argument("--contrast", type=float, default=1e2, help="of the inclusions (default: 100)")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    side, repeats = arguments.side, arguments.repeats

    rows = lending(gallery.diffusion(side, 2, 10), 3 * repeats)
    header = ["", "NumPy, s", "PyTorch CSR", "JAX BCSR", "JAX BCOO"]
    print(
        f"{machine()}.\n\nThe speed of a solve, as a share of NumPy's:\n\n{table(header, rows)}\n", flush=True
    )
    rows = []
    for name, A in {
        "diffusion": gallery.diffusion(side, 2, 10),
        "inclusions": gallery.inclusions(side, 2, arguments.contrast),
    }.items():
        results = race(A, repeats)
        peer = min(results[who][0] for who in ("lineax CG", "JAX `cg`"))
        rows += [[name, who, time, f"{error:.0e}", peer / time] for who, (time, error) in results.items()]
    print(table(["problem", "value and gradient by", "seconds", "error", "against the faster peer"], rows))


if __name__ == "__main__":
    main()
