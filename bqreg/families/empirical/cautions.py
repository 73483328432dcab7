"""What the empirical likelihood cannot take, when to doubt it, and what to do instead."""

from dataclasses import replace

import numpy as np

from bqreg.design import Floats
from bqreg.errors import BqregError, Caution, DataError, FormulaError, LimitError
from bqreg.families.empirical.result import RatioTest
from bqreg.families.empirical.sampling.target import MAX_LEVELS
from bqreg.laplace import cautions
from bqreg.laplace.assembly.assignment import assign
from bqreg.laplace.assembly.problem import Assembly, largest_term
from bqreg.laplace.calibration.density import is_coarse, rests_on_ties
from bqreg.laplace.specification import Specification
from bqreg.samplers.problem import check_loss

_MAX_MOMENTS = 300
_REJECTION_LEVEL = 0.001
_LAPLACE = 'likelihood="laplace"'


def check_specification(spec: Specification) -> None:
    """Refuse the terms, responses, priors and options that only the Laplace likelihood has."""
    terms = spec.frame.design.terms
    for kind, found, instead in (
        ("penalised smooth", terms.smooths, "an unpenalised spline such as bs(x, df=4)"),
        ("single-index smooth", terms.indices, "linear terms"),
        ("group effect", terms.groups, "fixed effects such as shared(C(g)) if the groups are few and large"),
    ):
        if found:
            raise FormulaError(
                f"The empirical likelihood cannot take the {kind} {found[0].name}: each column adds a moment "
                f"that must hold exactly. Use {instead}, or {_LAPLACE}."
            )
    if terms.response_kind != "plain":
        raise FormulaError(f"The empirical likelihood cannot take {terms.response_kind}(). Use {_LAPLACE}.")
    if spec.scale is not None:
        raise BqregError(f"The empirical likelihood has no scale. Leave scale= out, or use {_LAPLACE}.")
    priors = assign(spec.prior, terms)
    if (flat := priors.covered("flat")).size:
        raise BqregError(
            f"The prior on {terms.columns[flat[0]]} is flat. The empirical likelihood is not a density, and "
            "needs a proper prior to rule out an improper posterior (Yang and He, Remark 3.2). Leave the "
            "prior out for a weak, proper default, or use a wide priors.Normal."
        )
    for prior, _ in priors.linear:
        if prior._kind != "fixed":
            raise BqregError(
                f"The empirical likelihood cannot take the prior {type(prior).__name__}. Use Normal, "
                f"StudentT or Differences, or {_LAPLACE}."
            )
    K, p = len(spec.tau), len(terms.columns)
    if K > MAX_LEVELS or K * p > _MAX_MOMENTS:
        raise LimitError(
            f"{K} levels of {p} columns make {K * p} moments, and the empirical likelihood is limited to "
            f"{_MAX_MOMENTS} moments and {MAX_LEVELS} levels. {largest_term(spec.frame.design)} "
            f"Use fewer levels or terms, or {_LAPLACE}."
        )


def check_rows(assembly: Assembly) -> None:
    """Refuse data that are plainly too few for the moment conditions, before searching for a start."""
    design, tau = assembly.design, assembly.problem.tau
    (n, p), K = design.X.shape, len(tau)
    n_beyond = np.minimum(tau, 1 - tau) * assembly.problem.weights.sum()
    if n_beyond.min() < 1 - 1e-9:
        raise DataError(
            f"There are too few rows in the tail for a feasible fit: {n_beyond.min():.2g} are expected "
            f"beyond tau={tau[n_beyond.argmin()]:g}, and the empirical likelihood is zero beyond the data. "
            f"Use a less extreme level or more rows, or {_LAPLACE}."
        )
    # By Wendel's theorem, with fewer rows the likelihood is more often zero than not at the true
    # coefficients, because zero lies outside the convex hull of the rows' moments.
    if n < 2 * K * p:
        raise DataError(
            f"There are too many moments for a feasible fit: {K} levels of {p} columns make {K * p}, and "
            f"the empirical likelihood needs at least twice as many rows, not {n}. Use fewer levels or "
            f"terms (shared() does not remove moments), or {_LAPLACE}."
        )
    n_nonzero = np.count_nonzero(design.X, axis=0)
    if n_nonzero.min() <= K:
        raise DataError(
            f"The empirical likelihood has no feasible start: {design.terms.columns[n_nonzero.argmin()]} is "
            f"zero in all but {n_nonzero.min()} rows, and needs {K + 1} to have one on each side of every "
            f"level. Merge rare categories, drop the term, or use {_LAPLACE}."
        )


