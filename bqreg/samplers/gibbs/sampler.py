"""Blocked Gibbs sampling for any problem, from the normal mixture form of the Laplace likelihood.

Given every row's precision ω (see `mixture`), all of θ is one normal. A sweep draws σ (with ω
integrated out), then ω, the variances, and θ. Shrinkage priors add updates of single coefficients.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.chains import Run
from bqreg.numerics.cholesky import Pattern, factorise, solve_lower, solve_upper
from bqreg.numerics.compiler import kernel
from bqreg.samplers.gibbs.mixture import Response, mix_level
from bqreg.samplers.gibbs.shrinkage import (
    Sites,
    add_site_priors,
    initial_shrinkage,
    sites_of,
    update_sites,
    zero_excluded,
)
from bqreg.samplers.layout import Columns, Components, Priors, accumulate, add_triples, lay_out, subtract_fit
from bqreg.samplers.problem import HELD, WISHART, Draws, Problem
from bqreg.samplers.variances import initial_hyper, prior_precision, update_collapsed, update_wishart

# θ given ω is several times narrower than its posterior. Reflecting θ through its conditional mean
# (Adler's over-relaxation) nearly doubles the distance covered, and leaves the conditional invariant.
_REFLECTION = 0.8
_WARMUP = 200
_MAX_THIN = 200
_BUDGET = 1.5e10  # row updates for one set of levels, which is some minutes
_COLUMNS_PER_UPDATE = 25  # a row of this many dense columns costs twice as much as a row of none


class State(NamedTuple):
    """One chain's parameters, or the arrays that keep its draws."""

    theta: Floats  # in elimination order
    scale: Floats
    hyper: Floats


