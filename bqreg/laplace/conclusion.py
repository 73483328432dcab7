"""The steps around sampling that the families share: clusters and memory before it, the `Fit` after."""

from dataclasses import replace
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import Ints
from bqreg.errors import DataError
from bqreg.fit import Fit, GroupDraws
from bqreg.formula import Frame
from bqreg.laplace import cautions
from bqreg.laplace.assembly import shrinkage
from bqreg.laplace.assembly.problem import Assembly, largest_term
from bqreg.laplace.assembly.variances import group_covariance, variance_draws
from bqreg.laplace.calibration.scale import Calibration, sample_calibrated, sharpened
from bqreg.laplace.correction.covariance import Correction
from bqreg.laplace.sampling import PartSampler, sample
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Draws


def cluster_codes(frame: Frame, groups: Any) -> Ints | None:
    """Each row's cluster, from `fit`'s `groups`."""
    if groups is None:
        return None
    codes, labels = frame.codes(groups, "groups")
    if len(labels) < 2:
        raise DataError("groups has only one cluster, and clustered intervals need many.")
    return codes


def check_draws_fit(assembly: Assembly, run: Run) -> None:
    """Refuse a run whose draws would not fit in memory."""
    problem = assembly.problem
    per_draw = 1.2 * problem.n_free + 5 * len(problem.tau) * problem.X.shape[2]
    checks.memory(
        8 * run.chains * run.draws * per_draw,
        f"Storing {run.chains} × {run.draws:,} draws of {problem.n_free:,} parameters",
        f"{largest_term(assembly.design)} Use fewer draws or levels, or share terms across levels.",
    )


def sample_sharply(
    spec: Specification, calibration: Calibration, method: str | PartSampler, run: Run
) -> tuple[Correction, str]:
    """Sample a calibrated model, and again if the draws show that its σ was far too large."""
    draws, sampler = sample_calibrated(calibration, method, run.branch(0))
    correction = Correction(calibration.assembly, draws, calibration.overcounts)
    if spec.scale is None and (
        sharper := sharpened(calibration.assembly, correction.residuals, correction.scale)
    ):
        draws, sampler = sample(sharper, method, run.branch(3))
        correction = Correction(sharper, draws)
    return correction, sampler


def sample_and_conclude(
    spec: Specification,
    calibration: Calibration,
    method: str | PartSampler,
    run: Run,
    cov_type: str,
    clusters: Ints | None,
) -> Fit:
    """`sample_sharply`, and `conclude`."""
    correction, sampler = sample_sharply(spec, calibration, method, run)
    fit = conclude(spec, correction, sampler, run, cov_type, clusters)
    return replace(fit, cautions=(*calibration.cautions, *fit.cautions))


def conclude(
    spec: Specification,
    correction: Correction,
    sampler: str,
    run: Run,
    cov_type: str,
    clusters: Ints | None,
    doubts: list[str] | None = None,
) -> Fit:
    """Correct the draws in place, and express them in the data's units.

    A discrete response gives its own `doubts`, in place of those on thin tails and ties.
    """
    assembly, draws = correction.assembly, correction.draws
    terms, every_level = assembly.design.terms, np.arange(len(spec.tau))
    posterior, edf = assembly.coefficients(draws.theta, terms.n_linear), correction.edf()
    tied = np.empty(0)
    if doubts is None:
        if terms.n_linear < len(assembly.design.X):  # otherwise the fit may pass through every row
            tied = cautions.tied_levels(assembly, correction.residuals, correction.scale)
        doubts = cautions.thin_tails(assembly) + cautions.ties(tied)
    correction.apply(cov_type, clusters, bool(tied.size), run.branch(1).generator())
    if clusters is not None:
        doubts += cautions.few_clusters(len(np.unique(clusters)))
    return Fit(
        tau=spec.tau,
        scalar_tau=spec.scalar_tau,
        likelihood="laplace",
        method=sampler,
        cov_type=cov_type,
        weight_type=spec.weight_type,
        posterior=posterior,
        coefficients=assembly.coefficients(draws.flat, len(terms.columns)),
        scale=draws.scale * assembly.units.scale
        if spec.scale is None
        else np.zeros_like(draws.scale) + spec.scale,
        groups=tuple(_group_draws(assembly, t, draws) for t in range(len(terms.groups))),
        variances=variance_draws(assembly, draws.hyper, every_level),
        edf=edf,
        cautions=tuple(doubts),
        inclusion=shrinkage.inclusion(assembly.pools, terms, posterior),
    )


def _group_draws(assembly: Assembly, t: int, draws: Draws) -> GroupDraws:
    """Group term t's draws, converted where they lie: there may be hundreds of megabytes of them."""
    block, transform = assembly.groups[t], assembly.units.groups[t] * assembly.units.scale
    effects = draws.flat[:, block.free].reshape(len(draws.flat), block.level_map.size, -1, len(transform))
    for start in range(0, len(effects), 100):
        effects[start : start + 100] = np.einsum("...b,ab->...a", effects[start : start + 100], transform)
    every_level = np.arange(len(assembly.problem.tau))
    return GroupDraws(
        effects, block.level_map.matrix, group_covariance(assembly, t, draws.hyper, every_level)
    )
