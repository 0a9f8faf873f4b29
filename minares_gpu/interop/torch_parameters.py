"""A PyTorch matrix or function, as a product that depends on explicit parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..core.libraries import is_framework_sparse, is_in_torch_func
from ..operators.foreign import product_of
from ..operators.torch_matrices import triplets


def _is_variable(tensor: Tensor) -> bool:
    return tensor.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(tensor)


class _Closure(TorchFunctionMode):
    """Finds the variable tensors that a function reads from outside; or gives it stand-ins for them."""

    def __init__(self, stand_ins: dict[int, Tensor] | None = None, argument: Tensor | None = None) -> None:
        super().__init__()
        self._stand_ins, self._made = stand_ins or {}, {id(argument): argument}
        self.found: dict[int, Tensor] = {}

    def _swap(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._made and _is_variable(tensor):
            self.found[id(tensor)] = tensor
        return self._stand_ins.get(id(tensor), tensor)

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        arguments, options = tree_map_only(Tensor, self._swap, (arguments, options or {}))
        result = function(*arguments, **options)
        self._made |= {id(item): item for item in tree_leaves(result) if id(item) not in self.found}
        return result


class Parametrised(NamedTuple):
    """`product` takes the `parameters`, or stand-ins, and then columns. `rebuilt` makes A from stand-ins."""

    parameters: Sequence[Tensor]
    product: Callable[[Sequence[Tensor], Tensor], Tensor]
    rebuilt: Callable[[Sequence[Tensor]], Any]
    obstacle: str = ""  # This is the reason, if any, why there is no second derivative.


def by_columns(A: Any, v: Tensor) -> Tensor:
    product: Any = product_of(A)
    return torch.stack([product(column).reshape(-1) for column in v.unbind(1)], 1).to(v.dtype)


def _sparse(A: Tensor) -> Parametrised:
    values, rows, columns = triplets("A", A)
    # Through the constructor of a compressed tensor, a gradient would pass as a dense matrix.
    given = getattr(A.grad_fn, "_saved_values", None) if A.layout != torch.sparse_coo else None
    is_direct = given is not None and given.shape == values.shape

    def product(parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        return v.new_zeros(A.shape[0], v.shape[1]).index_add(
            0, rows, parameters[0].reshape(-1, 1) * v[columns]
        )

    def rebuilt(parameters: Sequence[Tensor]) -> Tensor:
        places = torch.stack([unwrapped(rows), unwrapped(columns)]).long()
        return torch.sparse_coo_tensor(
            places, parameters[0].reshape(-1), tuple(A.shape), check_invariants=True
        )

    obstacle = "PyTorch drops it in a sparse tensor that is not made by sparse_csr_tensor or its like"
    parameters = [given if given is not None and is_direct else values]
    return Parametrised(parameters, product, rebuilt, obstacle * (A.requires_grad and not is_direct))


def unwrapped(tensor: Tensor) -> Tensor:
    """Return a constant without the wrappers that torch.func has put around it."""
    while torch._C._functorch.is_gradtrackingtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def _function(A: Any, v: Tensor) -> Parametrised | None:
    """Parametrise a function.

    Return None if a gradient passes through TorchScript or autograd itself, where it cannot be followed.
    """
    with torch.no_grad(), _Closure(argument=v) as closure:
        by_columns(A, v)

    def product(parameters: Sequence[Tensor], v: Tensor) -> Tensor:
        with _Closure(dict(zip(closure.found, parameters, strict=True))):
            return by_columns(A, v)

    parameters = list(closure.found.values())
    try:
        if product([item.detach() for item in parameters], v).requires_grad:
            return None
    except RuntimeError:
        return None
    return Parametrised(
        parameters, product, lambda parameters: lambda v: product(parameters, v[:, None])[:, 0]
    )


def parametrised(A: Any, v: Tensor) -> Parametrised | None:
    """`v` is a column that A can multiply."""
    if not isinstance(A, Tensor):
        return _function(A, v)
    if not is_framework_sparse(A):
        return Parametrised(
            [A], lambda parameters, v: parameters[0].to(v.dtype) @ v, lambda parameters: parameters[0]
        )
    # Within torch.func, a constant A is left whole, since its layout may not be open to inspection.
    if is_in_torch_func() and not _is_variable(A):
        with torch._C._DisableFuncTorch():
            return _sparse(A)
    return _sparse(A)
