"""The plot of fitted quantiles along one covariate, over the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.formula import Frame
from bqreg.results.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_FEW_VALUES = 20
_FEW_SLICES = 6


@dataclass(frozen=True, eq=False)
class Curves:
    """What a fan shows: the `outcomes` of the rows fitted, named `label`, and curves at the levels `tau`.

    `at` takes rows, whether they stand for the population, and `alpha`. It returns (K, rows, 3) of the
    estimate and its bounds, or of the estimate alone. Without `tau` there is one curve, which is no quantile.
    An outcome that `is_censored` is drawn as a cross.
    """

    label: str
    outcomes: Floats
    tau: Floats | None
    at: Callable[[pd.DataFrame, bool, float | None], Floats]
    is_censored: np.ndarray | None = None


def plot(
    frame: Frame,
    curves: Curves,
    x: str | None,
    at: Any,
    by: str | None,
    alpha: float | None,
    centiles: bool,
    ax: Any,
) -> Any:
    """Draw the figure of `QuantileResult.plot_quantiles`."""
    recipe, data = frame.recipe, frame.data.iloc[frame.design.rows]
    covariates = [name for name in recipe.variables if name not in recipe.group_variables]
    if not covariates:
        raise BqregError("The model has no covariate to plot its quantiles against.")
    if x is None:
        others = [name for name in covariates if name != by] or covariates
        x = next((name for name in others if _ordered(data[name])), others[0])
    checks.choice("x", x, covariates)
    at = {} if at is None else at
    if not isinstance(at, Mapping) or not all(
        types.is_scalar(value) and pd.notna(value) for value in at.values()
    ):
        raise BqregError(f"at must be a dict from column name to one value, not {at!r}.")
    for name in at:
        checks.choice("Each key of at", name, [name for name in recipe.variables if name != x])
    slices: list[dict[str, Any]] = [{}]
    if by is not None:
        checks.choice("by", by, [name for name in recipe.variables if name != x and name not in at])
        slices = [{by: value} for value in _slices(data[by], by in recipe.group_variables)]
    ax, panels = style.one_each(ax, len(slices), "Choose values with at= instead of by=.")
    for panel, value in zip(panels, slices, strict=True):
        _draw(panel, frame, curves, x, value | dict(at), by, alpha)
    if len(panels) > 1:
        limits = np.array([panel.get_ylim() for panel in panels])
        for panel in panels:
            panel.set_ylim(limits.min(), limits.max())
    for number, panel in enumerate(panels if curves.tau is not None else ()):
        if centiles and curves.tau is not None:
            from bqreg.results.plots.centiles import label as label_centiles

            style.drop_legend(panel)
            label_centiles(panel, list(panel.lines)[-len(curves.tau) :], curves.tau)
        elif number:
            style.drop_legend(panel)
    return ax


def _slices(column: pd.Series, is_group: bool) -> pd.Series:
    """Every category, or for a number with many values, one from the middle of each third of the rows."""
    values = column.drop_duplicates().sort_values()
    if is_group or not _ordered(column) or len(values) <= _FEW_SLICES:
        return values
    return column.sort_values().iloc[len(column) * np.array([1, 3, 5]) // 6].drop_duplicates()


def _draw(
    ax: "Axes", frame: Frame, curves: Curves, x: str, at: dict[str, Any], by: str | None, alpha: float | None
) -> None:
    recipe, data = frame.recipe, frame.data.iloc[frame.design.rows]
    named = [name for name in recipe.group_variables if name in at]
    if named and len(named) < len(recipe.group_variables):
        raise BqregError(f"at must name a group for all of {list(recipe.group_variables)}, or for none.")
    shown = np.ones(len(data), dtype=bool)
    for name, value in at.items():
        if name in named or not _ordered(data[name]):
            shown &= (data[name] == value).to_numpy(dtype=bool)
        elif name == by:
            nearest = np.min([abs(data[name] - other) for other in _slices(data[name], False)], axis=0)
            shown &= abs(data[name] - value).to_numpy() == nearest
    basis = data[shown] if shown.any() else data
    grid = _grid(basis[x])
    others = [name for name in recipe.variables if name != x and name not in recipe.group_variables]
    rows = pd.DataFrame({x: grid} | at | {name: _typical(basis[name]) for name in others if name not in at})
    values = curves.at(rows, not named, alpha)

    observed, y, is_joined = data[x][shown], curves.outcomes[shown], _ordered(data[x])
    if is_joined:
        places = observed.to_numpy()
    else:
        spread = 0.3 * (np.arange(len(y)) * 0.618 % 1 - 0.5)  # the golden ratio gives an even jitter
        places = pd.Index(grid).get_indexer(observed) + spread
        ax.set_xlim(-0.5, len(grid) - 0.5)
        ax.set_xticks(range(len(grid)), [style.text(value) for value in grid])
    censored = np.zeros(len(y), bool) if curves.is_censored is None else curves.is_censored[shown]
    style.scatter(ax, places[~censored], y[~censored])
    if censored.any():
        style.scatter(ax, places[censored], y[censored], marker="+")
    style.level_curves(
        ax, grid.to_numpy() if is_joined else np.arange(len(grid)), values, curves.tau, is_joined
    )
    _limit_height(ax, curves.outcomes, values)
    style.label(ax, x, curves.label)
    held = [f"{name} = {_short(rows[name].iloc[0])}" for name in rows.columns[1:] if name not in named]
    most = 4 if by is None else 1
    lines = _group_lines(frame, {name: at[name] for name in named})
    if held:
        lines.append("at " + ", ".join(held[:most]) + (", ..." if len(held) > most else ""))
    if lines:
        ax.set_title(style.text("\n".join(lines)), fontsize="medium")


def _limit_height(ax: "Axes", outcomes: Floats, curves: Floats) -> None:
    """Keep a curve that shoots off, as the inverse of 1/y can, from flattening the rest of the figure."""
    finite = curves[np.isfinite(curves)]
    usual = np.append(outcomes, np.quantile(finite, [0.1, 0.9]) if finite.size else [])
    (bottom, top), span = ax.get_ylim(), np.ptp(usual)
    lowest, highest = usual.min() - span, usual.max() + span
    if span and ax.get_autoscaley_on() and ax.get_yscale() == "linear" and (bottom < lowest or top > highest):
        drawn = np.append(outcomes, finite)
        ax.set_ylim(max(drawn.min() - span / 20, lowest), min(drawn.max() + span / 20, highest))


def _group_lines(frame: Frame, named: dict[str, Any]) -> list[str]:
    """Lines of a title, which say that the curves are one group's quantiles and not those of all the rows."""
    terms = [term for term in frame.design.terms.groups if term.effects != "dummies"]
    if named:
        return ["within the group " + ", ".join(f"{name} = {_short(value)}" for name, value in named.items())]
    if not terms:
        return []
    factors = ", ".join(dict.fromkeys(term.factor for term in terms))
    effects = dict.fromkeys("group effects of zero" if t.is_random else "the average effects" for t in terms)
    return [f"within a typical group of {factors}", f"({' and '.join(effects)})"]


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
