"""Read the `at` and `points` arguments of a directional result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.design import Design, Floats
from bqreg.errors import BqregError, DataError, suggest
from bqreg.formula import Frame, as_frame


def covariate_names(frame: Frame) -> list[str]:
    """What `at` must give: the columns that linear terms read, and `local`'s covariate as written."""
    recipe, local = frame.recipe, frame.design.terms.local
    factors = [factor for term in recipe.layout.linear for factor in term.factors]
    names = [name for factor in factors for name in recipe.uses[factor.text].columns]
    return list(dict.fromkeys([*names, *([] if local is None else [local.column])]))


def covariates_at(frame: Frame, at: Any) -> Design:
    """The one-row design at the covariate values `at`, which must lie near the data."""
    local, values = frame.design.terms.local, values_at(frame, at)
    fitted_rows = frame.data.iloc[frame.design.rows]
    for name, value in values.items():
        if local is None or name != local.column:
            _check_near(name, fitted_rows[name], value)
    # Start from a fitted row. Columns that only local() reads can keep its values, since the slice is set
    # directly below.
    row = fitted_rows.iloc[:1].assign(
        **{name: [value] for name, value in values.items() if name in fitted_rows}
    )
    design = frame.recipe.apply(row).design
    if not len(design.rows):
        raise DataError(f"The formula has no value at {values}.")
    if local is not None:
        return replace(design, local=checks.finite(f"at's {local.column}", [values[local.column]]))
    return design


def values_at(frame: Frame, at: Any) -> dict[str, Any]:
    """The one value that `at` gives each covariate."""
    names, local = covariate_names(frame), frame.design.terms.local
    if not names and at is not None:
        raise BqregError(f"The model has no covariates, so there is no use for at={at!r}.")
    if isinstance(at, pd.DataFrame | pd.Series):
        values = {name: at[name] for name in names if name in at}
    elif at is None or isinstance(at, Mapping):
        values = dict(at or {})
    elif len(names) == 1:
        values = {names[0]: at}
    else:
        raise BqregError(f"at must be a dict with a value for each of {names}, not {at!r}.")
    if local is not None and len(local.at) == 1:
        values.setdefault(local.column, local.at[0])
    for name, value in values.items():
        if name not in names:
            raise BqregError(f"at names {name!r}, which is not among {names}.{suggest(name, names)}")
        listed = list(value) if np.ndim(value) else [value]
        if len(listed) != 1 or np.ndim(listed[0]) or pd.isna(listed[0]):
            raise BqregError(f"at must give one value for {name}, not {listed[:5]}.")
        values[name] = listed[0]
    if absent := [name for name in names if name not in values]:
        slices = "" if local is None else f" The fitted slices are {sorted(local.at)}."
        raise BqregError(
            f"The contours depend on {', '.join(absent)}: give the values to use, as in "
            f"at={{{absent[0]!r}: ...}}.{slices}"
        )
    return values


def _check_near(name: str, observed: pd.Series, value: Any) -> None:
    if observed.dtype.kind not in "fiuMm":
        return
    low, high = observed.min(), observed.max()
    try:
        value = pd.Series([value]).astype(float if observed.dtype.kind in "fiu" else observed.dtype).iloc[0]
    except (TypeError, ValueError):
        raise DataError(
            f"at gives {name} the value {value!r}, but the data hold {observed.dtype} values."
        ) from None
    if not low <= value <= high:
        where = f"at puts {name} at {value}, and the data run from {low} to {high}"
        if max(low - value, value - high) > observed.std():
            raise DataError(f"{where}: that is too far outside them for a contour.")
        errors.warn("extrapolation", f"{where}, so the contour is an extrapolation.")


def read_points(frame: Frame, points: Any, at: Any) -> tuple[pd.Index, Floats, Design, bool]:
    """Return the points' index, their responses (m, k), their covariates, and whether all share those.

    A shared design has one row. Otherwise its `rows` say which points it covers.
    """
    responses, variables = list(frame.design.terms.response), frame.recipe.variables
    names = set(points.index) if isinstance(points, pd.Series) else set()
    if set(responses) <= names or set(frame.recipe.response_variables) <= names:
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
