"""The result of a quantile regression with one response."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.fit import SCALE_RULES
from bqreg.results.counterfactuals import CounterfactualResult
from bqreg.results.plots import fan, figures, smooths, style
from bqreg.results.prediction import scoring
from bqreg.results.tables.report import Report, count, number, section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_PER_TERM = 60  # a summary leaves out a term with more coefficients


class QuantileResult(CounterfactualResult):
    """A fitted quantile regression. Its tables are Series for one level, and gain a `tau` axis for a list.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.9]).fit(seed=0)
    >>> result.params.loc["income"].round(1).tolist()
    [0.4, 0.7]
    """

    def plot_coefficients(
        self,
        terms: Any = None,
        alpha: float = 0.05,
        *,
        uniform: bool = False,
        ols: bool = False,
        ax: "Axes | None" = None,
    ) -> Any:
        """Plot coefficients against τ, with their intervals.

        Parameters
        ----------
        terms
            One or more terms or coefficients; by default, all.
        alpha
            The intervals have probability 1 - `alpha`.
        uniform
            Draw the band of `conf_int(uniform=True)`, which holds at all levels at once.
        ols
            Draw the least-squares estimates for reference, if all terms are linear and the response is plain.
        ax
            Axes to draw every path on, or a sequence with one for each. By default each gets its own panel.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        chosen = range(len(self._names)) if terms is None else self._coefficient_positions(terms)
        draws = self._linear.draws.reshape(self._linear_draws.shape)
        estimate = self._linear.estimate.reshape(draws.shape[1:])
        paths = {self._names[i]: (estimate[:, i], draws[:, :, i]) for i in chosen}
        lines = self._least_squares() if checks.flag("ols", ols) else None
        df = dict(zip(self._names, self._df[:, self._reported].T, strict=True))
        return figures.coefficients(paths, self._fit.tau, alpha, ax, lines=lines, df=df, uniform=uniform)

    def _least_squares(self) -> dict[str, float]:
        terms, design = self._terms, self._rows(None).design
        if terms.smooths or terms.groups or terms.indices or terms.response_kind != "plain":
            raise BqregError(
                "ols=True needs a plain response, and no smooths, group effects or absorbed factors."
            )
        y, roots = (
            design.outcome - (0 if design.offset is None else design.offset),
            np.sqrt(design.row_weights),
        )
        sizes = np.abs(design.X).max(axis=0)
        found = np.linalg.lstsq(design.X / sizes * roots[:, None], y * roots, rcond=None)[0] / sizes
        return dict(zip(self._names, found.tolist(), strict=True))

    def plot_quantiles(
        self,
        x: str | None = None,
        at: Any = None,
        alpha: float | None = 0.05,
        *,
        by: str | None = None,
        centiles: bool = False,
        original_scale: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot the fan of fitted quantiles over the data.

        Parameters
        ----------
        x
            The column on the horizontal axis; by default, the first numeric covariate.
        at
            A dict of values for other columns. The rest are held at their median or their commonest category,
            and group effects at zero unless it names a group. Only rows in the categories it names are drawn.
        alpha
            The bands have probability 1 - `alpha`; None draws none.
        by
            A column whose categories each get a panel. A number with many values gets three panels.
        centiles
            Name each curve at its end, as "3rd" or "50th", in place of a legend.
        original_scale
            As in `predict`.
        ax
            The axes to draw on, or with `by` a sequence of them; by default, a new figure's.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        curves = self._fan(original_scale)
        return fan.plot(self._frame, curves, x, at, by, alpha, checks.flag("centiles", centiles), ax)

    def _fan(self, original_scale: bool) -> fan.Curves:
        """Hook: what `plot_quantiles` shows."""
        scale, tau = self._scale(original_scale), self._fit.tau

        def at(rows: pd.DataFrame, population: bool, alpha: float | None) -> Floats:
            found = self.get_prediction(rows, population=population, original_scale=original_scale)
            table = (
                found.predicted_mean.to_numpy().T if alpha is None else found.summary_frame(alpha).to_numpy()
            )
            return table.reshape(len(tau), len(rows), -1)

        if scale.inverse is None:
            return fan.Curves(self._terms.response[0], self._frame.design.outcome, tau, at)
        return fan.Curves(scale.inverse.column, scale.inverse.observed, scale.levels(tau), at)

    def plot_smooth(
        self, term: str | None = None, tau: Any = None, alpha: float = 0.05, *, ax: Any = None
    ) -> Any:
        """Plot the smooth `term`, or a panel for each smooth, at the levels `tau`.

        A curve has its band, and by default all levels. A surface is a map that is blank far from the data,
        by default at the level nearest the median; a third variable is held at its median.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        chosen = [self._frame.recipe.smooth(name) for name in self._smooth_names(term)]
        levels, alpha = (
            None if tau is None else self._level_positions(tau),
            checks.probability("alpha", alpha),
        )
        return smooths.plot(self._frame, chosen, self._smooth_values, self._fit.tau, levels, alpha, ax)

    def plot_group_effects(
        self,
        factor: str | None = None,
        term: str | None = None,
        tau: float | None = None,
        alpha: float = 0.05,
        *,
        ax: Any = None,
    ) -> "Axes":
        """Plot each group's effects with their intervals, in order of size, at the level nearest the median.

        Each effect of each factor gets a panel, unless `factor` or `term` narrows them. `ax` may hold axes
        for them all, or be one, which gets the first.

        Returns
        -------
        Axes
            The first panel. Its `figure.axes` are all of them.
        """
        groups = self._groups
        factors = list(groups.factors) or [""] if factor is None else [factor]
        effects = [(own, column) for own in factors for column in groups.columns(own)]
        if term is not None:
            checks.choice("term", term, list(dict.fromkeys(column for _, column in effects)))
        effects = [pair for pair in effects if term in (None, pair[1])][
            : None if ax is None or np.ndim(ax) else 1
        ]
        nearest = int(np.abs(self._fit.tau - 0.5).argmin())
        level = nearest if tau is None else checks.level_position(tau, self._fit.tau)
        if ax is None and len(effects) > 1:
            ax = style.panels(
                len(effects), max(figures.height_for(len(groups.labels(own))) for own in factors)
            )
        panels = [None] if ax is None else style.one_each(ax, len(effects), "Name a factor and a term.")[1]
        drawn = [
            figures.group_effects(
                groups.intervals(own, column, level, alpha),
                groups.labels(own),
                own,
                f"{column} effect at τ = {self._fit.tau[level]}",
                panel,
            )
            for panel, (own, column) in zip(panels, effects, strict=True)
        ]
        return drawn[0]

    def plot_calibration(
        self, data: Any = None, by: Any = None, alpha: float = 0.05, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the share of outcomes at or below each quantile, less τ, against what chance allows.

        `data` and `by` are those of `exceedances`. Held-out rows make the sterner test.
        """
        return figures.calibration(self.exceedances(data, by), alpha, ax)

    def _report(self, alpha: float) -> Report:
        """Hook: a subclass adds facts, sections and notes to this report."""
        fit, about_rows = self._fit, self._row_facts()
        chains, draws = fit.posterior.shape[:2]
        facts = {
            "Formula": " ".join(self.formula.split()),
            "Rows": about_rows["Rows"],
            "Likelihood": fit.likelihood,
            "Method": f"{fit.method}, "
            + (f"{chains} x {draws} draws" if self._from_chains() else f"{chains * draws} independent draws"),
            "Covariance": fit.cov_type + f": {fit.dependence}" * bool(fit.dependence),
        }
        if fit.scale_rule is not None:
            facts["Scale"] = SCALE_RULES[fit.scale_rule]

        report = Report("Bayesian quantile regression", facts | about_rows)
        if shapes := [f"{term.name} is {term.shape}" for term in self._terms.smooths if term.shape]:
            report.notes.append(f"In every draw, {'; '.join(shapes)}.")
        table, size = self._linear.table(alpha), len(self._names)
        shown = np.ones(size, bool)
        for name, span in self._spans.items():
            if len(span) > _SHOWN_PER_TERM:
                shown[span] = False
                hidden = f"The {len(span)} coefficients of {name} are not shown"
                report.notes.append(f"{hidden}; params and tidy() have them.")
        for k, level in enumerate(fit.tau):
            part = table.iloc[k * size : (k + 1) * size].set_axis(self._names)[shown]
            if fit.dependence_df is not None:
                part = part.assign(df=[number(own, 3) for own in self._df[k, self._reported][shown]])
            if fit.inclusion:
                part = part.assign(inclusion=pd.Series({n: f"{p[k]:.3f}" for n, p in fit.inclusion.items()}))
            report.sections.append(section(f"tau = {level}", part, alpha))
        report.sections.append(section("Variance parameters", self._variance_table(alpha), alpha))
        if fit.edf:
            report.sections.append(section("Smooths", self._edf_table()))
        report.sections.append(section("Fit", self._level_table()))
        return report

    def _row_facts(self) -> dict[str, str]:
        """Hook: what the summary says of the rows."""
        frame, design, fit = self._frame, self._frame.design, self._fit
        sampling = self._sampling.design
        causes = {
            "outside the subset": len(sampling.outside),
            "for zero weight": frame.weightless,
            "as singletons": frame.singletons,
        }
        why = ", ".join(f"{number} {cause}" for cause, number in causes.items() if number)
        dropped = len(frame.index) - len(design.rows)
        facts = {"Rows": f"{len(design.rows)} used, {dropped} dropped" + f" ({why})" * bool(why)}
        if design.weights is not None:
            total = f", summing to {count(self.nobs)}" if fit.weight_type == "frequency" else ""
            facts["Weights"] = fit.weight_type + total
        if sampling.subset:
            facts["Subset"] = sampling.subset
        absorbed = [self._terms.groups[t].factor for t in self._terms.absorbed]
        for name, factors in {"Groups": self._groups.random, "Absorbed": absorbed}.items():
            if factors:
                facts[name] = ", ".join(f"{f} ({len(self._groups.labels(f))})" for f in factors)
        if len(fit.tau) > 1:
            crossed = self._overlap(design).any(axis=1)
            share = np.average(crossed, weights=design.weights)
            facts["Crossing"] = f"{crossed.sum()} rows ({share:.1%}) before rearrangement"
        return facts

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        """Variance parameters but the scale, with one row for a parameter that all levels share."""
        table = self._variances.table(alpha).drop(columns="prob_positive")
        names, rows = list(self._variances.axes["term"]), {}
        for name, draws in self._fit.variances.items():
            if (draws == draws[..., :1]).all():
                rows[name] = names.index(name)
            else:
                rows |= {
                    f"{name}, tau = {t}": k * len(names) + names.index(name)
                    for k, t in enumerate(self._fit.tau)
                }
        return table.iloc[list(rows.values())].set_axis(list(rows))

    def _edf_table(self) -> pd.DataFrame:
        rows = {}
        for name, edf in self._fit.edf.items():
            if np.allclose(edf, edf[0], rtol=1e-9):
                rows[name] = edf[0]
            else:
                rows |= {f"{name}, tau = {level}": value for level, value in zip(self._fit.tau, edf)}
        return pd.DataFrame({"edf": {name: number(value, 3) for name, value in rows.items()}})

    def _level_table(self) -> pd.DataFrame:
        design = self._frame.design
        below = 1 - scoring.share(self._scored_above(design), design.row_weights)
        columns: dict[str, Any] = {
            "share below": ["" if np.isnan(share) else f"{share:.3f}" for share in below],
            "pseudo R-squared": ["" if np.isnan(r) else f"{r:.3f}" for r in np.atleast_1d(self.prsquared)],
        }
        if self.scale is not None:
            columns["scale"] = np.atleast_1d(self.scale)
        return pd.DataFrame(columns, index=self._levels)

    def _total(self, flags: np.ndarray) -> str:
        """How many of the rows fitted are flagged, and their share."""
        design = self._frame.design
        weights = design.row_weights
        number = weights @ flags if self._fit.weight_type == "frequency" else flags.sum()
        return f"{count(number)} ({np.average(flags, weights=weights):.1%})"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, tau={self.tau}, nobs={self.nobs}>"
