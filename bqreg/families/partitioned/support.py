"""Which models a Dask frame can have. All is decided from its column types, before any row is read."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.families.partitioned import passes
from bqreg.families.partitioned.source import Source
from bqreg.formula import as_text
from bqreg.formula.data.tables import Table, tidy
from bqreg.formula.evaluation import binding, names
from bqreg.formula.evaluation.scope import Scope
from bqreg.formula.parsing.expressions import called, method
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.variables import Variable
from bqreg.formula.terms.layout import Layout, lay_out
from bqreg.laplace.dependent_rows import DependentRows
from bqreg.priors import Prior

_IN_MEMORY = "Or fit a sample in memory, from data.sample(frac=0.01).compute()."


class Supported:
    """A formula that has been checked to be supported on the Dask frame `data`.

    A row is complete if it has the columns `required`.
    """

    def __init__(
        self,
        formula: Any,
        data: Any,
        context: Mapping[str, Any],
        options: dict[str, Any],
    ) -> None:
        if np.ndim(data._meta) != 2 or not hasattr(data, "columns"):
            raise DataError(f"The data must be a Dask DataFrame, not a {type(data).__name__}.")
        self.formula, self.data, self._table = as_text(formula), data, Table(data._meta)
        self._weights, self._is_sampling = options["weights"], options["weight_type"] == "sampling"
        self._may_drop = checks.choice("missing", options["missing"], ("drop", "raise")) == "drop"
        _check_options(options)
        table, extra = self._table, self._named("weights", self._weights)
        scope = Scope(table, table, np.arange(len(table)), context, {}, learning=True)
        self.layout = lay_out(self.formula, table, scope.option, extra, False)
        _check_terms(self.layout)
        expressions = self.layout.expressions()
        uses = {e.text: binding.bind(self.formula, e, table, context, False) for e in expressions}
        self._columns = [*binding.columns_of(uses, expressions), *extra]
        for name in (name for name in self._columns if tidy(name) not in table.tidied):
            raise FormulaError(f"{name!r} is not a column of the Dask frame. Add it with assign().")
        self.required = list(dict.fromkeys(name for use in uses.values() for name in use.required))
        mentioned = {
            node.id
            for expression in expressions
            for node in ast.walk(expression.tree)
            if isinstance(node, ast.Name)
        }
        self.context = {
            name: context[name]
            for name in mentioned
            if name in context and (name not in table or callable(context[name]))
        }

    def sampling(self, dependent: DependentRows, cov_type: str) -> SamplingDesign:
        """The design of one fit, which names its columns but holds none of their rows."""
        if dependent.strata is not None or isinstance(dependent.groups, list | tuple):
            raise BqregError(f"On a Dask frame, groups is one column and there are no strata. {_IN_MEMORY}")
        self._named("groups", dependent.groups)
        table, kind = Table(self.data._meta), "sampling" if self._is_sampling else "frequency"
        weights = () if self._weights is None else (Variable.read(table, self._weights, "weights"),)
        return dependent.added_to(SamplingDesign(pd.RangeIndex(0), kind, variables=weights), table, cov_type)

    def source(self, sampling: SamplingDesign) -> Source:
        """The columns of one fit."""
        groups = [variable.name for variable in sampling.of("groups")]
        read = [*self._columns, *groups]
        # Dask makes up example rows of each declared type, which it cannot do for every unused column.
        examples = Table(passes.reading(self.data, read)._meta_nonempty)
        declared = {name: examples.frame.dtypes.iloc[examples.tidied[tidy(name)][0]] for name in read}
        return Source(
            {name: None if examples[name].is_categorical else examples[name].type for name in read},
            self._weights,
            groups[0] if groups else None,
            self._is_sampling,
            self._may_drop,
            # A column of objects may hold anything, such as decimals or dates.
            text=tuple(n for n in declared if examples[n].is_categorical and declared[n] != np.dtype(object)),
            integers=tuple(name for name in declared if declared[name].kind in "iu"),
        )

    def _named(self, role: str, source: Any) -> list[str]:
        if source is not None and not isinstance(source, str):
            raise BqregError(f"On a Dask frame, {role} must be the name of a column. Add one with assign().")
        if source is not None:
            self._table.vector(source, role)
        return [] if source is None else [source]


def _refusal(what: str, advice: str) -> BqregError:
    return BqregError(f"{what} cannot be fitted on a Dask frame. {advice} {_IN_MEMORY}")


def _check_options(options: dict[str, Any]) -> None:
    if options["likelihood"] != "laplace":
        raise _refusal("The empirical likelihood", 'Use likelihood="laplace".')
    for name in (name for name in ("directions", "jitter") if options[name] is not None):
        raise _refusal(f"A model with {name}=", "Leave it out.")
    if options["subset"] is not None:
        raise _refusal("A model with subset=", "Filter the frame instead, as in data[data.age >= 65].")
    prior = options["prior"]
    for given in prior.values() if isinstance(prior, Mapping) else [prior]:
        if isinstance(given, Prior) and "shrinkage" in (given._kind, getattr(given._on_values, "_kind", "")):
            raise _refusal(
                f"The prior {type(given).__name__}", "With so many rows, Normal or StudentT will do."
            )


def _check_terms(layout: Layout) -> None:
    assert layout.response is not None
    if layout.response.function != "plain":
        raise _refusal(f"A {layout.response.function}() response", "Use a plain numeric one.")
    for special in (call for call in layout.specials if call.function != "offset"):
        raise _refusal(
            f"The term {special.name}", f"Use a fixed spline, such as ns({special.arguments[0].text}, df=10)."
        )
    for grouping in layout.groupings:
        name = ":".join(factor.text for factor in grouping.factors)
        raise _refusal(
            f"An effect for each group of {name}", f"Use C({name}), or cluster with fit(groups=...)."
        )
    for expression in layout.expressions():
        if any(method(node) in names.SEQUENTIAL for node in ast.walk(expression.tree)):
            raise _refusal(f"{expression.name}, which reads neighbouring rows,", "Make it a column first.")
        if any(map(_grows_with_rows, ast.walk(expression.tree))):
            raise _refusal(
                f"{expression.name}, which totals or counts the rows,", "Compute that number first."
            )


def _grows_with_rows(node: ast.AST) -> bool:
    """Summaries come from a sample, which would give far too small a total."""
    if isinstance(node, ast.Attribute):
        return node.attr in ("size", "shape")
    is_count = isinstance(node, ast.Call) and method(node) == "count" and not node.args
    return is_count or method(node) in ("sum", "nansum") or called(node) in ("len", "length")
