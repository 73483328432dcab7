"""Apply a plan to the draws, one step after another."""

from collections.abc import Sequence

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import Caution
from bqreg.formula.recipe import Recipe
from bqreg.laplace.correction import sandwich, two_step
from bqreg.laplace.correction.bread import Bread
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.plan import Plan
from bqreg.laplace.correction.resampling import estimates
from bqreg.laplace.correction.resampling.resampler import repeats
from bqreg.laplace.correction.shapes import Shapes
from bqreg.laplace.correction.stated_prior import StatedPrior, Update
from bqreg.laplace.options import TWO_STEP
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor
from bqreg.numerics.outliers import typical_size
from bqreg.samplers.problem import Draws


class Correction:
    """The `draws` of θ, which the steps change in place, and the `centre` that serves as their estimate.

    A `prior` that the sampler left out is combined with them, which leaves its `updates`. If the sampler held
    that prior's rows where an earlier correction's updates left them, those are `held`.
    """

    def __init__(
        self,
        expansion: Expansion,
        plan: Plan,
        draws: Draws,
        recipe: Recipe,
        prior: StatedPrior | None = None,
        held: Sequence[Update] = (),
    ) -> None:
        self.expansion, self.plan, self.draws, self.prior = expansion, plan, draws, prior
        self.updates, self.prior_shift, self._held = list(held), 0.0, held
        self.assembly, self.bread = expansion.assembly, Bread(expansion, draws)
        self.centre, self._shapes = self.bread.mean.copy(), Shapes(self.assembly, recipe)
        self.cautions: list[Caution] = []
        self.posterior = self.assembly.coefficients(draws.theta, self.assembly.design.terms.n_linear)

    @property
    def distinct_draws(self) -> int:
        """How many draws of the linear terms do not merely repeat another."""
        count = len(self.draws.flat)
        if self.plan.resampler is None:
            return count
        return self.plan.resampler.distinct(count, 0 if self.prior is None else self.prior.most_rows)

    @property
    def is_off_centre(self) -> bool:
        """Whether the mean of the corrected draws is not the estimate."""
        return bool(self.plan.resampler or self.plan.factor or self._shapes)

    def apply(self, run: Run) -> None:
        """Take every step of the plan."""
        self.spread(run)
        self.finish(run)

    def spread(self, run: Run) -> None:
        """Give the draws the spread that the data call for."""
        resampler, rng = self.plan.resampler, run.generator()
        if resampler is None or not self.expansion.problem.is_linear:
            self._apply_cov_type(run)
        if resampler is not None:
            deviations = resampler.deviations(self.distinct_draws, rng)
            self.resample(deviations, repeats(len(deviations), len(self.draws.flat), rng), run)

    def resample(self, deviations: Floats, order: Ints, run: Run) -> None:
        """Find a minimum for each of the sandwich's `deviations`, and make draws of them in this `order`."""
        assert self.plan.resampler is not None
        self.plan.resampler.apply(self.draws.flat, self.centre, deviations, order, run.branch(0))

    def finish(self, run: Run, shuffle: Run | None = None) -> None:
        """Take the steps that follow. `shuffle` is as in `StatedPrior.update`."""
        plan, flat = self.plan, self.draws.flat
        if plan.factor is not None:
            plan.factor.apply(flat)
        if plan.adjustment is not None:
            plan.adjustment.apply(flat, self.centre, run.branch(1).generator())
        self.widen()
        if self.prior is not None:
            before = self.centre.copy()
            self.updates = self.prior.update(flat, self.centre, run.branch(2), shuffle)
            self.prior_shift = self._fit_change(before)
        for update in self._held:
            update.add_uncertainty(flat)
        if self._shapes:
            self.cautions += self._shapes.cautions(flat)
            self._shapes.project(flat, self.centre, self.bread.precision)
        if self.assembly.design.terms.absorbed:
            self.assembly.centre_absorbed(flat)
            self.assembly.centre_absorbed(self.centre[None])

    def widen(self) -> None:
        """Widen the draws along the directions that rest on few clusters."""
        if self.plan.few_clusters is not None:
            self.plan.few_clusters.apply(self.draws.flat, self.centre)

    def _fit_change(self, before: Floats) -> float:
        """The sd of the change in the rows' fits since `before`, in typical residuals, at the worst level."""
        problem, sizes = self.expansion.problem, []
        for k, (old, new) in enumerate(zip(problem.residuals(before), problem.residuals(self.centre))):
            variance = np.cov(new - old, aweights=problem.level(k)[2], ddof=0)
            sizes.append(float(np.sqrt(variance)) / max(typical_size(old), 1e-300))
        return max(sizes)

    def _apply_cov_type(self, run: Run) -> None:
        """Give all the draws the covariance that the `cov_type` asks for."""
        plan, bread, flat, problem = self.plan, self.bread, self.draws.flat, self.expansion.problem
        if plan.variance is None:
            return
        if plan.cov_type in TWO_STEP:
            is_classical = plan.cov_type == "slqr"
            centre = (
                two_step.classical_estimate(problem, self.expansion.scale) if is_classical else bread.mean
            )
            root = bread.covariance @ eigen_factor(plan.variance.toarray())
            flat[...] = two_step.second_step(centre, root, problem.prior, len(flat), run.generator())
            return
        middle = plan.variance + bread.prior_variance
        if bread.root is None:
            sandwich.correct_sparse(flat, bread.precision, middle, run)
        else:
            dense = middle.toarray()
            if plan.df is not None:
                change = np.linalg.solve(bread.covariance, bread.stabilised_covariance)
                dense = change @ dense @ change.T
            sandwich.correct_dense(flat, bread.root, dense)
        if (plan.widening > 1).any():
            flat -= bread.mean
            flat *= plan.widening
            flat += bread.mean
        if plan.common_error is not None:
            plan.common_error.apply(flat, run.branch(3).generator())

    def coefficients(self) -> tuple[Floats, Floats | None]:
        """After `apply`, the draws (S, K, p) in the data's units, and `Fit.estimate`."""
        assembly, plan = self.assembly, self.plan
        width = len(assembly.design.terms.columns)
        draws, estimate = (assembly.coefficients(theta, width) for theta in (self.draws.flat, self.centre))
        if plan.resampler is not None:
            for values in (draws, estimate) if assembly.problem.is_linear else ():
                estimates.round_off(assembly, values, plan.resampled)
            estimates.keep_inside(draws, estimate, assembly.design.terms.n_linear)
        return draws, estimate if self.is_off_centre else None
