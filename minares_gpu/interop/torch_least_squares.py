"""`lstsq` as a node of PyTorch's autograd graph. The formulas hold where the rank of B does not change."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..result import ConvergenceError, Result
from .torch import cast_like
from .torch_parameters import Parametrised, parametrised


class _Problem(NamedTuple):
    matrix: Parametrised
    damp: float
    solve: Callable[..., Result]
    result: Result

    def pseudoinverse(self, v: Tensor, *, adjoint: bool = False) -> Tensor:
        if not (result := self.solve(v, adjoint)).converged:
            raise ConvergenceError(result, "A solve for the gradient failed. ")
        return result.x


class _LeastSquares(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, problem: _Problem, c: Tensor, *parameters: Tensor) -> Tensor:
        x = problem.result.x.reshape(-1, c.shape[1]).detach()
        context.problem = problem
        context.save_for_backward(c, x, *parameters)
        return x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, g: Tensor) -> tuple[Any, ...]:
        """With x = P c, c's cotangent is y = P^H g. B's is a sum of outer products u v^H."""
        problem, (c, x, *parameters) = context.problem, context.saved_tensors
        if not problem.result.converged:
            raise ConvergenceError(problem.result, "x has no gradient, because its solve failed. ")
        P, product = problem.pseudoinverse, problem.matrix.product
        y, gradients = P(g, adjoint=True), [None] * len(parameters)
        if wanted := [k for k, needed in enumerate(context.needs_input_grad[2:]) if needed]:
            with torch.enable_grad():
                image = product(parameters, at := x.detach().requires_grad_())
                s = g - torch.autograd.grad(image, at, y)[0]
            r, w = c - image.detach(), P(y)
            if problem.damp:
                # Here w = (B^H B + damp^2 I)^-1 g, and P y is the part of it that suffers no cancellation.
                pairs = [(-y, x), (r, w + (s - P(product(parameters, s))) / problem.damp**2)]
            else:
                pairs = [(-y, x), (r, w), (P(x, adjoint=True), s)]
            u, v = (torch.cat(side, 1) for side in zip(*pairs, strict=True))
            with torch.enable_grad():
                stand_ins = [item.detach().requires_grad_(item.requires_grad) for item in parameters]
                found = torch.autograd.grad(product(stand_ins, v), [stand_ins[k] for k in wanted], u)
            gradients = [dict(zip(wanted, found, strict=True)).get(k) for k in range(len(parameters))]
        return None, cast_like(y, c) if context.needs_input_grad[1] else None, *gradients


def attached(result: Result, B: Any, c: Tensor, damp: float, solve: Callable[..., Result]) -> Tensor:
    """Return the result's x, with the gradients to B and c attached if they are wanted."""
    if not (torch.is_grad_enabled() and c.numel() and result.x.numel()):
        return result.x
    columns = c.reshape(c.shape[0], -1)
    if (matrix := parametrised(B, result.x.reshape(-1, columns.shape[1])[:, :1])) is None:
        raise TypeError("The gradient cannot be followed through this operator. Use torch.no_grad().")
    x = _LeastSquares.apply(_Problem(matrix, damp, solve, result), columns, *matrix.parameters)
    return x.reshape(result.x.shape)
