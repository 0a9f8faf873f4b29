"""Dense arrays of any library: their dtype, shape, place and values."""

from __future__ import annotations

from typing import Any

import array_api_compat as compat
import numpy as np

from ..core.libraries import HOW_TO_MOVE, Array, library_of, refuse_derivatives, representable
from ..core.space import Space


def numpy_dtype(name: str, array: Array) -> np.dtype[Any]:
    """The NumPy dtype in which to compute with `array`: integers become double, half precision single."""
    if isinstance(dtype := array.dtype, np.dtype) and dtype.char in "fdFD" and dtype.isnative:
        return dtype
    label = dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]
    if label.startswith(("int", "uint", "bool")):
        return representable(np.dtype(np.float64), library_of(array))
    if label in ("float16", "bfloat16"):
        return np.dtype(np.float32)
    if label.startswith(("float", "complex")):
        return np.dtype(label)
    raise TypeError(f"{name} must hold real or complex numbers, but its dtype is {dtype}.")


def as_array(name: str, value: Any) -> Array:
    """`value` as a dense array; lists and the like become NumPy arrays."""
    refuse_derivatives(name, value)
    if hasattr(value, "todense") or "sparse" in str(getattr(value, "layout", "")):
        raise TypeError(f"{name} must be dense, but is a sparse {type(value).__name__}. Convert it first.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them first, with {name}.filled(0) for instance.")
    if isinstance(value, np.ndarray | np.generic) or not compat.is_array_api_obj(value):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not an array: {error}") from None
    numpy_dtype(name, value)
    return value


def as_columns(name: str, value: Any) -> Array:
    """Return `value` as an array of shape (n,) or (n, k). The shape (n, 1) becomes (n,)."""
    array = as_array(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, k), but has shape {tuple(array.shape)}.")
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def as_vector(name: str, value: Any) -> Array:
    """Return `value`, whose shape is (n,) or (n, 1), as an array of shape (n,)."""
    array = as_array(name, value)
    if array.ndim != 1 and tuple(array.shape[1:]) != (1,):
        raise ValueError(f"{name} must have shape (n,) or (n, 1), but has shape {tuple(array.shape)}.")
    return as_columns(name, array)


def _remedy(*libraries: str) -> str:
    return next((f": {HOW_TO_MOVE[library]}." for library in libraries if library in HOW_TO_MOVE), ".")


def require_library(name: str, array: Array, wanted: str) -> None:
    """Raise unless an array or sparse matrix is in b's library."""
    if (library := library_of(array)) != wanted:
        raise TypeError(
            f"{name} belongs to {library} but b to {wanted}. Use one library{_remedy(library, wanted)}"
        )


def require_place(name: str, array: Array, space: Space) -> None:
    """Raise unless an array or sparse matrix is in b's library and on b's device."""
    require_library(name, array, library := space.library)
    if library == "numpy":
        return
    device = compat.device(array if compat.is_array_api_obj(array) else array.data)
    if device != space.device:
        remedy = _remedy(library)
        if library == "cupy":
            remedy = f": make a copy inside `with b.device:`, as in {name}.copy()."
        raise ValueError(f"{name} is on device {device} but b on {space.device}. Use one device{remedy}")


def conform(name: str, array: Array, space: Space) -> Array:
    """A finite vector of the space, which may share memory with `array`.

    Several columns are only checked, a few at a time, and keep their dtype.
    """
    require_place(name, array, space)
    if array.shape[0] != space.size:
        unit = "entries" if array.ndim == 1 else "rows"
        raise ValueError(f"{name} has {array.shape[0]} {unit}, but b has {space.size}.")
    xp, count = space.xp, array.shape[1] if array.ndim == 2 else 1
    for first in range(0, count, 8):
        part = space.cast(array[:, first : min(first + 8, count)] if array.ndim == 2 else array)
        if not bool(xp.all(xp.isfinite(part))):
            place = [int(indices[0]) for indices in xp.nonzero(~xp.isfinite(part))]
            value = (complex if space.is_complex else float)(part[tuple(place)])
            place[-1] += first
            raise ValueError(f"{name} must be finite, but {name}{place} is {value}.")
    return array if array.ndim == 2 else part
