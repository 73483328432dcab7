"""The result of a latent quantile model."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import require
from bqreg.families.latent import density as latent_density
from bqreg.families.latent import distribution
from bqreg.families.latent.fit import LatentFit, LatentFrames, flat
from bqreg.families.latent.prediction import LatentPrediction, warn_if_crossing
from bqreg.formula import Frame
from bqreg.results.base import Result
from bqreg.results.plots import figures
from bqreg.results.prediction.bands import on_index
from bqreg.results.tables.parameters import Parameters, interval_table, wide_table
from bqreg.results.tables.report import Report, section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LatentResult(Result):
    """A fitted regression with a group effect V, whose quantiles are linear in the group's covariates.

    Examples
    --------
    >>> import bqreg
    >>> children = bqreg.datasets.load("orthodont")
    >>> result = bqreg.latent_quantreg("distance ~ age", children, group="Subject").fit(seed=0)
    >>> result.latent_effects["mean"].idxmax()
    'M10'
    """

    _fit: LatentFit

    def __init__(self, frame: Frame, latent: Frame, grouping: Frame, fit: LatentFit) -> None:
        self._frame, self._latent, self._grouping, self._fit = frame, latent, grouping, fit
        self._frames = LatentFrames(frame, latent, grouping)

    @property
    def method(self) -> str:
        """The algorithm that made the draws: "hmc", or "gibbs" for the pseudo-likelihood model."""
        return "hmc" if self.likelihood_power is None else "gibbs"

    @property
    def cov_type(self) -> str:
        """Always "posterior": the draws have had no correction."""
        return "posterior"

    @property
    def likelihood_power(self) -> float | None:
        """The power of the rows' likelihood in the pseudo-likelihood model; None for the default model."""
        return self._fit.likelihood_power

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._frame.design.rows)

    @property
    def noise_sd(self) -> float:
        """The posterior mean of the noise's standard deviation. A binary model fixes it at 1, or at 0."""
        return 0.0 if self._is_link else float(self._fit.noise.mean())

    @property
    def latent_sd(self) -> float:
        """The posterior mean of V's standard deviation among groups with the average covariates."""
        return float(self._fit.spread.mean())

    @property
    def variance_draws(self) -> pd.DataFrame:
        """Draws of whichever of `noise_sd` and `latent_sd` the model estimates, shaped like `posterior`."""
        return self._variances.draws_table()

    @property
    def latent_params(self) -> pd.Series | pd.DataFrame:
        """Posterior means of the coefficients of V's quantiles: terms × levels, or by term for one level."""
        return self._by_term(self._quantiles.draws.mean(axis=0))

    @property
    def latent_bse(self) -> pd.Series | pd.DataFrame:
        """Posterior standard deviations of `latent_params`."""
        return self._by_term(self._quantiles.draws.std(axis=0, ddof=1))

    def latent_conf_int(self, alpha: float = 0.05, *, uniform: bool = False) -> pd.DataFrame:
        """Intervals of `latent_params`, or `uniform` bands over the levels, shaped like `conf_int`."""
        return self._quantiles.conf_int(alpha, uniform)

    @property
    def latent_effects(self) -> pd.DataFrame:
        """Each group's V: its `mean`, and the `lower` and `upper` ends of a 95% interval."""
        return self.get_latent_effects()

    def get_latent_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """`latent_effects`, with intervals of probability 1 - `alpha`."""
        return interval_table(flat(self._fit.effects), self._groups, alpha)

    def rank_probabilities(self) -> pd.DataFrame:
        """The probability that each group (rows) has each rank (columns).

        Rank 1 is the lowest V, which in a frontier is the most efficient firm.
        """
        count = len(self._groups)
        checks.memory(24.0 * count**2, f"A table of the ranks of {count:,} groups", "Use latent_effects.")
        table = distribution.rank_probabilities(flat(self._fit.effects))
        return pd.DataFrame(table, index=self._groups, columns=pd.RangeIndex(1, count + 1, name="rank"))

    def latent_quantiles(self, data: Any = None, tau: Any = None) -> pd.Series | pd.DataFrame:
        """V's quantiles, which never cross, at the latent covariates of `data` or of each group fitted.

        `tau` is the model's by default. Other levels may be asked for, except in the pseudo-likelihood model.
        """
        tau = self.tau if tau is None else tau
        levels = pd.Index(checks.levels(tau), name="tau")
        frame = None if data is None else self._latent.recipe.apply(data)
        covariates = self._frames.covariates if frame is None else frame.design.X
        warn_if_crossing(self._fit, covariates)
        values = np.sort(covariates @ self._fit.quantiles(levels.to_numpy()).mean(axis=0).T, axis=1)
        values = np.maximum(values, 0) if self._fit.support == "positive" else values
        table = (
            pd.DataFrame(values, self._groups, levels) if frame is None else on_index(frame, values, levels)
        )
        return table.iloc[:, 0] if np.ndim(tau) == 0 else table

    def latent_density(
        self, at: Any = None, *, by: str | None = None, points: Any = 200, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The density of V in the population of groups, with a pointwise band.

        Parameters
        ----------
        at
            A dict of values for latent covariates, or a table with a row for each curve. The density is
            averaged over the fitted groups' values of the covariates that it leaves out.
        by
            A latent covariate: one curve for the groups with each of its values.
        points
            How many values of V to use, or the values themselves.
        alpha
            The band has probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `lower` and `upper`, by value of V, or by (curve, value) for `by` or a table `at`.
        """
        return latent_density.table(self._frames, self._fit, at, by, points, alpha, efficiency=False)

    def predict(self, data: Any = None, *, population: bool = False) -> pd.Series:
        """The expected response of each row, or for the binary family the probability of 1.

        A group that was fitted contributes its own effect. Otherwise the effect is averaged over its
        distribution given the latent covariates: for an unseen group, for the `population`, when `data` has
        no group column, and for a binary model with one row per group.
        """
        return self.get_prediction(data, population=population).predicted_mean

    def get_prediction(self, data: Any = None, *, population: bool = False) -> LatentPrediction:
        """`predict` with uncertainty: call `summary_frame(alpha)` on what it returns."""
        return LatentPrediction(self._frames, self._fit, data, population)

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict()` on the data's index."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        response = on_index(self._frame, self._frame.design.outcome[:, None], ["y"])["y"]
        return -self.fittedvalues + response.to_numpy()

    def plot_latent_density(
        self, at: Any = None, *, by: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot `latent_density` with its band."""
        return latent_density.plot(self.latent_density(at, by=by, alpha=alpha), ax)

    def plot_latent_effects(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each group's V with its interval, in order of size."""
        table = self.get_latent_effects(alpha).to_numpy()
        return figures.group_effects(table, self._frames.labels, self._frames.name, "latent effect", ax)

    def plot_latent_params(
        self, alpha: float = 0.05, *, uniform: bool = False, ax: "Axes | None" = None
    ) -> Any:
        """Plot each of `latent_params` against τ with its `latent_conf_int`: in a panel each, or on `ax`."""
        names = self._latent.design.terms.columns
        draws = self._quantiles.draws.reshape(-1, len(self._fit.tau), len(names))
        paths = {
            name: (term_draws.mean(axis=0), term_draws)
            for name, term_draws in zip(names, draws.transpose(2, 0, 1))
        }
        return figures.coefficients(paths, self._fit.tau, alpha, ax, uniform=uniform)

    @property
    def _is_link(self) -> bool:
        """Whether each group is one binary row, so that V's distribution function is the link."""
        return self._fit.family == "binary" and self.nobs == len(self._frames.labels)

    @property
    def _groups(self) -> pd.Index:
        return pd.Index(self._frames.labels, name=self._frames.name, tupleize_cols=False)

    @functools.cached_property
    def _coefficients(self) -> Parameters:
        return Parameters(
            "coefficients", {"term": list(self._frame.design.terms.columns)}, self._fit.coefficients
        )

    @functools.cached_property
    def _variances(self) -> Parameters:
        fit = self._fit
        draws = {"noise_sd": fit.noise} if fit.family == "gaussian" else {}
        draws |= {} if self._is_link else {"latent_sd": fit.spread}
        values = np.stack(list(draws.values()), axis=2) if draws else np.empty((*fit.noise.shape, 0))
        return Parameters("variances", {"term": list(draws)}, values)

    @functools.cached_property
    def _quantiles(self) -> Parameters:
        fit = self._fit
        axes: dict[str, Any] = {} if fit.scalar_tau else {"tau": fit.tau}
        axes["latent_term"] = list(self._latent.design.terms.columns)
        shape = (*fit.noise.shape, *map(len, axes.values()))
        return Parameters("latent_params", axes, fit.quantiles(fit.tau).reshape(shape))

    def _by_term(self, values: Floats) -> pd.Series | pd.DataFrame:
        axes = {} if self._fit.scalar_tau else {"tau": self._fit.tau}
        return wide_table(values, {**axes, "term": self._latent.design.terms.columns}, self._fit.tau[0])

    def _check(self) -> None:
        super()._check()
        fit, frames = self._fit, (self._frame, self._latent, self._grouping)
        require(all(np.array_equal(f.design.rows, frames[0].design.rows) for f in frames), "the rows fitted")
        require(len({len(f.index) for f in frames}) == 1 and self._frames.name, "the tables")
        sizes = (self._frame.design.X.shape[1], self._latent.design.X.shape[1], len(self._frames.labels))
        require((fit.coefficients.shape[2], fit.grid.shape[3], fit.effects.shape[2]) == sizes, "the draws")
        knots = fit.mass.shape[2] / 2 + 2 if fit.likelihood_power is None else len(fit.tau)
        require(fit.grid.shape[2] == knots >= 2, "the distribution of the effects")
        require(fit.noise.size and 0 < fit.effects.shape[1] <= fit.noise.shape[1], "the number of draws")

    def _parameters(self) -> Sequence[Parameters]:
        return self._coefficients, self._variances, self._quantiles

    def _group_parameters(self) -> Sequence[Parameters]:
        if self._fit.effects.shape[1] < self._fit.noise.shape[1]:
            return ()
        return (Parameters("latent_effects", {"group": self._groups}, self._fit.effects),)

    def _facts(self) -> Mapping[str, str]:
        return {"Family": self._fit.family, "Support": self._fit.support}

    def _report(self, alpha: float) -> Report:
        fit, sizes = self._fit, np.bincount(self._frames.codes)
        span = f"{sizes.min()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
        power = "" if fit.likelihood_power is None else f" (likelihood power {fit.likelihood_power:g})"
        facts = {
            "Formula": " ".join(self.formula.split()),
            "Latent formula": " ".join(self._latent.recipe.formula.split()),
            "Rows": f"{self.nobs} used, {len(self._frame.index) - self.nobs} dropped",
            "Groups": f"{self._frames.name} ({len(sizes)}), of size {span}",
            **self._facts(),
            "Method": f"{self.method}{power}, {fit.noise.shape[0]} x {fit.noise.shape[1]} draws",
        }
        report = Report("Latent quantile model", facts)
        for title, block in (("Coefficients", self._coefficients), ("Standard deviations", self._variances)):
            if block.raw.size:
                table = block.table(alpha)
                if block is self._variances:
                    table = table.drop(columns="prob_positive")
                report.sections.append(section(title, table, alpha))
        table, names = self._quantiles.table(alpha), self._latent.design.terms.columns
        for j, name in enumerate(names):
            part = table.iloc[j :: len(names)].set_axis(pd.Index(fit.tau, name="tau"))
            report.sections.append(section(f"Latent quantiles: {name}", part, alpha))
        if fit.likelihood_power is not None:
            report.notes.append(
                "The pseudo-likelihood model gives intervals that are too narrow. With few rows per group, "
                "it also underestimates noise_sd."
            )
        return report

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {len(self._groups)} groups, nobs={self.nobs}>"