@kernel
def _add_likelihood(
    columns: Columns,
    response: Response,
    signs: Floats | None,
    state: State,
    values: Floats,
    gradient: Floats,
    work: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw σ and ω; add the precision and the gradient at θ of the normal likelihood that results."""
    residual, omega, score = work[0], work[1], work[2]
    for k in range(len(response.tau)):
        y = response.y[k % len(response.y)]
        for i in range(len(y)):
            residual[i] = y[i]
        subtract_fit(columns, k, state.theta, residual)
        mix_level(response, signs, k, state.scale, residual, omega, score, rng)
        accumulate(columns, k, omega, score, values, gradient)


@kernel
def _add_prior_rows(
    priors: Priors, theta: Floats, values: Floats, gradient: Floats, rng: np.random.Generator
) -> None:
    """Draw each Student-t row's precision; add the rows' precision and gradient."""
    start, index, value = priors.rows
    precision = np.empty(len(priors.df))
    for row in range(len(precision)):
        z, df = -priors.centre[row], priors.df[row]
        for t in range(start[row], start[row + 1]):
            z += value[t] * theta[index[t]]
        precision[row] = 2 * rng.standard_gamma((df + 1) / 2) / (df + z * z) if df < math.inf else 1.0
        for t in range(start[row], start[row + 1]):
            gradient[index[t]] -= precision[row] * z * value[t]
    add_triples(priors.mixed, 0, precision, values)


@kernel
def shift(pattern: Pattern, values: Floats, j: int, change: float, theta: Floats, gradient: Floats) -> None:
    """Move parameter j, keeping the gradient of the quadratic with precision `values` up to date."""
    theta[j] += change
    for t in range(pattern.start[j], pattern.start[j + 1]):
        gradient[pattern.row[t]] -= values[t] * change
    for entry in range(pattern.row_start[j], pattern.row_start[j + 1] - 1):
        t = pattern.by_row[entry]
        gradient[pattern.column[t]] -= values[t] * change


@kernel
def _add_components(
    components: Components,
    pattern: Pattern,
    state: State,
    values: Floats,
    gradient: Floats,
    rng: np.random.Generator,
) -> None:
    """Update each component's Σ in turn; add the precision and gradient of its prior."""
    theta, first, units, slots = state.theta, components.first, components.units, components.slots
    for c in range(len(components.kind)):
        kind, q, df = components.kind[c], components.size[c], components.df[c]
        n_units, hyper = (first[c + 1, 0] - first[c, 0]) // q, state.hyper[first[c, 3] : first[c + 1, 3]]
        effects, linear, curvature = np.empty((n_units, q)), np.empty((n_units, q)), np.empty((n_units, q, q))
        for u in range(n_units):
            unit = first[c, 0] + u * q
            for a in range(q):
                effects[u, a], linear[u, a] = theta[units[unit + a]], gradient[units[unit + a]]
                for b in range(q):
                    curvature[u, a, b] = values[slots[first[c, 1] + (u * q + a) * q + b]]
                    linear[u, a] += curvature[u, a, b] * theta[units[unit + b]]
        precision, work = np.empty((q, q)), np.empty((q, q))
        if kind in (WISHART, HELD):
            for a in range(q):
                for b in range(q):
                    precision[a, b] = components.scale[first[c, 2] + a * q + b]
        else:
            update_collapsed(kind, df, components.scale[first[c, 2]], hyper, curvature, linear, effects, rng)
        if kind == WISHART:
            update_wishart(df, precision, hyper, effects, rng)
        if kind != HELD:
            prior_precision(kind, hyper, precision, work)
        for u in range(n_units):
            unit = first[c, 0] + u * q
            for a in range(q):
                shift(
                    pattern, values, units[unit + a], effects[u, a] - theta[units[unit + a]], theta, gradient
                )
            for a in range(q):
                for b in range(q):
                    gradient[units[unit + a]] -= precision[a, b] * effects[u, b]
                for b in range(a + 1):
                    values[slots[first[c, 1] + (u * q + a) * q + b]] += precision[a, b]


@kernel
def gibbs_sweeps(
    columns: Columns,
    priors: Priors,
    components: Components | None,
    pattern: Pattern,
    rank: Ints,
    response: Response,
    signs: Floats | None,
    sites: Sites | None,
    state: State,
    rng: np.random.Generator,
    thin: int,
    kept: State,
    start: int,
    stop: int,
) -> None:
    """Run sweeps `start:stop` of one chain, storing θ in the problem's own order."""
    theta, work = state.theta, np.empty((3, response.y.shape[1]))
    values, gradient = np.empty(len(pattern.row)), np.empty(len(theta))
    for sweep in range(start, stop):
        jointly = True
        if sites is not None:
            update_sites(columns, priors, sites, response, signs, theta, state.scale, state.hyper, rng)
            jointly = sweep % sites.period == 0
        if jointly:
            for t in range(len(values)):
                values[t] = priors.fixed[t]
            for j in range(len(theta)):
                gradient[j] = 0.0
            _add_likelihood(columns, response, signs, state, values, gradient, work, rng)
            _add_prior_rows(priors, theta, values, gradient, rng)
            if components is not None:
                _add_components(components, pattern, state, values, gradient, rng)
            if sites is not None:
                add_site_priors(sites, pattern, theta, values, gradient)
            factorise(pattern, values)
            solve_lower(pattern, values, gradient)
            reflection = _REFLECTION * rng.random() ** 0.25
            fresh = math.sqrt(1 - reflection**2)
            for j in range(len(theta)):
                gradient[j] = (1 + reflection) * gradient[j] + fresh * rng.standard_normal()
            solve_upper(pattern, values, gradient)
            for j in range(len(theta)):
                theta[j] += gradient[j]
            if sites is not None:
                zero_excluded(sites, theta)
        for j in range(len(theta)):
            kept.theta[sweep // thin, j] = theta[rank[j]]
        for k in range(len(state.scale)):
            kept.scale[sweep // thin, k] = state.scale[k]
        for j in range(len(state.hyper)):
            kept.hyper[sweep // thin, j] = state.hyper[j]


class GibbsSampler:
    """Chains for any problem, warmed up on construction."""

    name = "gibbs"

    @staticmethod
    def supports(problem: Problem) -> bool:
        return True

    @staticmethod
    def max_thin(problem: Problem, run: Run) -> int:
        _, n, p = problem.X.shape
        # A binary response has a latent response for each copy of a row.
        rows = n if problem.signs is None else np.ceil(problem.weights).sum(axis=1).mean()
        updates = run.chains * run.draws * rows * len(problem.tau) * (1 + (p / _COLUMNS_PER_UPDATE) ** 2)
        return int(np.clip(_BUDGET / updates, 1, _MAX_THIN))

    def __init__(self, problem: Problem, run: Run) -> None:
        self._run, self._generators = run, run.generators()
        self._problem, layout = problem, lay_out(problem)
        components = layout.components if problem.components else None
        self._fixed = (layout.columns, layout.priors, components, layout.pattern, layout.rank)
        self.observe(problem.y, problem.weights)
        sites = sites_of(problem, layout.rank) if problem.shrunk else None
        self._sites = [sites and sites._replace(variance=sites.variance.copy()) for _ in self._generators]
        self._states = [_initial_state(problem, rng) for rng in self._generators]
        warmup = _WARMUP if run.warmup is None else run.warmup
        if warmup:
            self._advance(Draws.empty(problem, run.chains, 1), 0, warmup, "warm-up")

    def observe(self, y: Floats, weights: Floats) -> None:
        """Continue from the chains' present states with other responses and weights, each (·, n)."""
        problem, n_levels = self._problem, len(self._problem.tau)
        shape = problem.scale_prior[0] + np.resize(weights.sum(axis=1), n_levels)
        self._response = Response(
            np.array(y, order="C"),
            np.array(weights, order="C"),
            np.array(problem.tau),
            shape if problem.scale is None else np.zeros(n_levels),
            float(problem.scale_prior[1]),
        )

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        self._advance(draws, first, thin, "sampling")

    def _advance(self, draws: Draws, first: int, thin: int, stage: str) -> None:
        chains = []
        for c, (state, rng) in enumerate(zip(self._states, self._generators, strict=True)):
            kept = State(draws.theta[c, first:], draws.scale[c, first:], draws.hyper[c, first:])
            given = (*self._fixed, self._response, self._problem.signs, self._sites[c])
            chains.append(functools.partial(gibbs_sweeps, *given, state, rng, thin, kept))
        self._run.advance(chains, (draws.theta.shape[1] - first) * thin, stage)


def _initial_state(problem: Problem, rng: np.random.Generator) -> State:
    return State(
        rng.standard_normal(problem.n_free) * 0.3 / math.sqrt(problem.X.shape[2] + 1),
        np.ones(len(problem.tau)) if problem.scale is None else np.array(problem.scale, dtype=float),
        np.concatenate([*(initial_hyper(c, rng) for c in problem.components), initial_shrinkage(problem)]),
    )
