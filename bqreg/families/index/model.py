"""Quantile regression with single-index smooths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.index.assembly import assemble_indices
from bqreg.families.index.predictor import IndexDraws, unit_length
from bqreg.families.index.result import IndexResult
from bqreg.families.index.sampler import Index, IndexSampler
from bqreg.laplace.assembly import levels
from bqreg.laplace.calibration.scale import Calibration, calibrate, sample_calibrated
from bqreg.laplace.conclusion import check_draws_fit, cluster_codes, conclude
from bqreg.laplace.correction.covariance import COV_TYPES, Correction, check_supported
from bqreg.laplace.sampling import converge, gibbs_max_thin
from bqreg.laplace.specification import Model, Specification
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.variational.ascent import ROUGH_TOLERANCE, Approximation

_METHOD = "gibbs and metropolis"
_SWEEP_COST = 4  # of a sweep with its moves, in plain sweeps
_VAGUE_ANGLE = 0.3  # radians of posterior standard deviation, beyond which the model is far from linear
_RIVAL_MARGIN = 2.0  # of log likelihood


class IndexModel(Model[IndexResult]):
    """A quantile regression with `si()` terms, as `bqreg.quantreg` returns it."""

    _methods = ("auto", "gibbs", "vb")
    _cov_types = COV_TYPES

    def __init__(self, spec: Specification) -> None:
        kind = spec.frame.design.terms.response_kind
        if kind != "plain":
            raise BqregError(f"si() does not take a {kind}() response. Use s() for each covariate.")
        self._spec, self._assembled = spec, assemble_indices(spec)

    @property
    def constraint_map(self) -> pd.DataFrame:
        """The matrix that takes free parameters (columns) to each term's value at each level (rows).

        A smooth, a curve or a group term has one row a level. An index is shared where its curves are.
        """
        assembly = self._assembled.assembly
        return levels.table(assembly.design, self._spec.tau, assembly.maps)

    def _fit(self, method: str, run: Run, cov_type: str, groups: Any) -> IndexResult:
        if method == "vb":
            raise BqregError(
                'method="vb" cannot estimate the index of si(). Use method="auto", or fix the index '
                "yourself, as in s(I(0.6 * x1 + 0.8 * x2))."
            )
        spec, assembled = self._spec, self._assembled
        check_supported(cov_type, assembled.assembly)
        check_draws_fit(assembled.assembly, run)
        size = 8 * (run.chains + 4) * assembled.assembly.problem.X.size
        checks.memory(size, "A design for each chain and level", "Use fewer chains or levels, or a lower k.")
        clusters, approximation = cluster_codes(spec.frame, groups), Approximation()
        calibration = calibrate(assembled.assembly, run.branch(2), approximation)
        draws = self._sample(calibration, approximation, run.branch(0))

        mean = draws.flat.mean(axis=0)
        raw = [np.stack([draws.theta[..., index.angles] for index in term]) for term in assembled.indices]
        angles = np.s_[calibration.assembly.problem.n_free :]
        draws.theta[..., angles] -= mean[angles]
        correction = Correction(
            assembled.linearised(calibration.assembly, mean), draws, calibration.overcounts
        )
        fit = conclude(spec, correction, _METHOD, run, cov_type, clusters)
        draws.theta[..., angles] += mean[angles]
        fit = replace(
            fit,
            coefficients=fit.coefficients[..., : spec.frame.design.X.shape[1]].copy(),
            cautions=(*calibration.cautions, *fit.cautions, *self._cautions(draws.flat, correction.scale)),
        )
        indices = tuple(
            self._draws(term, own, draws.flat) for term, own in zip(assembled.indices, raw, strict=True)
        )
        return IndexResult(spec.frame, fit, indices)

    def _sample(self, calibration: Calibration, approximation: Approximation, run: Run) -> Draws:
        assembled, linear_approximation = self._assembled, Approximation()
        start = np.zeros(assembled.every[-1].angles[-1] + 1)
        for part in calibration.assembly.problem.split():
            start[part.free] = approximation.solve(part, ROUGH_TOLERANCE).mean

        def draw(part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> str:
            own = [index.within(part) for index in assembled.every if index.levels[0] in part.levels]
            sampler = IndexSampler(
                linear_approximation.solve(part, ROUGH_TOLERANCE), own, assembled.n_tangents, run
            )

            def with_indices() -> Floats:
                loadings = [index.basis.loadings(draws.theta[..., index.angles]) for index in own]
                return np.concatenate([reported(), *map(unit_length, loadings)], axis=2)

            converge(sampler, draws, with_indices, max(1, gibbs_max_thin(part.problem, run) // _SWEEP_COST))
            return _METHOD

        linear = replace(calibration, assembly=assembled.linearised(calibration.assembly, start))
        return sample_calibrated(linear, draw, run)[0]

    def _draws(self, term: tuple[Index, ...], raw_angles: Floats, theta: Floats) -> IndexDraws:
        source = np.empty(len(self._spec.tau), np.int64)
        for j, index in enumerate(term):
            source[index.levels] = j
        scale = self._assembled.assembly.units.scale
        return IndexDraws(
            source=source,
            centres=term[0].basis.centres,
            ranges=np.array([index.basis.ranges for index in term]),
            posterior=np.array(
                [i.basis.loadings(angles) for i, angles in zip(term, raw_angles, strict=True)]
            ),
            loadings=np.array([index.basis.loadings(theta[:, index.angles]) for index in term]),
            splines=np.array([scale * theta[:, i.curves].swapaxes(0, 1) @ i.basis.mixing for i in term]),
        )

    def _cautions(self, theta: Floats, scale: Floats) -> list[str]:
        assembled, found = self._assembled, []
        for t, term in enumerate(self._spec.frame.design.terms.indices):
            vague = np.zeros(len(scale), bool)
            for index, margin in zip(assembled.indices[t], assembled.margins[t], strict=True):
                spread = np.linalg.norm(np.atleast_2d(np.cov(theta[:, index.angles].T)), 2) ** 0.5
                sigma = scale[index.levels].mean() * assembled.assembly.units.scale
                vague[index.levels] = spread > _VAGUE_ANGLE or margin / sigma < _RIVAL_MARGIN
            if vague.any():
                listed = ", ".join(f"{level:g}" for level in self._spec.tau[vague])
                found.append(
                    f"The data do not settle the direction of {term.name} at tau={listed}, so its intervals "
                    "there are unreliable. Use fewer columns in it, or s() for each, or more rows."
                )
        return found
