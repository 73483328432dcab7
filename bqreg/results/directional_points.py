"""Read the `at` and `points` arguments of a directional result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Design, Floats
from bqreg.errors import BqregError, DataError, suggest
from bqreg.formula import Frame, as_frame


def covariates_at(frame: Frame, at: Any) -> Design:
    """The one-row design at the covariate values `at`, which must lie near the data."""
    variables, local = list(frame.recipe.variables), frame.design.terms.local
    if not variables and at is not None:
        raise BqregError(f"The model has no covariates, so there is no use for at={at!r}.")
    if isinstance(at, pd.DataFrame):
        if len(at) != 1:
            raise BqregError(f"at must describe one point, but it has {len(at)} rows.")
        values = {name: at[name].iloc[0] for name in variables if name in at}
    elif isinstance(at, pd.Series):
        values = {name: at[name] for name in variables if name in at}
    elif isinstance(at, Mapping):
        values = dict(at)
    elif at is None:
        values = {}
    elif len(variables) == 1:
        values = {variables[0]: at}
    else:
        raise BqregError(f"at must be a dict with a value for each of {variables}, not {at!r}.")
    if local is not None and len(local.at) == 1 and local.column in variables:
        values.setdefault(local.column, local.at[0])
    for name, value in values.items():
        if name not in variables:
            raise BqregError(f"at names {name!r}, which is not among {variables}.{suggest(name, variables)}")
        if np.size(value) != 1 or pd.isna(np.ravel(value)[0]):
            raise BqregError(f"at must give one value for {name}, not {value!r}.")
    if absent := [name for name in variables if name not in values]:
        slices = "" if local is None else f" The fitted slices are {list(local.at)}."
        raise BqregError(
            f"The contours depend on {', '.join(absent)}: say where to cut them, as in "
            f"at={{{absent[0]!r}: ...}}.{slices}"
        )
    row = pd.DataFrame(
        {name: np.ravel(value) if np.ndim(value) else [value] for name, value in values.items()}
    )
    for name in variables:
        if local is None or name != local.column:
            _check_near(name, frame.data[name].iloc[frame.design.rows], row[name].iloc[0])
    design = frame.recipe.apply(row if variables else pd.DataFrame(index=[0])).design
    if not len(design.rows):
        raise DataError(f"The formula has no value at {values}.")
    return design


def _check_near(name: str, seen: pd.Series, value: Any) -> None:
    if seen.dtype.kind not in "fiu" or not isinstance(value, int | float | np.number):
        return
    low, high = seen.min(), seen.max()
    beyond = max(low - value, value - high)
    where = f"at puts {name} at {value:g}, and the data run from {low:g} to {high:g}"
    if beyond > seen.std():
        raise DataError(f"{where}: that is too far outside them for a contour.")
    if beyond > 0:
        errors.warn(f"{where}, so the contour is an extrapolation.")


def read_points(frame: Frame, points: Any, at: Any) -> tuple[pd.Index, Floats, Design, bool]:
    """Return the points' index, their responses (m, k), their covariates, and whether all share those.

    A shared design has one row. Otherwise its `rows` say which points it covers.
    """
    responses, variables = list(frame.design.terms.response), frame.recipe.variables
    if isinstance(points, pd.Series) and set(responses) <= set(points.index):
        points = points.to_frame().T.infer_objects()
    elif isinstance(points, Mapping) and not any(np.ndim(value) for value in points.values()):
        points = pd.DataFrame([points])
    if points is not None and not (isinstance(points, Mapping) or hasattr(points, "columns")):
        y = _numbers(points, responses)
        return pd.RangeIndex(len(y)), y, covariates_at(frame, at), True

    table = frame.data if points is None else as_frame(points)
    if set(responses) <= set(table.columns):
        y = _numbers(table[responses], responses)
    else:
        design = frame.recipe.apply(_with_covariates(frame, table), response=True).design
        y = np.full((len(table), len(responses)), np.nan)
        y[design.rows] = design.y
    index = frame.index if points is None else table.index
    if at is None and any(name in table.columns for name in variables):
        return index, y, frame.recipe.apply(table).design, False
    return index, y, covariates_at(frame, at), True


def _with_covariates(frame: Frame, table: pd.DataFrame) -> pd.DataFrame:
    """Give every row a training row's covariates, so that the responses alone decide what is missing."""
    known = frame.data.iloc[frame.design.rows[0]]
    return table.assign(**{name: known[name] for name in frame.recipe.variables if name not in table.columns})


def _numbers(points: Any, responses: list[str]) -> Floats:
    try:
        values = points.to_numpy(float, na_value=np.nan) if isinstance(points, pd.DataFrame) else points
        y = np.atleast_2d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise DataError(f"points must hold numbers for {responses}: {error}") from None
    if y.ndim != 2 or y.shape[1] != len(responses):
        raise DataError(f"points needs one column for each of {responses}, but its shape is {y.shape}.")
    for row, column in np.argwhere(np.isinf(y))[:1]:
        raise DataError(f"points has an infinite {responses[column]} in row {row}.")
    return y
