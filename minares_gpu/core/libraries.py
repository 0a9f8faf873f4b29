"""What differs among the array libraries: their names, devices, dtypes and contexts.

No library is imported that is not already in use. Conversions of PyTorch's and JAX's matrices are in
`operators/`, and their derivatives in `interop/`.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any  # Arrays of different libraries share no static type.
Matrix: TypeAlias = Any  # It is dense or sparse.

FRAMEWORKS = ("torch", "jax")  # These libraries differentiate.
HOW_TO_MOVE = {
    "cupy": "cupy.asarray(v) and cupyx.scipy.sparse.csr_matrix(A) copy to the GPU, and .get() copies back",
    "torch": "torch.as_tensor(v) makes a tensor, and .to(device) moves it",
    "jax": "jax.numpy.asarray(v) makes a JAX array, and jax.device_put moves it",
}


def library_of(array: Array) -> str:
    """The top-level package that an array or sparse matrix belongs with."""
    kind: Any = type(array)
    return _library_of_type(kind)


@functools.lru_cache(256)
def _library_of_type(kind: Any) -> str:
    if issubclass(kind, np.ndarray):
        return "numpy"
    for base in kind.__mro__:
        root = base.__module__.partition(".")[0]
        if root in ("torch", "jax", "jaxlib", "cupy", "cupyx", "scipy"):
            return {"scipy": "numpy", "cupyx": "cupy", "jaxlib": "jax"}.get(root, root)
    return kind.__module__.partition(".")[0]


def is_framework_sparse(matrix: Any) -> bool:
    """Whether this is a sparse matrix of PyTorch or JAX."""
    if (library := library_of(matrix)) == "torch":
        strided = sys.modules["torch"].strided
        return getattr(matrix, "layout", strided) != strided
    return library == "jax" and hasattr(matrix, "todense")


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy or CuPy sparse matrix or array."""
    modules = (sys.modules.get("scipy.sparse"), sys.modules.get("cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(matrix) for module in modules)


def module_of(matrix: Any) -> Any:
    """CuPy for what belongs with it, and otherwise NumPy."""
    return sys.modules["cupy"] if library_of(matrix) == "cupy" else np


def to_host(array: Array) -> Any:
    """A NumPy array or SciPy matrix from a NumPy, SciPy or CuPy one."""
    return array.get() if library_of(array) == "cupy" else array


def sparse_like(csr: Matrix, like: Array) -> Matrix:
    """A SciPy CSR matrix, moved to where the NumPy or CuPy array `like` is."""
    if library_of(like) != "cupy":
        return csr
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(csr)


@functools.cache
def _hashing_kernel() -> Any:
    """SplitMix64 of each entry's index."""
    return sys.modules["cupy"].ElementwiseKernel(
        "uint64 seed",
        "T out",
        """
        unsigned long long z = seed + (i + 1ull) * 0x9E3779B97F4A7C15ull;
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
        z = (z ^ z >> 27) * 0x94D049BB133111EBull;
        out = T((z ^ z >> 31) >> 40) * T(1.0 / 16777216) - T(0.5);
        """,
        "minares_uniform",
    )


def uniform_on_gpu(rng: np.random.Generator, size: int, dtype: np.dtype[Any]) -> Array:
    """A real CuPy array in [-1/2, 1/2). Only its seed is drawn on the host."""
    return _hashing_kernel()(rng.integers(2**63, dtype=np.uint64), sys.modules["cupy"].empty(size, dtype))


def native_dtype(dtype: np.dtype[Any], xp: Any) -> Any:
    """`dtype` as the namespace `xp` spells it."""
    return dtype if compat.is_numpy_namespace(xp) else getattr(xp, dtype.name)


def representable(dtype: np.dtype[Any], library: str) -> np.dtype[Any]:
    """`dtype`, unless the library has double precision switched off."""
    return sys.modules["jax"].dtypes.canonicalize_dtype(dtype) if library == "jax" else dtype


def activate(device: Any) -> AbstractContextManager[Any]:
    """The context for work on a device. CuPy launches on the current one; autocast and TF32 lose digits."""
    match library_of(device):
        case "cupy":
            return type(device)(device.id)
        case "torch" if sys.modules["torch"].amp.is_autocast_available(device.type):
            return sys.modules["torch"].autocast(device.type, enabled=False)
        case "jax":
            return sys.modules["jax"].default_matmul_precision("highest")
    return nullcontext()


def untracked() -> AbstractContextManager[Any]:
    """The context in which tensors that carry gradients are plain numbers."""
    return torch.no_grad() if (torch := sys.modules.get("torch")) else nullcontext()


def allowing_autograd(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A solve runs without gradients, but a product that calls autograd, as a Hessian's does, needs them."""
    if (torch := sys.modules.get("torch")) is None:
        return product
    needs_graph = False

    def apply(vector: Array) -> Array:
        nonlocal needs_graph
        if not isinstance(vector, torch.Tensor) or torch.is_grad_enabled():
            return product(vector)
        try:
            if not needs_graph:
                return product(vector)
        except RuntimeError as error:
            if "grad" not in str(error):
                raise
        with torch.enable_grad():
            needs_graph, output = True, product(vector)
        return output.detach()

    return apply


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a function from torch.compile, which then runs it unchanged between its graphs."""
    dynamo = sys.modules.get("torch._dynamo")
    return function if dynamo is None else dynamo.disable(function)


def is_in_torch_func() -> bool:
    return "torch" in sys.modules and sys.modules["torch"]._C._are_functorch_transforms_active()


def transpose(matrix: Matrix) -> Matrix:
    return matrix.t() if library_of(matrix) == "torch" else matrix.T


def is_traced(*operands: Any) -> bool:
    """Whether JAX is transforming these. Under jit, work on concrete arrays is traced too: hence the sum."""
    jax = sys.modules["jax"]
    leaves = [*jax.tree_util.tree_leaves(operands), jax.numpy.add(0, 0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def refuse_derivatives(name: str, array: Array) -> None:
    """Raise if `array` is being differentiated or traced, because its gradient would be lost."""
    if (library := library_of(array)) == "jax" and is_traced(array):
        raise TypeError(
            f"{name} is traced by jax.jit, grad or vmap, but a Result is made of concrete values. Use "
            "minares_gpu.pinv(A) @ b, which can be transformed."
        )
    if library == "torch" and isinstance(array, (torch := sys.modules["torch"]).Tensor):
        if torch.jit.is_tracing():
            raise TypeError("torch.jit.trace would record x as a constant. Use torch.compile, or no tracing.")
        if is_in_torch_func():
            raise TypeError(
                f"{name} is within a transform of torch.func, but a Result is made of concrete values. Use "
                "minares_gpu.pinv(A) @ b, which can be transformed."
            )
        if (
            not is_framework_sparse(array)
            and torch.autograd.forward_ad.unpack_dual(array).tangent is not None
        ):
            raise TypeError(
                f"{name} carries a gradient in forward mode, but a solve has only a backward one."
            )
        if array.requires_grad and torch.is_grad_enabled():
            raise TypeError(
                f"{name} carries a gradient, which this function would lose. Use torch.no_grad()."
            )
