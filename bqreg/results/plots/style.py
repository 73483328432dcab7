"""The look that all plots share, and the one place that imports matplotlib's interface."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bqreg.design import Floats
from bqreg.errors import BqregError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
BAND_OPACITY = 0.2
LEVEL = "quantile level τ"

_MAX_LEGEND = 9
_MAX_PANELS = 36


def axes(ax: "Axes | None", **options: Any) -> "Axes":
    """Return `ax`, or the axes of a new figure made by `pyplot.subplots(**options)`."""
    pyplot = _pyplot()
    if ax is None:
        return pyplot.subplots(layout="constrained", **options)[1]
    if not isinstance(ax, pyplot.Axes):
        raise BqregError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def text(label: Any) -> str:
    """Make a name from the user's data safe as a label: no mathtext, and not hidden from a legend."""
    escaped = str(label).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def label(ax: "Axes", x: Any, y: Any, title: Any = None) -> None:
    """Name the axes, as plain text."""
    ax.set_xlabel(text(x))
    ax.set_ylabel(text(y))
    if title is not None:
        ax.set_title(text(title))


def level_colours(count: int) -> list[Any]:
    """Colours for ordered levels, from dark to light, so that the order survives in grey."""
    from matplotlib import colormaps

    return [PALETTE[0]] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.8, count)))


def band(ax: "Axes", x: Any, mean: Any, lower: Any, upper: Any, colour: Any, **line: Any) -> None:
    """Draw a curve over its interval."""
    ax.fill_between(x, lower, upper, color=colour, alpha=BAND_OPACITY, linewidth=0)
    ax.plot(x, mean, color=colour, **line)


def scatter(ax: "Axes", x: Any, y: Any, marker: str = "o") -> None:
    """Draw the data as a quiet background, from at most 20,000 evenly spaced rows."""
    step = -(-len(x) // 20_000) or 1
    x, y = np.asarray(x)[::step], np.asarray(y)[::step]
    size, opacity = (12, 0.5) if len(x) < 1000 else (4, 0.25)
    width = 0 if marker == "o" else 0.6
    ax.scatter(
        x, y, s=size, color=GREY, marker=marker, alpha=opacity, linewidths=width, rasterized=len(x) > 2000
    )


def level_curves(ax: "Axes", x: Any, curves: Floats, tau: Floats | None, joined: bool = True) -> None:
    """Draw each level's curve, from (K, points, 3) of mean, lower and upper bound, or of the mean alone.

    Without `tau` there is no legend.
    """
    listed = np.linspace(0, len(curves) - 1, min(len(curves), _MAX_LEGEND)).round()
    opacity = BAND_OPACITY * min(1.0, 5 / len(curves))
    handles = []
    for k, (curve, colour) in enumerate(zip(curves, level_colours(len(curves)))):
        if curve.shape[1] > 1 and joined:
            ax.fill_between(x, curve[:, 1], curve[:, 2], color=colour, alpha=opacity, linewidth=0)
        elif curve.shape[1] > 1:
            ax.vlines(x, curve[:, 1], curve[:, 2], color=colour)
        name = None if tau is None else f"τ = {tau[k]}"
        lines = ax.plot(x, curve[:, 0], "-" if joined else "o", color=colour, label=name)
        if k in listed:
            handles += lines
    if tau is not None:
        ax.legend(handles=handles[::-1], frameon=False, fontsize="small")


def panels(count: int, height: float = 3.0) -> np.ndarray:
    """A new figure's array of `count` axes, in rows."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = _pyplot().figure(figsize=(3.6 * columns, height * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, position + 1) for position in range(count)])


def stacked(rows: list[int], height: float) -> np.ndarray:
    """A new figure's array of axes, one above another, with heights in proportion to their `rows`."""
    figure = _pyplot().figure(figsize=(6.4, height), layout="constrained")
    return figure.subplots(len(rows), squeeze=False, height_ratios=[count + 0.2 for count in rows])[:, 0]


def axes_for(ax: Any, count: int, noun: str) -> list["Axes"]:
    """The axes for each of `count` things, from one Axes for them all or a sequence with one for each."""
    given = np.ravel(ax)
    if not np.iterable(ax):
        return [axes(ax)] * count
    if len(given) < count:
        raise BqregError(f"ax holds {len(given)} axes, but there are {count} {noun}s to plot.")
    return [axes(panel) for panel in given[:count]]


def one_each(ax: Any, count: int, advice: str) -> tuple[Any, list["Axes"]]:
    """What a plot of `count` panels returns, and those panels: the caller's `ax`, or a new figure's."""
    if ax is None and count > _MAX_PANELS:
        raise BqregError(f"{count} panels are too many for one figure. {advice}")
    ax = (panels(count) if count > 1 else axes(None)) if ax is None else ax
    if np.size(ax) < count:
        raise BqregError(f"ax holds {np.size(ax)} axes, but the plot has {count} panels. {advice}")
    return ax, [axes(panel) for panel in np.ravel(ax)[:count]]


def drop_legend(ax: "Axes") -> None:
    """Take the legend away."""
    if (legend := ax.get_legend()) is not None:
        legend.remove()


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "bqreg[plot]".', name="matplotlib") from error
    return pyplot
