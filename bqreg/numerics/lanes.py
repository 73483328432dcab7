"""Arithmetic on eight numbers at once, for kernels whose loops the compiler does not vectorise well.

Those are short loops, and loops that look values up in a table. Lanes add, subtract and multiply with each
other and with numbers, and LLVM maps them onto whatever vectors the machine has. A lane is one place in such
a SIMD vector, and a block is eight vectors. Arrays are C-ordered and come from `padded`, so that a row ends
with a whole vector. Indices are checked only under NUMBA_BOUNDSCHECK=1.

Lanes have the precision of the array or number that they come from. As in NumPy, two precisions combine in
the greater, and a plain number takes that of the lanes beside it.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from bqreg.design import RUN

WIDTH = 8
BLOCK = 64  # numbers, which fill enough registers that no sum waits for the one before it
_CACHE_LINE = 64  # bytes
_INDEX = ir.IntType(32)
_FLAGS = ("contract",)  # which lets a product and a sum become one instruction


def whole(count: Any) -> Any:
    """`count`, rounded up to whole lanes."""
    return -(-count // WIDTH) * WIDTH


def padded(
    values: NDArray[Any], dtype: DTypeLike = float, axis: int = -1, width: int = WIDTH
) -> NDArray[Any]:
    """A copy that starts on a cache line, with zeros that fill `axis` up to a multiple of `width`."""
    shape = list(values.shape)
    shape[axis] += -shape[axis] % width
    memory = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % _CACHE_LINE :][: len(memory) - _CACHE_LINE]
    copy = aligned.view(dtype).reshape(shape)
    copy[tuple(map(slice, values.shape))] = values
    return copy


class _Lanes(types.Type):
    """The numba type of some floats in a register."""

    def __init__(self, dtype: Any, count: int = WIDTH) -> None:
        super().__init__(f"Lanes({dtype}, {count})")
        self.dtype, self.count = dtype, count


@register_model(_Lanes)
def _as_vector(manager: Any, kind: _Lanes) -> Any:
    return models.PrimitiveModel(
        manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.count)
    )


def _combined(*kinds: Any) -> _Lanes | None:
    """The type of arithmetic on these types, if they are floats and lanes of one length."""
    lanes = [kind for kind in kinds if not isinstance(kind, types.Float)]
    if not all(isinstance(kind, _Lanes) for kind in lanes) or len({kind.count for kind in lanes}) != 1:
        return None
    return max(lanes, key=lambda kind: kind.dtype.bitwidth)


class _Writer:
    """Writes the instructions of one operation, whose result has the type `kind`.

    An argument is a pair of its numba type and its value.
    """

    def __init__(self, context: Any, builder: Any, kind: Any) -> None:
        self.context, self.builder, self.kind = context, builder, kind

    def lanes(self, argument: Any) -> Any:
        """Lanes in the result's precision, or a number in every lane."""
        (kind, value), dtype = argument, self.kind.dtype
        if isinstance(kind, _Lanes):
            return self.converted(value, self.context.get_value_type(dtype))
        return self.repeated(self.context.cast(self.builder, value, kind, dtype), self.kind.count)

    def converted(self, vector: Any, element: Any) -> Any:
        if vector.type.element == element:
            return vector
        change = self.builder.fpext if element == ir.DoubleType() else self.builder.fptrunc
        return change(vector, ir.VectorType(element, vector.type.count))

    def integer(self, argument: Any) -> Any:
        return self.context.cast(self.builder, argument[1], argument[0], types.intp)

    def repeated(self, value: Any, count: int) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, count)(None), value, _INDEX(0))
        return self.pick([0] * count, first)

    def pick(self, lanes: Any, first: Any, second: Any = None) -> Any:
        """These `lanes` of two vectors laid end to end."""
        mask = ir.VectorType(_INDEX, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def address(self, array: Any, index: Any, count: int, spans_rows: bool = False) -> Any:
        """The address of `count` entries from `index` on, which lie in one row unless it `spans_rows`.

        The index is a number or a tuple. A negative one does not count from the end.
        """
        (kind, value), (index_kind, index_value) = array, index
        pairs = [index]
        if isinstance(index_kind, types.BaseTuple):
            pairs = list(zip(index_kind, cgutils.unpack_tuple(self.builder, index_value), strict=True))
        if kind.layout != "C" or len(pairs) != kind.ndim:
            raise TypeError("lanes need a C-ordered array, and an index for each of its axes")
        model, indices = self.context.data_model_manager[kind], list(map(self.integer, pairs))
        offset = indices[0]
        for axis in range(1, kind.ndim):
            size = self.builder.extract_value(value, [model.get_field_position("shape"), axis])
            offset = self.builder.add(self.builder.mul(offset, size), indices[axis])
        if self.context.enable_boundscheck:
            sizes = cgutils.unpack_tuple(self.builder, model.get(self.builder, value, "shape"))
            for axis, (first, size) in enumerate(zip(indices, sizes, strict=True)):
                self.check_bounds(first, count if axis == kind.ndim - 1 and not spans_rows else 1, size)
            if spans_rows:
                self.check_bounds(offset, count, model.get(self.builder, value, "nitems"))
        return self.builder.gep(model.get(self.builder, value, "data"), [offset])

    def check_bounds(self, first: Any, count: int, size: Any) -> None:
        """Raise IndexError unless `count` entries from `first` on lie among `size` entries."""
        builder = self.builder
        is_before = builder.icmp_signed("<", first, first.type(0))
        is_beyond = builder.icmp_signed(">", first, builder.sub(size, size.type(count)))
        with cgutils.if_unlikely(builder, builder.or_(is_before, is_beyond)):
            self.context.call_conv.return_user_exc(builder, IndexError, ("lanes are out of bounds",))

    def looked_up(self, table: Any, positions: Any, index: Any, count: int = 1) -> list[Any]:
        """The addresses of `count` entries of `table` at each of `WIDTH` positions from `index` on."""
        first, addresses = self.address(positions, index, WIDTH), []
        for lane in range(WIDTH):
            position = self.builder.load(self.builder.gep(first, [_INDEX(lane)]))
            unsigned = self.builder.zext(position, cgutils.intp_t)
            addresses.append(self.address(table, (types.intp, unsigned), count))
        return addresses

    def load(self, address: Any, count: int = WIDTH) -> Any:
        kind = ir.VectorType(address.type.pointee, count)
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=4)

    def store(self, vector: Any, address: Any) -> None:
        vector = self.converted(vector, address.type.pointee)
        self.builder.store(vector, self.builder.bitcast(address, vector.type.as_pointer()), align=4)

    def folded(self, sums: Any, length: int) -> Any:
        """A vector whose halves have been added until it has this `length`."""
        while (count := sums.type.count) > length:
            low, high = self.pick(range(count // 2), sums), self.pick(range(count // 2, count), sums)
            sums = self.builder.fadd(low, high, flags=_FLAGS)
        return sums

    def pair_sums(self, first: Any, second: Any) -> Any:
        """The sums of neighbouring lanes, of two vectors laid end to end."""
        halves = (self.pick(range(odd, 2 * WIDTH, 2), first, second) for odd in (0, 1))
        return self.builder.fadd(*halves, flags=_FLAGS)


def _operation(returns: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a function that writes instructions callable in kernels, without its first argument.

    `returns` gives the result's type from those of the arguments.
    """

    def decorate(write: Callable[..., Any]) -> Callable[..., Any]:
        def typed(typing: Any, *kinds: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
                found = write(_Writer(context, builder, signature.return_type), *arguments)
                return context.get_dummy_value() if found is None else found

            return returns(*kinds)(types.StarArgTuple.from_types(kinds)), lower

        return functools.update_wrapper(intrinsic(typed), write, ("__module__", "__doc__"), ())

    return decorate


@_operation(_Lanes)
def repeat(writer: _Writer, number: Any) -> Any:
    """`number` in every lane."""
    return writer.lanes(number)


@_operation(lambda array, *_: _Lanes(array.dtype))
def load(writer: _Writer, array: Any, index: Any) -> Any:
    """`WIDTH` entries of `array` from `index` on."""
    return writer.load(writer.address(array, index, WIDTH))


@_operation(lambda array, _: _Lanes(array.dtype, RUN))
def load_run(writer: _Writer, array: Any, index: Any) -> Any:
    """`RUN` entries from `index` on. These combine only with other runs and with numbers."""
    return writer.load(writer.address(array, index, RUN), RUN)


@_operation(lambda array, _: _Lanes(array.dtype, BLOCK))
def load_block(writer: _Writer, array: Any, index: Any) -> Any:
    """`BLOCK` entries from `index` on. These combine only with other blocks and with numbers."""
    return writer.load(writer.address(array, index, BLOCK), BLOCK)


@_operation(lambda *_: types.none)
def store(writer: _Writer, array: Any, index: Any, lanes: Any) -> None:
    """Write `lanes` to `array` from `index` on."""
    writer.store(lanes[1], writer.address(array, index, lanes[0].count))


@_operation(lambda array, *_: _Lanes(array.dtype))
def look_up(writer: _Writer, table: Any, positions: Any, index: Any) -> Any:
    """The entries of `table` at the `positions` from `index` on."""
    addresses = writer.looked_up(table, positions, index)
    found = ir.VectorType(addresses[0].type.pointee, WIDTH)(None)
    for lane, address in enumerate(addresses):
        found = writer.builder.insert_element(found, writer.builder.load(address), _INDEX(lane))
    return found


@_operation(lambda *_: types.none)
def put(writer: _Writer, table: Any, positions: Any, index: Any, lanes: Any) -> None:
    """Write `lanes` to `table` at the `positions` from `index` on."""
    addresses = writer.looked_up(table, positions, index)
    lanes = writer.converted(lanes[1], addresses[0].type.pointee)
    for lane, address in enumerate(addresses):
        writer.builder.store(writer.builder.extract_element(lanes, _INDEX(lane)), address)


@_operation(lambda array, *_: _Lanes(array.dtype))
def look_up_runs(writer: _Writer, table: Any, positions: Any, index: Any, runs: Any, at: Any) -> Any:
    """For each of those positions, the sum of `RUN` entries of `table` times the next of `runs` from `at`."""
    addresses, products = writer.looked_up(table, positions, index, RUN), []
    first = writer.address(runs, at, RUN * WIDTH, spans_rows=True)
    for lane in range(0, WIDTH, 2):
        two_runs = (writer.load(address, RUN) for address in addresses[lane : lane + 2])
        entries = writer.pick(range(WIDTH), *two_runs)
        factors = writer.load(writer.builder.gep(first, [_INDEX(RUN * lane)]))
        factors = writer.converted(factors, entries.type.element)
        products.append(writer.builder.fmul(entries, factors, flags=_FLAGS))
    return writer.pair_sums(writer.pair_sums(*products[:2]), writer.pair_sums(*products[2:]))


@_operation(_combined)
def at_least(writer: _Writer, lanes: Any, least: Any) -> Any:
    """Each lane, or `least` where that is greater. NaN stays."""
    lanes, least = writer.lanes(lanes), writer.lanes(least)
    return writer.builder.select(writer.builder.fcmp_ordered("<", lanes, least), least, lanes)


@_operation(lambda lanes: _Lanes(types.float32, lanes.count))
def single(writer: _Writer, lanes: Any) -> Any:
    """The lanes, rounded to single precision."""
    return writer.lanes(lanes)


@_operation(lambda lanes: _Lanes(lanes.dtype))
def fold(writer: _Writer, block: Any) -> Any:
    """`WIDTH` partial sums of a block."""
    return writer.folded(block[1], WIDTH)


@_operation(lambda lanes: lanes.dtype)
def total(writer: _Writer, lanes: Any) -> Any:
    """The sum of the lanes."""
    return writer.builder.extract_element(writer.folded(lanes[1], 1), _INDEX(0))


def _define(instruction: str, symbol: Any) -> None:
    """Make the operator `symbol` stand for an `instruction` on lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        writer = _Writer(context, builder, signature.return_type)
        operands = map(writer.lanes, zip(signature.args, values, strict=True))
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    type_callable(symbol)(lambda context: lambda left, right: _combined(left, right))
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)):
        lower_builtin(symbol, *kinds)(lower)


for _name in ("add", "sub", "mul"):
    _define(f"f{_name}", getattr(operator, _name))
    _define(f"f{_name}", getattr(operator, f"i{_name}"))
