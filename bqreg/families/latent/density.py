"""Densities of a latent effect, or of the efficiency that it implies, as tables and plots."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, DataError
from bqreg.families.latent import distribution
from bqreg.families.latent.fit import LatentFit, LatentFrames
from bqreg.families.latent.prediction import warn_if_crossing
from bqreg.formula import as_frame
from bqreg.results.plots import style
from bqreg.results.tables.parameters import interval_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 2000
_WINDOW_SHARE = 0.015  # the density is averaged over windows of this share of V's range
_MAX_PATTERNS = 32
_MAX_CURVES = 50


def table(
    frames: LatentFrames, fit: LatentFit, at: Any, by: str | None, points: Any, alpha: float, efficiency: bool
) -> pd.DataFrame:
    """The table of `LatentResult.latent_density`, for V or for exp(-V)."""
    checks.probability("alpha", alpha)
    name, curves = _curves(frames, at, by)
    draws = np.arange(0, fit.noise.size, math.ceil(fit.noise.size / _DRAWS))
    mixtures = {label: _patterns(covariates) for label, covariates in curves.items()}
    all_patterns = np.vstack([patterns for patterns, _ in mixtures.values()])
    warn_if_crossing(fit, all_patterns)

    distributions = (fit.mass_and_knots(draws[::20], row) for row in all_patterns)
    extreme_quantiles = [
        distribution.quantiles(mass, knots[..., None], np.array([0.002, 0.998]))
        for mass, knots in distributions
    ]
    low, high = np.median(extreme_quantiles, axis=1).min(), np.median(extreme_quantiles, axis=1).max()
    low = 0.0 if fit.support == "positive" else low
    if np.ndim(points):
        values = checks.finite("points", points).ravel()
    else:
        first, last = (max(np.exp(-high), 0.002), 1.0) if efficiency else (low, high)
        values = np.linspace(first, last, checks.integer("points", points, 2))
    effects, jacobian = values, np.ones(len(values))
    if efficiency:
        if not ((values > 0) & (values <= 1)).all():
            raise BqregError("points must lie above 0 and at most at 1, as an efficiency does.")
        effects, jacobian = -np.log(values), 1 / values
    # A draw with almost no spread has a spike for a density. Averaging over a window bounds its height.
    half_width = _WINDOW_SHARE * (high - low) / 2
    lower, upper = effects - half_width, effects + half_width
    if fit.support == "positive":
        lower, upper = np.where(effects < 0, (lower, np.minimum(upper, 0)), (np.maximum(lower, 0), upper))

    index = pd.Index(values, name="efficiency" if efficiency else "latent effect")
    tables = {}
    for label, (patterns, shares) in mixtures.items():
        density = np.zeros((len(draws), len(values)))
        for row, share in zip(patterns, shares, strict=True):
            density += share * distribution.density(*fit.mass_and_knots(draws, row), lower, upper)
        tables[label] = interval_table(density * jacobian, index, alpha)
    return tables[None] if name is None else pd.concat(tables, names=[name])


def _curves(frames: LatentFrames, at: Any, by: str | None) -> tuple[str | None, dict[Any, Floats]]:
    """The name of what the curves differ in, and the covariates of the groups that each averages over."""
    recipe = frames.latent.recipe
    if not recipe.variables and (at is not None or by is not None):
        raise BqregError("The latent formula has no covariates, so at= and by= have nothing to refer to.")
    groups = frames.latent.data.iloc[frames.latent.design.rows[frames.first]][list(recipe.variables)]
    is_one_setting = at is None or (isinstance(at, Mapping) and all(map(types.is_scalar, at.values())))
    if isinstance(at, pd.DataFrame) and at.columns.isin(recipe.variables).any():
        at = at.loc[:, at.columns.isin(recipe.variables)]
    settings = [dict(at or {})] if is_one_setting else as_frame(at).to_dict("records")
    for key in settings[0] if settings else ():
        checks.choice("Each key of at", key, [name for name in recipe.variables if name != by])

    def covariates(rows: Any, setting: dict[Any, Any]) -> Floats:
        if not setting:
            return frames.covariates[rows]
        if pd.isna(list(setting.values())).any():
            raise DataError(f"at has a missing value: {setting}.")
        return recipe.apply(groups[rows].assign(**setting)).design.X

    all_groups = np.ones(len(groups), dtype=bool)
    if by is None and is_one_setting:
        return None, {None: covariates(all_groups, settings[0])}
    if by is None:
        name = ", ".join(settings[0]) if settings else ""
        labels = [", ".join(map(str, row.values())) if len(row) > 1 else row[name] for row in settings]
        parts = {label: (all_groups, row) for label, row in zip(labels, settings, strict=True)}
    elif is_one_setting:
        name = checks.choice("by", by, recipe.variables)
        values = groups[name].drop_duplicates().sort_values()[: _MAX_CURVES + 1]
        parts = {value: ((groups[name] == value).to_numpy(dtype=bool), settings[0]) for value in values}
    else:
        raise BqregError("With by=, at must be a dict with one value for each of its keys.")
    if not 0 < len(parts) <= _MAX_CURVES:
        raise BqregError(
            f"Ask for 1 to {_MAX_CURVES} curves. For a continuous covariate, use at={{'x': [...]}}."
        )
    return name, {label: covariates(*part) for label, part in parts.items()}


def _patterns(covariates: Floats) -> tuple[Floats, Floats]:
    """The distinct rows and their shares; a systematic sample of the rows if there are many."""
    patterns, counts = np.unique(covariates, axis=0, return_counts=True)
    if len(patterns) <= _MAX_PATTERNS:
        return patterns, counts / counts.sum()
    chosen = np.searchsorted(
        np.cumsum(counts), (np.arange(_MAX_PATTERNS) + 0.5) * counts.sum() / _MAX_PATTERNS
    )
    return patterns[chosen], np.full(_MAX_PATTERNS, 1 / _MAX_PATTERNS)


def plot(densities: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each curve of a `table` over its band."""
    ax, several = style.axes(ax), densities.index.nlevels > 1
    curves = list(densities.groupby(level=0, sort=False)) if several else [(None, densities)]
    for i, ((label, curve), colour) in enumerate(zip(curves, itertools.cycle(style.PALETTE))):
        x = curve.index.get_level_values(-1)
        line_style = ("-", "--", ":")[i // 7 % 3]
        opacity = style.BAND_OPACITY * min(1.0, 2 / len(curves))
        ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=opacity, linewidth=0)
        ax.plot(x, curve["mean"], line_style, color=colour, label=style.text(label))
    if several:
        ax.legend(title=style.text(densities.index.names[0]), frameon=False)
    ax.set_ylim(0, min(densities["upper"].max() * 1.05, densities["mean"].max() * 1.6))
    ax.margins(x=0)
    style.label(ax, densities.index.names[-1], "density")
    return ax
