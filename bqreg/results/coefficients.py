"""The parameters of a single-response model: coefficients, variances, group effects and smooths."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, names_in, suggest
from bqreg.fit import fewest_distinct_draws
from bqreg.formula.terms.smooths import Smooth
from bqreg.results.fitted import FittedModel
from bqreg.results.tables import contrasts, intervals, smooths
from bqreg.results.tables.groups import Groups
from bqreg.results.tables.parameters import Parameters


class Contrast(NamedTuple):
    """m weighted sums of the coefficients: their `weights` (m, K, p), `draws` (S, m), estimates and df."""

    weights: Floats
    label: str
    index: pd.Index
    draws: Floats
    estimate: Floats
    df: Floats


class Coefficients:
    """The parameters of a `model`. The design's columns `reported` hold the coefficients called `names`."""

    def __init__(self, model: FittedModel) -> None:
        self.model, self._fit = model, model.fit
        # Beside absorbed factors the intercept is their average effect, and is reported with the first one's.
        self.reported = slice(model.terms.first_reported, model.terms.n_linear)
        self.names = list(model.terms.columns[self.reported])

    @functools.cached_property
    def linear(self) -> Parameters:
        """The reported coefficients, with NaN where the data do not determine them."""
        block, unknown = self._linear_as_drawn, self.model.predictor.undetermined[:, self.reported]
        if not unknown.any():
            return block
        estimate, draws = (np.where(unknown, np.nan, values) for values in (self._estimate, self._draws))
        return replace(block, corrected=draws, centre=estimate)

    @functools.cached_property
    def variances(self) -> Parameters:
        """The scale, and the variance parameters of groups, smooths and priors."""
        draws = ({} if self._fit.scale is None else {"scale": self._fit.scale}) | self._fit.variances
        raw = np.stack(list(draws.values()), axis=-1) if draws else self._fit.posterior[..., :0]
        return Parameters("variances", self.model.level_axis | {"term": list(draws)}, raw)

    @functools.cached_property
    def groups(self) -> Groups:
        """The group effects."""
        return Groups(self.model.terms.groups, self.model.predictor)

    @property
    def scale(self) -> Floats | None:
        """(K,) the posterior mean of σ. Averaging the differences from one draw keeps a fixed σ exact."""
        draws = self._fit.scale
        return None if draws is None else draws[0, 0] + (draws - draws[0, 0]).mean(axis=(0, 1))

    @functools.cached_property
    def df(self) -> Floats:
        """(K, p) the degrees of freedom that each column's draws were widened for, or else infinity."""
        fit, df = self._fit, np.full(self._fit.coefficients.shape[1:], np.inf)
        if fit.dependence_df is not None:
            is_shared = (fit.coefficients == fit.coefficients[:, :1]).all(axis=(0, 1))
            df[...] = np.where(is_shared, fit.dependence_df.max(), fit.dependence_df[:, None])
        if fit.coefficient_df is not None:
            df[:, : self.model.terms.n_linear] = fit.coefficient_df
        return df

    @property
    def reported_df(self) -> Floats:
        """`df`, of the coefficients that are reported."""
        return self.df[:, self.reported]

    def df_of_row(self, row: Floats) -> Floats:
        """(K,) the degrees of freedom of the fit at a `row` (p,) of the design, or of a change in one."""
        if np.isinf(self.df).all():
            return np.full(len(self.df), np.inf)
        found = intervals.df_of_sums(row, self._column_variances, self.df)
        return np.where(np.isinf(found), self.df.max(axis=1), found)

    def positions(self, terms: Any) -> list[int]:
        """Where some terms or coefficients lie among the `names`."""
        with self.naming_omitted():
            return contrasts.positions(terms, self.names, self.spans)

    @contextlib.contextmanager
    def naming_omitted(self) -> Iterator[None]:
        """Add to the error for an unknown name any columns that the model has left out."""
        try:
            yield
        except BqregError as error:
            if not (omitted := self.model.terms.omitted):
                raise
            note = f"The model leaves out {names_in(omitted)}, for collinearity with the absorbed factors."
            raise BqregError(f"{error} {note}") from None

    @property
    def spans(self) -> dict[str, range]:
        """Where each linear term's coefficients lie among the `names`."""
        first = self.reported.start
        return {t.name: range(t.start - first, t.stop - first) for t in self.model.terms.linear[first:]}

    def contrast(self, weights: Any, tau: Any) -> Contrast:
        """The sums that the arguments of `QuantileResult.contrast` ask for."""
        model = self.model
        with self.naming_omitted():
            sums, label = contrasts.weights_of(self.names, model.tau, weights, tau)
        estimate = contrasts.apply(sums, self._estimate[None])[0]
        draws, used = contrasts.apply(sums, self._draws), sums.any(axis=0)
        df = intervals.df_of_sums(sums[:, used], self._draws[:, used].var(axis=0), self.reported_df[used])
        by_level = tau is None and not self._fit.scalar_tau and draws.shape[1] == len(model.tau)
        index = model.levels if by_level else pd.Index([label], name="contrast")
        return Contrast(sums, label, index, draws, estimate, df)

    def smooth_curve(self, term: str | None, at: Any, alpha: float) -> pd.DataFrame:
        """One smooth's centred curve or surface, with its pointwise band."""
        if len(matches := self.smooth_names(term)) > 1:
            raise BqregError(f"term must be one of the smooths {matches}, not {term!r}.")
        smooth = self.model.frame.recipe.smooth(matches[0])
        x = smooths.points(smooth, at)
        values = self.smooth_values(smooth, x, checks.probability("alpha", alpha)).reshape(-1, 3)
        axes = {axis: np.repeat(tau, len(x)) for axis, tau in self.model.level_axis.items()}
        for name, column in zip(smooth.variables, x.T, strict=True):
            axes["value" if name in axes else name] = np.tile(column, len(self._fit.tau))
        index = [pd.Index(labels, name=name) for name, labels in axes.items()]
        return pd.DataFrame(values, columns=["mean", "lower", "upper"]).set_index(index)

    def smooth_values(self, smooth: Smooth, x: Floats, alpha: float | None) -> Floats:
        """(K, n, 3) a smooth's estimate and bounds at the points x (n, variables)."""
        term = next(term for term in self.model.terms.smooths if term.name == smooth.name)
        return smooths.values(self.model.predictor, term, smooths.columns_at(smooth, x), alpha)

    def smooth_names(self, term: str | None) -> list[str]:
        """The smooths that `term` names, or those of the covariate `term`, or all."""
        names, recipe = [smooth.name for smooth in self.model.terms.smooths], self.model.frame.recipe
        if not names:
            raise BqregError("The model has no smooth. Add a term such as s(x).")
        if term is None or term in names:
            return names if term is None else [term]
        written = recipe.term_names(term) if isinstance(term, str) else ()
        matches = [name for name in names if name in written or recipe.smooth(name).variables == (term,)]
        if not matches:
            raise BqregError(f"term must be one of the smooths {names}, not {term!r}.{suggest(term, names)}")
        return matches

    @functools.cached_property
    def _column_variances(self) -> Floats:
        return self._fit.coefficients.var(axis=0)

    @property
    def _draws(self) -> Floats:
        return self._fit.coefficients[:, :, self.reported]

    @property
    def _estimate(self) -> Floats:
        return self._linear_as_drawn.estimate.reshape(len(self._fit.tau), -1)

    @functools.cached_property
    def _linear_as_drawn(self) -> Parameters:
        fit = self._fit
        return Parameters(
            "coefficients",
            self.model.level_axis | {"term": self.names},
            fit.posterior[..., self.reported],
            self._draws,
            self.model.single_level,
            None if fit.estimate is None else fit.estimate[:, self.reported],
            fewest_distinct_draws(fit.inference),
            self.reported_df.ravel(),
        )
