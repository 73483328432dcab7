"""Portnoy's redistribution of the mass of censored rows, from fits on a grid of levels.

A row that is censored at c, where its own distribution function is u, has its time below the τ-quantile with
probability (τ - u)/(1 - u). That is 1 - τ times the integral, over the odds of the levels up to τ, of whether
the quantile lies above c. That share of the row's weight goes below the fit, and the rest far above it,
so that only events lie near the fit. The integral is taken cell by cell, from a variational fit in the
middle of each. The part of a cell that is left over takes the last of those fits, extrapolated.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from bqreg.design import Floats, Ints
from bqreg.families.survival import follow_up
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration import density
from bqreg.laplace.calibration.pilot import QuickFit
from bqreg.laplace.correction import sandwich, scores
from bqreg.laplace.specification import Specification
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import block_diagonal
from bqreg.samplers.variational.ascent import VariationalFit

# The integral's error falls as the square of the number of cells, and the standard errors as the root of n.
_LEAST_CELLS, _CELLS_PER_ROOT = 40, 4.0
# A censored row's pseudo-responses start this many ranges of the times away, or more if it has leverage.
_FAR = 2.0
# They are then put this many posterior sds from the fit. Beside smooths or group effects they lie closer,
# since distant responses would inflate the variances of those terms.
_OFFSET_SDS, _OFFSET_SDS_WITH_PRIORS = 10.0, 3.0
# Bounds in working units. Ties would give a sparsity of 0, and a fit beyond all events an infinite σ.
_LEAST_SPARSITY, _MOST_SCALE = 0.05, 2.0
_LEAST_FOLLOWED = 0.02  # a lower bound on the share of rows that are still uncensored
_FIRST_SPARSITY = 10.0  # the guess for the first fit, in working units
_BANDWIDTH = 2.0  # of kernel density estimates, in posterior sds
_TOLERANCE = 0.02  # of the variational fits
_BISECTIONS = 3  # steps of the search for the highest level that the follow-up reaches


@dataclass(frozen=True, eq=False)
class Level:
    """A fit at one level, on the repeated rows, with the `prior` precision (M, M) that it ended with.

    `shares` (repeated rows,) are those of each row's weight, and `unreached` (·, p) are the directions of the
    working coefficients in which the quantile lies beyond the follow-up.
    """

    fit: QuickFit
    prior: sparse.csr_array
    shares: Floats
    unreached: Floats

    @property
    def tau(self) -> float:
        """The level."""
        return float(self.fit.problem.tau[0])

    @property
    def scale(self) -> float:
        """σ, in working units."""
        assert self.fit.problem.scale is not None
        return float(self.fit.problem.scale[0])

    def density(self, residuals: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The kernel of a density at the fit, for the `residuals` of some of the rows."""
        return scores.normal_kernel(residuals, _BANDWIDTH * self.fit.sd[0, rows])


