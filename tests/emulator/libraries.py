"""Mocks of the calls to cuBLAS, cuSPARSE and Thrust that tests reach. They prove nothing of the real ones."""

import ctypes
import sys
from functools import partial
from types import ModuleType

import numpy as np
import scipy.sparse as sp

DTYPES = {0: "f4", 1: "f8", 4: "c8", 5: "c16", "CUSPARSE_INDEX_32I": "i4", "CUSPARSE_INDEX_64I": "i8"}


def view(address, count, dtype="i4"):
    """Device memory, which here is the host's."""
    dtype = np.dtype(DTYPES.get(dtype, dtype))
    return np.frombuffer((ctypes.c_char * (count * dtype.itemsize)).from_address(address), dtype)


class Library(ModuleType):
    """Its constants are their own names, and a function that is not mocked raises when it is called."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if name.isupper():
            return name

        def call(*arguments):
            if (
                name == "create"
                or name.startswith(("destroy", "set", "getP", "getM"))
                or "bufferSize" in name
            ):
                return 1
            raise NotImplementedError(f"The emulator has no {self.__name__}.{name}")

        return call


def csr(rows, columns, count, indptr, indices, data, indptr_type, index_type, base, dtype):
    parts = view(data, count, dtype), view(indices, count, index_type), view(indptr, rows + 1, indptr_type)
    return sp.csr_array(parts, shape=(rows, columns))


def spmv(handle, operation, alpha, matrix, x, beta, y, dtype, algorithm, buffer):
    matrix = matrix if operation == "CUSPARSE_OPERATION_NON_TRANSPOSE" else matrix.T
    alpha, beta = view(alpha, 1, dtype)[0], view(beta, 1, dtype)[0]
    y[:] = alpha * (matrix @ x) + (beta * y if beta else 0)


def expand_rows(indptr):
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


def sort_entries(rows, columns, permutation):
    order = np.lexsort((columns, rows))
    for array in (rows, columns, permutation):
        array[:] = array[order]


def transpose(
    handle, rows, columns, count, data, indptr, indices, new_data, new_indptr, new_indices, dtype, *rest
):
    result = csr(rows, columns, count, indptr, indices, data, "i4", "i4", 0, dtype).tocsc()
    view(new_data, count, dtype)[:] = result.data
    view(new_indptr, columns + 1)[:], view(new_indices, count)[:] = result.indptr, result.indices


def positions(rows, columns, description, count, indptr, indices):
    """The stored entries of a CSR matrix, numbered row by row."""
    return expand_rows(view(indptr, rows + 1)) * columns + view(indices, count)


def count_sum(handle, rows, columns, *arguments):
    union = np.union1d(*(positions(rows, columns, *arguments[first : first + 4]) for first in (0, 4)))
    _, indptr, count, _ = arguments[8:]
    view(indptr, rows + 1)[:] = np.searchsorted(union, columns * np.arange(rows + 1))
    view(count, 1)[:] = len(union)


def add(dtype, handle, rows, columns, *arguments):
    """Entries that cancel stay stored, as in cuSPARSE."""
    places, values = [], []
    for factor, description, count, data, indptr, indices in (arguments[:6], arguments[6:12]):
        places.append(positions(rows, columns, description, count, indptr, indices))
        values.append(view(factor, 1, dtype) * view(data, count, dtype))
    union, targets = np.unique(np.concatenate(places), return_inverse=True)
    _, data, _, indices, _ = arguments[12:]
    view(indices, len(union))[:], view(data, len(union), dtype)[:] = union % columns, 0
    np.add.at(view(data, len(union), dtype), targets, np.concatenate(values))


def assign(target, values):
    target[...] = values


CUSPARSE = {
    "getVersion": lambda handle: 12600,
    "get_build_version": lambda: 12600,
    "is_cuda_python_build": lambda: False,
    "createMatDescr": lambda: 1,
    "createCsr": csr,
    "createDnVec": lambda count, address, dtype: view(address, count, dtype),
    "createSpVec": lambda size, count, indices, data, index_type, base, dtype: (
        view(indices, count, index_type),
        view(data, count, dtype),
    ),
    "createDnMat": lambda rows, columns, leading, address, dtype, order: fortran_matrix(
        address, rows, columns, leading, dtype
    ),
    "spMV": spmv,
    "spMM": lambda handle, operation, _, *rest: spmv(handle, operation, *rest),
    "csr2cscEx2": transpose,
    "xcsrgeam2Nnz": count_sum,
    "dcsrgeam2": partial(add, "f8"),
    "zcsrgeam2": partial(add, "c16"),
    "gather": lambda handle, dense, sparse: assign(sparse[1], dense[sparse[0]]),
    "createIdentityPermutation": lambda handle, count, out: assign(view(out, count), np.arange(count)),
    "xcsr2coo": lambda handle, indptr, count, rows, out, base: assign(
        view(out, count), expand_rows(view(indptr, rows + 1))
    ),
    "xcoo2csr": lambda handle, sorted_rows, count, rows, out, base: assign(
        view(out, rows + 1), np.searchsorted(view(sorted_rows, count), np.arange(rows + 1))
    ),
    "xcoosortByRow": lambda handle, m, n, count, rows, columns, permutation, buffer: sort_entries(
        view(rows, count), view(columns, count), view(permutation, count)
    ),
    "xcsrsort": lambda handle, m, n, count, kind, indptr, columns, permutation, buffer: sort_entries(
        expand_rows(view(indptr, m + 1)), view(columns, count), view(permutation, count)
    ),
}


def fortran_matrix(address, rows, columns, leading, dtype, operation=0):
    """A matrix as BLAS sees it, after an operation: none, the transpose or the adjoint."""
    if operation == 0:
        entries = view(address, leading * (columns - 1) + rows, dtype)
        return np.lib.stride_tricks.as_strided(
            entries, (rows, columns), (entries.itemsize, leading * entries.itemsize)
        )
    transposed = fortran_matrix(address, columns, rows, leading, dtype).T
    return transposed if operation == 1 else transposed.conj()


def gemm(dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    assert view(alpha, 1, dtype) == 1 and view(beta, 1, dtype) == 0
    product = fortran_matrix(a, m, k, lda, dtype, op_a) @ fortran_matrix(b, k, n, ldb, dtype, op_b)
    assign(fortran_matrix(c, m, n, ldc, dtype), product)


def gemm_ex(handle, op_a, op_b, m, n, k, alpha, a, dtype, lda, b, _, ldb, beta, c, __, ldc, *rest):
    gemm(dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)


CUBLAS = {
    **{"CUBLAS_OP_N": 0, "CUBLAS_OP_T": 1, "CUBLAS_OP_C": 2},
    **dict.fromkeys(["CUBLAS_GEMM_DEFAULT", "CUBLAS_GEMM_DEFAULT_TENSOR_OP"], 0),
    **{"CUBLAS_COMPUTE_32F": 68, "CUBLAS_COMPUTE_64F": 70},
    "gemmEx": gemm_ex,
    **{f"{letter}gemm": partial(gemm, dtype) for letter, dtype in zip("sdcz", (0, 1, 4, 5), strict=True)},
}


def replace_bindings(on_device):
    """Before CuPy is imported."""
    import cupy_backends.cuda.libs as bindings

    for name, functions in {"cusparse": CUSPARSE, "cublas": CUBLAS, "cusolver": {}}.items():
        library = sys.modules[f"{bindings.__name__}.{name}"] = Library(f"{bindings.__name__}.{name}")
        for key, one in functions.items():
            setattr(library, key, one if key.startswith(("CU", "get", "is_")) else on_device(one))
        setattr(bindings, name, library)
    sys.modules["cupyx.cusolver"] = Library("cupyx.cusolver")


def replace_thrust(on_device):
    """After CuPy is imported. As a radix sort does, argsort takes room for a second copy."""
    import cupy
    from cupy.cuda import thrust

    def argsort(dtype, out, data, keys, shape):
        cupy.empty(shape[0] * (np.dtype(dtype).itemsize + 8), np.uint8)
        assign(view(out, shape[0], "i8"), view(data, shape[0], dtype).argsort(kind="stable"))

    thrust.sort = lambda dtype, data, keys, shape: view(data, shape[0], dtype).sort()
    thrust.argsort = argsort
    thrust.lexsort = lambda dtype, out, keys, count, length: assign(
        view(out, length, "i8"), np.lexsort(view(keys, count * length, dtype).reshape(count, length))
    )
    for name in ("sort", "argsort", "lexsort"):
        setattr(thrust, name, on_device(getattr(thrust, name)))
