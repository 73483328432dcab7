"""Count no more references to arrays than a kernel needs."""

import functools
from typing import Any

from numba.core import lowering, types

from bqreg.numerics.translation.arguments import Borrowing

_NO_NEW_ARRAY = ("exhaust_iter", "getiter", "iternext")


class Uncounted(lowering.Lower):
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

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        if not self._is_counted(self.fndesc.restype):
            self.context = self.context.subtarget(get_python_api=functools.partial(Borrowing, self.context))
        super().create_cpython_wrapper(release_gil)

    def extract_function_arguments(self) -> Any:
        arguments = super().extract_function_arguments()
        if self._returns_views or (self._borrows and self.context.enable_nrt):
            self.fnargs = list(map(self._borrowed, self.fndesc.argtypes, arguments))
        return self.fnargs

    def delvar(self, name: str) -> None:
        if self._holds_reference(name):
            super().delvar(name)

    def _holds_reference(self, name: str) -> bool:
        return self.context.enable_nrt and self._is_counted(self.typeof(name))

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
