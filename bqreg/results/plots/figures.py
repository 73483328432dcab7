"""Plots of arrays and tables that a result has already computed. matplotlib is imported on first use."""

import itertools
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, suggest
from bqreg.results.plots import forest, style
from bqreg.results.tables import intervals
from bqreg.results.tables.names import find
from bqreg.results.tables.parameters import Parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED_GROUPS = 100
_NAME_INCHES, _LEAST_NAME_INCHES = 0.16, 0.09  # of height for each
_MARKERS = "osD^vPX"


def coefficients(
    draws: Mapping[str, tuple[Floats, Floats]],
    tau: Floats,
    alpha: float,
    ax: Any,
    noun: str = "coefficient",
    lines: Mapping[str, float] | None = None,
    *,
    df: Mapping[str, Floats] | intervals.DegreesOfFreedom = None,
    uniform: bool = False,
) -> Any:
    """Draw each path from its estimates (K,) and its draws (S, K), with any least-squares `lines`.

    `df` holds the degrees of freedom (K,) of dependent rows, for all paths or by name. A single level
    gives a forest plot, unless the axes already show paths against τ.
    """
    alpha, uniform = checks.probability("alpha", alpha), checks.flag("uniform", uniform)
    if not draws:
        raise BqregError("There is no coefficient to plot.")
    bounds = {
        name: intervals.by_level(
            values, estimate, alpha, df[name] if isinstance(df, Mapping) else df, uniform
        )
        for name, (estimate, values) in draws.items()
    }
    if len(tau) == 1 and not _shows_levels(ax):
        rows = {name: np.append(estimate, bounds[name]) for name, (estimate, _) in draws.items()}
        measure = f"τ = {tau[0]:g}, {100 * (1 - alpha):g}% interval"
        return forest.plot(rows, noun, measure, ax, lines)
    if ax is None and len(draws) > 1:
        ax = style.one_each(None, len(draws), "Name fewer terms.")[0]
    together = not np.iterable(ax)
    panels = style.axes_for(ax, len(draws), noun)
    overlaid = together and len(draws) > 1
    for i, (panel, (name, (estimate, _))) in enumerate(zip(panels, draws.items())):
        colour, marker = (
            (style.PALETTE[i % 7], _MARKERS[(i + i // 7) % 7]) if overlaid else (style.PALETTE[0], "o")
        )
        lower, upper = bounds[name]
        style.band(
            panel,
            tau,
            estimate,
            lower,
            upper,
            colour,
            marker=marker,
            markersize=4,
            label=style.text(name) if overlaid or not lines else noun,
        )
        if len(tau) == 1:
            panel.vlines(tau, lower, upper, color=colour)
        if lines:
            panel.axhline(
                lines[name],
                color=colour if overlaid else style.PALETTE[1],
                linestyle="--",
                linewidth=1,
                label=None if i else "least squares",
            )
        style.label(panel, style.LEVEL, noun if overlaid else name)
    for panel in dict.fromkeys(panels):
        if np.prod(np.sign(panel.get_ylim())) < 0:
            panel.axhline(0, color=style.GREY, linewidth=0.8, linestyle=":")
    if overlaid or lines:
        panels[0].legend(frameon=False)
    return panels[0] if together else ax


def _shows_levels(ax: Any) -> bool:
    """Whether the caller's axes hold an earlier plot against τ."""
    return ax is not None and any(style.axes(panel).get_xlabel() == style.LEVEL for panel in np.ravel(ax))


def smooth(x: pd.Index, curves: Floats, tau: Floats, name: str, ax: "Axes | None") -> "Axes":
    """Draw `curves` (K, points, 3) of mean, lower and upper bound; only one if the levels share it."""
    ax = style.axes(ax)
    if len(tau) > 1 and np.allclose(curves, curves[0], rtol=0, atol=1e-9 * np.ptp(curves)):
        mean, lower, upper = curves[0].T
        style.band(ax, x, mean, lower, upper, style.PALETTE[0], label="all levels")
        ax.legend(frameon=False)
    else:
        style.level_curves(ax, x, curves, tau)
    style.label(ax, x.name, name)
    return ax


def height_for(groups: int) -> float:
    """The height in inches of a figure with room to name these groups, unless they are too many."""
    return max(4.8, _NAME_INCHES * groups) if groups <= _MAX_NAMED_GROUPS else 4.8


def group_effects(table: Floats, labels: Sequence[Any], factor: str, title: str, ax: "Axes | None") -> "Axes":
    """Draw `table` (G, 3) of mean, lower and upper bound, one group above another."""
    ax = style.axes(ax, figsize=(6.4, height_for(len(table))))
    named = len(table) * _LEAST_NAME_INCHES <= ax.bbox.height / ax.figure.dpi
    order = np.argsort(table[:, 0], kind="stable")
    rank = np.arange(1, len(table) + 1)
    ax.hlines(rank, *table[order, 1:].T, color=style.PALETTE[5], linewidth=1.5 if named else 0.6)
    ax.plot(table[order, 0], rank, "o", color=style.PALETTE[0], markersize=4 if named else 2)
    ax.axvline(0, color=style.GREY, linewidth=0.8, linestyle=":")
    if named:
        ax.set_yticks(
            rank, [style.text(labels[i]) for i in order], fontsize="small" if len(table) < 30 else "x-small"
        )
        ax.set_ylim(0, len(table) + 1)
    style.label(ax, title, factor if named else f"{factor}, by rank")
    return ax


def calibration(counts: pd.DataFrame, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw a table of exceedances as each share's distance from τ, with its binomial margin."""
    z = -NormalDist().inv_cdf(checks.probability("alpha", alpha) / 2)
    tau = counts.index.unique("tau").to_numpy()
    subsets = list(counts.index.unique(1)) if counts.index.nlevels > 1 else [None]
    columns = counts[["n", "observed", "expected", "d"]].to_numpy(float)
    n, observed, expected, d = columns.T.reshape(4, len(tau), -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = (expected - observed) / n
        margin = z * np.where(np.abs(d) > 1e-6, np.abs(gap / d), np.sqrt((tau * (1 - tau))[:, None] / n))
    title = f"Calibration: a bar misses zero by chance {100 * alpha:g}% of the time"
    if len(tau) == 1 and not _shows_levels(ax):
        names = ["all rows"] if counts.index.nlevels == 1 else map(str, subsets)
        rows = dict(zip(names, gap.T + margin.T * [0, -1, 1], strict=True))
        noun = "rows" if counts.index.nlevels == 1 else str(counts.index.names[1])
        ax = style.axes(ax, figsize=(6.4, height_for(len(rows)) if len(rows) > 8 else 3))
        forest.plot(rows, noun, f"share of outcomes below the quantile, minus τ = {tau[0]:g}", ax)
        ax.set_title(title)
        return ax
    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    spacing = 0.3 * min(np.diff(tau).min(initial=0.1), 0.1)
    for i, (subset, colour) in enumerate(zip(subsets, itertools.cycle(style.PALETTE))):
        ax.errorbar(
            tau + spacing * (i - (len(subsets) - 1) / 2) / len(subsets),
            gap[:, i],
            margin[:, i],
            color=colour,
            marker=_MARKERS[(i + i // 7) % 7],
            linestyle="none",
            label=None if subset is None else style.text(subset),
        )
    if counts.index.nlevels > 1:
        ax.legend(title=style.text(counts.index.names[1]), frameon=False)
    style.label(ax, style.LEVEL, "share of outcomes below the quantile, minus τ", title)
    return ax


def trace(blocks: Sequence[Parameters], where: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw the chains of the parameter with the least effective sample size among those labelled `where`."""
    terms = [term for block in blocks for term in block.axes.get("term", [block.name])]
    if name := find(where.get("term"), terms):
        where = {**where, "term": name}
    candidates = [(block, i) for block in blocks for i in _matches(block, where)]
    if not candidates:
        hint = suggest(where["term"], terms) if where.get("term", terms[0]) not in terms else ""
        raise BqregError(f"No parameter has the labels {dict(where)}.{hint} tidy() lists them all.")
    block, i = min(candidates, key=lambda candidate: candidate[0].diagnostics.ess[candidate[1]])
    ax = style.axes(ax)
    chains, found = block.chains[:, :, i], block.diagnostics
    for number, (chain, colour) in enumerate(zip(chains, itertools.cycle(style.PALETTE))):
        ax.plot(chain, color=colour, linewidth=0.5, alpha=0.7, label=f"chain {number}")
    if len(chains) <= len(style.PALETTE):
        legend = ax.legend(ncols=min(len(chains), 4), loc="upper center", fontsize="small")
        for line in legend.get_lines():
            line.set_linewidth(2)
    ax.margins(x=0, y=0.12)
    style.label(ax, "draw", block.label(i), f"R-hat {found.r_hat[i]:.3f}, ESS {found.ess[i]:.0f}")
    return ax


def _matches(block: Parameters, where: Mapping[str, Any]) -> np.ndarray:
    labels = block.index.to_frame(index=False)
    if "term" not in labels:
        labels["term"] = block.name
    if not set(where) <= set(labels):
        return np.array([], dtype=int)
    keep = np.ones(len(labels), dtype=bool)
    for axis, value in where.items():
        if np.ndim(value):
            raise BqregError(f"{axis} must be one label, not {value!r}.")
        keep &= (
            labels[axis] == (round(value, 12) if axis == "tau" and isinstance(value, float) else value)
        ).to_numpy()
    return np.flatnonzero(keep)
