"""A SIMD type for Numba: WIDTH numbers that stay in registers and are added and multiplied as one.

LLVM's own vectoriser gives up on loops over a run-time list of vectors, which is what the kernels are, and
would need licence to reorder sums. With explicit lanes, every operation is IEEE's and in a fixed order.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16  # Sixteen lanes fill two to four vector registers, which hides the latency of an addition.
# Data is prefetched this many bytes ahead. The hardware's own prefetcher stops at each page, and loses track
# of a dozen streams.
LINE, AHEAD = 64, 1024

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Simd(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Simd({dtype}, {width})")


@register_model(Simd)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Simd) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _define(instruction: str, *operators: Any) -> None:
    """Define an operator for two SIMD values, or for a number and one.

    As in NumPy, the number takes the lanes' precision.
    """

    def typing(context: Any) -> Any:
        def result(left: Any, right: Any) -> Simd | None:
            fits = isinstance(right, Simd) and (left == right or isinstance(left, types.Float))
            return right if fits else None

        return result

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (left, right), (left_type, right_type) = arguments, signature.args
        if left_type != right_type:
            number = context.cast(builder, left, left_type, right_type.dtype)
            left = _shuffle(builder, builder.insert_element(right, number, _INT32(0)), [0] * right_type.width)
        return getattr(builder, instruction)(left, right)

    for function in operators:
        type_callable(function)(typing)
        lower_builtin(function, Simd, Simd)(code)
        lower_builtin(function, types.Float, Simd)(code)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


def _prefetch(builder: Any, pointer: Any, index: Any, size: int, lead: int = AHEAD) -> None:
    entry = builder.bitcast(builder.gep(pointer, [index]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [entry.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(lead, lead + size, LINE):
        builder.call(function, [builder.gep(entry, [_INT64(offset)]), _INT32(0), _INT32(3), _INT32(1)])


def _clipped_copy(module: Any, pointer_type: Any, element: Any, *, storing: bool) -> Any:
    """A function that copies between lanes in a buffer and those entries of an array that exist.

    It is kept out of line: inlined, its bookkeeping would crowd the registers of the loops that call it.
    """
    name = f"{'store' if storing else 'load'}_clipped_{element}"
    if name not in module.globals:
        kind = ir.FunctionType(ir.VoidType(), [pointer_type, _INT64, _INT64, pointer_type])
        function = ir.Function(module, kind, name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        function.attributes.add("cold")
        pointer, start, size, buffer = function.args
        builder = ir.IRBuilder(function.append_basic_block())
        with cgutils.for_range(builder, _INT64(WIDTH)) as loop:
            index = builder.add(start, loop.index)
            with builder.if_then(builder.icmp_unsigned("<", index, size)):
                memory, lane = builder.gep(pointer, [index]), builder.gep(buffer, [loop.index])
                source, target = (lane, memory) if storing else (memory, lane)
                builder.store(builder.load(source, align=1), target, align=1)
        builder.ret_void()
    return module.globals[name]


def _room(builder: Any, kind: Any, count: int | None = None) -> Any:
    """Reserve stack space.

    Numba's own helper would zero it, and after inlining it would do so within the loop.
    """
    with builder.goto_entry_block():
        builder.position_at_start(builder.block)
        return builder.alloca(kind, count)


def _transfer(builder: Any, arguments: Any, lanes: Any, *, storing: bool) -> Any:
    """Emit code that stores the lanes or loads over them, and return the lanes."""
    pointer, start, size = arguments[:3]
    last = builder.sub(size, _INT64(WIDTH - 1))
    last = builder.select(builder.icmp_signed("<", last, _INT64(0)), _INT64(0), last)
    result = cgutils.alloca_once_value(builder, lanes)
    with builder.if_else(builder.icmp_unsigned("<", start, last), likely=True) as (whole, clipped):
        with whole:
            memory = builder.bitcast(builder.gep(pointer, [start]), lanes.type.as_pointer())
            source, target = (result, memory) if storing else (memory, result)
            builder.store(builder.load(source, align=1), target, align=1)
        with clipped:
            buffer = _room(builder, lanes.type)
            builder.store(lanes, buffer)
            copy = _clipped_copy(builder.module, pointer.type, lanes.type.element, storing=storing)
            builder.call(copy, [pointer, start, size, builder.bitcast(buffer, pointer.type)])
            builder.store(builder.load(buffer), result)
    return builder.load(result)


def _loader(*, prefetching: bool) -> Any:
    def load(typing: Any, pointer: Any, start: Any, size: Any) -> Any:
        """Load WIDTH entries from `start` on, of an array of `size`. Entries outside the array are zero."""

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if prefetching:
                _prefetch(builder, arguments[0], arguments[1], WIDTH * pointer.dtype.bitwidth // 8)
            zero = context.get_value_type(signature.return_type)(None)
            return _transfer(builder, arguments, zero, storing=False)

        return Simd(pointer.dtype)(pointer, types.int64, types.int64), code

    return intrinsic(load)


# To ask for what is in the cache anyway would only delay the requests that matter.
load, load_cached = _loader(prefetching=True), _loader(prefetching=False)


@intrinsic
def load_few(typing: Any, pointer: Any, like: Any, count: Any) -> Any:
    """Load a constant `count` of entries, all of which must exist, and widen them to the type of `like`."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(pointer.dtype), count.literal_value)
        lanes = builder.load(builder.bitcast(arguments[0], kind.as_pointer()), align=1)
        return builder.fpext(lanes, context.get_value_type(signature.return_type))

    return Simd(like.dtype, count.literal_value)(pointer, like, count), code


