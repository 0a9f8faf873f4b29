"""The pseudoinverse as a JAX primitive, which jit, grad, jvp and vmap can transform."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..core.libraries import Array, is_framework_sparse
from ..operators.foreign import product_of
from ..operators.jax_matrices import coordinates, unpadded
from .derivatives import tangent
from .views import compressed


class _Operand(NamedTuple):
    """This is an argument of `pinv` without its arrays. It can be made again from so many `leaves`."""

    leaves: int
    on_host: Callable[..., Any]
    product: Callable[..., Array] | None = None  # It takes columns, and then the leaves.


class _Jitted:
    """A traced function, as an operator on NumPy arrays."""

    def __init__(self, product: Any, size: int, dtype: Any, *leaves: Array) -> None:
        self._product = product
        self._leaves = jax.device_put(leaves)
        self.shape, self.dtype = (size, size), dtype

    def matmat(self, columns: Any) -> Any:
        return np.asarray(self._product(columns, *self._leaves))

    def matvec(self, v: Any) -> Any:
        return self.matmat(v[:, None])[:, 0]


def _sparse_product(v: Array, values: Array, indices: Array) -> Array:
    terms = values[:, None] * v.at[indices[:, 1]].get(mode="fill", fill_value=0)
    return jnp.zeros_like(v).at[indices[:, 0]].add(terms, mode="drop")


def _take_apart(name: str, given: Any, like: Array) -> tuple[_Operand, Sequence[Array]]:
    if is_framework_sparse(given):
        matrix, shape = coordinates(name, given), given.shape

        def on_host(values: Any, indices: Any) -> Any:
            return compressed(name, shape, *unpadded(name, shape, values, indices), False)

        return _Operand(2, on_host, _sparse_product), (matrix.data, matrix.indices)
    if isinstance(given, jax.Array):
        return _Operand(
            1, lambda array: array, lambda v, matrix: jnp.matmul(matrix, v, precision="highest")
        ), (given,)
    if (
        name not in ("A", "M")
        or not (function := product_of(given))
        or isinstance(given, np.ndarray)
        or hasattr(given, "tocsr")
    ):
        if name == "A":
            raise TypeError(f"A is a {type(given).__name__}, but b belongs to jax. Use one library.")
        return _Operand(0, lambda: given), ()
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(like.shape[:1], like.dtype))
    program = traced.jaxpr

    @jax.jit
    def product(v: Array, *leaves: Array) -> Array:
        return jax.vmap(lambda column: jax.core.eval_jaxpr(program, leaves, column)[0].ravel(), 1, 1)(
            v
        ).astype(v.dtype)

    return _Operand(
        len(traced.consts), partial(_Jitted, product, like.shape[0], like.dtype), product
    ), traced.consts


class _Host:
    """What the primitive knows besides its arrays. It keeps the last set-up, for the solves of a gradient."""

    def __init__(self, build: Callable[..., Any], operands: dict[str, _Operand]) -> None:
        self._build, self._operands, self._turn = build, operands, threading.Lock()
        self._last: tuple[list[Any], Any] | None = None

    def product(self, leaves: Sequence[Array], v: Array) -> Array:
        """Multiply by A - shift I. The shift is the first leaf, and those of A follow."""
        A: Any = self._operands["A"]
        return (A.product(v, *leaves[1 : 1 + A.leaves]) - leaves[0] * v).astype(v.dtype)

    def __call__(self, b: Any, *leaves: Any, in_gradient: bool) -> Any:
        # Under vmap both branches of a cond run, so numbers that are not finite must give NaN, and not raise.
        arrays, b = [np.asarray(leaf) for leaf in leaves], np.asarray(b)
        is_finite = np.isfinite(b).all(axis=0) & all(np.isfinite(array).all() for array in arrays)
        if b.size and not is_finite.any():
            return np.full_like(b, np.nan)
        with self._turn:
            if self._last is None or not all(map(np.array_equal, self._last[0], arrays)):
                # The arrays are copied because XLA will reuse its buffers.
                self._last, arrays = None, [array.copy() for array in arrays]
                rest = iter(arrays)
                given = {
                    name: it.on_host(*(next(rest) for _ in range(it.leaves)))
                    for name, it in self._operands.items()
                }
                self._last = arrays, self._build(**given)
            x = self._last[1](b if is_finite.all() else np.where(is_finite, b, 0), in_gradient)
            return np.asarray(x if is_finite.all() else np.where(is_finite, x, np.nan), b.dtype)


_pinv = Primitive("minares_pinv")  # Its operands are the columns b, and then the leaves.


def _call_host(b: Array, *leaves: Array, host: _Host, in_gradient: bool) -> Array:
    return jax.pure_callback(
        partial(host, in_gradient=in_gradient), jax.ShapeDtypeStruct(b.shape, b.dtype), b, *leaves
    )


def _differentiate(primals: Any, tangents: Any, *, host: _Host, in_gradient: bool) -> tuple[Array, Array]:
    (b, *leaves), (db, *changes) = primals, tangents
    moving = [k for k, change in enumerate(changes) if type(change) is not ad.Zero]

    def P(v: Array) -> Array:
        return _pinv.bind(v, *leaves, host=host, in_gradient=True)

    def hermitian_product(v: Array, *moved: Array) -> Array:
        now = [moved[moving.index(k)] if k in moving else leaf for k, leaf in enumerate(leaves)]
        image, transposed = jax.vjp(partial(host.product, now), v)
        return (image + transposed(v.conj())[0].conj()) / 2

    def dA(v: Array) -> Array:
        return jax.jvp(
            partial(hermitian_product, v), [leaves[k] for k in moving], [changes[k] for k in moving]
        )[1]

    x, db = P(b), ad.instantiate_zeros(db)
    return x, tangent(P, partial(host.product, leaves), dA, b, x, db) if moving else P(db)


def _transpose(g: Array, b: Any, *leaves: Array, host: _Host, in_gradient: bool) -> list[Any]:
    return [
        _pinv.bind(ad.instantiate_zeros(g).conj(), *leaves, host=host, in_gradient=True).conj(),
        *[None] * len(leaves),
    ]


def _batch(arguments: Any, axes: Any, **parameters: Any) -> tuple[Array, int]:
    b, *leaves = arguments
    if all(axis is None for axis in axes[1:]):  # Only b is batched, so the batch is just more columns.
        b = jnp.moveaxis(b, axes[0], 2)
        return _pinv.bind(b.reshape(b.shape[0], -1), *leaves, **parameters).reshape(b.shape), 2
    mapped = {k: jnp.moveaxis(arguments[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    return jax.lax.map(
        lambda one: _pinv.bind(*map(one.get, range(len(axes)), arguments), **parameters), mapped
    ), 0


_pinv.def_impl(lambda *arguments, host, in_gradient: jnp.asarray(host(*arguments, in_gradient=in_gradient)))
_pinv.def_abstract_eval(lambda b, *leaves, **parameters: b)
mlir.register_lowering(_pinv, mlir.lower_fun(_call_host, multiple_results=False))
ad.primitive_jvps[_pinv], ad.primitive_transposes[_pinv] = _differentiate, _transpose
batching.primitive_batchers[_pinv] = _batch


class Transformable:
    """A^+ under a trace. `build(A=..., **options)` makes it for NumPy and SciPy operands."""

    def __init__(self, build: Callable[..., Any], A: Any, options: Mapping[str, Any]) -> None:
        self._build, self._given = build, {"shift": None, "A": A} | dict(options)
        self._hosts: dict[tuple[Any, ...], _Host] = {}

    def __call__(self, b: Array) -> Array:
        A, shift = self._given["A"], self._given["shift"]
        dtype = jnp.result_type(b, getattr(A, "dtype", 0.0), 0.0)
        if not hasattr(A, "dtype"):
            dtype = jnp.result_type(
                dtype, jax.eval_shape(product_of(A), jax.ShapeDtypeStruct(b.shape[:1], dtype)).dtype
            )
        columns = b.reshape(b.shape[0], -1).astype(jnp.promote_types(dtype, jnp.float32))
        given = self._given | {
            "shift": jnp.asarray(0.0 if shift is None else shift, columns.real.dtype).reshape(())
        }
        parts = {name: _take_apart(name, value, columns) for name, value in given.items()}
        host = _Host(self._build, {name: operand for name, (operand, _) in parts.items()})
        # A function is not kept, since it may be traced differently the next time.
        if hasattr(A, "todense") or isinstance(A, jax.Array):
            host = self._hosts.setdefault(
                (columns.dtype, *(operand.leaves for operand, _ in parts.values())), host
            )
        leaves = [leaf for _, own in parts.values() for leaf in own]
        return _pinv.bind(columns, *leaves, host=host, in_gradient=False).reshape(b.shape)
