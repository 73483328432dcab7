"""Censored responses, by Powell's estimator.

A row whose latent quantile lies beyond a limit says nothing about that quantile, and the others behave as
in an ordinary quantile regression. So the fit is a fixed point: an ordinary fit on the rows that it itself
puts inside the limits. Two details make its posterior, and so the sandwich, regular:

- A row counts by the posterior probability that it is inside, not by 0 or 1. That smooths away the
  small local minima of Powell's objective, and the cycles of a search over sets of rows.
- Censored responses are spread out beyond their limit, so that the residuals' density carries on across it.
  That changes the side of no fit inside the limits, and so nothing asymptotically. Left at the limit, they
  would add a curvature that Powell's objective does not have; moved far off, they would bias small samples.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from bqreg.design import Floats
from bqreg.errors import Caution, names_in
from bqreg.families.censored.limits import misread_limits
from bqreg.families.censored.reading import WithinLimits
from bqreg.families.censored.result import CensoredResult
from bqreg.laplace import cautions
from bqreg.laplace.assembly.identification import unidentified_columns
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.calibration import density
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.calibration.scale import robust_scale
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.response import Response
from bqreg.numerics.chains import Run
from bqreg.numerics.outliers import typical_size
from bqreg.numerics.sequences import uniform_pairs
from bqreg.samplers.problem import Problem

_CLEARLY_INSIDE = 2.0  # posterior sds by which a quantile must lie inside the limits to count as identified
_MOST_STEPS = 40  # of the fixed-point iteration
_CHAIN_STEPS = 24  # the number of steps if each fit has Monte Carlo error
# A level is identified if so many rows are clearly inside: in all, and for each coefficient.
_ROWS, _ROWS_PER_COLUMN = 10, 3
_EXTRA_ROWS = 5  # every level keeps the weight of one row for each column, and of this many more
_DAMPING = ((3, 1.0), (15, 0.6), (_MOST_STEPS, 0.3))  # up to each step, the share of a change that is made
# The iteration has converged when the rows that change sides are under this times √(rows inside).
_TOLERANCE = 0.02


class Censored(WithinLimits, Response):
    """A response that is seen only between limits, which must be known for every row."""

    result = CensoredResult
    ties_advice = "If the response is rounded, jitter it between its limits."

    def rows(self, run: Run) -> Assembly:
        assembly, problem, design = self.assembly, self.assembly.problem, self.assembly.design
        lower, upper = design.response_columns["lower"], design.response_columns["upper"]
        limits = (np.array([lower, upper]) - assembly.shift) / assembly.units.scale
        side = np.where(design.y == upper, 1.0, 0.0) - (design.y == lower)
        found, pilot = np.empty((4, len(problem.tau), len(side))), Pilot(run)
        scale = robust_scale(problem, pilot) if problem.scale is None else problem.scale
        for part in replace(problem, scale=scale).split():
            found[:, part.levels] = _fixed_point(part.problem, limits, side, assembly.n_unshrunk, pilot)
        y, weights, mean, sd = found
        sds_inside = np.minimum(mean - limits[0], limits[1] - mean) / np.maximum(sd, 1e-150)
        self._identification_cautions = _unidentified(assembly, sds_inside, side) if side.any() else []
        return assembly.changed(y=y, weights=weights)

    def cautions(self, expansion: Expansion) -> list[Caution]:
        return misread_limits(self.spec.frame) + self._identification_cautions + super().cautions(expansion)


def _fixed_point(
    problem: Problem, limits: Floats, side: Floats, n_columns: int, pilot: Pilot
) -> list[Floats]:
    """Return the fixed point: responses and weights to fit, and each row's quantile and its sd, all (K, n).

    The search starts from a fit on all rows. A chain's noisy fits are averaged with decreasing weights.
    """
    row_weights, tau, X = problem.weights[0], problem.tau[:, None], problem.X[0]
    is_deterministic, inside = not Pilot.is_random(problem), np.ones((len(tau), len(side)))
    # Evenly spread normal scores, assigned in an order that does not depend on that of the rows.
    first, second = uniform_pairs(problem.y[0], X @ (side @ X), side)
    beyond = side * np.where(side < 0, tau, 1 - tau) * np.sqrt(2 / np.pi) * ndtri(0.5 + first / 2)
    noise = ndtri(second)
    spread = typical_size(problem.y[0] - np.median(problem.y[0])) or 1.0
    sparsity = np.full(tau.shape, 2 * spread)
    mean, sd = np.zeros((2, *inside.shape))

    def weights() -> Floats:
        # A level with no row inside the limits keeps a little of every row, so that its posterior is proper.
        lacking = np.maximum(min(n_columns + _EXTRA_ROWS, row_weights.sum()) - inside @ row_weights, 0)
        return row_weights * (inside + lacking[:, None] / row_weights.sum())

    for step in range(_MOST_STEPS if is_deterministic else _CHAIN_STEPS):
        fit = pilot.fit(replace(problem, y=problem.y + beyond * sparsity, weights=weights()))
        step_size = 1.0 if is_deterministic or not step else min(0.7, 6 / (step + 4))
        mean += step_size * (fit.quantiles - mean)
        sd += step_size * (np.maximum(fit.sd, 1e-150) - sd)
        change = ndtr(np.minimum(mean - limits[0], limits[1] - mean) / sd) - inside
        stage = step if is_deterministic else min(step, _DAMPING[0][0])  # averaging already damps a chain
        inside = inside + change * next(share for last, share in _DAMPING if stage < last)
        levels = zip(problem.y + beyond * sparsity - mean + sd * noise, weights(), problem.tau, strict=True)
        found = np.array([[density.sparsity(r, w, t, min(t, 1 - t) / 2)] for r, w, t in levels])
        sparsity = np.sqrt(sparsity * np.clip(found, 1e-6 * spread, 10 * spread))
        has_converged = (np.abs(change) @ row_weights < _TOLERANCE * np.sqrt(inside @ row_weights + 1)).all()
        if has_converged and (is_deterministic or not side.any()):
            break
    return [problem.y + beyond * sparsity, weights(), mean, sd]


def _unidentified(assembly: Assembly, sds_inside: Floats, side: Floats) -> list[Caution]:
    """Cautions, given how many standard deviations (K, n) each row's quantile lies inside the limits."""
    tau, row_weights = assembly.problem.tau, assembly.problem.weights[0]
    n_inside = (sds_inside > _CLEARLY_INSIDE) @ row_weights
    few = n_inside < min(max(_ROWS, _ROWS_PER_COLUMN * assembly.n_unshrunk), row_weights.sum() / 4)
    message = (
        f"The quantile is not identified at tau={names_in(tau[few])}: it lies clearly inside the censoring "
        f"limits for only {n_inside[few].max(initial=0):.0f} of {row_weights.sum():.0f} rows, so "
        "the coefficients there mean nothing. Use a level further from the censored tail."
    )
    unidentified = unidentified_columns(assembly, (sds_inside > 1) & (side == 0))
    return cautions.at_levels("identification", message, tau[few]) + cautions.on_terms(
        "identification",
        tau[~few],
        (unidentified[k] for k in np.flatnonzero(~few)),
        lambda names, levels: f"The effect of {names_in(names)} is not identified at tau={names_in(levels)}.",
        "In the rows that inform it the fitted quantile is censored, so the data give only a bound. Use a "
        "level further from the censored tail, or merge those rows' category with another.",
    )
