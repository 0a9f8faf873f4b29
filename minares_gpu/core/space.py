"""Where a problem's vectors live: their array library, device, dtype and length."""

from __future__ import annotations

import math
import sys
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import array_api_compat as compat
import numpy as np

from .communicator import Communicator
from .libraries import Array, activate, library_of, native_dtype, to_host, uniform_on_gpu


def exponent_of(value: float) -> int:
    """The e for which value / 2**e lies in [1, 2); 0 for 0."""
    return int((math.frexp if isinstance(value, float) else np.frexp)(value)[1]) - 1 if value else 0


@dataclass(frozen=True, eq=False)
class Space:
    """Vectors of `size` entries on this process, out of `total` on all of them."""

    xp: Any
    library: str
    device: Any
    dtype: np.dtype[Any]
    size: int
    total: int
    comm: Communicator

    @cached_property
    def native_dtype(self) -> Any:
        """This is `dtype`, as the array library spells it."""
        return native_dtype(self.dtype, self.xp)

    @cached_property
    def first(self) -> int:
        """The global index of this process's first entry. The first use is collective."""
        return sum(self.comm.allgather(self.size)[: self.comm.rank])

    @cached_property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @cached_property
    def real_dtype(self) -> np.dtype[Any]:
        return np.finfo(self.dtype).dtype

    @cached_property
    def scalar(self) -> Any:
        """The type of host scalars: float, unless that is narrower than the vectors."""
        return np.longdouble if self.real_dtype.itemsize > 8 else float

    @cached_property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @cached_property
    def safe_exponent(self) -> int:
        """Numbers between 2**-e and 2**e can be squared and summed with room to spare."""
        return min(np.finfo(self.dtype).maxexp, 1024) * 3 // 8

    def activate(self) -> AbstractContextManager[Any]:
        return activate(self.device)

    def synchronise(self) -> None:
        if self.library == "cupy":
            sys.modules["cupy"].cuda.get_current_stream().synchronize()

    def zeros(self) -> Array:
        return self.xp.zeros(self.size, dtype=self.native_dtype, device=self.device)

    def cast(self, array: Array) -> Array:
        return array if array.dtype == self.native_dtype else self.xp.astype(array, self.native_dtype)

    def from_host(self, array: np.ndarray[Any, Any]) -> Array:
        return self.xp.asarray(array.astype(self.dtype, copy=False), device=self.device)

    def random(self, rng: np.random.Generator) -> Array:
        """Entries whose real and imaginary parts are uniform in [-1/2, 1/2)."""
        size = 2 * self.size if self.is_complex else self.size
        if self.library == "cupy":
            return uniform_on_gpu(rng, size, self.real_dtype).view(self.dtype)
        parts = rng.random(size)
        parts -= 0.5
        return self.from_host(parts.view(np.complex128) if self.is_complex else parts)

    def ldexp(self, value: float, exponent: int) -> float:
        """value * 2**exponent as a host scalar; infinity if that overflows."""
        if self.scalar is not float:
            return np.ldexp(self.scalar(value), exponent)
        try:
            return math.ldexp(value, exponent)
        except OverflowError:
            return math.copysign(math.inf, value)

    def factors(self, exponent: int) -> list[float]:
        """Powers of two that the dtype can hold, whose product is 2**exponent."""
        whole, rest = divmod(abs(exponent), 2 * self.safe_exponent)
        sign = 1 if exponent > 0 else -1
        return [2.0 ** (sign * part) for part in [2 * self.safe_exponent] * whole + [rest] if part]

    def scaled(self, array: Array, exponent: int) -> Array:
        """array * 2**exponent, exactly; `array` itself if the exponent is 0."""
        for factor in self.factors(exponent):
            array = array * factor
        return array

    def dot(self, u: Array, v: Array) -> float:
        """Return the real part of u^H v.

        BLAS is avoided, since its threads would spin on into the iterations.
        """
        xp = self.xp
        terms = xp.real(xp.conj(u) * v) if self.is_complex else u * v
        return self.comm.sum([self.scalar(xp.sum(terms))])[0]

    def sum(self, shares: Array) -> Array:
        """A short NumPy or CuPy array, added up over the ranks."""
        if not self.comm.distributed:
            return shares
        return self.xp.asarray(self.comm.sum_array(to_host(shares)))

    def peak(self, array: Array) -> float:
        """The largest magnitude in a vector; NaN if it holds one."""
        local = self.scalar(self.xp.max(self.xp.abs(array))) if self.size else 0.0
        return self.scalar(np.max(self.comm.allgather(local))) if self.comm.distributed else local

    def norm(self, array: Array) -> float:
        """The Euclidean norm, safe from overflow and underflow."""
        peak = self.peak(array)
        if not 0 < peak < np.inf:
            return peak
        exponent = exponent_of(peak)
        unit = self.scaled(array, -exponent)
        return self.ldexp(self.dot(unit, unit) ** 0.5, exponent)


def unit_vector(vector: Array, norm: float, space: Space) -> Array:
    """vector / norm, even if the dtype cannot hold 1 / norm."""
    exponent = exponent_of(norm)
    return space.scaled(vector, -exponent) / space.ldexp(norm, -exponent)


def space_of(vector: Array, dtype: np.dtype[Any], comm: Communicator) -> Space:
    """The space of vectors like `vector`, but with the given dtype."""
    size = vector.shape[0]
    xp = compat.array_namespace(vector)
    return Space(xp, library_of(vector), compat.device(vector), dtype, size, sum(comm.allgather(size)), comm)
