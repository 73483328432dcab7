"""Translate a kernel into fewer instructions than numba would. Compiling takes time in proportion to them.

Like `linking`, this reaches into numba.
"""

from typing import Any

from numba.core import cgutils, lowering, types

_LONGEST_INLINED = 1000  # instructions; the optimiser's time grows faster than a function's length
_NO_NEW_ARRAY = ("exhaust_iter", "getiter", "iternext")


class Lean(lowering.Lower):
    """Array arguments are not reference-counted in a kernel that returns none: its caller keeps them alive.

    Chains share their tables, and would otherwise spend much of their time contending for those counts. A
    kernel that also makes no array counts nothing at all.
    """

    context: Any

    def lower(self) -> None:
        counting, self._returns_views = self.context, hasattr(self.func_ir.func_id.func, "returns_views")
        self._borrows = self._returns_views or not self._is_counted(self.fndesc.restype)
        if self._borrows and not any(map(self._makes_array, self.fndesc.calltypes)):
            self.context = counting.subtarget(enable_nrt=False)
        super().lower()
        self.context = counting

    def post_lower(self) -> None:
        super().post_lower()
        if sum(len(block.instructions) for block in self.function.blocks) > _LONGEST_INLINED:
            self.function.attributes.add("noinline")

    def extract_function_arguments(self) -> Any:
        arguments = super().extract_function_arguments()
        if self._returns_views or (self._borrows and self.context.enable_nrt):
            self.fnargs = list(map(self._borrowed, self.fndesc.argtypes, arguments))
        return self.fnargs

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt and self._is_counted(self.typeof(name)):
            super().delvar(name)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """A loop over a range compares its index with the stop, where numba would count the steps first."""
        kind = self.typeof(expr.value.name) if expr.op in ("getiter", "iternext") else None
        if not isinstance(kind, types.RangeType | types.RangeIteratorType):
            return super().lower_expr(resty, expr)
        value, builder = self.loadvar(expr.value.name), self.builder
        if isinstance(kind, types.RangeIteratorType) and expr.op == "getiter":
            return value
        first, stop, step = (builder.extract_value(value, field) for field in range(3))
        if expr.op == "getiter":
            address = cgutils.alloca_once_value(builder, first)
            return cgutils.pack_struct(builder, [address, stop, step, address])
        index = builder.load(first)
        builder.store(builder.add(index, step, flags=("nsw",)), first)
        rising, falling = (builder.icmp_signed(order, index, stop) for order in "<>")
        is_valid = builder.select(builder.icmp_signed(">", step, step.type(0)), rising, falling)
        return cgutils.pack_struct(builder, [index, is_valid])

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(
            self.builder, self.builder.load(address), self.typeof(value.name).dtype, resty
        )

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (address := self._element(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        return self.builder.store(self._cast_var(value_var, self.typeof(target_var.name).dtype), address)

    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in a C-ordered array, or None for any other kind of indexing."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        kinds = list(index_kind) if isinstance(index_kind, types.BaseTuple) else [index_kind]
        is_plain = (
            isinstance(kind, types.Array)
            and kind.layout == "C"
            and kind.aligned
            and isinstance(kind.dtype, types.Number)
        )
        if self.context.enable_boundscheck or not (is_plain and len(kinds) == kind.ndim > 0):
            return None
        if not all(isinstance(own, types.Integer) for own in kinds):
            return None
        whole, indices = self.loadvar(array.name), self.loadvar(index.name)
        model, offset = self.context.data_model_manager[kind], None
        for axis, own in enumerate(kinds):
            at = builder.extract_value(indices, axis) if isinstance(index_kind, types.BaseTuple) else indices
            at = self.context.cast(builder, at, own, types.intp)
            size = builder.extract_value(whole, [model.get_field_position("shape"), axis])
            if own.signed:
                at = builder.select(builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at)
            offset = at if offset is None else builder.add(builder.mul(offset, size), at)
        return builder.gep(model.get(builder, whole, "data"), [offset])

    def _is_counted(self, kind: Any) -> bool:
        return bool(self.context.data_model_manager[kind].contains_nrt_meminfo())

    def _makes_array(self, step: Any) -> bool:
        signature, operation = self.fndesc.calltypes[step], getattr(step, "op", "")
        if signature is None or operation in _NO_NEW_ARRAY or not self._is_counted(signature.return_type):
            return False
        if operation == "call":
            return not hasattr(
                getattr(self.func_ir.get_definition(step.func), "value", None), "returns_views"
            )
        if operation in ("getitem", "static_getitem"):
            index = (
                signature.args[1] if isinstance(signature.args[1], types.BaseTuple) else signature.args[1:]
            )
            return not all(isinstance(own, types.Integer | types.SliceType) for own in index)
        return True

    def _borrowed(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            position = self.context.data_model_manager[kind].get_field_position("meminfo")
            return self.builder.insert_value(value, value.type.elements[position](None), position)
        for position, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            if self._is_counted(member):
                borrowed = self._borrowed(member, self.builder.extract_value(value, position))
                value = self.builder.insert_value(value, borrowed, position)
        return value
