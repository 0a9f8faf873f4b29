"""The matrices of the performance benchmark."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import load

from minares_gpu import gallery


def neumann(dimensions: int, size: float) -> Any:
    """On the smallest square or cube with `size` points."""
    return gallery.neumann(*[int(np.ceil(size ** (1 / dimensions) - 1e-9))] * dimensions)


def variable_27_point(side: int) -> Any:
    """A Laplacian in which each point is linked to its 26 neighbours, each link with a weight of its own."""
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    links = sp.triu(sp.kron(sp.kron(line, line), line), 1, format="csr")
    links.data = np.random.default_rng(0).uniform(0.5, 1.5, links.nnz)
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def magnetic(size: float) -> Any:
    """The 3-D Laplacian with a random phase on each link: complex Hermitian."""
    A = neumann(3, size)
    links = sp.triu(A, 1, format="csr").astype(complex)
    links.data *= np.exp(0.1j * np.random.default_rng(0).standard_normal(links.nnz))
    return sp.csr_array(sp.diags_array(A.diagonal()) + links + links.conj().T)


def catalogue(largest: float) -> dict[str, Callable[[], Any]]:
    """Builders by name, of problems with up to about `largest` unknowns."""
    sized: list[tuple[str, int, Callable[[], Any]]] = [
        *((f"Neumann {d}-D", e, partial(neumann, d, 10**e)) for d in (2, 3) for e in (4, 5, 6, 7)),
        ("27-point", 5, partial(variable_27_point, 47)),
        ("27-point", 6, partial(variable_27_point, 100)),
        *(("graph", e, partial(gallery.graph_laplacian, 10**e)) for e in (5, 6)),
        ("Neumann 3-D float32", 6, lambda: neumann(3, 1e6).astype(np.float32)),
        ("magnetic complex128", 6, partial(magnetic, 1e6)),
    ]
    builders = {f"{name} 1e{exponent}": build for name, exponent, build in sized if 10**exponent <= largest}
    if largest >= 5e5:
        builders["neighbours 5e5"] = partial(gallery.neighbours, 500_000)
    return builders | {
        name: partial(load, name)
        for name in ("nos3", "laser", "zenios", "bcsstk14", "rail_5177", "tuma2", "aug3dcqp")
    }


def right_hand_side(A: Any) -> Any:
    return np.random.default_rng(1).standard_normal(A.shape[0]).astype(A.dtype)
