"""Plots of directional quantiles: contours by level or by covariate value, and one direction's lines."""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.directional.geometry.directions import unit
from bqreg.families.directional.points import covariate_names, values_at
from bqreg.families.directional.regions import RegionsResult
from bqreg.results.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEAREST_SHARE = 0.2  # the share of the rows, nearest to `at`, that are drawn behind a contour
_DASHES = ("-", "--", "-.", ":")


def contours(
    result: RegionsResult,
    tau: Any,
    at: Any,
    alpha: float | None,
    responses: Any,
    points: bool,
    color: Any,
    label: str | None,
    ax: "Axes | None",
) -> "Axes":
    """The plot of `DirectionalResult.plot_contours`."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    pair, levels = _pair(result, responses), result._fit.tau[result._levels(tau)]
    outlines = [_outline(result.contour(level, at), pair) for level in levels]
    values = values_at(result._frame, at)
    ax = _prepared_axes(result, pair, points, ax, _rows_of_slice(result, values))
    if values:
        ax.set_title(style.text(f"at {_described(values)}"))
    colours = style.level_colours(len(levels)) if color is None else [color] * len(levels)
    for order, (level, outline, colour) in enumerate(zip(levels, outlines, colours, strict=True)):
        if label is None:
            name = f"τ = {level:g}"
        elif color is None:
            name = f"{style.text(label)}, τ = {level:g}"
        else:  # levels of one colour share one entry in the legend
            name = style.text(label) if order == 0 else ""
        ax.plot(*outline.T, color=colour, label=name)
        if alpha is not None and len(outline):
            inner, outer = (_outline(table, pair) for table in result.credible_contours(level, at, alpha))
            rings = [Path(ring, closed=True) for ring in (outer, inner[::-1]) if len(ring)]
            ring = Path.make_compound_path(*rings)
            ax.add_patch(PathPatch(ring, facecolor=colour, alpha=style.BAND_OPACITY, linewidth=0))
    ax.autoscale_view()
    ax.legend(loc="upper left")
    return ax


def slices(
    result: RegionsResult, tau: Any, at: Any, responses: Any, points: bool, ax: "Axes | None"
) -> "Axes":
    """The plot of `DirectionalResult.plot_slices`."""
    pair, level = _pair(result, responses), result._fit.tau[result._level(tau)]
    local, variables = result._frame.design.terms.local, covariate_names(result._frame)
    if not variables:
        raise BqregError("The model has no covariates, so it has no slices to plot. Use plot_contours().")
    if at is None and local is not None:
        at = [{local.column: value} for value in sorted(local.at)]
    if isinstance(at, pd.DataFrame):
        at = at[[name for name in variables if name in at]].to_dict("records")
    if isinstance(at, Mapping) or np.ndim(at) != 1 or not len(at):
        raise BqregError(f"at must be a list of the covariate values to slice at, not {at!r}.")
    outlines = [_outline(result.contour(level, value), pair) for value in at]
    ax = _prepared_axes(result, pair, points, ax)
    colours = style.level_colours(len(at))
    for order, (value, outline) in enumerate(zip(at, outlines, strict=True)):
        values = value if isinstance(value, Mapping) else {variables[0]: value}
        name = _described(values)
        ax.plot(*outline.T, _DASHES[order % len(_DASHES)], color=colours[order], label=style.text(name))
    ax.set_title(f"τ = {level:g}")
    ax.legend(loc="upper left")
    return ax


def hyperplanes(result: RegionsResult, direction: Any, at: Any, ax: "Axes | None") -> "Axes":
    """The plot of `DirectionalResult.plot_hyperplanes`."""
    if len(result._responses) != 2:
        raise BqregError(f"Hyperplanes can be drawn for two responses; there are {len(result._responses)}.")
    position, section = _direction(result, direction), result._section(at)
    ax = _prepared_axes(result, result._responses, True, ax)
    ax.autoscale_view()
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    tau = result._fit.tau
    for level, colour in enumerate(style.level_colours(len(tau))):
        normal, offset = section.normals[level, position], section.offsets[level, position]
        # Two points on the line: the one nearest the origin, and one a unit further along.
        foot = normal * offset / (normal @ normal)
        ends = section.to_responses(np.array([foot, foot + unit(normal[::-1] * [1, -1])]))
        ax.axline(tuple(ends[0]), tuple(ends[1]), color=colour, label=f"τ = {tau[level]:g}")
    ax.set(**limits)
    u = result._fit.regressions.rotations.directions[position]
    spans = np.array([np.ptp(limits["xlim"]), np.ptp(limits["ylim"])])
    tip = result._origin + 0.3 * u / np.linalg.norm(u / spans)
    arrow = {"arrowstyle": "->", "color": style.PALETTE[1], "linewidth": 2}
    ax.annotate("", tuple(tip), tuple(result._origin), arrowprops=arrow)
    ax.set_title(f"Direction ({u[0]:.3g}, {u[1]:.3g})")
    ax.legend(loc="upper left", ncols=1 + len(tau) // 8, fontsize="small")
    return ax


def _direction(result: RegionsResult, direction: Any) -> int:
    fitted = result._fit.regressions.rotations.directions
    if isinstance(direction, numbers.Integral):
        if checks.integer("direction", direction, 0) >= len(fitted):
            raise BqregError(f"direction must be a number from 0 to {len(fitted) - 1}, not {direction}.")
        return int(direction)
    vector = checks.finite("direction", direction)
    if vector.shape != (2,) or not vector.any():
        raise BqregError(f"direction must be a number or a non-zero vector of length 2, not {direction!r}.")
    spreads = np.linalg.norm(result._fit.root, axis=1)
    gaps = np.linalg.norm(unit(fitted / spreads) - unit(vector / spreads), axis=1)
    nearest = int(gaps.argmin())
    if gaps[nearest] > 1e-3:
        raise BqregError(
            f"The direction {direction!r} was not fitted; the nearest is number {nearest}, "
            f"{fitted[nearest].round(4).tolist()}. To fit it, pass it in directions=."
        )
    return nearest


def _pair(result: RegionsResult, responses: Any) -> list[str]:
    if responses is None:
        return result._responses[:2]
    if isinstance(responses, str) or np.shape(responses) != (2,) or responses[0] == responses[1]:
        raise BqregError(f"responses must name two of {result._responses}, not {responses!r}.")
    return [checks.choice("responses", name, result._responses) for name in responses]


def _outline(vertices: pd.DataFrame, pair: list[str]) -> Floats:
    """The closed, anticlockwise boundary of a region's projection on two responses."""
    from scipy.spatial import ConvexHull

    projected = vertices[pair].to_numpy()
    if not len(projected):
        return projected
    order = ConvexHull((projected - projected.mean(axis=0)) / projected.std(axis=0)).vertices
    return projected[np.append(order, order[0])]


