"""The pseudoinverse as a function that torch.func can transform: by grad, jacrev, jvp, vmap and so on.

Its forward pass is given plain tensors, and solves. Its derivatives are made of itself and of products.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..operators.operator import is_matrix
from .derivatives import Map, cotangent_terms, tangent
from .torch_parameters import Parametrised, parametrised


class _System:
    """A - shift I, whose last parameter is the shift. It keeps the last set-up, for a gradient's solves."""

    def __init__(self, build: Callable[..., Any], matrix: Parametrised) -> None:
        self._build, self._matrix = build, matrix
        self._last: tuple[list[Tensor], Any] | None = None

    def product(self, parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        return self._matrix.product(parameters[:-1], v) - parameters[-1] * v

    def solve(self, parameters: Sequence[Tensor], b: Tensor, in_gradient: bool) -> Tensor:
        if self._last is None or not all(map(torch.equal, self._last[0], parameters)):
            own = [item.detach().clone() for item in parameters]
            self._last = own, self._build(A=self._matrix.rebuilt(own[:-1]), shift=float(own[-1]))
        return self._last[1](b.detach(), in_gradient)


class _Pinv(torch.autograd.Function):
    """This is the product of the pseudoinverse with columns b."""

    @staticmethod
    def forward(system: _System, in_gradient: bool, b: Tensor, *parameters: Tensor) -> Tensor:
        return system.solve(parameters, b, in_gradient)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], x: Tensor) -> None:
        context.system, _, *tensors = inputs
        context.save_for_backward(x, *tensors)
        context.save_for_forward(x, *tensors)

    @staticmethod
    def _maps(context: Any) -> tuple[Map, Map]:
        system, parameters = context.system, context.saved_tensors[2:]
        return (lambda v: _Pinv.apply(system, True, v, *parameters)), partial(system.product, parameters)

    @staticmethod
    def backward(context: Any, g: Tensor) -> tuple[Any, ...]:
        (P, A), (x, b, *parameters) = _Pinv._maps(context), context.saved_tensors
        y, gradients = P(g), [None] * len(parameters)
        if any(context.needs_input_grad[3:]):
            pairs = cotangent_terms(P, A, b, x, g, y, r_vanishes=False, s_vanishes=False)
            u, v = (torch.cat(side, 1) for side in zip(*pairs, strict=True))
            gradients = torch.func.vjp(lambda *moved: context.system.product(moved, v), *parameters)[1](u)
        return None, None, y, *gradients

    @staticmethod
    def jvp(context: Any, _: Any, __: Any, db: Tensor, *changes: Tensor) -> Tensor:
        (P, A), (x, b, *parameters) = _Pinv._maps(context), context.saved_tensors

        def hermitian_product(v: Tensor, *moved: Tensor) -> Tensor:
            image, adjoint = torch.func.vjp(partial(context.system.product, moved), v)[:2]
            return (image + adjoint(v)[0]) / 2

        def dA(v: Tensor) -> Tensor:
            """Multiply by the tangent of A.

            Forward mode cannot be nested here, so take the adjoint of the adjoint.
            """
            pull_back = torch.func.vjp(partial(hermitian_product, v), *parameters)[1]
            return torch.func.vjp(pull_back, torch.zeros_like(v))[1](changes)[0]

        return tangent(P, A, dA, b, x, db)

    @staticmethod
    def vmap(
        info: Any, axes: Any, system: _System, in_gradient: bool, *tensors: Tensor
    ) -> tuple[Tensor, int]:
        (b, *parameters), axes = tensors, axes[2:]
        if all(axis is None for axis in axes[1:]):  # Only b is batched, so the batch is just more columns.
            b = b.movedim(axes[0], 2)
            return _Pinv.apply(system, in_gradient, b.flatten(1), *parameters).reshape(b.shape), 2
        each = (
            [one if axis is None else one.select(axis, k) for one, axis in zip(tensors, axes, strict=True)]
            for k in range(info.batch_size)
        )
        return torch.stack([_Pinv.apply(system, in_gradient, *one) for one in each]), 0


def transformed(build: Callable[..., Any], A: Any, shift: Any, b: Tensor) -> Tensor:
    """A^+ b. `build(A=..., shift=...)` makes the pseudoinverse of plain operands."""
    if is_matrix(A) and not isinstance(A, Tensor):
        raise TypeError(f"A is a {type(A).__name__}, but b belongs to torch. Use one library.")
    dtype = torch.promote_types(b.dtype, A.dtype if isinstance(A, Tensor) else torch.float32)
    columns = b.reshape(b.shape[0], -1).to(dtype)
    if (matrix := parametrised(A, torch.zeros(b.shape[0], 1, dtype=dtype, device=b.device))) is None:
        raise TypeError(
            "torch.func cannot follow the parameters of this function A. Pass them to it as tensors."
        )
    shift = torch.as_tensor(shift, dtype=dtype.to_real(), device=b.device).reshape(())
    return _Pinv.apply(_System(build, matrix), False, columns, *matrix.parameters, shift).reshape(b.shape)
