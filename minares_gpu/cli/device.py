"""The flag --device."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from ..core.libraries import is_sparse
from ..engines import cuda_failure
from ..operators.arrays import numpy_dtype
from ..sparse.csr import to_csr


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", choices=("cpu", "cuda"), default="cpu", help="where to solve (default: cpu)"
    )


def require(device: str) -> None:
    if device == "cuda" and (failure := cuda_failure()):
        raise ValueError(f"--device cuda needs a GPU, but {failure}, or use --device cpu.")


def move(array: Any, device: str) -> Any:
    """Move a NumPy array or a SciPy matrix to the device. Anything else stays as it is."""
    if device == "cpu" or not hasattr(array, "shape"):
        return array
    import cupy
    import cupyx.scipy.sparse

    if is_sparse(array):
        return cupyx.scipy.sparse.csr_matrix(to_csr("A", array, numpy_dtype("A", array)))
    return cupy.asarray(np.asarray(array))
