"""Quantile regression with the asymmetric Laplace working likelihood."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Ints
from bqreg.errors import BqregError, DataError
from bqreg.fit import Fit, GroupDraws
from bqreg.formula import Frame
from bqreg.models import cautions, levels, shrinkage
from bqreg.models.assembly import Assembly, assemble, largest_term
from bqreg.models.calibration import Calibration, calibrate, sample_calibrated, sharpened
from bqreg.models.correction import COV_TYPES, Correction, check_supported
from bqreg.models.pilot import temper_shrinkage
from bqreg.models.specification import Model, Specification
from bqreg.models.spreads import group_covariance, variance_draws
from bqreg.results.quantile import QuantileResult
from bqreg.samplers.chains import Run
from bqreg.samplers.problem import Draws


class LaplaceModel(Model[QuantileResult]):
    """A single-response quantile regression, as `bqreg.quantreg` returns it."""

    _methods: ClassVar[tuple[str, ...]] = ("auto", "gibbs", "vb")
    _cov_types: tuple[str, ...] = COV_TYPES
    _result: ClassVar[type[QuantileResult]] = QuantileResult

    def __init__(self, spec: Specification) -> None:
        self._spec, self._assembly = spec, assemble(spec, shrinkage=True)

    @property
    def constraint_map(self) -> pd.DataFrame:
        """The matrix that takes free parameters (columns) to each term's value at each level (rows).

        A smooth or a group term has one row a level, which holds for each of its coefficients.
        """
        return levels.table(self._assembly.design, self._spec.tau, self._assembly.maps)

    def _fit(self, method: str, run: Run, cov_type: str, groups: Any) -> QuantileResult:
        clusters = cluster_codes(self._spec.frame, groups)
        return self._result(self._spec.frame, self._estimate(method, run, cov_type, clusters))

    def _estimate(self, method: str, run: Run, cov_type: str, clusters: Ints | None) -> Fit:
        return estimate(self._spec, self._assembly, method, run, cov_type, clusters)


def cluster_codes(frame: Frame, groups: Any) -> Ints | None:
    """Each row's cluster, from `fit`'s `groups`."""
    if groups is None:
        return None
    codes, labels = frame.codes(groups, "groups")
    if len(labels) < 2:
        raise DataError("groups has only one cluster, and clustered intervals need many.")
    return codes


def estimate(
    spec: Specification, assembly: Assembly, method: str, run: Run, cov_type: str, clusters: Ints | None
) -> Fit:
    """Sample an assembled model and correct its draws."""
    check_supported(cov_type, assembly)
    check_draws_fit(assembly, run)
    if method == "vb":
        if assembly.pools:
            name = type(assembly.pools[0].prior).__name__
            raise BqregError(f'method="vb" cannot take the prior {name}. Use method="auto".')
        from bqreg.models.variational import estimate_variational  # it builds on this module

        return estimate_variational(spec, assembly, run, cov_type, clusters)
    calibration = calibrate(assembly, run.branch(2))
    if spec.scale is None:
        calibration = _count_rows_once(calibration)
    draws, sampler = sample_calibrated(calibration, method, run.branch(0))
    correction = Correction(calibration.assembly, draws, calibration.overcounts)
    may_sharpen = assembly.problem.scale is None
    if may_sharpen and (sharper := sharpened(calibration.assembly, correction.residuals, correction.scale)):
        draws, sampler = sample_calibrated(Calibration(sharper), method, run.branch(3))
        correction = Correction(sharper, draws)
    fit = conclude(spec, correction, sampler, run, cov_type, clusters)
    return replace(fit, cautions=(*calibration.cautions, *fit.cautions))


def _count_rows_once(calibration: Calibration) -> Calibration:
    """`temper_shrinkage`, with the moments of the Laplace scores at a calibrated σ."""
    tau, scale = calibration.assembly.problem.tau, calibration.assembly.problem.scale
    if scale is None:
        return calibration
    covariance = (np.minimum.outer(tau, tau) - np.outer(tau, tau)) / np.outer(scale, scale)
    return temper_shrinkage(calibration, covariance, np.diag(covariance))


def check_draws_fit(assembly: Assembly, run: Run) -> None:
    """Refuse a run whose draws would not fit in memory."""
    problem = assembly.problem
    per_draw = 1.2 * problem.n_free + 5 * len(problem.tau) * problem.X.shape[2]
    checks.memory(
        8 * run.chains * run.draws * per_draw,
        f"Storing {run.chains} × {run.draws:,} draws of {problem.n_free:,} parameters",
        f"{largest_term(assembly.design)} Use fewer draws or levels, or share terms across levels.",
    )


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
