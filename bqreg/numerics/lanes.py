"""Arithmetic on eight doubles at once, for kernels whose loops the compiler does not vectorise well.

Those are short loops, and loops that look values up in a table. Lanes add, subtract and multiply with each
other and with numbers, and LLVM maps them onto whatever vectors the machine has. Nothing checks an index, so
arrays come from `padded`. They are C-ordered, and may be kept in single precision.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from bqreg.design import RUN
from bqreg.numerics.compiler import fingerprint

WIDTH = 8
_CACHE_LINE = 64  # bytes
_INDEX, _DOUBLES = ir.IntType(32), ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ("contract",)  # which lets a product and a sum become one instruction


def whole(count: Any) -> Any:
    """`count`, rounded up to whole lanes."""
    return -(-count // WIDTH) * WIDTH


def padded(values: NDArray[Any], dtype: DTypeLike = float, axis: int = -1) -> NDArray[Any]:
    """A copy that starts on a cache line, with zeros that fill `axis` up to whole lanes."""
    shape = list(values.shape)
    shape[axis] = whole(shape[axis])
    room = np.zeros(int(np.prod(shape)) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    copy = room[-room.ctypes.data % _CACHE_LINE :][: len(room) - _CACHE_LINE].view(dtype).reshape(shape)
    copy[tuple(map(slice, values.shape))] = values
    return copy


class _Lanes(types.Type):
    """The numba type of some doubles in a register."""

    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes({count})")
        self.count = count


_LANES, _RUN = _Lanes(WIDTH), _Lanes(RUN)
register_model(_Lanes)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))
)


class _Writer:
    """Writes the instructions of one operation. An argument is a pair of its numba type and its value."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def lanes(self, argument: Any, count: int = WIDTH) -> Any:
        """Lanes as they are, and a number in every lane."""
        kind, value = argument
        if isinstance(kind, _Lanes):
            return value
        return self.repeated(self.context.cast(self.builder, value, kind, types.float64), count)

    def integer(self, argument: Any) -> Any:
        return self.context.cast(self.builder, argument[1], argument[0], types.intp)

    def repeated(self, value: Any, count: int) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, count)(None), value, _INDEX(0))
        return self.pick([0] * count, first)

    def pick(self, lanes: Any, first: Any, second: Any = None) -> Any:
        """These `lanes` of two vectors laid end to end."""
        mask = ir.VectorType(_INDEX, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def address(self, array: Any, index: Any) -> Any:
        """That of an entry, whose `index` is a number or a tuple. Negative ones do not count from the end."""
        (kind, value), (index_kind, index_value) = array, index
        if kind.layout != "C":
            raise TypeError("lanes need a C-ordered array")
        pairs = [index]
        if isinstance(index_kind, types.BaseTuple):
            pairs = list(zip(index_kind, cgutils.unpack_tuple(self.builder, index_value), strict=True))
        model, offset = self.context.data_model_manager[kind], self.integer(pairs[0])
        for axis in range(1, kind.ndim):
            size = self.builder.extract_value(value, [model.get_field_position("shape"), axis])
            offset = self.builder.add(self.builder.mul(offset, size), self.integer(pairs[axis]))
        return self.builder.gep(model.get(self.builder, value, "data"), [offset])

    def looked_up(self, table: Any, positions: Any, index: Any) -> list[Any]:
        """The addresses in `table` of the `WIDTH` unsigned positions from `index` on."""
        first, start = self.address(positions, index), self.address(table, (types.int32, _INDEX(0)))
        found = (self.builder.load(self.builder.gep(first, [_INDEX(lane)])) for lane in range(WIDTH))
        return [self.builder.gep(start, [self.builder.zext(own, cgutils.intp_t)]) for own in found]

    def load(self, address: Any, count: int = WIDTH) -> Any:
        kind = ir.VectorType(address.type.pointee, count)
        found = self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=4)
        doubles = ir.VectorType(ir.DoubleType(), count)
        return found if kind == doubles else self.builder.fpext(found, doubles)

    def store(self, vector: Any, address: Any) -> None:
        kind = ir.VectorType(address.type.pointee, vector.type.count)
        vector = vector if kind == vector.type else self.builder.fptrunc(vector, kind)
        self.builder.store(vector, self.builder.bitcast(address, kind.as_pointer()), align=4)

    def pair_sums(self, first: Any, second: Any) -> Any:
        """The sums of neighbouring lanes, of two vectors laid end to end."""
        halves = (self.pick(range(odd, 2 * WIDTH, 2), first, second) for odd in (0, 1))
        return self.builder.fadd(*halves, flags=_FLAGS)


