"""The estimates of several results in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bqreg import checks
from bqreg.errors import BqregError
from bqreg.results.base import Result
from bqreg.results.tables.names import shared_spellings
from bqreg.results.tables.parameters import estimate_table, product_index

_COLUMNS = ("mean", "se", "lower", "upper", "prob_positive")


def side_by_side(
    results: Mapping[Any, Result] | Sequence[Result],
    columns: str | Sequence[str] = ("mean", "lower", "upper"),
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Set the coefficients of several results next to each other.

    Parameters
    ----------
    results
        A dict from name to result, or a list of results.
    columns
        Any of "mean", "se", "lower", "upper" and "prob_positive". One name gives one column a model.
    alpha
        The intervals have probability 1 - `alpha`.

    Returns
    -------
    DataFrame
        Rows by (tau, term) and columns by (model, column), with NaN where a model lacks the coefficient.
        An interaction has one row, whichever order its factors have in each model.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> fits = {
    ...     "first": bqreg.quantreg("foodexp ~ income", engel[:120]).fit(seed=0),
    ...     "rest": bqreg.quantreg("foodexp ~ income", engel[120:]).fit(seed=0),
    ... }
    >>> bqreg.side_by_side(fits, "mean").columns.tolist()
    ['first', 'rest']
    """
    if isinstance(results, list | tuple):
        results = {f"model {position + 1}": result for position, result in enumerate(results)}
    if not isinstance(results, Mapping) or not results:
        raise BqregError("results must be a dict or a list that holds at least one fitted result.")
    listed = columns if isinstance(columns, list | tuple) and columns else [columns]
    chosen = [checks.choice("columns", column, _COLUMNS) for column in listed]
    tables = []
    for name, result in results.items():
        if not isinstance(result, Result):
            raise BqregError(f"{name!r} is a {type(result).__name__}, not a fitted result. Call fit() first.")
        block = result._blocks[0]
        table = result._with_level(
            estimate_table(block.draws, block.estimate, block.index, alpha, df=block.df)[chosen].reset_index()
        )
        tables.append(table.set_index([column for column in table.columns if column not in chosen]))
    if len({tuple(table.index.names) for table in tables}) > 1:
        labels = {name: list(table.index.names) for name, table in zip(results, tables)}
        raise BqregError(f"These results label their coefficients in different ways: {labels}.")
    if "term" in tables[0].index.names:
        spellings = shared_spellings(
            (list(table.index.unique("term")), result._frame.recipe.variables)
            for table, result in zip(tables, results.values(), strict=True)
        )
        tables = [table.rename(index=shared, level="term") for table, shared in zip(tables, spellings)]
    rows = tables[0].index.append([table.index for table in tables[1:]]).unique()
    if "tau" in rows.names:
        rows = rows[rows.get_level_values("tau").argsort(kind="stable")]
    joined = pd.concat([table.reindex(rows) for table in tables], axis=1)
    models = {"model": list(results)}
    return joined.set_axis(
        product_index(models if isinstance(columns, str) else models | {"column": chosen}), axis=1
    )
