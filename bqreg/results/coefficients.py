"""The part of a single-response result that reports its parameters."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, require, suggest
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.formula.terms.smooths import Smooth
from bqreg.results.base import Result
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.tables import contrasts, intervals, smooths
from bqreg.results.tables.effects import contrast_table
from bqreg.results.tables.groups import ByFactor, Groups
from bqreg.results.tables.parameters import (
    Parameters,
    wide_table,
)


class CoefficientResult(Result):
    """Coefficients, variance parameters, group effects and smooths. Tables are copies, safe to change."""

    _fit: Fit

    def __init__(self, frame: Frame, fit: Fit) -> None:
        self._frame, self._fit = frame, _c_ordered(fit)
        self._terms = frame.design.terms
        # Beside absorbed factors the intercept is their average effect, and is reported with the first one's.
        self._reported = slice(self._terms.first_reported, self._terms.n_linear)
        self._names = list(self._terms.columns[self._reported])

    @property
    def degrees_of_freedom(self) -> pd.Series | pd.DataFrame:
        """Those of the Student's t behind each interval, shaped like `params`; infinite for independent rows.

        `bse` already includes the ratio of that t to the normal at 95%.
        """
        return self._by_term(self._df[:, self._reported], self._names)

    @property
    def scale(self) -> float | pd.Series | None:
        """The posterior mean of the Laplace scale σ at each level; None under another likelihood."""
        scale = self._fit.scale
        if scale is None:
            return None
        # Averaging the differences from one draw returns a fixed scale exactly.
        return self._by_level(scale[0, 0] + (scale - scale[0, 0]).mean(axis=(0, 1)), "scale")

    @property
    def scale_rule(self) -> str | None:
        """The rule that chose σ, such as "sampled" or "density"; None if the fit has no σ or no record."""
        return self._fit.scale_rule

    @property
    def variance_params(self) -> pd.Series | pd.DataFrame:
        """Posterior means of the scale and of the variance parameters of groups, smooths and priors."""
        return self._by_term(self._variances.raw.mean(axis=(0, 1)), self._variances.axes["term"])

    @property
    def variance_draws(self) -> pd.DataFrame:
        """Draws of `variance_params`, shaped like `posterior`."""
        return self._variances.draws_table()

    @property
    def variance_diagnostics(self) -> pd.DataFrame:
        """Convergence diagnostics of `variance_params`, shaped like `diagnostics`."""
        return self._variances.diagnostics_table()

    @property
    def edf(self) -> pd.Series | pd.DataFrame:
        """The effective degrees of freedom of each smooth, shaped like `params`."""
        return self._by_term(np.transpose(list(self._fit.edf.values())), list(self._fit.edf))

    @property
    def inclusion_probabilities(self) -> pd.Series | pd.DataFrame:
        """The probability that each coefficient under `priors.SpikeSlab` is in the slab, like `params`."""
        inclusion = self._fit.inclusion
        if not inclusion:
            raise BqregError("Inclusion probabilities need a fit with prior=bqreg.priors.SpikeSlab().")
        return self._by_term(np.transpose(list(inclusion.values())), list(inclusion))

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
        The first absorbed factor's effects hold the intercept, and those of the others average zero.
        """
        return ByFactor(self._groups.factors, self._groups.effects)

    def get_group_effects(self, factor: str, alpha: float = 0.05) -> pd.DataFrame:
        """`group_effects[factor]` with intervals of probability 1 - `alpha`."""
        return self._groups.effects(factor, alpha)

    @functools.cached_property
    def group_sd(self) -> Mapping[str, pd.Series | pd.DataFrame]:
        """For each factor, the standard deviation of its effects between groups, shaped like `params`."""
        groups = self._groups
        return ByFactor(
            groups.random,
            lambda factor: self._by_term(groups.sd(factor), groups.columns(factor, absorbed=False)),
        )

    @functools.cached_property
    def group_corr(self) -> Mapping[str, pd.DataFrame]:
        """For each factor, the correlation matrix of its effects, with rows by term or by (tau, term)."""
        return ByFactor(self._groups.random, self._groups.correlation)

    def smooth_curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One smooth's centred curve or surface, with its pointwise band.

        With a numeric `by`, it is the curve that the number multiplies.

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
        smooth = self._frame.recipe.smooth(self._smooth_name(term))
        x = smooths.points(smooth, at)
        values = self._smooth_values(smooth, x, checks.probability("alpha", alpha)).reshape(-1, 3)
        axes = {axis: np.repeat(tau, len(x)) for axis, tau in self._level_axis.items()}
        for name, own in zip(smooth.variables, x.T, strict=True):
            axes["value" if name in axes else name] = np.tile(own, len(self._fit.tau))
        return pd.DataFrame(values, columns=["mean", "lower", "upper"]).set_index(
            [pd.Index(v, name=k) for k, v in axes.items()]
        )

    def _smooth_values(self, smooth: Smooth, x: Floats, alpha: float | None) -> Floats:
        """(K, n, 3) the estimate and bounds at the points x (n, variables)."""
        term = next(term for term in self._terms.smooths if term.name == smooth.name)
        return smooths.values(self._predictor, term, smooths.columns_at(smooth, x), alpha)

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
        sums, label = contrasts.weights_of(self._names, self._fit.tau, weights, tau)
        estimate = contrasts.apply(sums, self._linear_estimate[None])[0]
        draws, used = contrasts.apply(sums, self._linear_draws), sums.any(axis=0)
        variances = self._linear_draws[:, used].var(axis=0)
        df = intervals.df_of_sums(sums[:, used], variances, self._df[:, self._reported][used])
        by_level = tau is None and not self._fit.scalar_tau and draws.shape[1] == len(self._fit.tau)
        index = self._levels if by_level else pd.Index([label], name="contrast")
        return contrast_table(self, draws, estimate, index, alpha, df, sums, label)

    @functools.cached_property
    def _df(self) -> Floats:
        """(K, p) the degrees of freedom that each coefficient's draws were widened for, or else infinity."""
        fit, df = self._fit, np.full(self._fit.coefficients.shape[1:], np.inf)
        if fit.dependence_df is not None:
            is_shared = (fit.coefficients == fit.coefficients[:, :1]).all(axis=(0, 1))
            df[...] = np.where(is_shared, fit.dependence_df.max(), fit.dependence_df[:, None])
        if fit.coefficient_df is not None:
            df[:, : self._terms.n_linear] = fit.coefficient_df
        return df

    @functools.cached_property
    def _coefficient_variances(self) -> Floats:
        return self._fit.coefficients.var(axis=0)

    def _df_of_row(self, row: Floats) -> Floats:
        """(K,) the degrees of freedom of the fit at a `row` (p,) of the design, or of a change in one."""
        if np.isinf(self._df).all():
            return np.full(len(self._df), np.inf)
        found = intervals.df_of_sums(row, self._coefficient_variances, self._df)
        return np.where(np.isinf(found), self._df.max(axis=1), found)

    @functools.cached_property
    def _predictor(self) -> Predictor:
        """Hook: a model with more in its predictor returns a subclass of `Predictor`."""
        return Predictor(self._fit)

    @functools.cached_property
    def _groups(self) -> Groups:
        return Groups(self._terms.groups, self._predictor)

    @property
    def _linear_draws(self) -> Floats:
        return self._fit.coefficients[:, :, self._reported]

    @property
    def _linear_estimate(self) -> Floats:
        return self._estimated.estimate.reshape(len(self._fit.tau), -1)

    @functools.cached_property
    def _linear(self) -> Parameters:
        """Hook: the coefficients as they are reported."""
        return self._estimated

    @functools.cached_property
    def _estimated(self) -> Parameters:
        axes = self._level_axis | {"term": self._names}
        fit = self._fit
        centre = None if fit.estimate is None else fit.estimate[:, self._reported]
        return Parameters(
            "coefficients",
            axes,
            fit.posterior[..., self._reported],
            self._linear_draws,
            self._single_level(),
            centre,
            self._distinct_draws,
            self._df[:, self._reported].ravel(),
        )

    @functools.cached_property
    def _variances(self) -> Parameters:
        draws = ({} if self._fit.scale is None else {"scale": self._fit.scale}) | self._fit.variances
        raw = np.stack(list(draws.values()), axis=-1) if draws else self._fit.posterior[..., :0]
        return Parameters("variances", self._level_axis | {"term": list(draws)}, raw)

    def _parameters(self) -> Sequence[Parameters]:
        return [self._linear, self._variances]

    def _checked(self) -> Sequence[Parameters]:
        """Absorbed effects alone leave nothing that is reported and could move."""
        return self._blocks if self._names or self._fit.variances or not self._terms.absorbed else []

    def _group_parameters(self) -> Sequence[Parameters]:
        return self._groups.parameters()

    def _check(self) -> None:
        super()._check()
        fit, terms = self._fit, self._terms
        widths = (fit.posterior.shape[3], fit.coefficients.shape[2])
        require(widths == (terms.n_linear, len(terms.columns)), "the draws")
        stated = [df for df in (fit.dependence_df, fit.coefficient_df) if df is not None]
        require(all((df > 0).all() for df in stated), "the degrees of freedom")
        groups = [(len(term.labels), len(term.columns)) for term in terms.groups]
        require([group.effects.shape[2:] for group in fit.groups] == groups, "the group effects")
        require((len(terms.response), len(terms.indices)) == (1, len(getattr(self, "_indices", ()))), "terms")

    def _single_level(self) -> float | None:
        return float(self._fit.tau[0]) if self._fit.scalar_tau else None

    def _from_chains(self) -> bool:
        return self._fit.method != "vb"

    @property
    def _levels(self) -> pd.Index:
        return pd.Index(self._fit.tau.tolist(), name="tau")

    @property
    def _level_axis(self) -> dict[str, Any]:
        return {} if self._fit.scalar_tau else {"tau": self._fit.tau}

    def _level_positions(self, tau: Any) -> list[int]:
        chosen = self._fit.tau if tau is None else checks.levels(tau)
        return [checks.level_position(float(level), self._fit.tau) for level in chosen]

    def _coefficient_positions(self, terms: Any) -> list[int]:
        return contrasts.positions(terms, self._names, self._spans)

    @property
    def _spans(self) -> dict[str, range]:
        """Where each linear term's coefficients lie among those reported."""
        first = self._reported.start
        return {t.name: range(t.start - first, t.stop - first) for t in self._terms.linear[first:]}

    def _smooth_names(self, term: str | None) -> list[str]:
        """The smooths that `term` names, or those of the covariate `term`, or all."""
        names, recipe = [smooth.name for smooth in self._terms.smooths], self._frame.recipe
        if not names:
            raise BqregError("The model has no smooth. Add a term such as s(x).")
        if term is None or term in names:
            return names if term is None else [term]
        written = recipe.term_names(term) if isinstance(term, str) else ()
        matches = [name for name in names if name in written or recipe.smooth(name).variables == (term,)]
        if not matches:
            raise BqregError(f"term must be one of the smooths {names}, not {term!r}.{suggest(term, names)}")
        return matches

    def _smooth_name(self, term: str | None) -> str:
        if len(matches := self._smooth_names(term)) > 1:
            raise BqregError(f"term must be one of the smooths {matches}, not {term!r}.")
        return matches[0]

    def _by_level(self, values: Floats, name: str) -> float | pd.Series:
        if self._fit.scalar_tau:
            return float(values[0])
        return pd.Series(values, self._levels, name=name, copy=True)

    def _by_term(self, values: Floats, names: Sequence[str] | np.ndarray) -> pd.Series | pd.DataFrame:
        """Label values (K, terms)."""
        return wide_table(values, self._level_axis | {"term": names}, self._single_level())


def _c_ordered(fit: Fit) -> Fit:
    """Sums round by the order in memory, so a result takes the order that it would have after loading.

    Gaps between the draws do not change that order, which spares a copy of the many group effects.
    """
    groups = tuple(
        replace(
            group,
            effects=group.effects if group.effects[:1].flags.c_contiguous else group.effects.copy(),
            covariance=np.ascontiguousarray(group.covariance),
        )
        for group in fit.groups
    )
    return replace(
        fit,
        posterior=np.ascontiguousarray(fit.posterior),
        coefficients=np.ascontiguousarray(fit.coefficients),
        scale=None if fit.scale is None else np.ascontiguousarray(fit.scale),
        variances={name: np.ascontiguousarray(draws) for name, draws in fit.variances.items()},
        groups=groups,
    )