def _operation(returns: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a function that writes instructions callable in kernels, without its first argument."""

    def decorate(write: Callable[..., Any]) -> Callable[..., Any]:
        def typed(typing: Any, *kinds: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
                found = write(_Writer(context, builder), *arguments)
                return context.get_dummy_value() if found is None else found

            return returns(types.StarArgTuple.from_types(kinds)), lower

        fingerprint(write)  # so that the kernels which use it compile again when it changes
        return functools.update_wrapper(intrinsic(typed), write, ("__module__", "__doc__"), ())

    return decorate


@_operation(_LANES)
def repeat(writer: _Writer, number: Any) -> Any:
    """`number` in every lane."""
    return writer.lanes(number)


@_operation(_LANES)
def load(writer: _Writer, array: Any, index: Any) -> Any:
    """The entries of `array` from `index` on."""
    return writer.load(writer.address(array, index))


@_operation(_RUN)
def load_run(writer: _Writer, array: Any, index: Any) -> Any:
    """Just `RUN` of them. These combine with each other and with numbers."""
    return writer.load(writer.address(array, index), RUN)


@_operation(types.none)
def store(writer: _Writer, array: Any, index: Any, lanes: Any) -> None:
    """Write `lanes` to `array` from `index` on."""
    writer.store(writer.lanes(lanes), writer.address(array, index))


@_operation(_LANES)
def look_up(writer: _Writer, table: Any, positions: Any, index: Any) -> Any:
    """The entries of `table` at the `positions` from `index` on."""
    addresses = writer.looked_up(table, positions, index)
    found = ir.VectorType(addresses[0].type.pointee, WIDTH)(None)
    for lane, address in enumerate(addresses):
        found = writer.builder.insert_element(found, writer.builder.load(address), _INDEX(lane))
    return found if found.type == _DOUBLES else writer.builder.fpext(found, _DOUBLES)


@_operation(types.none)
def put(writer: _Writer, table: Any, positions: Any, index: Any, lanes: Any) -> None:
    """Write `lanes` to `table` at those positions."""
    addresses, lanes = writer.looked_up(table, positions, index), writer.lanes(lanes)
    kind = ir.VectorType(addresses[0].type.pointee, WIDTH)
    lanes = lanes if kind == _DOUBLES else writer.builder.fptrunc(lanes, kind)
    for lane, address in enumerate(addresses):
        writer.builder.store(writer.builder.extract_element(lanes, _INDEX(lane)), address)


@_operation(_LANES)
def look_up_runs(writer: _Writer, table: Any, positions: Any, index: Any, runs: Any, at: Any) -> Any:
    """For each of those positions, the sum of `RUN` entries of `table` times the next of `runs` from `at`."""
    addresses, first, products = writer.looked_up(table, positions, index), writer.address(runs, at), []
    for lane in range(0, WIDTH, 2):
        entries = writer.pick(range(WIDTH), *(writer.load(own, RUN) for own in addresses[lane : lane + 2]))
        factors = writer.load(writer.builder.gep(first, [_INDEX(RUN * lane)]))
        products.append(writer.builder.fmul(entries, factors, flags=_FLAGS))
    return writer.pair_sums(writer.pair_sums(*products[:2]), writer.pair_sums(*products[2:]))


@_operation(_LANES)
def at_least(writer: _Writer, lanes: Any, least: Any) -> Any:
    """Each lane, or `least` where that is greater. NaN stays."""
    lanes, least = writer.lanes(lanes), writer.lanes(least)
    return writer.builder.select(writer.builder.fcmp_ordered("<", lanes, least), least, lanes)


@_operation(types.float64)
def total(writer: _Writer, lanes: Any) -> Any:
    """The sum of the lanes."""
    sums = writer.lanes(lanes)
    while (count := sums.type.count) > 1:
        low, high = writer.pick(range(count // 2), sums), writer.pick(range(count // 2, count), sums)
        sums = writer.builder.fadd(low, high)
    return writer.builder.extract_element(sums, _INDEX(0))


def _define(instruction: str, symbol: Any) -> None:
    """Make the operator `symbol` stand for an `instruction` on lanes."""

    def typed(left: Any, right: Any) -> Any:
        kinds = [own for own in {left, right} if not isinstance(own, types.Float)]
        return kinds[0] if len(kinds) == 1 and isinstance(kinds[0], _Lanes) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        writer, arguments = _Writer(context, builder), zip(signature.args, values, strict=True)
        operands = (writer.lanes(own, signature.return_type.count) for own in arguments)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    type_callable(symbol)(lambda context: typed)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)):
        lower_builtin(symbol, *kinds)(lower)


for _name in ("add", "sub", "mul"):
    _define(f"f{_name}", getattr(operator, _name))
    _define(f"f{_name}", getattr(operator, f"i{_name}"))
