"""The plot of fitted quantiles along one covariate, over the data."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.formula import Frame
from bqreg.results.plots import style
from bqreg.results.prediction.bands import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_FEW_VALUES = 20


def plot(
    frame: Frame,
    tau: Floats,
    predict: Callable[..., Prediction],
    x: str | None,
    at: Any,
    alpha: float | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the figure of `QuantileResult.plot_quantiles`, from a result's rows and its `get_prediction`."""
    recipe, terms = frame.recipe, frame.design.terms
    data = frame.data.iloc[frame.design.rows]
    covariates = [name for name in recipe.variables if name not in recipe.group_variables]
    if not covariates:
        raise BqregError("The model has no covariate to plot its quantiles against.")
    if x is None:
        x = next((name for name in covariates if _ordered(data[name])), covariates[0])
    checks.choice("x", x, covariates)
    at = {} if at is None else at
    if not isinstance(at, Mapping) or not all(
        types.is_scalar(value) and pd.notna(value) for value in at.values()
    ):
        raise BqregError(f"at must be a dict from column name to one value, not {at!r}.")
    for name in at:
        checks.choice("Each key of at", name, [name for name in recipe.variables if name != x])
    named = [name for name in recipe.group_variables if name in at]
    if named and len(named) < len(recipe.group_variables):
        raise BqregError(f"at must name a group for all of {list(recipe.group_variables)}, or for none.")

    shown = np.ones(len(data), dtype=bool)
    for name, value in at.items():
        if name in named or not _ordered(data[name]):
            shown &= (data[name] == value).to_numpy(dtype=bool)
    basis = data[shown] if shown.any() else data
    grid = _grid(basis[x])
    rows = pd.DataFrame(
        {x: grid} | {name: _typical(basis[name]) for name in covariates if name != x} | dict(at)
    )
    prediction = predict(rows, population=not named)
    table = (
        prediction.predicted_mean.to_numpy().T
        if alpha is None
        else prediction.summary_frame(alpha).to_numpy()
    )
    curves = table.reshape(len(tau), len(grid), -1)

    ax = style.axes(ax)
    observed, y = data[x][shown], frame.design.outcome[shown]
    if _ordered(data[x]):
        style.scatter(ax, observed.to_numpy(), y)
        style.level_curves(ax, grid.to_numpy(), curves, tau)
    else:
        spread = 0.3 * (np.arange(len(y)) * 0.618 % 1 - 0.5)
        style.scatter(ax, pd.Index(grid).get_indexer(observed) + spread, y)
        style.level_curves(ax, np.arange(len(grid)), curves, tau, joined=False)
        ax.set_xlim(-0.5, len(grid) - 0.5)
        ax.set_xticks(range(len(grid)), [style.text(value) for value in grid])
    held = [f"{name} = {_short(rows[name].iloc[0])}" for name in rows.columns[1:]]
    if terms.groups and not named:
        held.insert(0, "group effects of zero")
    style.label(ax, x, terms.response[0])
    if held:
        ax.set_title(style.text("at " + ", ".join(held[:4]) + ", ..." * (len(held) > 4)), fontsize="medium")
    return ax


def _ordered(column: pd.Series) -> bool:
    numeric = types.is_numeric_dtype(column) and not types.is_bool_dtype(column)
    return bool(numeric or types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column))


def _grid(column: pd.Series) -> pd.Series:
    """Values across the column's range; only observed ones if it might be used as a category."""
    values = column.drop_duplicates().sort_values(ignore_index=True)
    if not _ordered(column) or len(values) <= _FEW_VALUES:
        return values
    if types.is_numeric_dtype(column) and (values % 1 != 0).any():
        return pd.Series(np.linspace(values.iloc[0], values.iloc[-1], _POINTS))
    position = ((values - values.iloc[0]) / (values.iloc[-1] - values.iloc[0])).to_numpy(dtype=float)
    return values.iloc[np.unique(np.searchsorted(position, np.linspace(0, 1, _POINTS)))].reset_index(
        drop=True
    )


def _typical(column: pd.Series) -> Any:
    """An observed value: the lower median, or the commonest category."""
    return column.sort_values().iloc[(len(column) - 1) // 2] if _ordered(column) else column.mode().iloc[0]


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