def _described(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items())


def _rows_of_slice(result: RegionsResult, values: Mapping[str, Any]) -> np.ndarray:
    """Which rows belong to the slice at these covariate values.

    They have the same categories, and lie within a bandwidth of the slice of `local()`. If there are other
    numeric covariates, only the fifth of those rows that are nearest in them count, with any ties.
    """
    frame, local, slices = result._frame, result._frame.design.terms.local, result._fit.regressions.slices
    data = frame.data.iloc[frame.design.rows]
    is_inside, distance = np.ones(len(data), bool), np.zeros(len(data))
    for name, value in values.items():
        if local is not None and slices is not None and name == local.column:
            is_inside &= np.abs(frame.design.local - value) <= slices.bandwidth
        elif (column := data[name]).dtype.kind in "fiuMm":
            dtype = float if column.dtype.kind in "fiu" else column.dtype
            gap = column - pd.Series([value]).astype(dtype).iloc[0]
            distance += (gap / column.std()).to_numpy(float) ** 2
        else:
            is_inside &= (column.astype(str) == str(value)).to_numpy()
    if not is_inside.any():
        return is_inside
    return is_inside & (distance <= np.quantile(distance[is_inside], _NEAREST_SHARE))


def _prepared_axes(
    result: RegionsResult, pair: list[str], points: bool, ax: "Axes | None", rows: Any = slice(None)
) -> "Axes":
    ax = style.axes(ax)
    if points:
        style.scatter(ax, *(result._fit.regressions.y[rows, result._responses.index(name)] for name in pair))
    style.label(ax, *pair)
    return ax
