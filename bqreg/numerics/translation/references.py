"""Count no more references to arrays than a kernel needs."""

import functools
from typing import Any

from numba.core import ir, lowering, types

from bqreg.numerics.translation.arguments import Borrowing

_NO_NEW_ARRAY = ("exhaust_iter", "getiter", "iternext")


def _inputs(step: Any) -> set[str]:
    """The names of the variables that the right side of an assignment reads."""
    variables = step.list_vars() if isinstance(step, ir.Expr) else [step] if isinstance(step, ir.Var) else []
    return {variable.name for variable in variables}


def _gives_a_copy(step: Any) -> bool:
    operation = getattr(step, "op", "")
    return operation == "binop" or (operation == "getattr" and step.attr == "copy")


class Uncounted(lowering.Lower):
    """Array arguments are not reference-counted in a kernel that returns none: its caller keeps them alive.

    Chains share their tables, and would otherwise spend much of their time contending for those counts. A
    kernel that also makes no array counts nothing at all.
    """

    context: Any

    def lower(self) -> None:
        counting, self._returns_views = self.context, hasattr(self.func_ir.func_id.func, "returns_views")
        self._borrows = self._returns_views or not self._is_counted(self.fndesc.restype)
        self._check_views()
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
            return not self._gives_views(step)
        if operation in ("getitem", "static_getitem"):
            index = (
                signature.args[1] if isinstance(signature.args[1], types.BaseTuple) else signature.args[1:]
            )
            return not all(isinstance(kind, types.Integer | types.SliceType) for kind in index)
        return True

    def _gives_views(self, step: Any) -> bool:
        """Whether this step calls `carve` or a kernel that is marked with `returns_views`."""
        is_call = getattr(step, "op", "") == "call"
        return is_call and hasattr(getattr(self.typeof(step.func.name), "typing_key", None), "returns_views")

    def _check_views(self) -> None:
        """Refuse a kernel in which a view that holds no reference could outlive its memory."""
        steps = [
            (assignment.target.name, assignment.value)
            for block in self.blocks.values()
            for assignment in block.find_insts(ir.Assign)
            if self._is_counted(self.typeof(assignment.target.name))
        ]
        local = self._derived(steps, {name for name, step in steps if self._may_allocate(name, step)})
        views = self._derived(steps, {name for name, step in steps if self._gives_views(step)})
        returned = {name for name, step in steps if getattr(step, "op", "") == "cast"}
        kernel = self.func_ir.func_id.func.__name__
        if any(self._gives_views(step) and _inputs(step) & local for _, step in steps):
            raise TypeError(f"{kernel} passes a local array to carve or to a kernel that returns views.")
        if self._returns_views and returned & local:
            raise TypeError(f"{kernel} is marked with @returns_views, but may return a local array.")
        if not self._returns_views and returned & views:
            raise TypeError(f"{kernel} may return a view that holds no reference: return a copy instead.")

    def _may_allocate(self, name: str, step: Any) -> bool:
        """Making a record allocates nothing. An array that may be None is never borrowed, so it is local."""
        kind = self.typeof(name)
        if getattr(step, "op", "") == "call" and isinstance(
            self.typeof(step.func.name), types.NamedTupleClass
        ):
            return False
        return isinstance(kind, types.Optional) or (step in self.fndesc.calltypes and self._makes_array(step))

    def _derived(self, steps: list[tuple[str, Any]], names: set[str]) -> set[str]:
        """These variables, and all that may share memory with them."""
        sharing = [(name, _inputs(step)) for name, step in steps if not _gives_a_copy(step)]
        while more := {name for name, inputs in sharing if inputs & names} - names:
            names = names | more
        return names

    def _borrowed(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            position = self.context.data_model_manager[kind].get_field_position("meminfo")
            return self.builder.insert_value(value, value.type.elements[position](None), position)
        for position, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            if self._is_counted(member):
                borrowed = self._borrowed(member, self.builder.extract_value(value, position))
                value = self.builder.insert_value(value, borrowed, position)
        return value
