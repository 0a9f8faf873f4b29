"""PyTorch: its matrices, the loan of its tensors, and a solve as a node of autograd's graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..inputs.foreign import product_of
from ..inputs.sparse import check_compressed
from ..libraries import activate
from ..result import Result, Status, with_x
from ..space import Space
from .derivatives import cotangent_terms

# Matrices.


def is_sparse(matrix: Any) -> bool:
    return getattr(matrix, "layout", torch.strided) != torch.strided


def _compressed(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, bool]:
    """The checked indptr and indices of any compressed layout, and whether it is by rows."""
    by_rows = matrix.layout in (torch.sparse_csr, torch.sparse_bsr)
    indptr = matrix.crow_indices() if by_rows else matrix.ccol_indices()
    indices = matrix.col_indices() if by_rows else matrix.row_indices()
    blocks = [
        size // block for size, block in zip(matrix.shape, [*matrix.values().shape[1:], 1, 1], strict=False)
    ]
    shape = (blocks[0], blocks[1]) if by_rows else (blocks[1], blocks[0])
    check_compressed(name, indptr.cpu().numpy(), indices.cpu().numpy(), matrix.values().shape[0], shape)
    return indptr, indices, by_rows


def _triplets(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values as they are stored, and the row and the column of each."""
    if matrix.dense_dim():
        raise TypeError(f"{name} must have two sparse dimensions, but has {matrix.dense_dim()} dense.")
    if matrix.layout == torch.sparse_coo:
        matrix = matrix.coalesce()
        return matrix.values(), matrix.indices()[0], matrix.indices()[1]
    (indptr, indices, by_rows), values = _compressed(name, matrix), matrix.values()
    outer = torch.repeat_interleave(indptr.diff())
    rows, columns = (outer, indices) if by_rows else (indices, outer)
    if values.ndim == 3:
        _, height, width = values.shape
        rows = rows[:, None, None] * height + torch.arange(height, device=rows.device)[:, None]
        columns = columns[:, None, None] * width + torch.arange(width, device=rows.device)
    return values, rows.expand(values.shape).reshape(-1), columns.expand(values.shape).reshape(-1)


def entries(name: str, matrix: Tensor, view: Callable[[Tensor], Any]) -> tuple[Any, Any, Any, bool]:
    """The last arguments of `lending.compressed`."""
    if (matrix := matrix.detach()).layout == torch.sparse_csr and not matrix.dense_dim():
        return view(matrix.values()), view(matrix.col_indices()), view(matrix.crow_indices()), True
    if matrix.layout == torch.sparse_coo and not matrix.dense_dim():  # coalesce() would trust the indices
        return view(matrix._values()), view(matrix._indices()[1]), view(matrix._indices()[0]), False
    values, rows, columns = _triplets(name, matrix)
    return view(values.reshape(-1)), view(columns), view(rows), False


def convert_sparse(name: str, matrix: Tensor, space: Space) -> Tensor:
    """For the array engine: CSR, with valid indices and the space's dtype."""
    if matrix.layout == torch.sparse_csr:
        _compressed(name, matrix)
        return matrix.to(space.native_dtype)
    values, rows, columns = _triplets(name, matrix)
    values = values.reshape(-1).to(space.native_dtype)
    places = torch.stack([rows.long(), columns.long()])
    return torch.sparse_coo_tensor(places, values, matrix.shape, check_invariants=True).to_sparse_csr()


def sparse_diagonal(matrix: Tensor, space: Space) -> Tensor:
    values, rows, columns = _triplets("A", matrix)
    return space.zeros().index_add(0, rows, values * (rows == columns))


def refuse_derivatives(name: str, array: Any) -> None:
    if not isinstance(array, Tensor):
        return
    if not is_sparse(array) and torch.autograd.forward_ad.unpack_dual(array).tangent is not None:
        raise TypeError(f"{name} carries a gradient in forward mode, but a solve has only a backward one.")
    if array.requires_grad and torch.is_grad_enabled():
        raise TypeError(f"{name} carries a gradient, which this function would lose. Use torch.no_grad().")


# Lending.


def place(array: Tensor) -> tuple[str, int]:
    return array.device.type, array.device.index or 0


def stream(gpu: int) -> int:
    return torch.cuda.current_stream(gpu).cuda_stream


def plain(array: Tensor, dtype: np.dtype[Any]) -> Tensor:
    return array.detach().to(getattr(torch, dtype.name)).resolve_conj().resolve_neg()


def to_numpy(array: Tensor) -> Any:
    return array.numpy()


def adopt(array: Any, like: Tensor) -> Tensor:
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)


# Gradients.