def no_start(assembly: Assembly) -> DataError:
    """The error for a likelihood that was zero wherever it was tried."""
    tau, (n, p) = assembly.problem.tau, assembly.design.X.shape
    shares = np.diff(tau, prepend=0.0, append=1.0)
    places = [f"below tau={tau[0]:g}", *(f"between tau={a:g} and {b:g}" for a, b in zip(tau, tau[1:]))]
    sparsest = [*places, f"above tau={tau[-1]:g}"][shares.argmin()]
    return DataError(
        f"The empirical likelihood has no feasible start: at no point tried could the {n} rows be weighted "
        f"to meet all {len(tau) * p} moments (zero is outside their convex hull). The rows beyond each level "
        f"and between levels must span every column, and about {shares.min() * n:.1f} lie {sparsest}. "
        "Use fewer terms, or fewer, less extreme or more widely spaced levels; jitter a heavily tied "
        f"response; or use {_LAPLACE}."
    )


def cautions_for(
    assembly: Assembly, start: Floats, mode_log_ratio: float, test: RatioTest | None
) -> list[Caution]:
    """Reasons to doubt a fit. `start` is the centre of the Laplace posterior, whose residuals reveal ties."""
    laplace = assembly.problem
    tau, weights, p = laplace.tau, laplace.weights[0], laplace.X.shape[2]
    use_mode = " At such levels, predictions from result.at_mode() are better calibrated than the mean's."
    doubts = [
        replace(caution, message=caution.message + use_mode) for caution in cautions.thin_tails(assembly)
    ]
    n_between = np.diff(tau) * weights.sum()
    if n_between.size and n_between.min() < 2 * p:
        k = n_between.argmin()
        message = (
            f"Few rows lie between tau={tau[k]:g} and {tau[k + 1]:g} (about {n_between[k]:.1f}, for {p} "
            "coefficients), and the empirical likelihood pushes such levels apart. Space them more widely."
        )
        close = np.flatnonzero(n_between < 2 * p)
        doubts += cautions.at_levels("few_rows", message, tau[np.union1d(close, close + 1)])
    residuals = laplace.residuals(start)
    losses = check_loss(residuals, tau[:, None])
    # The Laplace scale is the mean check loss. Capping the losses keeps outliers from inflating it.
    scale = np.minimum(losses, np.quantile(losses, 0.95, axis=1, keepdims=True)).mean(axis=1) + 1e-9
    advice = "The empirical likelihood assumes that no responses are tied: jitter them."
    is_tied = [
        rests_on_ties(laplace, k, level_residuals, scale[k]) or is_coarse(laplace, k, level_residuals)
        for k, level_residuals in enumerate(residuals)
    ]
    if tied := cautions.ignored_ties(assembly, np.array(is_tied), advice):
        return doubts + tied
    if test is not None and test.pvalue < _REJECTION_LEVEL:
        message = (
            f"The data reject the shared or constrained terms (p = {test.pvalue:.1g}), so the intervals do "
            "not hold. Let the terms vary, or shrink them with priors.Differences."
        )
    elif RatioTest(abs(2 * mode_log_ratio), len(tau) * p).pvalue < _REJECTION_LEVEL:
        message = (
            "The moment conditions fail badly even at the mode (-2 log likelihood ratio = "
            f"{-2 * mode_log_ratio:.3g}), so the intervals are unreliable. Check for a prior that conflicts "
            "with the data, for ties, and for frequency weights that should be sampling weights."
        )
    else:
        return doubts
    return [*doubts, Caution("specification", message)]
