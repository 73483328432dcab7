"""Quantile regression by Bayesian empirical likelihood (Yang and He)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, Caution
from bqreg.families.empirical.adjustments import sample_quantile, unshrink
from bqreg.families.empirical.cautions import cautions_for, check_rows, check_specification, no_start
from bqreg.families.empirical.result import EmpiricalFit, EmpiricalResult, RatioTest
from bqreg.families.empirical.sampling import sampler as empirical
from bqreg.families.empirical.sampling.dual import log_ratio
from bqreg.families.empirical.sampling.target import MomentProblem
from bqreg.fit import Fit, Inference
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.model import AssembledModel
from bqreg.laplace.options import Options
from bqreg.laplace.pipeline import check_draws_fit
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.numerics.outliers import OUTLYING, typical_size

_MAX_REFITS = 10


class EmpiricalModel(AssembledModel[EmpiricalResult]):
    """A quantile regression with `likelihood="empirical"`, as `bqreg.quantreg` returns it.

    Its `fit` takes `cov_type="posterior"`, the default, or `"unshrunk"`, which removes the prior's influence
    from the estimates and intervals, so that they are valid even if an informative prior is wrong.
    """

    _cov_types = ("posterior", "unshrunk")

    def __init__(self, spec: Specification) -> None:
        check_specification(spec)
        self._spec, self._assembly = spec, assemble(spec)
        check_rows(self._assembly)
        self._problem = _moment_problem(self._assembly)

    def log_ratio(self, params: Any) -> float:
        """The log empirical likelihood ratio at any coefficients; -inf where the moments cannot be met.

        Parameters
        ----------
        params
            Shaped like a result's `params`: one value for each term, or terms × levels in increasing order.

        Examples
        --------
        >>> import bqreg
        >>> model = bqreg.quantreg("foodexp ~ income", bqreg.datasets.load("engel"), likelihood="empirical")
        >>> model.log_ratio([0, 10])
        -inf
        """
        names, tau, problem = list(self._assembly.design.terms.columns), self._spec.tau, self._problem
        if isinstance(params, pd.Series | pd.DataFrame):
            if len(params) != len(names) or set(params.index) != set(names):
                raise BqregError(f"params must be labelled by the terms {names}, not {list(params.index)}.")
            params = params.loc[names]
        if isinstance(params, pd.DataFrame):
            params = params.iloc[:, np.argsort([checks.level_position(t, tau) for t in params.columns])]
        values = checks.finite("params", params)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        if values.shape != (len(names), len(tau)):
            raise BqregError(
                f"params has shape {np.shape(params)}, not {len(names)} terms × {len(tau)} levels."
            )
        return log_ratio(self._residuals(values.T), problem.instruments, problem.counts, tau)

    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> EmpiricalResult:
        spec, assembly, problem, cov_type = self._spec, self._assembly, self._problem, options.cov_type
        check_draws_fit(assembly, run)
        (n, p), K = problem.X.shape, len(spec.tau)
        checks.memory(
            8 * n * (2 * K * (p + 2) + run.chains * (p + 8)),
            f"The empirical likelihood of {n:,} rows, {p} columns and {K} levels",
            'Use fewer levels or chains, or likelihood="laplace".',
        )
        start = _start(assembly, run)
        sample = self._sample(problem, start, run.branch(0))
        theta = sample.theta.reshape(-1, len(start))
        notes: tuple[str, ...] = ()
        doubts = list(spec.cautions)
        without_prior = sample if spec.prior is None else None
        if cov_type == "unshrunk" and without_prior is None:
            unshrunk = unshrink(theta, *problem.prior)
            if unshrunk is None:
                without_prior = self._sample_without_prior(run.branch(1))
                unshrunk = without_prior.theta.reshape(theta.shape)
                notes = ("The prior could not be subtracted precisely, so a second run was made without it.",)
                if not without_prior.mixed:
                    doubts.append(
                        Caution("convergence", "The run without the prior mixed slowly. Use more draws.")
                    )
            theta = unshrunk

        test = None
        # Each level has a moment for each column. Those beyond the free parameters can be tested.
        if restrictions := problem.maps[..., 0].size - len(start):
            if without_prior is None:
                without_prior = self._sample_without_prior(replace(run.branch(1), draws=50, warmup=None))
            test = RatioTest(abs(2 * max(without_prior.mode_log_ratio, sample.mode_log_ratio)), restrictions)
        doubts += cautions_for(assembly, start, sample.mode_log_ratio, test)
        fit = Fit(
            tau=spec.tau,
            scalar_tau=spec.scalar_tau,
            likelihood="empirical",
            method="metropolis",
            cov_type=cov_type,
            weight_type=spec.weight_type,
            posterior=self._coefficients(sample.theta),
            coefficients=self._coefficients(theta),
            cautions=tuple(doubts),
            inference=(Inference("metropolis", cov_type, "empirical likelihood", len(theta)),) * K,
        )
        mode = self._coefficients(sample.mode)
        extras = EmpiricalFit(self._adjust_intercepts(mode), mode, sample.log_ratio, test, notes)
        return EmpiricalResult(spec.frame, fit, extras)

    def _sample(self, problem: MomentProblem, start: Floats, run: Run) -> empirical.Sample:
        try:
            return empirical.sample(problem, start, run, self._reported)
        except empirical.NoSupport:
            raise no_start(self._assembly) from None

    def _sample_without_prior(self, run: Run) -> empirical.Sample:
        """Sample under the weak default, in the same working units."""
        assembly = assemble(replace(self._spec, prior=None))
        return self._sample(_moment_problem(assembly), _start(assembly, run), run)

    def _reported(self, theta: Floats) -> Floats:
        return self._coefficients(theta).reshape(*theta.shape[:2], -1)

    def _coefficients(self, theta: Floats) -> Floats:
        return self._assembly.coefficients(theta, self._problem.X.shape[1])

    def _residuals(self, coefficients: Floats) -> Floats:
        """Residuals (n, K) in the data's units, from coefficients (K, p)."""
        design = self._assembly.design
        y = design.outcome if design.offset is None else design.outcome - design.offset
        return y[:, None] - design.X @ coefficients.T

    def _adjust_intercepts(self, mode: Floats) -> Floats:
        """Replace each level's intercept by the sample quantile of the response less the slopes' part."""
        assembly, adjusted = self._assembly, mode.copy()
        if assembly.design.terms.has_intercept and assembly.maps.columns[0].varies_freely:
            adjusted[:, 0] = 0
            residuals = self._residuals(adjusted)
            for k, level in enumerate(self._spec.tau):
                adjusted[k, 0] = sample_quantile(residuals[:, k], assembly.problem.weights[0], level)
        return adjusted