class Redistribution:
    """The model's quantiles at all levels, fitted as far up as they are asked for.

    The rows are the design's, of which the `censored` ones lie below the fit, and then those once more, above
    it. `source` gives each one's position in the design. `cells` holds the fit in the middle of each cell.
    """

    def __init__(self, spec: Specification) -> None:
        self.assembly = assembly = assemble(_at_one_level(spec))
        event, y = assembly.design.response_columns["event"], assembly.problem.y[0]
        self.censored: Ints = np.flatnonzero(event == 0)
        self.source = np.concatenate([np.arange(len(y)), self.censored])
        self._sides = np.concatenate([event - 1, np.ones(len(self.censored))])
        self.is_event = self._sides == 0
        self._times = y.copy()
        self._times[self.censored] += (
            _past_tied_events(assembly.design.outcome, self.censored) / assembly.units.scale
        )
        far = y[self.source] + self._sides * _far_distances(assembly)[self.source]
        self._rows = replace(assembly.problem.take(self.source), y=far[None])
        count = math.ceil(max(_LEAST_CELLS, _CELLS_PER_ROOT * assembly.problem.weights.sum() ** 0.25))
        self._edges = 1 - np.linspace(1, 0, count + 1) ** 2
        self.cells: list[Level] = []
        self._ascent: VariationalFit | None = None

    def responses(self, level: Level, assembly: Assembly) -> Floats:
        """The rows' responses at a level, in the working units of another assembly of the same design.

        Censored rows lie no further off than they must, since a draw that passes all events stops at them.
        A row outlived its censoring time, so its lower part lies there, or else a posterior sd below the fit.
        """
        fit, units = level.fit, self.assembly.units
        y = fit.problem.y[0]
        if self.assembly.problem.is_linear:
            y = np.where(self.is_event, y, fit.quantiles[0] + self._sides * _OFFSET_SDS * fit.sd[0])
            censored = self.censored
            y[censored] = np.clip(self._times[censored], y[censored], (fit.quantiles - fit.sd)[0, censored])
        return (y * units.scale + units.centre - assembly.units.centre) / assembly.units.scale

    def cells_below(self, tau: float) -> int:
        """The number of cells that end below a level."""
        return max(int(np.searchsorted(self._edges, tau - 1e-9)) - 1, 0)

    def start(self, cell: int) -> float:
        """The level at which a cell begins."""
        return float(self._edges[cell])

    def odds(self, cell: int) -> float:
        """The width of a cell, on the scale of odds."""
        return float(np.diff(1 / (1 - self._edges[cell : cell + 2]))[0])

    def odds_left(self, tau: float) -> float:
        """The same for the part below a level of the cell that holds it."""
        return float(1 / (1 - tau) - 1 / (1 - self._edges[self.cells_below(tau)]))

    def gaps(self, fit: QuickFit) -> Floats:
        """How far the time of each of the design's rows lies above its quantile."""
        return self._times - fit.quantiles[0, : len(self._times)]

    def followed(self, cell: int) -> Floats:
        """Whether each of the design's rows is at risk in a cell, over its chance to live so long.

        The mean of that ratio is the chance to have escaped censoring. A cell without a fit takes the last.
        """
        if not self.cells:
            return np.ones(len(self._times))
        level = self.cells[min(cell, len(self.cells) - 1)]
        gaps, n = self.gaps(level.fit), len(self._times)
        # A fit passes close to some events, so their side of it is uncertain. Censored rows are not treated
        # so: where only the prior determines the fit, they would stay at risk for ever.
        at_risk = np.where(self.is_event[:n], ndtr(gaps / np.maximum(level.fit.sd[0, :n], 1e-150)), gaps > 0)
        return at_risk / (1 - level.tau)

    def mean_followed(self, tau: float) -> Floats:
        """The mean of `followed` over the odds of the levels up to this one."""
        below = self.cells_below(tau)
        total = sum(self.odds(cell) * self.followed(cell) for cell in range(below))
        return (total + self.odds_left(tau) * self.followed(below)) * (1 - tau) / tau

    def curvature_shares(self, residuals: Floats, sd: Floats) -> Floats:
        """How far each repeated row counts in the curvature of a fit with these `residuals` and `sd`.

        A pseudo-response counts only if the posterior gives the fit a chance of lying at it. It then
        determines the fit alone, as in a group that is past its last event.
        """
        return np.where(self.is_event, 1.0, 2 * ndtr(-np.abs(residuals) / np.maximum(sd, 1e-150)))

    def weights(self, level: Level) -> Floats:
        """The weight that each of the design's rows has in a fit."""
        return np.asarray(np.bincount(self.source, level.fit.problem.weights[0]), float)

    def crossing(self, level: Level) -> Floats:
        """How fast the chance that each censored row is crossed rises with its quantile in a fit."""
        return level.density(self.gaps(level.fit)[self.censored], self.censored)

    def precision(self, cell: int) -> sparse.csr_array:
        """H + P in a cell, where H includes the weight that censored rows shift as the fit passes them.

        That shift opposes any rise of the fit, and with few events nearby it adds far more curvature than
        they do. If it acted only on the next cell, each would overshoot the last, and errors would grow
        geometrically. This is the implicit midpoint rule.
        """
        level, censored = self.cells[cell], self.censored
        fit = level.fit
        rows = (
            fit.problem.weights
            * self.curvature_shares(fit.residuals, fit.sd)
            * level.density(fit.residuals[0])
        )
        shifted = (1 - level.tau) * self.odds_left(level.tau) * self.weights(level)[censored]
        rows[0, censored] += shifted * self.crossing(level)
        return scores.total_curvature(fit.problem, rows / level.scale) + level.prior

    def _crossed(self, fit: QuickFit, rise: Floats | float) -> Floats:
        """The probability that each censored row's quantile, raised by `rise`, lies above its time."""
        return ndtr((rise - self.gaps(fit)[self.censored]) / np.maximum(fit.sd[0, self.censored], 1e-150))

    def _effects(self, fit: QuickFit) -> Floats:
        """The group effects in each censored row's quantile."""
        coefficients = fit.problem.map @ fit.theta
        columns, values = fit.problem.group_columns, fit.problem.group_values
        return (
            (coefficients[columns[self.censored]] * values[self.censored]).sum(axis=1)
            if values.size
            else np.zeros(1)
        )

    def at(self, tau: float) -> Level:
        """The fit at a level, after those in the cells below it."""
        while len(self.cells) < self.cells_below(tau):
            middle = float(self._edges[len(self.cells) : len(self.cells) + 2].mean())
            self.cells.append(self._fit(middle, self._unreached_below(middle)))
        return self._fit(tau, self._unreached_at(tau))

    def _unreached_below(self, tau: float) -> Floats:
        """The directions that are not reached in the last cell under a level, and so at no higher one."""
        below = self.cells_below(tau)
        return self.cells[below - 1].unreached if below else np.empty((0, self._rows.X.shape[2]))

    def _unreached_at(self, tau: float) -> Floats:
        """Extrapolation could pass the last censored times and hide the end of the follow-up."""
        return self._fit(tau, self._unreached_below(tau), extrapolates=False).unreached

    def highest_reached(self, level: Level) -> float:
        """The highest level, under that of this fit, at which no direction is unreached; or 0."""
        low = max(
            (cell.tau for cell in self.cells if cell.tau < level.tau and not len(cell.unreached)), default=0.0
        )
        high = min([level.tau, *(cell.tau for cell in self.cells if cell.tau > low)])
        for _ in range(_BISECTIONS if low else 0):
            middle = (low + high) / 2
            low, high = (low, middle) if len(self._unreached_at(middle)) else (middle, high)
        return low

    def _fit(self, tau: float, unreached_below: Floats, extrapolates: bool = True) -> Level:
        below, shares = self.cells_below(tau), np.where(self._sides < 0, 0.0, 1.0)
        last = self.cells[max(below - 1, 0)].fit if self.cells else self._first(tau)
        sparsity, followed = self._sparsity(last)
        rise, effects = sparsity * (tau - last.problem.tau[0]), self._effects(last)
        to_middle = rise - sparsity * (tau - self._edges[below]) / 2
        integral = self.odds_left(tau) * self._crossed(last, to_middle * extrapolates)
        # A group's curve of quantiles is taken to move with its latest effects. Otherwise a group that is
        # past its last time would drift upwards for ever.
        for cell, lower in enumerate(self.cells[:below]):
            integral += self.odds(cell) * self._crossed(lower.fit, effects - self._effects(lower.fit))
        shares[self.censored], shares[self._sides > 0] = (1 - tau) * integral, 1 - (1 - tau) * integral
        y = self._rows.y[0]
        if not self._rows.is_linear:
            offset = _OFFSET_SDS_WITH_PRIORS * last.sd[0] + abs(rise)
            y = np.where(self.is_event, y, last.quantiles[0] + rise + self._sides * offset)
            y[self._sides > 0] = np.maximum(y[self._sides > 0], self._times[self.censored])
        scale = self._scale(tau, sparsity, followed)
        fit = self._solve(tau, y, self._downweighted(shares, unreached_below), scale)
        unreached = follow_up.unreached(
            self.assembly, self.gaps(fit), fit.sd[0, : len(self._times)], unreached_below
        )
        shares = self._downweighted(shares, unreached)
        if len(unreached) > len(unreached_below):
            fit = self._solve(tau, y, shares, scale)
        return Level(fit, self._prior(), shares, unreached)

    def _downweighted(self, shares: Floats, unreached: Floats) -> Floats:
        """Give the rows beyond the follow-up a total weight of 1, so that they hardly affect the rest."""
        beyond = follow_up.depends_on(self._rows.X[0], unreached)
        return np.where(beyond, shares / max(float(shares * beyond @ self._rows.weights[0]), 1.0), shares)

    def _first(self, tau: float) -> QuickFit:
        """A start for a low level, at which censored times may stand for events."""
        y = self.assembly.problem.y[:, self.source][0]
        return self._solve(
            tau, y, np.where(self._sides > 0, 0.0, 1.0), self._scale(tau, _FIRST_SPARSITY, 1.0)
        )

    def _sparsity(self, fit: QuickFit) -> tuple[float, float]:
        """1 over the density of all the times at a fit, and the share of the rows still followed there.

        The events just under the fit show the product of that density and that share.
        """
        tau = float(fit.problem.tau[0])
        weights = self.assembly.problem.weights[0]
        n = len(self.assembly.copies)
        gaps = self.gaps(fit)
        followed = float(np.clip(np.average(gaps > 0, weights=weights) / (1 - tau), _LEAST_FOLLOWED, 1))
        events = weights * self.is_event[:n] / weights.sum()
        under = float(events @ ndtr(-gaps / np.maximum(fit.sd[0, :n], 1e-150)) / events.sum())
        window = min(followed * density.half_window(tau, weights.sum()) / events.sum(), under) / 2
        found = (
            density.sparsity(fit.posterior_residuals[0, :, :n], events, under - window, max(window, 1e-6))
            / events.sum()
        )
        return float(np.clip(found * followed, _LEAST_SPARSITY, _MOST_SCALE / (tau * (1 - tau)))), followed

    def _scale(self, tau: float, sparsity: float, followed: float) -> float:
        """σ as for a plain response, with the ratio of the mean loss to the ideal σ that normal errors have.

        Where σ sets no shrinkage, it falls with the share still `followed`, which keeps the weights precise.
        Beside groups it rises instead, since the noise of so few events would be taken for a variance between
        them.
        """
        ratio = float(normal_density(ndtri(tau))) ** 2 / (tau * (1 - tau))
        share = 1.0 if self.assembly.smooths else ratio * followed
        share = math.sqrt(ratio / followed) if self.assembly.groups else share
        return tau * (1 - tau) * sparsity * share

    def _solve(self, tau: float, y: Floats, shares: Floats, scale: float) -> QuickFit:
        weights = self._rows.weights * shares
        problem = replace(
            self._rows, tau=np.array([tau]), y=y[None], weights=weights, scale=np.array([scale])
        )
        if self._ascent is None:
            self._ascent = VariationalFit(problem)
        else:
            self._ascent.restate(problem)
        self._ascent.solve(_TOLERANCE)
        mean = self._ascent.mean
        return QuickFit(problem, mean, problem.residuals(mean), self._ascent.spread)

    def _prior(self) -> sparse.csr_array:
        assert self._ascent is not None
        problem, hypers = self._rows, self._ascent.point.gaussian.hypers
        pairs = zip(problem.components, hypers, strict=True)
        pooled = block_diagonal(
            [(component.units, hyper.precision) for component, hyper in pairs], problem.n_free
        )
        return pooled + sandwich.row_precision(problem, self._ascent.mean)


