"""Any table as a DataFrame, and its columns by name."""

import contextlib
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import DataError, suggest
from bqreg.formula.data import conversion
from bqreg.formula.data.columns import Column, ColumnType, conform, normalise
from bqreg.formula.data.text import listed


def is_partitioned(data: Any) -> bool:
    """Whether the data are a Dask collection, which can be told without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas, polars or Arrow table, a mapping of columns or a list of records as a DataFrame.

    Examples
    --------
    >>> as_frame({"x": [1, 2], "g": "a"}).shape
    (2, 2)
    """
    if isinstance(data, pd.DataFrame):
        return data
    if is_partitioned(data):
        raise DataError(
            "A Dask frame can be passed only to quantreg, and to predict, score and exceedances of its "
            "result. Here, pass data.compute() or a sample of it, or apply the method with "
            "data.map_partitions."
        )
    if conversion.library_of(data) == "polars" and hasattr(data, "lazy"):
        return conversion.from_polars(data)
    if conversion.library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return conversion.from_arrow(data)
    if hasattr(data, "to_pandas"):
        converted = data.to_pandas()
        if isinstance(converted, pd.DataFrame):
            return converted
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        return conversion.from_records(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        try:
            return conversion.from_mapping(data)
        except (ValueError, TypeError) as error:
            raise DataError(f"The data do not form a table: {error}") from None
    hint = " For one row, use data.iloc[[i]]." if isinstance(data, pd.Series) else ""
    hint = " Read a file with pandas.read_csv first." if isinstance(data, str) else hint
    raise DataError(
        "The data must be a pandas or polars DataFrame, an Arrow table or a dict of columns, "
        f"not a {type(data).__name__}.{hint}"
    )


class Table:
    """The columns of a DataFrame, normalised when first read, and converted to `types` if it has them."""

    def __init__(self, frame: pd.DataFrame, types: Mapping[str, ColumnType] | None = None) -> None:
        self.frame = frame.copy(deep=False)
        self.index = frame.index
        self.types = types or {}
        self.columns: dict[str, Column] = {}
        self.positions: dict[str, list[int]] = {}
        self.tidied: dict[str, list[int]] = {}
        for position, label in enumerate(frame.columns):
            self.positions.setdefault(str(label), []).append(position)
            self.tidied.setdefault(tidy(str(label)), []).append(position)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.columns or (bool(name) and tidy(str(name)) in self.tidied)

    def __getitem__(self, name: str) -> Column:
        if name not in self.columns:
            positions = self.positions.get(name) or self.tidied[tidy(name)]
            if len(positions) > 1:
                raise DataError(f"The data have {len(positions)} columns named {name!r}: rename or drop one.")
            label = self.frame.columns[positions[0]]  # text finds its column in half the time
            values = self.frame[label] if isinstance(label, str) else self.frame.iloc[:, positions[0]]
            column = normalise(values, name)
            self.columns[name] = conform(column, self.types[name], name) if name in self.types else column
        return self.columns[name]

    def vector(self, source: Any, role: str) -> Column:
        """Return a column given by name, or as one value per row. A Series is aligned by its index."""
        if isinstance(source, str):
            if source not in self:
                raise DataError(f"{role}={source!r} is not a column of the data.{self.hint(source)}")
            return self[source]
        source = self.aligned(source)
        is_list = isinstance(source, list | tuple)
        shape = np.shape(np.asarray(source, dtype=object)) if is_list else None
        source = conversion.as_vector(source)
        if hasattr(source, "to_numpy") and conversion.library_of(source) != "pandas":
            source = source.to_numpy()
        shape = shape or np.shape(source)
        if shape != (len(self),):
            raise DataError(
                f"{role} must be a column name or hold one value for each of the {len(self):,} rows, "
                f"but has the shape {shape}."
            )
        return normalise(pd.Series(source, copy=True), role)

    def aligned(self, values: Any) -> Any:
        """Put a Series or DataFrame in the order of the table's rows, if it has a row for each label."""
        if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(self.index):
            return values
        ambiguous = len(values) == len(self) and not self.index.is_unique
        if ambiguous or not values.index.is_unique or values.index.nlevels != self.index.nlevels:
            return values
        return values.reindex(self.index) if self.index.isin(values.index).all() else values

    def row(self, position: int) -> str:
        """Name a row by its label, and by its position if that is different."""
        label = self.index[position : position + 1].tolist()[0]
        same = isinstance(label, int) and label == position
        return f"row {position}" if same else f"row {label!r} (position {position})"

    def hint(self, name: str) -> str:
        """Say why the column `name` may be absent."""
        names = list(self.positions or self.columns)
        if name in self.index.names and len(names) > 1:
            return " It is a level of the index: call reset_index() first."
        for separator in ";\t|,":
            if len(names) <= 2 and any(name in map(tidy, label.split(separator)) for label in names):
                return (
                    f" The data have the column {listed(names, 1)}, so the file was probably split at the "
                    f"wrong character: pass sep={separator!r} to read_csv."
                )
        top, cells = self.frame.iloc[:10, :200], ""
        with contextlib.suppress(Exception):  # not every Arrow type can be shown
            cells = " ".join(map(str, [*top.to_numpy(dtype=object).ravel(), *top.index]))
        for separator in ";\t|,()'\"":
            cells = cells.replace(separator, " ")
        nearest = suggest(name, names)
        if f" {name} " in f" {cells} " and (not nearest or any(n.startswith("Unnamed") for n in names)):
            return (
                " That name appears in the first rows, so the file probably has a title above its header: "
                "pass skiprows= or header= to read_csv."
            )
        if any(mark in label for label in names for mark in ("\ufffd", "Ã", "ï»¿", "ÿþ")):
            return f"{nearest} The column names look garbled: check encoding= in read_csv."
        return nearest or f" The columns are {listed(names, 12) or 'none'}."


def tidy(name: str) -> str:
    """A name as Python reads it, without stray spaces or a byte-order mark."""
    return unicodedata.normalize("NFKC", name).replace("\ufeff", "").strip()
