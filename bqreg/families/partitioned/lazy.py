"""Lazy predictions that can be written to Parquet.

Their columns are labelled by the levels, as in memory, but Parquet takes only text as a name. This module
imports Dask, so it must itself be imported only when it is needed.
"""

from typing import Any

import dask.dataframe as dd


class LazyQuantiles(dd.DataFrame):
    """A Dask frame with a column for each level."""

    def to_parquet(self, path: Any, **options: Any) -> Any:
        """As Dask's own, with the levels written as text, such as "0.25"."""
        names = {label: str(label) for label in self.columns}
        return dd.to_parquet(self.rename(columns=names), path, **options)


class LazyQuantile(dd.Series):
    """A Dask series that is named by its level."""

    def to_frame(self, *args: Any, **options: Any) -> LazyQuantiles:
        """As Dask's own."""
        return LazyQuantiles(super().to_frame(*args, **options).expr)

    def to_parquet(self, path: Any, **options: Any) -> Any:
        """Write the series as a table of one column."""
        return self.to_frame().to_parquet(path, **options)


def writable(predictions: Any) -> LazyQuantiles | LazyQuantile:
    """The same Dask frame or series, with a `to_parquet` that accepts its labels."""
    return (LazyQuantiles if predictions.ndim == 2 else LazyQuantile)(predictions.expr)
