"""The result of a quantile regression with one response: its public members, which delegate to its parts."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, require
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.results import predictive, probabilities, summary
from bqreg.results.assessment import Assessment
from bqreg.results.base import Result
from bqreg.results.coefficients import Coefficients
from bqreg.results.counterfactuals import population_change
from bqreg.results.fitted import FittedModel, membership
from bqreg.results.marginal_effects import average_effects
from bqreg.results.plots import fan, figures, parameters, smooths
from bqreg.results.prediction.bands import Prediction, by_level
from bqreg.results.prediction.link import Link
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.significance import Significance
from bqreg.results.tables.effects import contrast_table
from bqreg.results.tables.groups import ByFactor
from bqreg.results.tables.hypotheses import WaldTest
from bqreg.results.tables.parameters import Parameters
from bqreg.results.tables.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuantileResult(Result):
    """A fitted quantile regression. Its tables are Series for one level, and gain a `tau` axis for a list.

    Predictions are on the index of the rows that they are for, and are NaN where a row is incomplete.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.9]).fit(seed=0)
    >>> result.params.loc["income"].round(1).tolist()
    [0.4, 0.7]
    """

    _fit: Fit
    _link: ClassVar[Link] = Link()

    def __init__(self, frame: Frame, fit: Fit) -> None:
        self._frame, self._fit = frame, fit.c_ordered()

    # The parts. A family with a model of its own replaces `_link`, `_predictor` or one of these.

    def _predictor(self) -> Predictor:
        return Predictor(self._fit)

    @functools.cached_property
    def _fitted(self) -> FittedModel:
        return FittedModel(self._frame, self._predictor(), self._link)

    @functools.cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._fitted)

    @functools.cached_property
    def _significance(self) -> Significance:
        return Significance(self._coefficients)

    @functools.cached_property
    def _assessment(self) -> Assessment:
        return Assessment(self._fitted)

    # Parameters

    @property
    def degrees_of_freedom(self) -> pd.Series | pd.DataFrame:
        """The degrees of freedom of the Student's t behind each interval; infinite for independent rows.

        `bse` is already multiplied by the ratio of that t's 95% critical value to the normal's.
        """
        return self._fitted.by_term(self._coefficients.reported_df, self._coefficients.names)

    @property
    def scale(self) -> float | pd.Series | None:
        """The posterior mean of the Laplace scale σ at each level; None under another likelihood."""
        scale = self._coefficients.scale
        return None if scale is None else self._fitted.by_level(scale, "scale")

    @property
    def scale_rule(self) -> str | None:
        """The rule that chose σ, such as "sampled" or "density"; None if the fit has no σ or no record."""
        return self._fit.scale_rule

    @property
    def variance_params(self) -> pd.Series | pd.DataFrame:
        """Posterior means of the scale and of the variance parameters of groups, smooths and priors."""
        variances = self._coefficients.variances
        return self._fitted.by_term(variances.raw.mean(axis=(0, 1)), variances.axes["term"])

    @property
    def variance_draws(self) -> pd.DataFrame:
        """Draws of `variance_params`, shaped like `posterior`."""
        return self._coefficients.variances.draws_table()

    @property
    def variance_diagnostics(self) -> pd.DataFrame:
        """Convergence diagnostics of `variance_params`, shaped like `diagnostics`."""
        return self._coefficients.variances.diagnostics_table()

    @property
    def edf(self) -> pd.Series | pd.DataFrame:
        """The effective degrees of freedom of each smooth, shaped like `params`."""
        return self._fitted.by_term(np.transpose(list(self._fit.edf.values())), list(self._fit.edf))

    @property
    def inclusion_probabilities(self) -> pd.Series | pd.DataFrame:
        """The probability that each coefficient under `priors.SpikeSlab` is in the slab, like `params`."""
        inclusion = self._fit.inclusion
        if not inclusion:
            raise BqregError("Inclusion probabilities need a fit with prior=bqreg.priors.SpikeSlab().")
        return self._fitted.by_term(np.transpose(list(inclusion.values())), list(inclusion))

    @property
    def lower_bound(self) -> pd.Series | None:
        """The variational lower bound at each iteration; None unless `method="vb"`."""
        if self._fit.lower_bound is None:
            return None
        return pd.Series(self._fit.lower_bound, name="lower_bound", copy=True).rename_axis("iteration")

    @functools.cached_property
    def group_effects(self) -> Mapping[str, pd.DataFrame]:
        """For each factor, the `mean` and 95% `lower` and `upper` bounds of its groups' effects.

        Rows are by group, after `tau` for a list of levels and `term` where a group has several effects.
        The first absorbed factor's effects hold the intercept, and those of the others average zero, within
        each connected set if the factors fall into several.
        """
        return ByFactor(self._coefficients.groups.factors, self._coefficients.groups.effects)

    def get_group_effects(self, factor: str, alpha: float = 0.05) -> pd.DataFrame:
        """One factor's group effects, with intervals of probability 1 - `alpha`."""
        return self._coefficients.groups.effects(factor, alpha)

    @functools.cached_property
    def group_sd(self) -> Mapping[str, pd.Series | pd.DataFrame]:
        """For each factor, the standard deviation of its effects between groups, shaped like `params`."""
        groups, by_term = self._coefficients.groups, self._fitted.by_term
        return ByFactor(
            groups.random, lambda name: by_term(groups.sd(name), groups.columns(name, absorbed=False))
        )

    @functools.cached_property
    def group_corr(self) -> Mapping[str, pd.DataFrame]:
        """For each factor, the correlation matrix of its effects, with rows by term or by (tau, term)."""
        return ByFactor(self._coefficients.groups.random, self._coefficients.groups.correlation)

    def smooth_curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One smooth's centred curve or surface, with its pointwise band.

        With a numeric `by`, the curve is that variable's varying coefficient.

        Parameters
        ----------
        term
            The smooth, as named in `edf`. It may be left out if the model has only one.
        at
            Values of the smooth's covariate, or for a surface a dict or table of them; by default, a grid
            across its range.
        alpha
            The band has probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `lower` and `upper`, with rows by the covariates' values, after `tau` for a list of
            levels.
        """
        return self._coefficients.smooth_curve(term, at, alpha)

    # Contrasts and tests

    def contrast(self, weights: Any, tau: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a weighted sum of coefficients, within or across levels.

        Parameters
        ----------
        weights
            A sum such as `"x1 - 2 * x2"`; a dict from term, or from (tau, term), to weight; or an array
            with a weight for each term, or for each column of `draws`.
        tau
            One level to report, or two levels `(a, b)` for the sum at `a` minus the sum at `b`.
            By default a sum of terms is reported at every level.
        alpha
            The interval has probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `se`, `lower`, `upper` and `prob_positive`, in one row or a row for each level.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.9]).fit(seed=0)
        >>> result.contrast("income", tau=(0.9, 0.1))["mean"].round(1).tolist()
        [0.3]
        """
        sums = self._coefficients.contrast(weights, tau)
        return contrast_table(
            self, sums.draws, sums.estimate, sums.index, alpha, sums.df, sums.weights, sums.label
        )

    def test_equal_slopes(self, terms: Any = None, tau: Any = None) -> WaldTest:
        """Test that slopes are the same at every level, as they are when covariates only shift the outcome.

        For two levels this is Wald's test of their difference, which for one slope agrees with `contrast`.
        For more, it tests their linear, quadratic and cubic trends, so that a finer grid loses no power.

        Parameters
        ----------
        terms
            One or more terms or coefficients; by default, every unpenalised one but the intercept.
            A difference that is fixed by `shared()` or by a constraint adds no degree of freedom.
        tau
            Two or more of the fitted levels; by default, all. Those at which a slope is NaN are left out.

        Returns
        -------
        WaldTest
            With `statistic`, `df`, `pvalue`, and a table `by_term` that has a row for each coefficient.
        """
        return self._significance.equal_slopes(terms, tau)

    def test_zero(self, terms: str | Sequence[str], across_levels: bool = False, tau: Any = None) -> WaldTest:
        """Test that some terms or coefficients are all zero, at each level or at all levels at once.

        For one coefficient the p-value at each level is that of `pvalues`, and the one across levels is the
        least `alpha` at which `conf_int(uniform=True)` leaves out zero somewhere.

        Parameters
        ----------
        terms
            One or more terms, smooths or single coefficients. Smooths are tested as in `test_terms`.
        across_levels
            Make one test, which rejects if they differ from zero at any level. It leaves out the levels at
            which a coefficient is NaN.
        tau
            One or more of the fitted levels; by default, all.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`, which for a test at each of a list of levels are Series by
            `tau`. The table `by_term` tests each of the `terms` alone.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.25, 0.75]).fit(seed=0)
        >>> result.test_zero("income").pvalue.round(3).to_dict()
        {0.25: 0.0, 0.75: 0.0}
        >>> result.test_zero("income", across_levels=True).pvalue < 0.001
        True
        """
        return self._significance.zero(terms, across_levels, tau)

    def test_terms(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Test at each level that a whole term is zero: all the dummies of a factor, or a smooth.

        Each row is what `test_zero` gives for that term. A smooth is tested in as many directions of its
        fitted values as it has effective degrees of freedom, rounded up, after Wood (2013); that test is
        conservative. One with a shape constraint has no test, since zero is on the boundary of that
        constraint.

        Parameters
        ----------
        terms
            One or more terms; by default, all but the intercept.

        Returns
        -------
        DataFrame
            Wald's `statistic`, `df` and `pvalue`, with rows by term, or by (tau, term).
        """
        return self._significance.each_term(terms)

    # Predictions

    def predict(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict the quantiles of the outcome.

        Parameters
        ----------
        data
            A table with the model's covariates; by default, the rows fitted. A group that the fit has
            not seen gets the population's value.
        monotone
            Sort each row's quantiles, so that they never cross.
        population
            Set the group effects to zero, and absorbed ones to their average. The table then needs no group
            column.
        marginal
            Take every row to be in a new group, and give the quantiles of its outcome over all the effects
            that such a group may have. They lie further apart than the population's.
        original_scale
            Undo the left side, if it is a monotone function of one column, such as `log(y)`.

        Returns
        -------
        Series or DataFrame
            With a column for each of a list of levels.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.9]).fit(seed=0)
        >>> result.predict({"income": [1000]}).round(-2)
        tau    0.1    0.9
        0    500.0  800.0
        """
        options = {"population": population, "marginal": marginal, "original_scale": original_scale}
        return self.get_prediction(data, monotone, **options).predicted_mean

    def get_prediction(
        self,
        data: Any = None,
        monotone: bool = True,
        *,
        population: bool = False,
        marginal: bool = False,
        original_scale: bool = False,
    ) -> Prediction:
        """Predict quantiles with their uncertainty: call `summary_frame(alpha)` on what this returns.

        The arguments are those of `predict`. An unseen group's interval allows for its unknown effects.
        """
        groups = membership(population, marginal)
        return predictive.prediction(self._fitted, data, monotone, groups, original_scale)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The predictions for the rows fitted."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The outcome minus `fittedvalues`."""
        design = self._frame.design
        return by_level(self._frame, design.outcome[:, None] - self._fitted.quantiles(design), self._fit)

    def crossing(self, data: Any = None, *, population: bool = False) -> pd.DataFrame:
        """Report where the quantiles cross before they are sorted.

        Returns
        -------
        DataFrame
            For each pair of neighbouring levels: the number of `rows` on which the upper quantile lies
            under the lower, their `share`, and the `largest` amount by which it does.
        """
        return predictive.crossing(self._fitted, data, membership(population))

    def cdf(
        self, y: Any = None, data: Any = None, *, population: bool = False, original_scale: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The probability of an outcome at or below `y`, interpolated between the fitted levels.

        Parameters
        ----------
        y
            One value for all rows; a list or array of values, each of which gets a column; or a Series or
            column name with a value for each row. By default, each row's own outcome. Values are on the
            scale of the formula's left side. Only the column that the left side transforms, such as `y` in
            `log(y)`, is transformed first.
        data, population
            As in `predict`.
        original_scale
            Take every value of `y` to be on the scale of the column that the left side transforms.
        """
        return probabilities.cdf(self._fitted, y, data, membership(population), original_scale)

    def pdf(
        self, y: Any = None, data: Any = None, *, population: bool = False, original_scale: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The density of the formula's left side: the derivative of `cdf`, whose arguments it takes."""
        return probabilities.pdf(self._fitted, y, data, membership(population), original_scale)

    def predict_interval(
        self, data: Any = None, alpha: float = 0.05, *, population: bool = False, original_scale: bool = False
    ) -> pd.DataFrame:
        """An interval that holds a row's outcome with probability 1 - `alpha`.

        Its ends are the quantiles at `alpha` / 2 and 1 - `alpha` / 2. They are interpolated if these levels
        were not fitted, and extrapolated, with a warning, if they lie beyond those fitted.

        Returns
        -------
        DataFrame
            `lower` and `upper`.
        """
        return predictive.interval(self._fitted, data, alpha, membership(population), original_scale)

    def simulate(
        self,
        data: Any = None,
        size: int = 1,
        *,
        seed: Any = None,
        population: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Draw `size` outcomes for each row, as columns, from the distribution of `cdf`.

        In each column, the rows of an unseen group share one new draw of its effects.
        """
        return predictive.simulate(self._fitted, data, size, seed, membership(population), original_scale)

    # Scores

    @property
    def prsquared(self) -> float | pd.Series:
        """Koenker and Machado's pseudo R²: the share of a constant's check loss that the fit removes."""
        return self._fitted.by_level(self._assessment.pseudo_r_squared(), "prsquared")

    def score(self, data: Any = None, *, weights: Any = None, population: bool = False) -> float | pd.Series:
        """The mean pinball (check) loss at each level. Lower is better.

        Parameters
        ----------
        data
            A table with the outcome and the covariates; by default, the rows fitted. Incomplete rows are
            left out, with a warning if their outcome is known. A row of an unseen group is scored against the
            quantiles of `predict(marginal=True)`.
        weights
            A column name or an array of weights for the rows; by default, the fit's column.
        population
            Leave out the group effects.
        """
        return self._fitted.by_level(self._assessment.score(data, weights, membership(population)), "score")

    def exceedances(
        self,
        data: Any = None,
        by: Any = None,
        *,
        weights: Any = None,
        weight_type: str | None = None,
        population: bool = False,
    ) -> pd.DataFrame:
        """Count the outcomes above their predicted quantile, against the number expected.

        If the fit has clusters, strata or times, a table needs their columns, and `d` allows for them.

        Parameters
        ----------
        data, weights, population
            As in `score`.
        by
            A column name or an array that splits the rows into subsets.
        weight_type
            "frequency" or "sampling"; by default, that of the fit.

        Returns
        -------
        DataFrame
            By tau, or by (tau, subset): the rows `n`, the counts `observed` and `expected` = n(1 - τ), and
            Yang and He's `d` = (observed - expected) / √(τ(1 - τ)n). On new rows, `d` is about standard
            normal if the quantiles are right, and positive if they are too low. With a level under 0.5,
            `below` and `expected_below` count the other rows. With group effects, the counts of the rows
            fitted are averaged over the posterior, because each row pulls its group's effect towards itself.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel[:135], tau=0.75).fit(seed=0)
        >>> result.exceedances(engel[135:])[["n", "expected"]]
                n  expected
        tau
        0.75  100      25.0
        """
        return self._assessment.exceedances(data, by, weights, weight_type, membership(population))

    # Effects

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        weights: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
        population: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """The average effect of each variable on the quantiles, through every term that uses it.

        A numeric column gets its average slope. Categories are compared with the first, and a 0/1 column with
        0. The intervals treat the rows that are averaged over as fixed.

        Parameters
        ----------
        variables
            One or more columns; by default, all on the right side but those that only name groups.
        data
            The rows to average over; by default, the rows fitted. If the fit has weights, a table needs
            their column.
        at
            A dict of values at which to hold some columns in every row. A list gives an answer for each
            value.
        by
            A column name, a list of them, or an array, whose subsets are averaged separately.
        weights
            A column name or an array, in place of the fit's weights.
        alpha
            The intervals have probability 1 - `alpha`.
        uniform
            Widen each effect's intervals into a band that holds at all the levels at once.
        population, original_scale
            As in `predict`. For a censored, binary or count response, the effects are on the latent
            response.

        Returns
        -------
        DataFrame
            The columns of `contrast`, with rows by (tau, variable) and then by `at`'s lists and by `by`. A
            single level has no `tau`.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("log(foodexp) ~ log(income)", engel).fit(seed=0)
        >>> result.marginal_effects(original_scale=True)["mean"].round(1).to_dict()
        {'income': 0.6}
        """
        groups = membership(population)
        effects = average_effects(
            self._coefficients, variables, data, at, by, weights, groups, original_scale
        )
        return effects.table(self, alpha, uniform)

    def counterfactual(
        self,
        change: Any,
        *,
        baseline: Any = None,
        tau: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        alpha: float = 0.05,
        uniform: bool = False,
        groups: str | None = None,
        population: bool = False,
        original_scale: bool = False,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """The change in the quantiles of the whole population's outcome, when its covariates change.

        The model must have a fine grid of levels. The intervals allow for the coefficients' error and for the
        sampling of the rows. Rows of the two populations count as one sampled row if they have the same
        index label, provided that the response, or else some other column, agrees on all such rows.

        Parameters
        ----------
        change, baseline
            Each is a table, or a dict of new values for columns of the rows fitted: one for all, one for each
            row, or a function of the table. By default the baseline is the rows fitted, as they are.
            A table needs the columns of the fit's weights, clusters, strata and time.
        tau
            The levels of the population's quantiles.
        alpha
            The intervals have probability 1 - `alpha`.
        uniform
            Widen them into a band that holds at all of `tau` at once.
        groups
            A column of clusters in which the rows were sampled; by default, the fit's.
        population, original_scale
            As in `predict`.
        seed
            For the sampling error of the rows.

        Returns
        -------
        DataFrame
            The columns of `contrast`, for the quantile under `change` less that under `baseline`, with rows
            by tau.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, [t / 10 for t in range(1, 10)]).fit(seed=0)
        >>> result.counterfactual({"income": engel.income + 200}, tau=0.5)["mean"].round(-1).tolist()
        [110.0]
        """
        found = population_change(
            self._coefficients, (change, baseline), tau, groups, membership(population), original_scale, seed
        )
        return found.table(self, alpha, uniform)

    # Plots

    def plot_coefficients(
        self,
        terms: Any = None,
        alpha: float = 0.05,
        *,
        uniform: bool = False,
        ols: bool = False,
        ax: "Axes | None" = None,
    ) -> Any:
        """Plot coefficients against τ with their intervals, or for a single level as a forest plot.

        Parameters
        ----------
        terms
            One or more terms or coefficients; by default, all.
        alpha
            The intervals have probability 1 - `alpha`.
        uniform
            Draw the band of `conf_int(uniform=True)`, which holds at all levels at once.
        ols
            Draw the least-squares estimates for reference. This needs an ordinary numeric response and only
            linear terms.
        ax
            Axes to draw every path on, or a sequence with one for each. By default each path gets a panel,
            and the rows of a forest plot share one unless they differ greatly in size.

        Returns
        -------
        Axes, or for several coefficients an array with the Axes of each
        """
        return parameters.coefficients(self._coefficients, terms, alpha, uniform, ols, ax)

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
            With group effects the curves are quantiles within one group, which the title names.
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
        chosen = [self._frame.recipe.smooth(name) for name in self._coefficients.smooth_names(term)]
        levels = None if tau is None else self._fitted.level_positions(tau)
        values, alpha = self._coefficients.smooth_values, checks.probability("alpha", alpha)
        return smooths.plot(self._frame, chosen, values, self._fit.tau, levels, alpha, ax)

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
        return parameters.group_effects(self._coefficients, factor, term, tau, alpha, ax)

    def plot_calibration(
        self, data: Any = None, by: Any = None, alpha: float = 0.05, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the share of outcomes at or below each quantile, less τ, against what chance allows.

        `data` and `by` are those of `exceedances`. Held-out rows are the stricter test.
        """
        return figures.calibration(self.exceedances(data, by), alpha, ax)

    def plot_marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        weights: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
        population: bool = False,
        original_scale: bool = False,
        ax: "Axes | None" = None,
    ) -> Any:
        """Plot `marginal_effects` as `plot_coefficients` does: against τ, or as a forest plot."""
        groups = membership(population)
        effects = average_effects(
            self._coefficients, variables, data, at, by, weights, groups, original_scale
        )
        return effects.plot(alpha, uniform, ax)

    def plot_counterfactual(
        self,
        change: Any,
        *,
        baseline: Any = None,
        tau: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        alpha: float = 0.05,
        uniform: bool = False,
        groups: str | None = None,
        population: bool = False,
        original_scale: bool = False,
        seed: Any = 0,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot `counterfactual` against τ, or for a single level as a forest plot."""
        found = population_change(
            self._coefficients, (change, baseline), tau, groups, membership(population), original_scale, seed
        )
        return found.plot(alpha, uniform, ax)

    # What a family may add to: the summary, the fan of `plot_quantiles`, and the checks of a loaded file

    def _report(self, alpha: float) -> Report:
        return summary.report(self._coefficients, self._row_facts(), self._level_table(), alpha)

    def _row_facts(self) -> dict[str, str]:
        return summary.row_facts(self._coefficients)

    def _level_table(self) -> pd.DataFrame:
        return summary.level_table(self._coefficients, self._assessment)

    def _fan(self, original_scale: bool) -> fan.Curves:
        scale, tau = self._fitted.scale(original_scale), self._fit.tau

        def at(rows: pd.DataFrame, population: bool, alpha: float | None) -> Floats:
            return self.get_prediction(rows, population=population, original_scale=original_scale)._array(
                alpha
            )

        if scale.inverse is None:
            return fan.Curves(self._fitted.terms.response[0], self._frame.design.outcome, tau, at)
        return fan.Curves(scale.inverse.column, scale.inverse.observed, scale.levels(tau), at)

    def _check(self) -> None:
        super()._check()
        fit, terms = self._fit, self._frame.design.terms
        widths = (fit.posterior.shape[3], fit.coefficients.shape[2])
        require(widths == (terms.n_linear, len(terms.columns)), "the draws")
        stated = [df for df in (fit.dependence_df, fit.coefficient_df) if df is not None]
        require(all((df > 0).all() for df in stated), "the degrees of freedom")
        groups = [(len(term.labels), len(term.columns)) for term in terms.groups]
        require([group.effects.shape[2:] for group in fit.groups] == groups, "the group effects")
        require((len(terms.response), len(terms.indices)) == (1, len(getattr(self, "_indices", ()))), "terms")
        expected = self._frame.recipe.layout.left_side.result
        require(type(self._link) is type(expected._link), "the kind of response")

    # What `Result` asks of every family

    def _parameters(self) -> Sequence[Parameters]:
        return [self._coefficients.linear, self._coefficients.variances]

    def _checked(self) -> Sequence[Parameters]:
        """Nothing, if the model has only absorbed effects, since no reported parameter then varies."""
        has_parameters = self._coefficients.names or self._fit.variances
        return self._blocks if has_parameters or not self._fitted.terms.absorbed else []

    def _group_parameters(self) -> Sequence[Parameters]:
        return self._coefficients.groups.parameters()

    def _single_level(self) -> float | None:
        return self._fitted.single_level

    def _from_chains(self) -> bool:
        return self._fit.method != "vb"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, tau={self.tau}, nobs={self.nobs}>"