@intrinsic
def lane(typing: Any, lanes: Any, place: Any) -> Any:
    return lanes.dtype(lanes, types.int64), lambda _, builder, __, arguments: builder.extract_element(
        *arguments
    )


@intrinsic
def gather(typing: Any, pointer: Any, stride: Any) -> Any:
    """Load WIDTH entries that lie `stride` apart, all of which must exist."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(None)
        for lane in range(WIDTH):
            entry = builder.gep(arguments[0], [builder.mul(arguments[1], _INT64(lane))])
            lanes = builder.insert_element(lanes, builder.load(entry), _INT32(lane))
        return lanes

    return Simd(pointer.dtype)(pointer, types.int64), code


@intrinsic
def look_up(typing: Any, pointer: Any, places: Any) -> Any:
    """Load the entries at the WIDTH unsigned places that `places` points to.

    Plain loads are faster than a gather.
    """

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(None)
        for lane in range(WIDTH):
            place = builder.zext(builder.load(builder.gep(arguments[1], [_INT64(lane)])), _INT64)
            lanes = builder.insert_element(
                lanes, builder.load(builder.gep(arguments[0], [place])), _INT32(lane)
            )
        return lanes

    return Simd(pointer.dtype)(pointer, places), code


@intrinsic
def pick(typing: Any, pointer: Any, places: Any) -> Any:
    """Load the entries at these places, and zero where a place is negative."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (base, indices), zero = arguments, context.get_value_type(signature.return_type)(None)
        bases = ir.VectorType(_INT64, WIDTH)
        start = _shuffle(
            builder,
            builder.insert_element(bases(None), builder.ptrtoint(base, _INT64), _INT32(0)),
            [0] * WIDTH,
        )
        offsets = builder.mul(builder.sext(indices, bases), bases([pointer.dtype.bitwidth // 8] * WIDTH))
        addresses = builder.inttoptr(builder.add(start, offsets), ir.VectorType(base.type, WIDTH))
        operands = [addresses, _INT32(1), builder.icmp_signed(">=", indices, indices.type(None)), zero]
        kind = ir.FunctionType(zero.type, [operand.type for operand in operands])
        name = f"llvm.masked.gather.v{WIDTH}f{pointer.dtype.bitwidth}.v{WIDTH}p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return Simd(pointer.dtype)(pointer, places), code


@intrinsic
def store(typing: Any, pointer: Any, start: Any, size: Any, lanes: Any) -> Any:
    """The reverse of `load`. Lanes outside the array are dropped."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _transfer(builder, arguments, arguments[3], storing=True)

    return types.void(pointer, types.int64, types.int64, Simd(pointer.dtype)), code


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Zeros of the type that `like` points to."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Simd(like.dtype)(like), code


@intrinsic
def widen(typing: Any, lanes: Any, like: Any) -> Any:
    """Convert to the floating type that `like` points to, which must be at least as wide."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.sitofp if isinstance(lanes.dtype, types.Integer) else builder.fpext
        return convert(arguments[0], context.get_value_type(signature.return_type))

    return Simd(like.dtype)(lanes, like), code


@intrinsic
def complex_parts(typing: Any, left: Any, right: Any) -> Any:
    """For lanes that hold complex numbers, return Re(left) right and i Im(left) right."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (first, second), lanes = arguments, range(WIDTH)
        signs = first.type([1.0 if lane % 2 else -1.0 for lane in lanes])
        straight = builder.fmul(_shuffle(builder, first, [lane & ~1 for lane in lanes]), second)
        crossed = builder.fmul(
            _shuffle(builder, first, [lane | 1 for lane in lanes]),
            _shuffle(builder, second, [lane ^ 1 for lane in lanes]),
        )
        return context.make_tuple(builder, signature.return_type, [straight, builder.fmul(signs, crossed)])

    return types.UniTuple(left, 2)(left, right), code


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while half := vector.type.count // 2:
            order = list(range(2 * half))
            vector = builder.fadd(
                _shuffle(builder, vector, order[:half]), _shuffle(builder, vector, order[half:])
            )
        return builder.extract_element(vector, _INT32(0))

    return lanes.dtype(lanes), code


@intrinsic
def at(typing: Any, address: Any, like: Any) -> Any:
    """Cast an integer or a pointer to a pointer of the same type as `like`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.inttoptr if isinstance(address, types.Integer) else builder.bitcast
        return convert(arguments[0], context.get_value_type(like))

    return like(address, like), code


@intrinsic
def ahead(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` entries further on."""
    return pointer(pointer, types.int64), lambda _, builder, __, arguments: builder.gep(
        arguments[0], arguments[1:]
    )


@intrinsic
def itemsize(typing: Any, like: Any) -> Any:
    """The bytes in what `like` points to."""
    return types.int64(like), lambda *_: _INT64(like.dtype.bitwidth // 8)


@intrinsic
def scratch(typing: Any, like: Any, count: Any) -> Any:
    """Room on the stack for a constant `count` of what `like` points to."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _room(builder, context.get_data_type(like.dtype), count.literal_value)

    return like(like, count), code


@intrinsic
def prefetch(typing: Any, pointer: Any, index: Any, count: Any) -> Any:
    """Ask for the cache lines that lie AHEAD of a constant `count` of entries. They need not exist."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _prefetch(builder, arguments[0], arguments[1], count.literal_value * pointer.dtype.bitwidth // 8)

    return types.void(pointer, types.int64, count), code


@intrinsic
def fetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Ask for the cache line of this very entry."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _prefetch(builder, arguments[0], arguments[1], 1, lead=0)

    return types.void(pointer, types.int64), code
