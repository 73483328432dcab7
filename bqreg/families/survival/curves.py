"""Survival curves from a grid of quantiles, and their figure."""

import itertools
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from bqreg.design import Floats
from bqreg.families.survival.censoring import Curve
from bqreg.results.plots import style
from bqreg.results.prediction.distribution import Interpolated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def survival(quantiles: Floats, tau: Floats, times: Floats) -> Floats:
    """(n, m) the chance to outlive the `times`, from each row's `quantiles` (n, K) up to the first NaN."""
    counts = (~np.isnan(quantiles)).sum(axis=1)
    found = np.full((len(quantiles), len(times)), np.nan)
    for count in np.unique(counts[counts > 1]):
        known = quantiles[counts == count, :count]
        points = np.broadcast_to(times, (len(known), len(times)))
        found[counts == count] = 1 - Interpolated(known, tau[:count]).cdf(points)
    return found


def with_band(quantiles: Floats, tau: Floats, times: Floats) -> Floats:
    """(n, m, 3) the curve and its band, from the estimates and bounds (3, n, K) of the quantiles.

    Nothing is extrapolated. Outside the fitted levels the curve is NaN, and a bound is the one that they
    imply.
    """
    found = []
    for known, before, after in zip(quantiles, (np.nan, 1 - tau[0], 1.0), (np.nan, 0.0, None), strict=True):
        last = np.maximum((~np.isnan(known)).sum(axis=1, keepdims=True) - 1, 0)
        values = np.where(times < known[:, :1], before, survival(known, tau, times))
        is_after = times > np.take_along_axis(known, last, axis=1)
        found.append(np.where(is_after, 1 - tau[last] if after is None else after, values))
    return np.stack(found, axis=2)


def plot(
    observed: dict[str, Curve],
    times: Floats,
    fitted: dict[str, Floats],
    label: str,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """Draw Kaplan-Meier steps, and `fitted` curves at the `times`: (m, 3) with their bands, or (m,)."""
    ax, z = style.axes(ax), -NormalDist().inv_cdf(alpha / 2)
    colours: dict[str, Any] = dict(zip(fitted, itertools.cycle(style.PALETTE)))
    for name, (steps, heights, variance) in observed.items():
        colour, steps = colours.get(name, style.GREY), np.append(steps[0], steps)
        heights = np.append(1, heights)
        margin = np.exp(z * np.sqrt(np.append(0, np.nan_to_num(variance, posinf=0))))
        ax.step(steps, heights, where="post", color=colour, linewidth=0.8)
        if name in colours:
            ends = heights / margin, np.minimum(heights * margin, 1)
            ax.fill_between(
                steps, *ends, step="post", color=colour, alpha=style.BAND_OPACITY / 2, linewidth=0
            )
    for name, values in fitted.items():
        if values.ndim == 1:
            ax.plot(times, values, color=colours[name], linewidth=2, label=style.text(name))
        else:
            shown = np.where(np.isnan(values[:, :1]), np.nan, values)
            style.band(
                ax,
                times,
                shown[:, 0],
                shown[:, 1],
                shown[:, 2],
                colours[name],
                linewidth=2,
                label=style.text(name),
            )
    ax.plot([], [], color=style.GREY, linewidth=0.8, label="Kaplan-Meier")
    ax.legend(frameon=False)
    ax.set_ylim(0, 1.02)
    style.label(ax, label, "survival")
    return ax
