"""Censored responses, by Powell's estimator.

A row whose latent quantile lies beyond a limit says nothing about that quantile, and the others behave as
in an ordinary quantile regression. So the fit is a fixed point: an ordinary fit on the rows that it itself
puts inside the limits. Two details make its posterior, and so the sandwich, regular:

- A row counts by the posterior probability that it is inside, not by 0 or 1, so the search cannot cycle.
- A censored response is moved some way past its limit. That changes the side of no fit inside the limits, but
  the mass of equal responses at the limit would add a curvature that Powell's objective does not have.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bqreg.design import Floats
from bqreg.models.assembly import Assembly
from bqreg.models.pilot import Pilot
from bqreg.models.support import listed, open_columns
from bqreg.models.units import typical_size
from bqreg.samplers.chains import Run
from bqreg.samplers.problem import Problem, check_loss

_MARGIN = 0.5  # in standard deviations: leaving out a row inside the limits costs no bias, unlike the reverse
_PUSH = 2.0  # in typical residuals
_SURELY = 2.0  # standard deviations
_MOST_STEPS, _CHAIN_STEPS = 40, 24
_ROWS, _ROWS_PER_COLUMN = 10, 3


@dataclass(frozen=True, eq=False)
class _Solution:
    """A fixed point: responses and weights to fit, and each row's quantile with its spread; all (K, n)."""

    y: Floats
    weights: Floats
    mean: Floats
    sd: Floats


def informative_rows(assembly: Assembly, run: Run) -> tuple[Assembly, list[str]]:
    """The ordinary problem that stands for the censored one, and cautions on its unidentified levels."""
    problem, design, units = assembly.problem, assembly.design, assembly.units
    assert design.y is not None and design.lower is not None and design.upper is not None
    shift = units.centre + (0.0 if design.offset is None else design.offset)
    limits = (np.array([design.lower, design.upper]) - shift) / units.scale
    side = (design.y == design.upper).astype(float) - (design.y == design.lower)
    n_columns = design.terms.n_linear - len(assembly.shrunk_columns)
    found = np.empty((4, len(problem.tau), len(side)))
    for number, part in enumerate(problem.split()):
        best = _search(part.problem, limits, side, n_columns, run.branch(number))
        found[:, part.levels] = best.y, best.weights, best.mean, best.sd
    y, weights, mean, sd = found
    depth = np.minimum(mean - limits[0], limits[1] - mean) / np.maximum(sd, 1e-150)
    cautions = _unidentified(assembly, depth, side, n_columns) if side.any() else []
    return replace(assembly, problem=replace(problem, y=y, weights=weights)), cautions


def _search(problem: Problem, limits: Floats, side: Floats, n_columns: int, run: Run) -> _Solution:
    """Powell's objective has local minima, so a linear problem gets two starts."""
    pilot = Pilot(problem, run)
    starts = [np.ones((len(problem.tau), len(side)))]
    if pilot.exact and side.any():
        starts.append(_likely_inside(problem, side, n_columns))

    def objective(solution: _Solution) -> float:
        residual = problem.y - np.clip(solution.mean, *limits)
        return float(np.sum(problem.weights * check_loss(residual, problem.tau[:, None])))

    return min((_settle(problem, pilot, limits, side, start, n_columns) for start in starts), key=objective)


def _likely_inside(problem: Problem, side: Floats, n_columns: int) -> Floats:
    """Flags (K, n) of the rows least likely to be censored at each level, by a linear probability model."""
    X, tau = problem.X[0], problem.tau[:, None]
    flags = np.column_stack([side < 0, side > 0]).astype(float)
    below, above = (X @ np.linalg.lstsq(X.T @ X, X.T @ flags)[0]).T
    room = np.minimum(tau - below if flags[:, 0].any() else 1, 1 - tau - above if flags[:, 1].any() else 1)
    least = min(1.0, max(0.05, 10 * n_columns / len(X)))
    return (room >= np.minimum(np.quantile(room, 1 - least, axis=1, keepdims=True), 0.05)).astype(float)


def _settle(
    problem: Problem, pilot: Pilot, limits: Floats, side: Floats, inside: Floats, n_columns: int
) -> _Solution:
    """Iterate from the shares `inside` (K, n). A chain's noisy fits are averaged with a falling gain."""
    base, observed = problem.weights[0], side == 0
    spread = typical_size(problem.y[0] - np.median(problem.y[0])) or 1.0
    push = np.full((len(inside), 1), spread)
    mean, sd = np.zeros((2, *inside.shape))

    def weights() -> Floats:
        # A level with no row inside the limits keeps a trace of every row, so that its posterior is proper.
        lacking = np.maximum(min(n_columns + 5, base.sum()) - inside @ base, 0)
        return base * (inside + lacking[:, None] / base.sum())

    for step in range(_MOST_STEPS if pilot.exact else _CHAIN_STEPS):
        new_mean, new_sd = pilot.quantiles(problem.y + side * push, weights())
        gain = 1.0 if pilot.exact or not step else min(0.7, 6 / (step + 4))
        mean += gain * (new_mean - mean)
        sd += gain * (np.maximum(new_sd, 1e-150) - sd)
        change = ndtr(np.minimum(mean - limits[0], limits[1] - mean) / sd - _MARGIN) - inside
        inside = inside + change * (1.0 if step < 3 else 0.6 if step < 15 or not pilot.exact else 0.3)
        sizes = np.abs(problem.y - mean).clip(1e-6 * spread, np.minimum(5 * push, 3 * spread))
        push = np.sqrt(push * _PUSH * np.average(sizes, 1, weights() * observed + 1e-12, keepdims=True))
        if (pilot.exact or not side.any()) and (
            np.abs(change) @ base < 0.02 * np.sqrt(inside @ base + 1)
        ).all():
            break
    return _Solution(problem.y + side * push, weights(), mean, sd)


def _unidentified(assembly: Assembly, depth: Floats, side: Floats, n_columns: int) -> list[str]:
    """Cautions, given how many standard deviations (K, n) each row's quantile lies inside the limits."""
    tau, base = assembly.problem.tau, assembly.problem.weights[0]
    surely = (depth > _SURELY) @ base
    few = surely < min(max(_ROWS, _ROWS_PER_COLUMN * n_columns), base.sum() / 4)
    cautions = []
    if few.any():
        cautions.append(
            f"The quantile is not identified at tau={', '.join(f'{level:g}' for level in tau[few])}: it lies "
            f"clearly inside the censoring limits for only {surely[few].max():.0f} of {base.sum():.0f} rows, "
            "so the coefficients there mean nothing. Use a level further from the censored tail."
        )
    for level, names, told in zip(tau, open_columns(assembly, (depth > 1) & (side == 0)), few, strict=True):
        if names and not told:
            cautions.append(
                f"At tau={level:g} the effect of {listed(names)} is not identified: the rows that would show it "
                "have their quantile beyond a censoring limit, so the data only bound it. Merge or drop "
                "those rows' category, or use a level further from the censored tail."
            )
    return cautions
