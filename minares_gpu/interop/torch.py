"""A solve as a node of PyTorch's autograd graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.libraries import activate, refuse_derivatives
from ..result import Result, Status, with_x
from .derivatives import cotangent_terms
from .torch_parameters import Parametrised, by_columns, parametrised


class _System:
    """A - shift I. The shift is the last of the parameters."""

    def __init__(self, solver: Any, matrix: Parametrised, like: Tensor) -> None:
        self.solver, self.matrix, shift = solver, matrix, solver.shift
        shift = shift if isinstance(shift, Tensor) else torch.tensor(shift, dtype=like.real.dtype)
        self.parameters = [*matrix.parameters, shift]

    def product(self, parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        return self.matrix.product(parameters[:-1], v) - parameters[-1].reshape(()).to(v.device) * v


def _is_consistent(result: Result) -> bool:
    return result.status is Status.SOLVED


def cast_like(gradient: Tensor, of: Tensor) -> Tensor:
    return (gradient if of.is_complex() else gradient.real).to(of.dtype)


class _Solved(torch.autograd.Function):
    """Attaches the graph to the columns x = A^+ b of a result that is already there."""

    @staticmethod
    def forward(context: Any, system: _System, result: Result, b: Tensor, *parameters: Tensor) -> Tensor:
        x = result.x.reshape(b.shape).detach()
        context.system, context.result = system, result
        is_function = not isinstance(system.solver.A, Tensor)
        context.image = system.product(parameters, x[:, :1]) if is_function else None
        context.save_for_backward(b, x, *parameters)
        return x

    @staticmethod
    def backward(context: Any, g: Tensor) -> tuple[Any, ...]:
        system, (b, x, *parameters) = context.system, context.saved_tensors
        solver, again = system.solver, torch.is_grad_enabled()
        if again and system.matrix.obstacle:
            raise RuntimeError(f"This solve has no second derivative: {system.matrix.obstacle}.")
        results = [context.result]

        def P(v: Tensor) -> Tensor:
            with torch.no_grad():
                results.append(solver.solve_adjoint(v.detach()))
                solver.require_pseudoinverse(results[-1], x[:, 0])
            return _Solved.apply(system, results[-1], v, *parameters)

        with activate(x.device):
            with torch.no_grad():
                if context.image is not None:
                    _require_unchanged(context.image, system.product(parameters, x[:, :1]))
                solver.require_pseudoinverse(context.result, x[:, 0])
            y, wanted = P(g), [k for k, needed in enumerate(context.needs_input_grad[3:]) if needed]
            gradients: list[Any] = [None] * len(parameters)
            if wanted:
                # A residual that vanishes still has a derivative.
                r_vanishes, s_vanishes = (_is_consistent(result) and not again for result in results)
                pairs = cotangent_terms(
                    P,
                    lambda v: system.product(parameters, v),
                    b,
                    x,
                    g,
                    y,
                    r_vanishes=r_vanishes,
                    s_vanishes=s_vanishes,
                )
                for k, gradient in zip(wanted, _pull_back(system, parameters, wanted, pairs), strict=True):
                    gradients[k] = gradient
        return None, None, cast_like(y, b) if context.needs_input_grad[2] else None, *gradients


def _require_unchanged(before: Tensor, now: Tensor) -> None:
    if (before - now).norm() > 1e-2 * before.norm():
        raise RuntimeError(
            "The function A has changed since the solve, as happens when a name that it closes over is bound "
            "anew. Bind its tensors with functools.partial, or call backward first."
        )


def _pull_back(
    system: _System, parameters: Sequence[Tensor], wanted: list[int], pairs: list[tuple[Tensor, Tensor]]
) -> Sequence[Tensor | None]:
    """From A's cotangent to the parameters'. Stand-ins keep out the paths that lead through u and v."""
    again, (u, v) = torch.is_grad_enabled(), (torch.cat(side, 1) for side in zip(*pairs, strict=True))
    with torch.enable_grad():
        stand_ins = [
            item.clone() if again else item.detach().requires_grad_(item.requires_grad) for item in parameters
        ]
        image = system.product(stand_ins, v)
        if not image.requires_grad:
            return [None] * len(wanted)
        return torch.autograd.grad(
            image, [stand_ins[k] for k in wanted], u, create_graph=again, allow_unused=True
        )


class _Through(torch.autograd.Function):
    """For a function with hidden parameters: the gradient enters through its products by x, r and P x."""

    @staticmethod
    def forward(context: Any, solver: Any, result: Result, b: Tensor, *images: Tensor) -> Tensor:
        context.solver, context.result, context.b = solver, result, b.detach()
        return result.x.reshape(b.shape).detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, g: Tensor) -> tuple[Any, ...]:
        solver = context.solver
        solver.require_pseudoinverse(context.result, g[:, 0])
        solver.require_pseudoinverse(first := solver.solve_adjoint(g), g[:, 0])
        y = first.x.reshape(g.shape)
        twice, s = solver.solve_adjoint(y).x.reshape(g.shape), g - _shifted(solver, y)
        return None, None, cast_like(y, context.b), -y, twice, s


def _shifted(solver: Any, v: Tensor) -> Tensor:
    return by_columns(solver.A, v) - solver.shift * v


def _attach(solver: Any, result: Result, b: Tensor) -> Tensor:
    A, x = solver.A, result.x.reshape(b.shape)
    if (matrix := parametrised(A, x[:, :1])) is not None:
        system = _System(solver, matrix, x)
        return _Solved.apply(system, result, b, *system.parameters)
    with torch.no_grad():
        vectors = x, b - _shifted(solver, x), solver.solve_adjoint(x).x.reshape(b.shape)
    return _Through.apply(solver, result, b, *(_shifted(solver, v) for v in vectors))


def solve_with_gradients(solver: Any, b: Tensor, x0: Any) -> Result:
    with torch.no_grad():
        refuse_derivatives("b", b)
        result = solver.solve_values(b, x0)
    carriers = [
        item for item in (solver.A, b, solver.shift) if isinstance(item, Tensor) and item.requires_grad
    ]
    if not (torch.is_grad_enabled() and b.numel() and (carriers or not isinstance(solver.A, Tensor))):
        return result
    with activate(b.device):
        if not (carriers or by_columns(solver.A, result.x.reshape(b.shape[0], -1)[:, :1]).requires_grad):
            return result
        if solver.settings.comm is not None:
            raise TypeError("A solve across ranks has no gradient. Use torch.no_grad().")
        return with_x(result, _attach(solver, result, b.reshape(b.shape[0], -1)).reshape(result.x.shape))
