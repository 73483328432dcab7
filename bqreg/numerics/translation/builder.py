"""Write no instructions for a tuple that is only packed and unpacked, as most are."""

from typing import Any

from llvmlite import ir


class Forwarding(ir.IRBuilder):
    """A member that is taken from a tuple is the very value that was put there."""

    def extract_value(self, agg: Any, idx: Any, name: str = "") -> Any:
        if isinstance(idx, int):
            while isinstance(agg, ir.InsertValue) and agg.indices[0] != idx:
                agg = agg.aggregate
            if isinstance(agg, ir.InsertValue) and len(agg.indices) == 1:
                return agg.value
        return super().extract_value(agg, idx, name)


def drop_unused_tuples(function: Any) -> None:
    """Remove the instructions that pack or unpack a value which nothing reads."""
    packing, used, waiting = (ir.InsertValue, ir.ExtractValue), set(), []
    for block in function.blocks:
        for step in block.instructions:
            if isinstance(step, ir.PhiInstr):
                waiting += [value for value, _ in step.incomings]
            elif not isinstance(step, packing):
                waiting += step.operands
    while waiting:
        if isinstance(value := waiting.pop(), packing) and id(value) not in used:
            used.add(id(value))
            waiting += value.operands
    for block in function.blocks:
        block.instructions[:] = [
            step for step in block.instructions if id(step) in used or not isinstance(step, packing)
        ]
