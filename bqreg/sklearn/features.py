"""Which columns of X a formula uses, and those columns as a DataFrame, whatever kind of table X is."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from bqreg import checks
from bqreg.errors import DataError, suggest
from bqreg.formula.data.tables import Table, as_frame, tidy
from bqreg.formula.evaluation import binding
from bqreg.formula.parsing.expressions import dotted
from bqreg.formula.terms.layout import lay_out

_DENSE_COPIES = 4  # of the columns, that are alive at once while the design is built
# An array of any other type becomes the first of these. The other two keep thresholds and long ids exact.
_KEPT_TYPES = [np.float64, np.float32, np.int64]


def is_table(X: Any) -> bool:
    """Whether X is a pandas, polars or Arrow table, whose columns may have different types."""
    return hasattr(X, "columns")


def column_names(X: Any) -> list[str] | None:
    """The names of the columns, unless X is an array or a table whose columns are only numbered."""
    if not is_table(X):
        return None
    labels = X.columns if isinstance(X, pd.DataFrame) else getattr(X, "column_names", None) or X.columns
    return [str(label) for label in labels] if any(isinstance(label, str) for label in labels) else None


@dataclass(frozen=True, eq=False)
class Input:
    """A table, a two-dimensional array or a sparse matrix, with the `names` that a formula calls its columns.

    Only the columns that are asked for are converted or checked.
    """

    values: Any
    names: Sequence[str]

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        """The columns with these names. Those of an array must be numbers."""
        found = self._select(wanted)
        if not is_table(found):
            found = pd.DataFrame(
                check_array(found, dtype=_KEPT_TYPES, ensure_all_finite=False) if wanted else found
            )
        return found.set_axis(list(wanted), axis=1)

    def column_or_values(self, argument: Any, role: str) -> Any:
        """The values of an argument that is either the name of a column or the values themselves."""
        if not isinstance(argument, str):
            return argument
        if argument not in self.names:
            raise DataError(f"{role}={argument!r} is not a column of X.{suggest(argument, self.names)}")
        return pd.DataFrame(self._select([argument])).iloc[:, 0]

    def _select(self, wanted: Sequence[str]) -> Any:
        """A dense DataFrame or array."""
        X, positions = self.values, self._positions(wanted)
        if sparse.issparse(X):
            self._check_memory(len(wanted))
            return X[:, positions].toarray()
        if not is_table(X):
            return X[:, positions]
        if not wanted:
            return pd.DataFrame(index=pd.RangeIndex(len(self)))
        if not isinstance(X, pd.DataFrame):
            if hasattr(X, "select"):  # polars and Arrow, whose other columns pandas may be unable to hold
                labels = column_names(X) or []
                return as_frame(X.select([labels[position] for position in positions]))
            X = as_frame(X)
        table = X.iloc[:, positions]
        is_sparse = [isinstance(kind, pd.SparseDtype) for kind in table.dtypes]
        if any(is_sparse):
            self._check_memory(len(wanted))
            columns = [column for _, column in table.items()]
            dense = [column.sparse.to_dense() if flag else column for column, flag in zip(columns, is_sparse)]
            table = pd.concat(dense, axis=1)
        return table

    def _positions(self, wanted: Sequence[str]) -> list[int]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(name, []).append(position)
        for name in wanted:
            if name not in positions:
                raise DataError(
                    f"X has no column {name!r}, which the formula uses.{suggest(name, self.names)}"
                )
            if len(positions[name]) > 1:
                raise DataError(f"X has {len(positions[name])} columns named {name!r}: rename or drop one.")
        return [positions[name][0] for name in wanted]

    def _check_memory(self, width: int) -> None:
        """A fit holds the dense columns, and a square matrix of their cross-products."""
        checks.memory(
            8.0 * width * (_DENSE_COPIES * len(self) + width),
            f"X is sparse, but the model is dense, and a design of {len(self):,} rows and {width:,} columns",
            "Use fewer columns or rows. For a column with many categories, pass it without one-hot coding "
            "and write a group term such as (1 | g).",
        )


@dataclass(frozen=True, eq=False)
class Features:
    """The `names` of all the columns that `fit` was given, and those of them that are `used`.

    A missing value is refused in the columns that are `required`; the formula fills in the others itself.
    """

    names: tuple[str, ...]
    used: tuple[str, ...]
    required: tuple[str, ...]

    @classmethod
    def all_but(cls, names: Sequence[str], left_out: Collection[str] = ()) -> Self:
        """The features of the default formula."""
        used = tuple(name for name in names if name not in left_out)
        return cls(tuple(names), used, used)

    @classmethod
    def of_formula(
        cls, formula: str, names: Sequence[str], context: Mapping[str, Any], weights: Any = None
    ) -> Self:
        """The features of any other right side, which are found from the columns' names alone.

        As in `quantreg`, a "." leaves out the column that `weights` names.
        """
        header = Table(pd.DataFrame(np.empty((0, len(names))), columns=list(names)))
        layout = lay_out(formula, header, lambda _: None, [weights] if isinstance(weights, str) else [], True)
        expressions = layout.expressions()
        uses = [binding.bind(formula, expression, header, context, False) for expression in expressions]
        # A setting, such as the knots of a spline, may be worked out from some other column.
        in_settings = [
            name
            for expression in [*expressions, *(special.source for special in layout.specials)]
            for name in _variables(expression.tree, header)
            if name not in context
        ]

        def as_in_X(found: Collection[str]) -> tuple[str, ...]:
            """A formula may spell a name without its stray spaces."""
            positions = {
                at for name in found for at in header.positions.get(name) or header.tidied[tidy(name)]
            }
            return tuple(names[at] for at in sorted(positions))

        used = as_in_X([*(name for use in uses for name in use.columns), *in_settings])
        return cls(tuple(names), used, as_in_X([name for use in uses for name in use.required]))

    def rows(self, X: Input) -> pd.DataFrame:
        """The columns that are used, which must be complete and finite."""
        rows = X.columns(self.used)
        table = Table(rows)
        for name, is_missing in binding.incomplete(table, self.required).items():
            raise DataError(
                f"Input X contains NaN in {name!r}, first in {table.row(int(is_missing.argmax()))}. "
                "Impute or drop such rows first."
            )
        for name in self.used:
            values = table[name].values
            if values.dtype.kind == "f" and (is_infinite := np.isinf(values.to_numpy())).any():
                raise DataError(
                    f"Input X contains infinity in {name!r}, first in {table.row(int(is_infinite.argmax()))}."
                )
        return rows

    def removed_by(self, formula: str) -> list[str]:
        """The unused columns that a formula may still name, as "~ . - id" does."""
        used, text = set(self.used), tidy(formula)
        unused = [name for name in dict.fromkeys(self.names) if name not in used and tidy(name) in text]
        return [name for name in unused if re.search(rf"(?<!\w){re.escape(tidy(name))}(?!\w)", text)]


def _variables(node: ast.AST, header: Table) -> list[str]:
    """The columns named anywhere in an expression. The name of a function is not one."""
    if (name := dotted(node)) in header:
        return [name]
    function = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    children = (child for child in ast.iter_child_nodes(node) if child is not function)
    return [name for child in children for name in _variables(child, header)]
