"""The rows of a subpopulation, from a condition or from a flag for each row."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import DataError, FormulaError
from bqreg.formula.data.columns import Column, to_numbers
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation import binding
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import Expression, called

# Between false and true, so that "and" is the least of its parts and "or" the greatest, as they are in R.
_UNKNOWN = 0.5


def read_subset(table: Table, subset: Any, context: Mapping[str, Any]) -> np.ndarray:
    """Flag the rows in which `subset` is true. Those in which it is missing are outside."""
    if isinstance(subset, str) and subset not in table:
        if not subset.strip():
            raise FormulaError('subset is empty. Write a condition such as "age >= 65", or leave it out.')
        truth = _evaluated(Expression.of_code(subset), subset, table, context)
    else:
        truth = _truth(table.vector(subset, "subset"), "subset")
    if not (is_inside := truth == 1).any():
        named = f"subset={subset!r}" if isinstance(subset, str) else "subset"
        unknown = np.count_nonzero(truth == _UNKNOWN)
        cause = f" It is missing in {unknown:,} of them." if unknown else ""
        raise DataError(f"{named} keeps no row of the {len(table):,} in the data.{cause}")
    return np.asarray(is_inside)


def _evaluated(expression: Expression, written: str, table: Table, context: Mapping[str, Any]) -> Floats:
    def of(*nodes: ast.expr) -> Floats:
        return np.array([_evaluated(expression.part(node), written, table, context) for node in nodes])

    match tree := expression.tree:
        case ast.BinOp(op=ast.BitAnd()):
            return of(tree.left, tree.right).min(axis=0)
        case ast.BinOp(op=ast.BitOr()):
            return of(tree.left, tree.right).max(axis=0)
        case ast.BoolOp():
            return of(*tree.values).min(axis=0) if isinstance(tree.op, ast.And) else of(*tree.values).max(0)
        case ast.Compare(ops=[_, _, *_]):
            sides = zip([tree.left, *tree.comparators], tree.ops, tree.comparators)
            return of(*(ast.Compare(left, [op], [right]) for left, op, right in sides)).min(axis=0)
        case ast.Compare(ops=[ast.In() | ast.NotIn() as op]):
            among = of(ast.Call(ast.Attribute(tree.left, "isin", ast.Load()), tree.comparators, []))[0]
            return among if isinstance(op, ast.In) else 1 - among
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return 1 - of(tree.operand)[0]
        case ast.Call(args=[operand]) if called(tree) == "!":
            return 1 - of(operand)[0]
    uses = binding.bind(written, expression, table, context, limit=False)
    truth = np.full(len(table), _UNKNOWN)

    def evaluate(rows: Ints) -> None:
        if len(rows):
            scope = Scope(table, table, rows, context, {}, learning=True, whole=len(rows) == len(table))
            truth[rows] = _truth(scope.vector(expression), f"In subset, {expression.name}")

    binding.on_complete_rows(table, binding.incomplete(table, uses.required), evaluate)
    return truth


def _truth(column: Column, what: str) -> Floats:
    known = column.values.dropna()
    if column.kind not in ("bool", "number") or not known.isin((0, 1)).all():
        example = known[~known.isin((0, 1))].tolist()[:1] or known.tolist()[:1]
        raise DataError(
            f"{what} must be true or false in each row, but holds values such as {example[0]!r}. Write a "
            'condition such as "age >= 65", or pass a mask.'
        )
    return np.nan_to_num(to_numbers(column, "subset"), nan=_UNKNOWN)
