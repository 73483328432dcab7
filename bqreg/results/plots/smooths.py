"""A panel for each smooth: a curve with its band, or a surface as a map."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.formula import Frame
from bqreg.formula.terms.smooths import Smooth
from bqreg.results.plots import figures, style
from bqreg.results.tables import smooths as tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 80
_TOO_FAR = 0.07  # from the nearest row, with each variable's range as 1
_CONTOURS = 12


def plot(
    frame: Frame,
    smooths: Sequence[Smooth],
    values: Callable[[Smooth, Floats, float | None], Floats],
    tau: Floats,
    levels: list[int] | None,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw the figure of `QuantileResult.plot_smooth`, given the function that evaluates a smooth."""
    curves, maps = levels or list(range(len(tau))), levels or [int(np.abs(tau - 0.5).argmin())]
    wanted = [(smooth, level) for smooth in smooths for level in (maps if smooth.others else [None])]
    ax, panels = style.one_each(ax, len(wanted), "Name one smooth, or fewer levels.")
    for panel, (smooth, level) in zip(panels, wanted, strict=True):
        if level is None:
            x = tables.points(smooth, None)
            index = pd.Index(x[:, 0], name=smooth.variable)
            figures.smooth(index, values(smooth, x, alpha)[curves], tau[curves], smooth.name, panel)
        else:
            piece = frame.smooth_pieces.get(smooth.name)
            x, held = _grid(smooth, None if piece is None else piece.x)
            _map(panel, smooth, x, values(smooth, x, None)[level, :, 0], None if piece is None else piece.x)
            style.label(
                panel, smooth.variable, smooth.others[0], f"{smooth.name} at τ = {tau[level]:g}{held}"
            )
    return ax


def _grid(smooth: Smooth, seen: Floats | None) -> tuple[Floats, str]:
    """Pixels over the first two variables, with any third at its median, and a phrase that says so."""
    first, second, *third = smooth.curve.margins
    axes = [np.linspace(margin.lower, margin.upper, _PIXELS) for margin in (first, second)]
    if third:
        axes.append(
            np.array([(third[0].lower + third[0].upper) / 2 if seen is None else np.median(seen[:, 2])])
        )
    held = f", {smooth.variables[2]} = {axes[2][0]:.4g}" if third else ""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)]), held


def _map(ax: "Axes", smooth: Smooth, x: Floats, heights: Floats, seen: Floats | None) -> None:
    from scipy.spatial import KDTree

    is_far = np.zeros(len(x), bool)
    if seen is not None:
        spans = np.array([margin.upper - margin.lower for margin in smooth.curve.margins])
        rows = np.unique(seen / spans, axis=0)
        # A variable with few values, or a small table, leaves wider gaps that are not holes in the data.
        tree = KDTree(rows)
        gaps = [np.diff(np.unique(column)).mean() for column in rows.T]
        reach = max(_TOO_FAR, 0.6 * float(np.linalg.norm(gaps)), 2 * np.median(tree.query(rows, 2)[0][:, 1]))
        is_far = tree.query(x / spans)[0] > reach
        seen = seen[(np.abs(seen - x[0]) <= reach * spans)[:, 2:].all(axis=1)]
    surface = np.ma.masked_array(heights, is_far).reshape(_PIXELS, _PIXELS)
    filled = ax.contourf(x[:_PIXELS, 0], x[::_PIXELS, 1], surface, _CONTOURS, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax)
    if seen is not None:
        shown = seen[:: 1 + len(seen) // 2000]
        ax.scatter(shown[:, 0], shown[:, 1], s=2, color="black", alpha=0.25, linewidths=0)
