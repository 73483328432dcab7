"""The plots of a single-response model's coefficients and group effects."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bqreg import checks
from bqreg.errors import BqregError
from bqreg.results.coefficients import Coefficients
from bqreg.results.plots import figures, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(
    parameters: Coefficients, terms: Any, alpha: float, uniform: bool, ols: bool, ax: Any
) -> Any:
    """Draw the figure of `QuantileResult.plot_coefficients`."""
    names, tau = parameters.names, parameters.model.tau
    chosen = range(len(names)) if terms is None else parameters.positions(terms)
    estimate = parameters.linear.estimate.reshape(len(tau), len(names))
    draws = parameters.linear.draws.reshape(len(parameters.linear.draws), *estimate.shape)
    paths = {names[i]: (estimate[:, i], draws[:, :, i]) for i in chosen}
    lines = _least_squares(parameters) if checks.flag("ols", ols) else None
    df = dict(zip(names, parameters.reported_df.T, strict=True))
    return figures.coefficients(paths, tau, alpha, ax, lines=lines, df=df, uniform=uniform)


def _least_squares(parameters: Coefficients) -> dict[str, float]:
    terms, design = parameters.model.terms, parameters.model.frame.design
    if not len(design.rows):
        raise BqregError("ols=True needs the rows fitted, which a fit to a Dask frame does not keep.")
    if terms.smooths or terms.groups or terms.indices or terms.response_kind != "plain":
        raise BqregError(
            "ols=True needs an ordinary numeric response, and no smooths, group effects or absorbed factors."
        )
    y = design.outcome - (0 if design.offset is None else design.offset)
    roots, sizes = np.sqrt(design.row_weights), np.abs(design.X).max(axis=0)
    found = np.linalg.lstsq(design.X / sizes * roots[:, None], y * roots, rcond=None)[0] / sizes
    return dict(zip(parameters.names, found.tolist(), strict=True))


def group_effects(
    parameters: Coefficients, factor: str | None, term: str | None, tau: float | None, alpha: float, ax: Any
) -> "Axes":
    """Draw the figure of `QuantileResult.plot_group_effects`."""
    groups, levels = parameters.groups, parameters.model.tau
    factors = list(groups.factors) or [""] if factor is None else [factor]
    effects = [(name, column) for name in factors for column in groups.columns(name)]
    if term is not None:
        checks.choice("term", term, list(dict.fromkeys(column for _, column in effects)))
    effects = [(name, column) for name, column in effects if term in (None, column)]
    if ax is not None and not np.ndim(ax):
        effects = effects[:1]
    k = int(np.abs(levels - 0.5).argmin()) if tau is None else checks.level_position(tau, levels)
    if ax is None and len(effects) > 1:
        ax = style.panels(len(effects), max(figures.height_for(len(groups.labels(name))) for name in factors))
    panels = [None] if ax is None else style.one_each(ax, len(effects), "Name a factor and a term.")[1]
    drawn = [
        figures.group_effects(
            groups.intervals(name, column, k, alpha),
            groups.labels(name),
            name,
            f"{column} effect at τ = {levels[k]}",
            panel,
        )
        for panel, (name, column) in zip(panels, effects, strict=True)
    ]
    return drawn[0]