def _start(assembly: Assembly, run: Run) -> Floats:
    """The centre of the Laplace posterior, with outliers clipped, since they would inflate σ and blur it."""
    laplace = assembly.problem
    y = laplace.y
    clip_distance = OUTLYING
    low, high = np.array(-clip_distance), np.array(clip_distance)
    for _ in range(_MAX_REFITS):
        clipped = np.clip(y, low, high)
        start = Pilot(run).fit(replace(laplace, y=clipped)).theta
        residuals = laplace.residuals(start)
        # Clipping leaves a quantile fit unchanged if each row stays on its side of it. So clip further out if
        # a clipped row comes near the fit, and further in if outliers still dominate the residuals.
        clipped_residuals = residuals + clipped - y
        margins = clipped_residuals * np.sign(y - clipped)
        target_distance = OUTLYING * max(map(typical_size, residuals))
        if ((margins < clip_distance / 2) & (y != clipped)).any():
            clip_distance *= 10
        elif np.abs(clipped_residuals).mean() > target_distance / 10 and target_distance < clip_distance / 2:
            clip_distance = target_distance
        else:
            break
        low, high = y - residuals.max(axis=0) - clip_distance, y - residuals.min(axis=0) + clip_distance
    return start


def _moment_problem(assembly: Assembly) -> MomentProblem:
    """Frequency weights count rows; sampling weights multiply their moments."""
    laplace = assembly.problem
    return MomentProblem(
        X=laplace.X[0],
        y=laplace.y[0],
        counts=np.array(assembly.copies),
        emphasis=laplace.weights[0] / assembly.copies,
        tau=np.array(laplace.tau),
        maps=laplace.dense_maps(),
        prior=laplace.prior.dense(),
    )
