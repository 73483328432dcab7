"""Instructions for the entries and the views of a C-ordered array of numbers.

numba's own serve every layout and step, and so are many more.
"""

import functools
from typing import Any

from numba.core import cgutils, types


def is_plain(kind: Any) -> bool:
    """Whether this is the type of a C-ordered array of numbers."""
    is_array = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned
    return is_array and kind.ndim > 0 and isinstance(kind.dtype, types.Number)


def is_simple(index: list[Any], ndim: int) -> bool:
    """Whether indices of these types are integers, of which the last may be a slice with no step."""
    integers = index[:-1] if index[-1:] == [types.slice2_type] else index
    return 0 < len(index) <= ndim and all(isinstance(kind, types.Integer) for kind in integers)


def field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    """An array's `data`, its `shape` or the like."""
    return builder.extract_value(array, context.data_model_manager[kind].get_field_position(name))


def assemble(context: Any, builder: Any, kind: Any, **fields: Any) -> Any:
    """An array with these `fields`. One that is given no `meminfo` holds no reference to its memory."""
    model, intp = context.data_model_manager[kind], cgutils.intp_t
    fields["nitems"] = functools.reduce(builder.mul, fields["shape"])
    fields["itemsize"] = intp(kind.dtype.bitwidth // 8)
    for name in ("shape", "strides"):
        fields[name] = cgutils.pack_array(builder, fields[name], intp)
    array = model.get_value_type()(None)
    for name, value in fields.items():
        array = builder.insert_value(array, value, model.get_field_position(name))
    return array


class Part:
    """What a simple `index`, given as pairs of a type and a value, selects of an array.

    Attributes
    ----------
    data, shape
        The address of its first number, and its sizes. A single number has none.
    """

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> None:
        self._context, self._builder = context, builder
        self._field = functools.partial(field, context, builder, kind, array)
        self.shape: list[Any] = []
        offset: Any = None
        for axis, size in enumerate(cgutils.unpack_tuple(builder, self._field("shape"), kind.ndim)):
            if axis >= len(index):
                at = None
                self.shape.append(size)
            elif index[axis][0] == types.slice2_type:
                at, stop = (self._end(builder.extract_value(index[axis][1], end), size) for end in (0, 1))
                self.shape.append(self._choose(">", builder.sub(stop, at), size.type(0)))
            else:
                at = context.cast(builder, index[axis][1], index[axis][0], types.intp)
                at = self._wrapped(at, size) if index[axis][0].signed else at
            passed = None if offset is None else builder.mul(offset, size)
            offset = passed if at is None else at if passed is None else builder.add(passed, at)
        self.data = builder.gep(self._field("data"), [offset])

    def view(self, kind: Any) -> Any:
        """The part as an array of this `kind`, whose reference is not yet counted."""
        strides = cgutils.unpack_tuple(self._builder, self._field("strides"))[-len(self.shape) :]
        fields = {"data": self.data, "shape": self.shape, "strides": strides}
        return assemble(self._context, self._builder, kind, meminfo=self._field("meminfo"), **fields)

    def fill(self, number: Any) -> None:
        """Write `number` throughout."""
        if not self.shape:
            self._builder.store(number, self.data)
            return
        with cgutils.for_range(self._builder, functools.reduce(self._builder.mul, self.shape)) as loop:
            self._builder.store(number, self._builder.gep(self.data, [loop.index]))

    def _wrapped(self, at: Any, size: Any) -> Any:
        builder = self._builder
        if isinstance(getattr(at, "constant", None), int) and at.constant >= 0:
            return at
        return builder.select(builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at)

    def _end(self, at: Any, size: Any) -> Any:
        return self._choose("<", self._choose(">", self._wrapped(at, size), size.type(0)), size)

    def _choose(self, order: str, first: Any, second: Any) -> Any:
        return self._builder.select(self._builder.icmp_signed(order, first, second), first, second)
