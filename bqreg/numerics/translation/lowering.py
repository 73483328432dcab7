"""Translate a kernel into fewer instructions than numba would. Compiling takes time in proportion to them."""

import collections
import operator
from typing import Any

from numba.core import cgutils, ir, types

from bqreg.numerics.translation import arrays
from bqreg.numerics.translation.builder import Forwarding, drop_unused_tuples
from bqreg.numerics.translation.references import Uncounted

_LONGEST_INLINED = 400  # instructions; the optimiser's time grows faster than a function's length
_HALVES = ("pair_first", "pair_second")
_BAD_STEP = "the step of a range must not be zero, nor so long that the index overflows"


class Lean(Uncounted):
    """Values stay out of memory, through which numba passes every variable, view and range."""

    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.builder = Forwarding(self.entry_block)
        self.call_helper = self.call_conv.init_call_helper(self.builder)
        self._keep_in_registers()

    def post_lower(self) -> None:
        super().post_lower()
        drop_unused_tuples(self.function)
        if sum(len(block.instructions) for block in self.function.blocks) > _LONGEST_INLINED:
            self.function.attributes.add("noinline")

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Only a power gains from knowing that an operand is constant."""
        if op not in (operator.pow, operator.ipow):
            expr.static_lhs = expr.static_rhs = ir.UNDEFINED
        return super().lower_binop(resty, expr, op)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        """Lengths, ranges and slices are put together directly, where numba would go through memory."""
        function = None if expr.vararg else getattr(self.typeof(expr.func.name), "typing_key", None)
        if function is len and isinstance(self.typeof(expr.args[0].name), types.Array):
            return self.builder.extract_value(self._shape(expr.args[0]), 0)
        if function is range and isinstance(resty, types.RangeType):
            ends = [self._cast_var(argument, resty.dtype) for argument in expr.args]
            zero, one = ends[0].type(0), ends[0].type(1)
            return cgutils.pack_struct(
                self.builder, [zero, *ends, one] if len(ends) == 1 else [*ends, one][:3]
            )
        if function is slice and len(expr.args) == 2 and resty == types.slice2_type:
            ends = [
                cgutils.intp_t(end)
                if self.typeof(argument.name) == types.none
                else self._cast_var(argument, types.intp)
                for argument, end in zip(expr.args, (0, types.intp.maxval), strict=True)
            ]
            return cgutils.pack_struct(self.builder, [*ends, cgutils.intp_t(1)])
        return super().lower_call(resty, expr)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in _HALVES and not self._is_counted(resty):
            return self.builder.extract_value(self.loadvar(expr.value.name), _HALVES.index(expr.op))
        kind = self.typeof(expr.value.name) if expr.op in ("getattr", "getiter", "iternext") else None
        if expr.op == "getattr" and expr.attr == "shape" and isinstance(kind, types.Array):
            return self._shape(expr.value)
        if expr.op != "getattr" and isinstance(kind, types.RangeType | types.RangeIteratorType):
            return self._iterate(kind, expr)
        return super().lower_expr(resty, expr)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (part := self._part(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        found = part.view(signature.return_type) if part.shape else self.builder.load(part.data)
        self.incref(signature.return_type, found)
        return self.context.cast(self.builder, found, signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        is_number = isinstance(self.typeof(value_var.name), types.Number | types.Boolean)
        if not is_number or (part := self._part(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        return part.fill(self._cast_var(value_var, self.typeof(target_var.name).dtype))

    def _iterate(self, kind: Any, expr: Any) -> Any:
        """A loop over a range compares its index with the stop, where numba would count the steps first."""
        value, builder = self.loadvar(expr.value.name), self.builder
        if isinstance(kind, types.RangeIteratorType) and expr.op == "getiter":
            # numba's `next` keeps a count of the remaining steps, which this loop would leave behind.
            raise TypeError("a kernel must loop over a range itself, and not over iter(range(...))")
        first, stop, step = (builder.extract_value(value, field) for field in range(3))
        if expr.op == "getiter":
            self._check_step(stop, step)
            address = cgutils.alloca_once_value(builder, first)
            return cgutils.pack_struct(builder, [address, stop, step, address])
        index = builder.load(first)
        builder.store(builder.add(index, step, flags=("nsw",)), first)
        rising, falling = (builder.icmp_signed(order, index, stop) for order in "<>")
        is_valid = builder.select(builder.icmp_signed(">", step, step.type(0)), rising, falling)
        return cgutils.pack_struct(builder, [index, is_valid])

    def _check_step(self, stop: Any, step: Any) -> None:
        """Refuse a step of zero, and a variable step so long that the index could overflow."""
        builder, constant = self.builder, getattr(step, "constant", None)
        if constant == 0:
            raise ValueError(_BAD_STEP)
        if not isinstance(constant, int):
            overflows = builder.extract_value(builder.sadd_with_overflow(stop, step), 1)
            is_zero = builder.icmp_signed("==", step, step.type(0))
            with cgutils.if_unlikely(builder, builder.or_(is_zero, overflows)):
                self.context.call_conv.return_user_exc(builder, ValueError, (_BAD_STEP,))

    def _part(self, array: Any, index: Any) -> arrays.Part | None:
        """None, unless the array is plain and the index simple."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = [types.unliteral(member) for member in (index_kind if is_tuple else [index_kind])]
        if self.context.enable_boundscheck or not (
            arrays.is_plain(kind) and arrays.is_simple(kinds, kind.ndim)
        ):
            return None
        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value, len(kinds)) if is_tuple else [value]
        return arrays.Part(
            self.context, self.builder, kind, self.loadvar(array.name), list(zip(kinds, values, strict=True))
        )

    def _shape(self, array: Any) -> Any:
        return arrays.field(
            self.context, self.builder, self.typeof(array.name), self.loadvar(array.name), "shape"
        )

    def _keep_in_registers(self) -> None:
        """A variable needs no memory if it holds no reference, and is set once and before every use."""
        set_in, used_in = collections.defaultdict(list), collections.defaultdict(list)
        lifetime = self.func_ir.variable_lifetime
        for label, block in self.blocks.items():
            for assignment in block.find_insts(ir.Assign):
                set_in[assignment.target.name].append(label)
            for name in lifetime.usedefs.usemap[label]:
                used_in[name].append(label)
        dominators = lifetime.cfg.dominators()
        for name, (label, *others) in set_in.items():
            is_first = all(label < use and label in dominators[use] for use in used_in[name])
            if is_first and not others and not self._holds_reference(name):
                self._singly_assigned_vars.add(name)
