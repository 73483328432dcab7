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

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from bqreg.design import Floats
from bqreg.laplace.assembly.identification import listed, open_columns
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.assembly.units import typical_size
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.calibration.scale import robust_scale
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Problem

# The multiples of each fill (0, 1) evenly, and independently of the other's.
_GOLDEN, _SILVER = 0.6180339887498949, 0.41421356237309515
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
    scale = robust_scale(problem, run.branch(len(problem.tau))) if problem.scale is None else problem.scale
    for number, part in enumerate(replace(problem, scale=scale).split()):
        own = _settle(part.problem, limits, side, n_columns, run.branch(number))
        found[:, part.levels] = own.y, own.weights, own.mean, own.sd
    y, weights, mean, sd = found
    depth = np.minimum(mean - limits[0], limits[1] - mean) / np.maximum(sd, 1e-150)
    cautions = _unidentified(assembly, depth, side, n_columns) if side.any() else []
    return replace(assembly, problem=replace(problem, y=y, weights=weights)), cautions


def _settle(problem: Problem, limits: Floats, side: Floats, n_columns: int, run: Run) -> _Solution:
    """Iterate from a fit on all rows. A chain's noisy fits are averaged with a falling gain."""
    base, tau, X = problem.weights[0], problem.tau[:, None], problem.X[0]
    pilot, inside = Pilot(problem, run), np.ones((len(tau), len(side)))
    # Evenly spread normal scores, dealt out in an order that does not depend on that of the rows.
    rank = np.argsort(np.lexsort((problem.y[0], X @ (side @ X), side))) + 1
    beyond = (
        side * np.where(side < 0, tau, 1 - tau) * np.sqrt(2 / np.pi) * ndtri(0.5 + rank * _GOLDEN % 1 / 2)
    )
    noise, spread = ndtri(rank * _SILVER % 1), typical_size(problem.y[0] - np.median(problem.y[0])) or 1.0
    sparsity = np.full(tau.shape, 2 * spread)
    mean, sd = np.zeros((2, *inside.shape))

    def weights() -> Floats:
        # A level with no row inside the limits keeps a trace of every row, so that its posterior is proper.
        lacking = np.maximum(min(n_columns + 5, base.sum()) - inside @ base, 0)
        return base * (inside + lacking[:, None] / base.sum())

    for step in range(_MOST_STEPS if pilot.exact else _CHAIN_STEPS):
        new_mean, new_sd = pilot.quantiles(problem.y + beyond * sparsity, weights())
        gain = 1.0 if pilot.exact or not step else min(0.7, 6 / (step + 4))
        mean += gain * (new_mean - mean)
        sd += gain * (np.maximum(new_sd, 1e-150) - sd)
        change = ndtr(np.minimum(mean - limits[0], limits[1] - mean) / sd) - inside
        inside = inside + change * (1.0 if step < 3 else 0.6 if step < 15 or not pilot.exact else 0.3)
        found = _sparsity(problem.y + beyond * sparsity - mean + sd * noise, weights(), problem.tau)
        sparsity = np.sqrt(sparsity * np.clip(found, 1e-6 * spread, 10 * spread))
        if (pilot.exact or not side.any()) and (
            np.abs(change) @ base < 0.02 * np.sqrt(inside @ base + 1)
        ).all():
            break
    return _Solution(problem.y + beyond * sparsity, weights(), mean, sd)


def _sparsity(residuals: Floats, weights: Floats, tau: Floats) -> Floats:
    """1 over the residuals' density at each level's quantile, (K, 1), by a wide difference quotient."""
    half = np.minimum(tau, 1 - tau) / 2
    ends = [
        np.quantile(residual, [level - h, level + h], method="inverted_cdf", weights=own)
        for residual, own, level, h in zip(residuals, weights, tau, half, strict=True)
    ]
    return np.diff(ends) / (2 * half[:, None])


def _unidentified(assembly: Assembly, depth: Floats, side: Floats, n_columns: int) -> list[str]:
    """Cautions, given how many standard deviations (K, n) each row's quantile lies inside the limits."""
    tau, base = assembly.problem.tau, assembly.problem.weights[0]
    surely = (depth > _SURELY) @ base
    few = surely < min(max(_ROWS, _ROWS_PER_COLUMN * n_columns), base.sum() / 4)
    cautions = []
    if few.any():
        cautions.append(
            f"The quantile is not identified at tau={_levels(tau[few])}: it lies "
            f"clearly inside the censoring limits for only {surely[few].max():.0f} of {base.sum():.0f} rows, "
            "so the coefficients there mean nothing. Use a level further from the censored tail."
        )
    opened = open_columns(assembly, (depth > 1) & (side == 0))
    partly = np.array([bool(names) for names in opened]) & ~few
    if partly.any():
        names = list(dict.fromkeys(name for k in np.flatnonzero(partly) for name in opened[k]))
        cautions.append(
            f"The effect of {listed(names)} is not identified at tau={_levels(tau[partly])}: the rows that "
            "would show it have their quantile beyond a censoring limit, so the data only bound it. Use a "
            "level further from the censored tail, or merge those rows' category with another."
        )
    return cautions


def _levels(tau: Floats) -> str:
    return ", ".join(f"{level:g}" for level in tau)
