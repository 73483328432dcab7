"""Quantile regression with single-index smooths."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, Caution, names_in
from bqreg.families.index.assembly import IndexAssembly, assemble_indices
from bqreg.families.index.predictor import IndexDraws, unit_length
from bqreg.families.index.result import IndexResult
from bqreg.families.index.sampler import Index, IndexSampler
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.laplace import pipeline
from bqreg.laplace.calibration.overcounting import Calibration
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.cautions import at_levels
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.model import AssembledModel
from bqreg.laplace.options import COV_TYPES, Options
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.numerics.convergence import converge
from bqreg.samplers.choose import PartSampler, Tried
from bqreg.samplers.gibbs.sampler import GibbsSampler
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.variational.ascent import PILOT_TOLERANCE

_SWEEP_COST = 4  # a Gibbs sweep with the moves of the angles costs about this many without them
_MAX_ANGLE_SD = 0.3  # in radians; with a larger posterior sd, the linear approximation fails
_MIN_MARGIN = 2.0  # in log likelihood, by which the best direction must beat any distinct one


class _Linearised(Response):
    """A response whose sampler uses the exact curves, and whose correction linearises them in the angles."""

    def __init__(self, spec: Specification, assembled: IndexAssembly) -> None:
        super().__init__(spec, assembled.assembly)
        self._assembled = assembled

    def sample(
        self, calibration: Calibration, pilot: Pilot, sampler: PartSampler, run: Run
    ) -> tuple[Expansion, Draws, list[Tried]]:
        """Angles are measured from the directions that the search found. `raw_angles` keeps their draws."""
        assembled, self._pilot = self._assembled, Pilot(run)
        start = np.zeros(assembled.all_indices[-1].angles[-1] + 1)
        start[: calibration.assembly.problem.n_free] = pilot.fit(calibration.assembly.problem).theta
        linearised = replace(calibration, assembly=assembled.linearised(calibration.assembly, start))
        expansion, draws, tried = super().sample(linearised, self._pilot, self._sample_part, run)
        self.raw_angles = [
            np.stack([draws.theta[..., index.angles] for index in term]) for term in assembled.indices
        ]
        return expansion, draws, tried

    def _sample_part(self, part: Part, run: Run, draws: Draws, reported: Callable[[], Floats]) -> Tried:
        indices = [
            index.within(part) for index in self._assembled.all_indices if index.levels[0] in part.levels
        ]
        ascent = self._pilot.approximation.solve(part.problem, PILOT_TOLERANCE)

        def with_indices() -> Floats:
            loadings = [index.basis.loadings(draws.theta[..., index.angles]) for index in indices]
            return np.concatenate([reported(), *map(unit_length, loadings)], axis=2)

        max_thin = max(1, GibbsSampler.max_thin(part.problem, run) // _SWEEP_COST)
        converge(IndexSampler(ascent, indices, self._assembled.n_angles, run), draws, with_indices, max_thin)
        return ("gibbs and metropolis",)


class IndexModel(AssembledModel[IndexResult]):
    """A quantile regression with `si()` terms. An index is shared across levels where its curves are."""

    _methods = ("auto", "gibbs", "vb")
    _cov_types = COV_TYPES

    def __init__(self, spec: Specification) -> None:
        kind = spec.frame.design.terms.response_kind
        if kind != "plain":
            raise BqregError(f"si() does not take a {kind}() response. Use s() for each covariate.")
        self._spec, self._assembled = spec, assemble_indices(spec)
        self._assembly = self._assembled.assembly

    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> IndexResult:
        if options.method == "vb":
            raise BqregError(
                'method="vb" cannot estimate the index of si(). Use method="auto", or fix the index '
                "yourself, as in s(I(0.6 * x1 + 0.8 * x2))."
            )
        spec, problem = self._spec, self._assembly.problem
        size = 8 * (run.chains + 4) * problem.X.size
        checks.memory(size, "A design for each chain and level", "Use fewer chains or levels, or a lower k.")
        response = _Linearised(spec, self._assembled)
        fit, correction = pipeline.estimate(
            response, options, run, sampling.dependence(spec.frame.design.rows)
        )
        theta = correction.draws.flat
        width, raw = spec.frame.design.X.shape[1], fit.raw_coefficients
        fit = replace(
            fit,
            coefficients=fit.coefficients[..., :width].copy(),
            estimate=None if fit.estimate is None else fit.estimate[:, :width].copy(),
            raw_coefficients=None if raw is None else raw[..., :width].copy(),
            cautions=(*fit.cautions, *self._cautions(theta, correction.expansion.scale)),
        )
        index_draws = tuple(
            self._draws(term, raw_angles, theta, correction.expansion.mean)
            for term, raw_angles in zip(self._assembled.indices, response.raw_angles, strict=True)
        )
        return IndexResult(spec.frame, fit, index_draws)

    def _draws(self, term: tuple[Index, ...], raw_angles: Floats, theta: Floats, pilot: Floats) -> IndexDraws:
        source = np.empty(len(self._spec.tau), np.int64)
        for j, index in enumerate(term):
            source[index.levels] = j
        scale = self._assembled.assembly.units.scale
        return IndexDraws(
            source=source,
            centres=term[0].basis.centres,
            ranges=np.array([index.basis.ranges for index in term]),
            posterior=np.array(
                [index.basis.loadings(angles) for index, angles in zip(term, raw_angles, strict=True)]
            ),
            loadings=np.array([index.basis.loadings(theta[:, index.angles]) for index in term]),
            splines=np.array(
                [scale * theta[:, index.curves].swapaxes(0, 1) @ index.basis.mixing for index in term]
            ),
            pilot=np.array([index.basis.loadings(pilot[index.angles]) for index in term]),
        )

    def _cautions(self, theta: Floats, scale: Floats) -> list[Caution]:
        assembled, found = self._assembled, []
        for t, term in enumerate(self._spec.frame.design.terms.indices):
            is_undetermined = np.zeros(len(scale), bool)
            for index, margin in zip(assembled.indices[t], assembled.margins[t], strict=True):
                largest_sd = np.linalg.norm(np.atleast_2d(np.cov(theta[:, index.angles].T)), 2) ** 0.5
                sigma = scale[index.levels].mean() * assembled.assembly.units.scale
                is_undetermined[index.levels] = largest_sd > _MAX_ANGLE_SD or margin / sigma < _MIN_MARGIN
            levels = self._spec.tau[is_undetermined]
            message = (
                f"The data do not determine the direction of {term.name} at tau={names_in(levels)}, so its "
                "intervals there are unreliable. Use fewer columns in it, or s() for each, or more rows."
            )
            found += at_levels("identification", message, levels, [term.name])
        return found
