"""The forest plot: a row for each estimate, with its interval."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.results.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 200
# An interval that ends this many times nearer to zero than another cannot be read beside it.
_SCALE_RATIO = 20
_ROW_INCHES, _PANEL_INCHES = 0.28, 0.45
_MARK = "bqreg forest"  # the id of the markers of the estimates


def plot(
    rows: Mapping[str, Floats],
    noun: str,
    measure: str,
    ax: Any,
    references: Mapping[str, float] | None = None,
) -> Any:
    """Draw each row's estimate, lower and upper bound, and any least-squares estimates as `references`.

    `noun` says what the rows are, and `measure` what the horizontal axis shows. `ax` is one Axes for all the
    rows, or a sequence with one for each. By default, rows of a similar size share a panel of a new figure.
    The result is `ax`, or else the Axes of a single row, or an array of each row's Axes.
    """
    is_new = ax is None
    if is_new:
        ax = _new_panels(rows, references or {})
    names_by_panel: dict[Axes, list[str]] = {}
    for panel, name in zip(style.axes_for(ax, len(rows), noun), rows):
        names_by_panel.setdefault(panel, []).append(name)
    for panel, names in names_by_panel.items():
        _draw(panel, {name: rows[name] for name in names}, references)
        style.label(panel, measure, noun if len(names_by_panel) == 1 else "")
    first = next(iter(names_by_panel))
    if is_new:
        for panel in first.figure.axes[:-1]:
            panel.set_xlabel("")
        if len(names_by_panel) > 1:
            first.set_title("Each panel has its own scale", loc="left", fontsize="small", color=style.GREY)
    if references:
        handles = [line for line in first.lines if not str(line.get_label()).startswith("_")][-2:]
        first.legend(
            handles=handles,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            handletextpad=0,
            columnspacing=0.5,
        )
    return ax


def _new_panels(rows: Mapping[str, Floats], references: Mapping[str, float]) -> Any:
    """Each row's panel in a new figure. The panels are in the order of their first rows."""
    if len(rows) > _MAX_ROWS:
        raise BqregError(f"{len(rows)} rows are too many for one figure. Name fewer terms.")
    ends = np.abs([[*values, references.get(name, 0)] for name, values in rows.items()])
    sizes = np.where(np.isfinite(ends), ends, 0).max(axis=1)
    terms = [re.sub(r"\[.*?\]", "", name) for name in rows]  # the dummies of one term stay together
    sizes = pd.Series(sizes).groupby(np.array(terms)).transform("max").to_numpy()
    # Each row is labelled by the largest size in its panel. A row that shows nothing can go anywhere.
    scales, scale = np.full(len(rows), sizes.max()), sizes.max()
    for row in np.argsort(-sizes)[: np.count_nonzero(sizes)]:
        scales[row] = scale = sizes[row] if sizes[row] * _SCALE_RATIO < scale else scale
    order = list(dict.fromkeys(scales))
    counts = [int(np.sum(scales == scale)) for scale in order]
    panels = style.stacked(counts, 0.7 + _ROW_INCHES * (len(rows) + 1) + _PANEL_INCHES * len(order))
    return panels[0] if len(rows) == 1 else panels[[order.index(scale) for scale in scales]]


def _draw(ax: "Axes", rows: Mapping[str, Floats], references: Mapping[str, float] | None) -> None:
    """The names are categories of the vertical axis, so a second fit on the same axes shares their rows."""
    from matplotlib.ticker import ScalarFormatter

    names = [style.text(name) for name in rows]
    estimate, lower, upper = np.transpose(list(rows.values()))
    earlier = sum(line.get_gid() == _MARK for line in ax.lines)
    colour = style.PALETTE[earlier % len(style.PALETTE)]
    ax.yaxis.update_units(names)
    places = np.asarray(ax.yaxis.convert_units(names), float) + min(0.15 * earlier, 0.45)
    ax.plot(
        estimate, places, "o", color=colour, markersize=5, gid=_MARK, label="estimate" if references else None
    )
    ax.hlines(places, lower, upper, color=colour)
    if references:
        values = [references[name] for name in rows]
        ax.plot(values, places, "D", color=style.PALETTE[1], fillstyle="none", label="least squares")
    ax.axvline(0, color=style.GREY, linewidth=0.8, linestyle=":")
    if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):  # keep long numbers from running together
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    ax.set_ylim(max(ax.get_yticks()) + 0.6, -0.6)