def _at_one_level(spec: Specification) -> Specification:
    """The same terms under the default priors, with nothing that ties levels together."""
    design, terms = spec.frame.design, spec.frame.design.terms
    terms = replace(
        terms,
        linear=tuple(replace(term, shared=None) for term in terms.linear),
        smooths=tuple(replace(term, shared=None) for term in terms.smooths),
        groups=tuple(replace(term, shared=None) for term in terms.groups),
    )
    frame = replace(spec.frame, design=replace(design, terms=terms))
    return replace(spec, frame=frame, tau=np.array([0.5]), prior=None, scale=None, constraints=None)


def _past_tied_events(times: Floats, censored: Ints) -> Floats:
    """A censored time that ties with an event outlived it, so it gains half the gap to the next time."""
    distinct = np.unique(times)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    is_tied = np.isin(times[censored], np.delete(times, censored))
    return is_tied * gaps[np.minimum(np.searchsorted(distinct, times[censored]), len(gaps) - 1)] / 2


def _far_distances(assembly: Assembly) -> Floats:
    """For each row, a distance that takes its time beyond any quantile that the data could support."""
    X, y = assembly.problem.X[0][:, assembly.design.terms.unpenalised], assembly.problem.y[0]
    leverage = np.einsum("ij,ij->i", X @ np.linalg.pinv(X.T @ X, hermitian=True), X)
    low, high = np.quantile(y, [0.01, 0.99])
    margin = _FAR * max(high - low, 1.0) * np.sqrt(1 + leverage * len(y) / max(X.shape[1], 1))
    return np.maximum(high - y, y - low) + margin