class _Closure(TorchFunctionMode):
    """Finds the tensors with gradients that a function reads from outside; or gives it stand-ins for them."""

    def __init__(self, stand_ins: dict[int, Tensor] | None = None) -> None:
        super().__init__()
        self._stand_ins, self._made = stand_ins or {}, dict[int, Any]()
        self.found: dict[int, Tensor] = {}

    def _swap(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._made and tensor.requires_grad:
            self.found[id(tensor)] = tensor
        return self._stand_ins.get(id(tensor), tensor)

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        arguments, options = tree_map_only(Tensor, self._swap, (arguments, options or {}))
        result = function(*arguments, **options)
        self._made |= {id(item): item for item in tree_leaves(result) if id(item) not in self.found}
        return result


class _Matrix(NamedTuple):
    """A as a function of its `parameters`. `product` takes those, or stand-ins, and then columns."""

    parameters: Sequence[Tensor]
    product: Callable[[Sequence[Tensor], Tensor], Tensor]
    obstacle: str = ""  # to a second derivative


def _sparse(A: Tensor) -> _Matrix:
    values, rows, columns = _triplets("A", A)
    # Through the constructor of a compressed tensor, a gradient would pass as a dense matrix.
    given = getattr(A.grad_fn, "_saved_values", None) if A.layout != torch.sparse_coo else None
    is_direct = given is not None and given.shape == values.shape

    def product(parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        return torch.zeros_like(v).index_add(0, rows, parameters[0].reshape(-1, 1) * v[columns])

    obstacle = "PyTorch drops it in a sparse tensor that is not made by sparse_csr_tensor or its like"
    return _Matrix(
        [given if given is not None and is_direct else values],
        product,
        obstacle * (A.requires_grad and not is_direct),
    )


def _by_columns(A: Any, v: Tensor) -> Tensor:
    product: Any = product_of(A)
    return torch.stack([product(column).reshape(-1) for column in v.unbind(1)], 1).to(v.dtype)


def _function(A: Any, v: Tensor) -> _Matrix | None:
    """None if some gradient takes a way that cannot be followed, through TorchScript for instance."""
    with torch.no_grad(), _Closure() as closure:
        _by_columns(A, v)

    def product(parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        with _Closure(dict(zip(closure.found, parameters, strict=True))):
            return _by_columns(A, v)

    parameters = list(closure.found.values())
    return (
        None
        if product([item.detach() for item in parameters], v).requires_grad
        else _Matrix(parameters, product)
    )


class _System:
    """A - shift I. The shift is the last of the parameters."""

    def __init__(self, door: Any, matrix: _Matrix, like: Tensor) -> None:
        self.door, self.matrix, shift = door, matrix, door.shift
        shift = shift if isinstance(shift, Tensor) else torch.tensor(shift, dtype=like.real.dtype)
        self.parameters = [*matrix.parameters, shift]

    def product(self, parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        return self.matrix.product(parameters[:-1], v) - parameters[-1].reshape(()).to(v.device) * v


def _is_consistent(result: Result) -> bool:
    return result.status is Status.SOLVED


def _like(gradient: Tensor, of: Tensor) -> Tensor:
    return (gradient if of.is_complex() else gradient.real).to(of.dtype)


class _Solved(torch.autograd.Function):
    """Attaches the graph to the columns x = A^+ b of a result that is already there."""

    @staticmethod
    def forward(context: Any, system: _System, result: Result, b: Tensor, *parameters: Tensor) -> Tensor:
        x = result.x.reshape(b.shape).detach()
        context.system, context.result = system, result
        is_function = not isinstance(system.door.A, Tensor)
        context.image = system.product(parameters, x[:, :1]) if is_function else None
        context.save_for_backward(b, x, *parameters)
        return x

    @staticmethod
    def backward(context: Any, g: Tensor) -> tuple[Any, ...]:
        system, (b, x, *parameters) = context.system, context.saved_tensors
        door, again = system.door, torch.is_grad_enabled()
        if again and system.matrix.obstacle:
            raise RuntimeError(f"This solve has no second derivative: {system.matrix.obstacle}.")
        results = [context.result]

        def P(v: Tensor) -> Tensor:
            with torch.no_grad():
                results.append(door.solve_back(v.detach()))
                door.require_pseudoinverse(results[-1], x[:, 0])
            return _Solved.apply(system, results[-1], v, *parameters)

        with activate(x.device):
            with torch.no_grad():
                if context.image is not None:
                    _require_unchanged(context.image, system.product(parameters, x[:, :1]))
                door.require_pseudoinverse(context.result, x[:, 0])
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
        return None, None, _like(y, b) if context.needs_input_grad[2] else None, *gradients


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
    def forward(context: Any, door: Any, result: Result, b: Tensor, *images: Tensor) -> Tensor:
        context.door, context.result, context.b = door, result, b.detach()
        return result.x.reshape(b.shape).detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, g: Tensor) -> tuple[Any, ...]:
        door = context.door
        door.require_pseudoinverse(context.result, g[:, 0])
        door.require_pseudoinverse(first := door.solve_back(g), g[:, 0])
        y = first.x.reshape(g.shape)
        twice, s = door.solve_back(y).x.reshape(g.shape), g - _shifted(door, y)
        return None, None, _like(y, context.b), -y, twice, s


def _shifted(door: Any, v: Tensor) -> Tensor:
    return _by_columns(door.A, v) - door.shift * v


def _attach(door: Any, result: Result, b: Tensor) -> Tensor:
    A, x = door.A, result.x.reshape(b.shape)
    if not isinstance(A, Tensor):
        matrix = _function(A, x[:, :1])
    elif is_sparse(A):
        matrix = _sparse(A)
    else:
        matrix = _Matrix([A], lambda parameters, v: parameters[0].to(v.dtype) @ v)
    if matrix is not None:
        system = _System(door, matrix, x)
        return _Solved.apply(system, result, b, *system.parameters)
    with torch.no_grad():
        vectors = x, b - _shifted(door, x), door.solve_back(x).x.reshape(b.shape)
    return _Through.apply(door, result, b, *(_shifted(door, v) for v in vectors))


def solve(door: Any, b: Tensor, x0: Any) -> Result:
    with torch.no_grad():
        result = door.plain(b, x0)
    carriers = [item for item in (door.A, b, door.shift) if isinstance(item, Tensor) and item.requires_grad]
    if not (torch.is_grad_enabled() and b.numel() and (carriers or not isinstance(door.A, Tensor))):
        return result
    with activate(b.device):
        if not (carriers or _by_columns(door.A, result.x.reshape(b.shape[0], -1)[:, :1]).requires_grad):
            return result
        if door.session.settings.comm is not None:
            raise TypeError("A solve across ranks has no gradient. Use torch.no_grad().")
        return with_x(result, _attach(door, result, b.reshape(b.shape[0], -1)).reshape(result.x.shape))
