"""Kernel fusion: a function that NumPy runs as it is written becomes one kernel for CuPy arrays.

CuPy would compile a module, launch a kernel and allocate an array for each operation, and its own `fuse` has
no gather.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..core.libraries import Array, library_of, module_of
from . import device

# A fused function's annotations give its usual dtypes. The kernels for those are compiled as one module.
Flags: TypeAlias = Array
Integers: TypeAlias = Array
Singles: TypeAlias = Array
Doubles: TypeAlias = Array
_KINDS: dict[str, Any] = {"Flags": np.dtype(bool), "Integers": np.dtype("i4"), "Singles": np.dtype("f4")}
_KINDS |= {"Doubles": np.dtype("f8"), "int": int, "float": float}
_usual: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []

_TYPES = {"b1": "bool", "i4": "int", "u4": "unsigned", "i8": "Offset", "u8": "unsigned long long"}
_TYPES |= {"f4": "float", "f8": "double"}
_OPERATORS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "bitwise_and": "&", "bitwise_or": "|",
    "bitwise_xor": "^", "right_shift": ">>", "less": "<", "less_equal": "<=", "equal": "==",
    "not_equal": "!=", "greater_equal": ">=", "greater": ">",
}  # fmt: skip
_FORMULAS = {name: f"{{0}} {symbol} {{1}}" for name, symbol in _OPERATORS.items()} | {
    "absolute": "{0} < 0 ? -{0} : {0}",
    "negative": "-{0}",
    "sqrt": "sqrt({0})",
    "minimum": "{0} < {1} ? {0} : {1}",  # Unlike NumPy's, these two may drop a NaN.
    "maximum": "{0} > {1} ? {0} : {1}",
}


def _c_type(dtype: Any) -> str:
    return _TYPES[np.dtype(dtype).str[1:]]


class _Entry(np.lib.mixins.NDArrayOperatorsMixin):
    """Entry i of an array, while a function is traced. Each operation adds a statement to `lines`.

    NumPy decides each result's dtype, from a `sample` of every operand.
    """

    def __init__(self, lines: list[str], code: str, sample: Any, source: str = "") -> None:
        self.lines, self.code, self.sample, self._source = lines, code, sample, source

    def __bool__(self) -> bool:
        raise TypeError("A fused function cannot branch on its arguments.")

    def derived(self, code: str, dtype: Any) -> _Entry:
        self.lines.append(f"const {_c_type(dtype)} {(name := f't{len(self.lines)}')} = {code};")
        return _Entry(self.lines, name, np.ones(1, dtype))

    def astype(self, dtype: Any) -> _Entry:
        return self.derived(self.code, dtype)

    def view(self, dtype: Any) -> _Entry:
        return self.derived(f"with_same_bits<{_c_type(dtype)}>({self.code})", dtype)

    def take(self, places: _Entry) -> _Entry:
        assert self._source, "only an argument can be gathered from"
        place = f"{places.code} < 0 ? {places.code} + {self._source}_size : {places.code}"
        return self.derived(f"{self._source}[{place}]", self.sample.dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> _Entry:
        samples = list(map(_sample, operands))
        common, formula = np.result_type(*samples), _FORMULAS[ufunc.__name__]
        with np.errstate(all="ignore"):
            dtype = ufunc(*samples).dtype
        codes = (_code(operand, common if dtype.kind == "b" else dtype) for operand in operands)
        return self.derived(formula.format(*codes), out[0].sample.dtype if out else dtype)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> _Entry:
        if function is not np.where:
            return NotImplemented
        dtype, (condition, first, second) = np.where(*map(_sample, operands)).dtype, operands
        return self.derived(f"{condition.code} ? {_code(first, dtype)} : {_code(second, dtype)}", dtype)


def _sample(operand: Any) -> Any:
    return operand.sample if isinstance(operand, _Entry) else operand


def _code(operand: Any, dtype: np.dtype[Any]) -> str:
    """Return the code of an operand in the given dtype.

    A constant is given by its bits, which serves for NaN too.
    """
    if isinstance(operand, _Entry):
        return f"(({_c_type(dtype)}){operand.code})"
    bits = np.array(operand, dtype).view(f"u{dtype.itemsize}")
    return f"with_same_bits<{_c_type(dtype)}>({bits}ull)"


def positions(array: Array) -> Array:
    """Return the index of each entry of a vector: 0, 1, 2 and so on."""
    if isinstance(array, _Entry):
        return array.derived("i", np.int32)
    return module_of(array).arange(array.size, dtype=np.int32)


def traced(function: Callable[..., Any], kinds: tuple[Any, ...]) -> tuple[str, list[np.dtype[Any]]]:
    """The kernel's source, and the dtypes of its results. An argument's kind is a dtype, `int` or `float`."""
    lines, parameters, entries = list[str](), ["Offset size"], []
    for k, kind in enumerate(kinds):
        if isinstance(kind, type):
            parameters.append(f"{'Offset' if kind is int else 'double'} a{k}")
            entries.append(_Entry(lines, f"a{k}", kind(1)))
        else:
            parameters.append(f"const {_c_type(kind)}* a{k}, Offset a{k}_size")
            entries.append(_Entry(lines, f"a{k}[i]", np.ones(1, kind), f"a{k}"))
    results = found if isinstance(found := function(*entries), tuple) else (found,)
    for k, result in enumerate(results):
        parameters.append(f"{_c_type(result.sample.dtype)}* r{k}")
        lines.append(f"r{k}[i] = {result.code};")
    head, body = f"KERNEL fused{function.__name__}({', '.join(parameters)})", "\n".join(lines)
    return f"\n{head} {{\nFOR_EACH(i, size) {{\n{body}\n}}\n}}\n", [result.sample.dtype for result in results]


@functools.cache
def _usual_module(cupy: Any) -> tuple[Any, set[str]]:
    """Return the module of the functions that are known by now, and their sources."""
    sources = {traced(*one)[0] for one in _usual}
    return cupy.RawModule(code=device.prelude() + "".join(sorted(sources)), options=device.OPTIONS), sources


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a function of real arrays and Python numbers. Its results have its first argument's shape.

    It may use the operators above, `np.where`, `astype`, `view`, `positions`, and `take` on an argument.
    Arrays that it does not gather from must have that shape too. It must not write to its arguments.
    """
    kinds = [_KINDS.get(name) for key, name in function.__annotations__.items() if key != "return"]
    if kinds and all(kind is not None for kind in kinds):
        _usual.append((function, tuple(kinds)))

    @functools.cache
    def compiled(cupy: Any, kinds: tuple[Any, ...]) -> tuple[Any, list[np.dtype[Any]]]:
        source, dtypes = traced(function, kinds)
        module, sources = _usual_module(cupy)
        if source not in sources:
            module = cupy.RawModule(code=device.prelude() + source, options=device.OPTIONS)
        return module.get_function(f"fused{function.__name__}"), dtypes

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if library_of(first := arguments[0]) != "cupy":
            return function(*arguments)
        cupy, kinds, passed = module_of(first), list[Any](), [first.size]
        for argument in arguments:
            if isinstance(argument, cupy.ndarray):
                kinds.append(argument.dtype)
                passed += argument if argument.flags.c_contiguous else argument.copy(), argument.size
            else:
                kinds.append(kind := int if isinstance(argument, int) else float)
                passed.append(kind(argument))
        kernel, dtypes = compiled(cupy, tuple(kinds))
        results = [cupy.ndarray(first.shape, dtype) for dtype in dtypes]
        device.run(kernel, first.size, *passed, *results)
        return tuple(results) if results[1:] else results[0]

    return call
