"""Latent quantile models: group effects of any shape, flexible binary links and stochastic frontiers."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.latent import cautions as latent_cautions
from bqreg.families.latent.fit import LatentFit, LatentFrames
from bqreg.families.latent.frames import coefficient_prior, read_frames
from bqreg.families.latent.frontier import FrontierResult
from bqreg.families.latent.result import LatentResult
from bqreg.families.latent.sampling.problem import LatentDraws, effect_draws
from bqreg.families.latent.sampling.pseudo import PseudoSampler
from bqreg.families.latent.sampling.sampler import LatentSampler
from bqreg.families.latent.units import constrains, standardise
from bqreg.fit import Inference
from bqreg.formula import caller_context
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.laplace.dependent_rows import DependentRows
from bqreg.laplace.model import Model
from bqreg.laplace.options import Options
from bqreg.numerics.chains import Run
from bqreg.numerics.convergence import thin_until_converged

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
R = TypeVar("R", bound=LatentResult)
_MAX_THIN = 64
_BUDGET_NANOSECONDS = 1.2e11


def latent_quantreg(
    formula: str,
    data: Any,
    *,
    group: str,
    latent: str = "~ 1",
    tau: Any = DECILES,
    family: str = "gaussian",
    support: str = "real",
    likelihood_power: float | None = None,
    prior: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> "LatentModel[LatentResult]":
    """Set up a regression with a group effect V of unknown distribution; call `fit` on what it returns.

    Parameters
    ----------
    formula
        The response and the columns z, whose coefficients γ are the same for all groups.
    data
        A pandas or polars DataFrame, or an Arrow table. It is not changed.
    group
        The column that names each row's group. Groups may have any number of rows, down to one.
    latent
        A one-sided formula. V's quantiles are linear in its columns, which are constant within groups.
    tau
        The levels at which V's quantiles are reported. The default model does not depend on them.
    family
        "gaussian": y = z'γ + V + normal noise. "binary": y is 1 where V + noise ≤ z'γ; the noise is standard
        normal, or absent if every group has one row, and V's distribution is then the link.
    support
        Whether V is "real" or "positive". With an intercept, a real V has mean zero, and a positive V has
        zero for its lower bound.
    likelihood_power
        A number selects the pseudo-likelihood model of Sriram, Ramamoorthi and Ghosh, with the rows'
        likelihood raised to that power. `fit(method="gibbs")` selects it too, by default with the number of
        levels as the power.
    prior
        `Normal`, `StudentT` or `Flat` from `bqreg.priors` for all slopes, or a dict from term name to one.
    missing
        "drop" leaves out incomplete rows; "raise" refuses them.
    context
        The functions and variables that the formulas may use; by default the caller's.

    Examples
    --------
    >>> import bqreg
    >>> children = bqreg.datasets.load("orthodont")
    >>> model = bqreg.latent_quantreg("distance ~ age", children, group="Subject", latent="~ Sex")
    >>> result = model.fit(seed=0)
    >>> print(result.params["age"].round(1), result.latent_params.shape)
    0.7 (2, 9)
    """
    checks.choice("family", family, ("gaussian", "binary"))
    checks.choice("support", support, ("real", "positive"))
    context = caller_context() if context is None else context
    frames = read_frames(formula, data, ("group", group), ("latent", latent), family, missing, context)
    return LatentModel(LatentResult, frames, tau, family, support, None, likelihood_power, prior)


def frontier(
    formula: str,
    data: Any,
    *,
    firm: str,
    inefficiency: str = "~ 1",
    kind: str = "cost",
    tau: Any = DECILES,
    likelihood_power: float | None = None,
    prior: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> "LatentModel[FrontierResult]":
    """Set up a stochastic frontier with any distribution of inefficiency; call `fit` on what it returns.

    Parameters
    ----------
    formula
        The frontier. With the response in logarithms, exp(-V) is a firm's efficiency.
    data
        A pandas or polars DataFrame, or an Arrow table. It is not changed.
    firm
        The column that names each row's firm. A firm's inefficiency V ≥ 0 is the same in all its rows.
    inefficiency
        A one-sided formula. V's quantiles are linear in its columns, which are constant within firms.
    kind
        "cost": firms lie V above the frontier. "production": they lie V below it.
    tau, likelihood_power, prior, missing, context
        As for `latent_quantreg`.

    Examples
    --------
    >>> import bqreg
    >>> import numpy as np
    >>> rng, firm = np.random.default_rng(0), np.repeat(np.arange(100), 5)
    >>> output = rng.lognormal(size=500)
    >>> cost = output**0.8 * np.exp(rng.exponential(0.25, 100)[firm] + rng.normal(0, 0.1, 500))
    >>> data = {"firm": firm, "output": output, "cost": cost}
    >>> result = bqreg.frontier("log(cost) ~ log(output)", data, firm="firm").fit(seed=0)
    >>> print(result.efficiency.shape, round(result.efficiency["mean"].mean(), 1))
    (100, 3) 0.8
    """
    checks.choice("kind", kind, ("cost", "production"))
    context = caller_context() if context is None else context
    roles = ("firm", firm), ("inefficiency", inefficiency)
    frames = read_frames(formula, data, *roles, "gaussian", missing, context)
    return LatentModel(FrontierResult, frames, tau, "gaussian", "positive", kind, likelihood_power, prior)


class LatentModel(Model[R]):
    """A latent quantile model, as `latent_quantreg` and `frontier` return it.

    Method "auto" gives the effects a true density, and "gibbs" uses the pseudo-likelihood of Sriram,
    Ramamoorthi and Ghosh.
    """

    _methods = ("auto", "gibbs")

    def __init__(
        self,
        result: type[R],
        frames: LatentFrames,
        tau: Any,
        family: str,
        support: str,
        kind: str | None,
        likelihood_power: float | None,
        prior: Any,
    ) -> None:
        self._result, self._frames = result, frames
        self._tau, self._scalar_tau = checks.levels(tau), checks.is_scalar(tau)
        self._family, self._support, self._kind = family, support, kind
        self._power = (
            None if likelihood_power is None else checks.positive("likelihood_power", likelihood_power)
        )

        # Up to sign, every case is y = Xγ + V + noise; a binary y says whether that is at most the offset.
        design = frames.outcome.design
        offset = np.zeros(len(design.outcome)) if design.offset is None else design.offset
        sign = -1.0 if family == "binary" or kind == "production" else 1.0
        if family == "binary":
            y, event = offset, design.outcome
        else:
            y, event = sign * (design.outcome - offset), None
        self._problem, self._units = standardise(
            sign * design.X,
            y,
            frames.codes,
            frames.covariates,
            event,
            support == "positive",
            coefficient_prior(prior, frames.outcome),
        )
        latent_cautions.check_identified(self._problem)
        if self._power is not None:
            self._check_pseudo_likelihood()

    def __repr__(self) -> str:
        frames = self._frames
        return f"<LatentModel: {frames.outcome.recipe.formula}, {len(frames.labels)} groups of {frames.name}>"

    def _check_pseudo_likelihood(self) -> None:
        model = "The pseudo-likelihood model (likelihood_power=, or method='gibbs')"
        problem = self._problem
        if self._family == "binary":
            raise BqregError(f"{model} defines no probabilities for a binary response. Use the default.")
        if len(self._tau) < 2:
            raise BqregError(f"{model} needs at least two levels in tau.")
        if not problem.free_start and constrains(
            problem.prior.rows[:, : len(problem.absorb)], problem.absorb
        ):
            raise BqregError(
                f"{model} cannot separate the effects from the intercept, or from a column of both "
                "formulas, and so cannot honour a prior on it. Drop that prior, or use the default."
            )

    def _sampling(self, dependent: DependentRows, cov_type: str) -> SamplingDesign:
        return dependent.read(self._frames.outcome, cov_type)

    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> R:
        power = float(len(self._tau)) if options.method == "gibbs" and self._power is None else self._power
        n_groups, n_covariates = self._problem.covariates.shape
        kept = effect_draws(run, n_groups) if power is None else run.draws
        values_per_chain = kept * n_groups + run.draws * (
            self._problem.X.shape[1] + 50 + (30 + len(self._tau)) * n_covariates
        )
        checks.memory(
            24.0 * run.chains * values_per_chain,
            f"Keeping the draws of {n_groups:,} groups",
            "Ask for fewer draws.",
        )
        sampler: LatentSampler | PseudoSampler
        if power is None:
            sampler = LatentSampler(self._problem, run)
        else:
            self._check_pseudo_likelihood()
            sampler = PseudoSampler(self._problem, self._tau, power, run)
        latest: list[R] = []

        def sample(thin: int) -> Floats:
            draws = sampler.sample(thin)
            latest[:] = [self._conclude(draws, power)]
            # If the effects have collapsed to one value, no thinning makes them mix. Judge the noise alone.
            collapsed = latent_cautions.collapsed(self._problem, draws)
            return draws.noise[..., None] if collapsed else _worst_mixed(latest[0])

        affordable_thin = _BUDGET_NANOSECONDS / (sampler.work * run.chains * run.draws)
        thin_until_converged(sample, int(np.clip(affordable_thin, 1, _MAX_THIN)))
        return latest[0]

    def _conclude(self, draws: LatentDraws, power: float | None) -> R:
        cautions = latent_cautions.cautions(self._problem, draws, self._kind, power, len(self._tau))
        name, reason = ("hmc", "a true likelihood") if power is None else ("gibbs", "a pseudo-likelihood")
        record = Inference(name, "posterior", reason, draws.noise.size)
        fit = LatentFit(
            tau=self._tau,
            scalar_tau=self._scalar_tau,
            family=self._family,
            support=self._support,
            kind=self._kind,
            likelihood_power=power,
            cautions=cautions,
            inference=(record,) * len(self._tau),
            **vars(self._units.restore(draws)),
        )
        return self._result(self._frames.outcome, self._frames.latent, self._frames.grouping, fit)


def _worst_mixed(result: LatentResult) -> Floats:
    """The chains of the parameters with the lowest ESS and the highest R-hat in each of a result's tables."""
    worst = [
        block.chains[..., [block.diagnostics.ess.argmin(), block.diagnostics.r_hat.argmax()]]
        for block in result._blocks
        if block.raw.size
    ]
    return np.concatenate(worst, axis=2)
