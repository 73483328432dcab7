"""The result of a quantile regression with one response."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.fit import SCALE_RULES
from bqreg.results.assessment import AssessedResult
from bqreg.results.plots import fan, figures
from bqreg.results.prediction import scoring
from bqreg.results.tables.report import Report, count, number, section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_PER_TERM = 60  # a summary leaves out a term with more coefficients


class QuantileResult(AssessedResult):
    """A fitted quantile regression. Its tables are Series for one level, and gain a `tau` axis for a list.

    Notes
    -----
    A subclass has one hook for each way to differ. A response that is a monotone function of the predictor
    overrides `_observe`, `_latent` and perhaps `_above`. A further part of the predictor goes
    in a subclass of `Predictor`, which `_predictor` returns. Further estimates extend `_parameters` and
    `_report`.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.9]).fit(seed=0)
    >>> result.params.loc["income"].round(1).tolist()
    [0.4, 0.7]
    """

    def plot_coefficients(self, terms: Any = None, alpha: float = 0.05, *, ax: "Axes | None" = None) -> Any:
        """Plot coefficients against τ, with their intervals.

        Parameters
        ----------
        terms
            One or more terms or coefficients; by default, all.
        alpha
            The intervals have probability 1 - `alpha`.
        ax
            Axes to draw every path on, or a sequence with one for each. By default each gets its own panel.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        chosen = range(len(self._names)) if terms is None else self._coefficient_positions(terms)
        paths = {self._names[i]: (self._linear_estimate[:, i], self._linear_draws[:, :, i]) for i in chosen}
        return figures.coefficients(paths, self._fit.tau, alpha, ax)

    def plot_quantiles(
        self, x: str | None = None, at: Any = None, alpha: float | None = 0.05, *, ax: "Axes | None" = None
    ) -> "Axes":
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
        ax
            The axes to draw on; by default, a new figure's.
        """
        return fan.plot(self._frame, self._fit.tau, self.get_prediction, x, at, alpha, ax)

    def plot_smooth(
        self, term: str | None = None, tau: Any = None, alpha: float = 0.05, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot `smooth_curve(term)` with its band, at the levels `tau` or at all of them."""
        name, levels = self._smooth_name(term), self._level_positions(tau)
        curve = self.smooth_curve(name, alpha=alpha)
        values = curve.to_numpy().reshape(len(self._fit.tau), -1, 3)
        x = curve.index.get_level_values(-1)[: values.shape[1]]
        return figures.smooth(x, values[levels], self._fit.tau[levels], name, ax)

    def plot_group_effects(
        self,
        factor: str | None = None,
        term: str | None = None,
        tau: float | None = None,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each group's effect with its interval, in order of size.

        By default this shows the first factor's first effect, at the level nearest the median.
        """
        groups = self._groups
        factor = next(iter(groups.factors), "") if factor is None else factor
        columns = groups.columns(factor)
        column = columns[0] if term is None else checks.choice("term", term, columns)
        nearest = int(np.abs(self._fit.tau - 0.5).argmin())
        level = nearest if tau is None else checks.level_position(tau, self._fit.tau)
        table = groups.intervals(factor, column, level, alpha)
        title = f"{column} effect at τ = {self._fit.tau[level]}"
        return figures.group_effects(table, groups.labels(factor), factor, title, ax)

    def plot_calibration(
        self, data: Any = None, by: Any = None, alpha: float = 0.05, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the share of outcomes at or below each quantile, less τ, against what chance allows.

        `data` and `by` are those of `exceedances`. Held-out rows make the sterner test.
        """
        return figures.calibration(self.exceedances(data, by), alpha, ax)

    def _report(self, alpha: float) -> Report:
        """Hook: a subclass adds facts, sections and notes to this report."""
        fit, design = self._fit, self._frame.design
        chains, draws = fit.posterior.shape[:2]
        dropped = len(self._frame.index) - len(design.rows)
        weightless = f" ({self._frame.weightless} for zero weight)" if self._frame.weightless else ""
        facts = {
            "Formula": " ".join(self.formula.split()),
            "Rows": f"{len(design.rows)} used, {dropped} dropped{weightless}",
            "Likelihood": fit.likelihood,
            "Method": f"{fit.method}, "
            + (f"{chains} x {draws} draws" if self._from_chains() else f"{chains * draws} independent draws"),
            "Covariance": fit.cov_type,
        }
        if fit.scale_rule is not None:
            facts["Scale"] = SCALE_RULES[fit.scale_rule]
        if design.weights is not None:
            total = f", summing to {count(self.nobs)}" if fit.weight_type == "frequency" else ""
            facts["Weights"] = fit.weight_type + total
        if self._groups.factors:
            facts["Groups"] = ", ".join(f"{f} ({len(self._groups.labels(f))})" for f in self._groups.factors)
        if len(fit.tau) > 1:
            crossed = self._overlap(design).any(axis=1)
            share = np.average(crossed, weights=design.weights)
            facts["Crossing"] = f"{crossed.sum()} rows ({share:.1%}) before rearrangement"

        report = Report("Bayesian quantile regression", facts)
        if fit.estimate is not None:
            report.notes.append(
                "Where few rows lie near the fit, or they are tied, intervals follow the loss."
            )
        table, size = self._linear.table(alpha), len(self._names)
        shown = np.ones(size, bool)
        for term in self._terms.linear:
            if term.stop - term.start > _SHOWN_PER_TERM:
                shown[term.start : term.stop] = False
                hidden = f"The {term.stop - term.start} coefficients of {term.name} are not shown"
                report.notes.append(f"{hidden}; params and tidy() have them.")
        for k, level in enumerate(fit.tau):
            part = table.iloc[k * size : (k + 1) * size].set_axis(self._names)[shown]
            if fit.inclusion:
                part = part.assign(inclusion=pd.Series({n: f"{p[k]:.3f}" for n, p in fit.inclusion.items()}))
            report.sections.append(section(f"tau = {level}", part, alpha))
        report.sections.append(section("Variance parameters", self._variance_table(alpha), alpha))
        if fit.edf:
            report.sections.append(section("Smooths", self._edf_table()))
        report.sections.append(section("Fit", self._level_table()))
        return report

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

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, tau={self.tau}, nobs={self.nobs}>"
