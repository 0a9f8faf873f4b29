"""Compiles a method's scalar recurrences from the very source that the interpreter would run.

The object's numbers are copied to a row of doubles. To Numba, the address of that row is a `State`, which
has the attributes and the methods of the object.
"""

from __future__ import annotations

import functools
from array import array
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload_method,
    register_jitable,
    register_model,
    unbox,
)

from ...core.jit import native
from ..base import Recurrence

_DOUBLES = ir.DoubleType().as_pointer()
_entries: dict[type, Any] = {}


class State(types.Type):
    """`fields` has each attribute's place in the row, and its type."""

    def __init__(self, example: Any) -> None:
        self.owner, self.fields, self.length = type(example), dict[str, tuple[int, Any]](), 0
        for name, value in vars(example).items():
            kind = State(value) if hasattr(value, "__dict__") else types.float64
            self.fields[name] = self.length, kind
            self.length += getattr(kind, "length", 1)
        super().__init__(f"State({self.owner.__name__})")


@register_model(State)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, state: State) -> None:
        super().__init__(manager, state, _DOUBLES)


@unbox(State)
def _from_address(state: State, address: Any, c: Any) -> Any:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(address), _DOUBLES))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = State

    def generic_resolve(self, state: State, name: str) -> Any:
        return state.fields[name][1] if name in state.fields else None


@lower_getattr_generic(State)
def _get(context: Any, builder: Any, state: State, row: Any, name: str) -> Any:
    place, kind = state.fields[name]
    pointer = builder.gep(row, [ir.IntType(64)(place)])
    return pointer if isinstance(kind, State) else builder.load(pointer)


@lower_setattr_generic(State)
def _set(context: Any, builder: Any, signature: Any, operands: Any, name: str) -> None:
    (state, given), (row, value) = signature.args, operands
    pointer = builder.gep(row, [ir.IntType(64)(state.fields[name][0])])
    builder.store(context.cast(builder, value, given, types.float64), pointer)


@functools.cache
def _teach(item: Any) -> None:
    """Teach Numba a function, a named tuple of floats or a state, together with all that it refers to."""
    if isinstance(item, FunctionType):
        register_jitable(item)
        named = [item.__globals__.get(name) for name in item.__code__.co_names]
        parts = [one for one in named if isinstance(one, FunctionType) or hasattr(one, "_fields")]
    else:
        owner, base = (item.owner, State) if isinstance(item, State) else (item, types.BaseNamedTuple)
        parts = [kind for _, kind in item.fields.values() if isinstance(kind, State)] if base is State else []
        for name, method in vars(owner).items():
            if isinstance(method, FunctionType) and not name.startswith("_"):
                _teach_call(base, name)
                parts.append(method)
    for part in parts:
        _teach(part)


@functools.cache
def _teach_call(base: Any, name: str) -> None:
    @overload_method(base, name, strict=False)
    def choose(self: Any, *arguments: Any) -> Any:
        method = vars(self.owner if base is State else self.instance_class).get(name)
        return method and (lambda self, *arguments: method(self, *arguments))


def _numbers(state: Any) -> list[float]:
    return [
        number
        for value in vars(state).values()
        for number in ([value] if isinstance(value, float) else _numbers(value))
    ]


def _advance(state: Any, alpha: float, beta: float, floor: float) -> Any:
    return state.advance(alpha, beta, floor)


def compiled_advance(recurrence: Recurrence) -> Callable[[float, float, float], Any]:
    """Return a compiled version of the recurrence's `advance`, which works on a copy of its numbers."""
    if (kind := type(recurrence)) not in _entries:
        _teach(state := State(recurrence))
        _entries[kind] = native(_advance, kind.__name__, lambda: (state, *[types.float64] * 3))
    row = array("d", _numbers(recurrence))
    advance = functools.partial(_entries[kind], row.buffer_info()[0])
    vars(advance)["row"] = row  # The row must live as long as the function does.
    return advance
