"""R's operators inside a call, read by Python's parser.

Each is first written as a Python operator of suitable precedence around a marker, and the parsed tree is then
rewritten. `&`, `|` and `!` stand in as `and`, `or` and `not`, which bind less tightly than comparisons, as
they do in R. `%%`, `%/%` and `%in%` stand in as `@`, and are then moved inside any product before them.
"""

import ast
import functools
from typing import Any

_LOGICAL, _REMAINDER, _QUOTIENT, _MEMBER = "_r_logical_", "_r_remainder_", "_r_quotient_", "_r_member_"
STAND_INS = {
    "&": f" and {_LOGICAL} and ",
    "|": f" or {_LOGICAL} or ",
    "!": " not ",
    "%%": f" @ {_REMAINDER} @ ",
    "%/%": f" @ {_QUOTIENT} @ ",
    "%in%": f" @ {_MEMBER} @ ",
}
_PRODUCTS = (ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.MatMult)


class Restorer(ast.NodeTransformer):
    """Turns stand-ins into Python's elementwise operators, or into calls of `!` and `%in%`."""

    def __init__(self, negates: bool) -> None:
        self._negates = negates
        self._restored: set[ast.AST] = set()

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        values: list[Any] = []
        pending = iter([self.visit(value) for value in node.values])
        for value in pending:
            if getattr(value, "id", "") == _LOGICAL and values:
                symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
                values[-1] = _logical(values[-1], symbol, next(pending, value))
            else:
                values.append(value)
        return ast.BoolOp(node.op, values) if len(values) > 1 else values[0]

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("!", node.operand) if self._negates and isinstance(node.op, ast.Not) else node

    def visit_BinOp(self, node: Any) -> ast.AST:
        marker = getattr(getattr(node.left, "right", None), "id", "")
        if marker not in (_REMAINDER, _QUOTIENT, _MEMBER):
            return self.generic_visit(node)
        # Brackets around the left operand would start before the operand itself does.
        is_bracketed = node.left.left.col_offset > node.left.col_offset
        left, right = self.visit(node.left.left), self.visit(node.right)
        combine = functools.partial(self._combined, marker, right)
        if is_bracketed or left in self._restored or not isinstance(getattr(left, "op", None), _PRODUCTS):
            return combine(left)
        return ast.BinOp(left.left, left.op, combine(left.right))

    def _combined(self, marker: str, right: ast.expr, left: ast.expr) -> ast.expr:
        if marker == _MEMBER:
            return _call("%in%", left, right)
        self._restored.add(
            node := ast.BinOp(left, ast.Mod() if marker == _REMAINDER else ast.FloorDiv(), right)
        )
        return node


def _logical(left: ast.expr, symbol: ast.operator, right: Any) -> ast.expr:
    """In `flags & 4 > 0` R's reading compares two constants, so a test of bits is meant."""
    if isinstance(right, ast.Compare) and all(
        isinstance(n, ast.Constant) for n in (right.left, *right.comparators)
    ):
        return ast.Compare(ast.BinOp(left, symbol, right.left), right.ops, right.comparators)
    return ast.BinOp(left, symbol, right)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
