"""Blocked Gibbs sampling for any problem, from the normal mixture form of the Laplace likelihood.

Given every row's precision ω (see `mixture`), all of θ is one normal. A sweep draws σ (with ω
integrated out), then ω, the variances, and θ. Shrinkage priors add updates of single coefficients.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.cholesky import Pattern, factorise, solve_lower, solve_upper
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy
from bqreg.numerics.densities import draw_precision
from bqreg.samplers.gibbs.mixture import Response, empty_rows, mix_level
from bqreg.samplers.gibbs.shrinkage import (
    Sites,
    SiteState,
    add_site_priors,
    initial_shrinkage,
    sites_of,
    update_sites,
    zero_excluded,
)
from bqreg.samplers.layout import (
    Components,
    Layout,
    Priors,
    accumulate,
    component_arrays,
    lay_out,
    prior_residuals,
    scatter,
    subtract_fit,
    variance_target,
)
from bqreg.samplers.problem import HELD, WISHART, Draws, Problem
from bqreg.samplers.sweeps import Parameters, Stage, run_sweeps
from bqreg.samplers.variances import (
    current_precision,
    initial_hyper,
    update_variances,
    update_wishart,
)

# θ given ω is several times narrower than its posterior. Reflecting θ through its conditional mean
# (Adler's over-relaxation) nearly doubles the distance covered, and leaves the conditional invariant.
_REFLECTION = 0.8
_WARMUP = 200
_MAX_THIN = 200
_BUDGET = 1.5e10  # row updates for one set of levels, which is some minutes
_COLUMNS_PER_UPDATE = 25  # a row of this many dense columns costs twice as much as a row of none


class GibbsModel(NamedTuple):
    """The data and priors of a problem. The code for a field that is None is not compiled."""

    layout: Layout
    response: Response
    signs: Floats | None  # as in `Problem`, for a binary response
    components: Components | None  # those of the layout, if there are any
    sites: Sites | None  # under a shrinkage prior


@kernel
def _add_prior_rows(
    priors: Priors, theta: Floats, values: Floats, gradient: Floats, rng: np.random.Generator
) -> None:
    """Draw each Student-t row's precision; add the rows' precision and gradient."""
    score, precision = prior_residuals(priors, theta), np.empty(len(priors.df))
    for row in range(len(score)):
        precision[row] = draw_precision(rng, score[row], priors.df[row])
        score[row] *= precision[row]
    scatter(priors.rows, 0, score, gradient)
    scatter(priors.mixed, 0, precision, values)


@kernel
def _shift(pattern: Pattern, values: Floats, j: int, change: float, theta: Floats, gradient: Floats) -> None:
    """Move parameter j, keeping the gradient of the quadratic with precision `values` up to date."""
    theta[j] += change
    for t in range(pattern.start[j], pattern.start[j + 1]):
        gradient[pattern.row[t]] -= values[t] * change
    for entry in range(pattern.row_start[j], pattern.row_start[j + 1] - 1):
        t = pattern.by_row[entry]
        gradient[pattern.column[t]] -= values[t] * change


@kernel
def _add_components(
    components: Components | None,
    pattern: Pattern,
    state: Parameters,
    values: Floats,
    gradient: Floats,
    rng: np.random.Generator,
) -> None:
    """Update each component's Σ in turn; add the precision and gradient of its prior."""
    if components is None:
        return
    theta = state.theta
    for c in range(len(components.kind)):
        kind, q, df = components.kind[c], components.size[c], components.df[c]
        units, slots, scale, hyper = component_arrays(components, c, state.hyper)
        n_units = len(units) // q
        effects, equations = np.empty((q, n_units)), np.empty((q + 1, q, n_units))
        for u in range(n_units):
            for a in range(q):
                at = u * q + a
                effects[a, u], equations[q, a, u] = theta[units[at]], gradient[units[at]]
                for b in range(q):
                    equations[a, b, u] = values[slots[at * q + b]]
                    equations[q, a, u] += equations[a, b, u] * theta[units[u * q + b]]
        if kind == WISHART:
            update_wishart(df, scale, hyper, effects, rng)
        elif kind != HELD:
            brackets = components.brackets[components.first.brackets[c] :]
            target, scratch = variance_target(components, c, 1.0), np.empty((q + 1) * q * (n_units + 4))
            update_variances(target, brackets, hyper, equations, effects, scratch, rng)
        precision = np.empty((q, q))
        current_precision(kind, scale, hyper, precision, np.empty((q, q)))
        for u in range(n_units):
            for a in range(q):
                j = units[u * q + a]
                _shift(pattern, values, j, effects[a, u] - theta[j], theta, gradient)
            for a in range(q):
                for b in range(q):
                    gradient[units[u * q + a]] -= precision[a, b] * effects[b, u]
                for b in range(a + 1):
                    values[slots[(u * q + a) * q + b]] += precision[a, b]


@kernel
def _draw_jointly(
    pattern: Pattern, values: Floats, gradient: Floats, theta: Floats, rng: np.random.Generator
) -> None:
    """Over-relax θ within the normal that has the precision `values` and `gradient`. Both are overwritten."""
    factorise(pattern, values)
    solve_lower(pattern, values, gradient)
    reflection = _REFLECTION * rng.random() ** 0.25
    fresh = math.sqrt(1 - reflection**2)
    for j in range(len(theta)):
        gradient[j] = (1 + reflection) * gradient[j] + fresh * rng.standard_normal()
    solve_upper(pattern, values, gradient)
    add_scaled(1.0, gradient, theta)


@kernel
def gibbs_sweeps(
    model: GibbsModel,
    shrunk: SiteState | None,
    state: Parameters,
    rng: np.random.Generator,
    stage: Stage,
    start: int,
    stop: int,
) -> None:
    """Run sweeps `start:stop` of one chain. Its θ is in elimination order, and its draws in the problem's.

    `shrunk` is the rest of the chain's state under a shrinkage prior, and otherwise None.
    """
    layout, response, signs, kept, thin = model.layout, model.response, model.signs, stage.kept, stage.thin
    rank, pattern, columns, priors = layout.rank, layout.pattern, layout.columns, layout.priors
    sites: Any = model.sites
    theta, n = state.theta, response.y.shape[1]
    rows = empty_rows(n)
    values, gradient = np.empty(len(pattern.row)), np.empty(len(theta))
    for sweep in range(start, stop):
        jointly = True
        if shrunk is not None:
            update_sites(layout, response, signs, sites, shrunk, state, rng)
            jointly = sweep % sites.period == 0
        if jointly:
            copy(priors.fixed, values)
            gradient[:] = 0.0
            for k in range(len(response.tau)):
                copy(response.y[k % len(response.y)], rows.residual)
                subtract_fit(columns, k, theta, rows.residual)
                mix_level(response, signs, k, state.scale, rows, rng)
                accumulate(columns, k, rows.omega, rows.score, values, gradient)
            _add_prior_rows(priors, theta, values, gradient, rng)
            _add_components(model.components, pattern, state, values, gradient, rng)
            if shrunk is not None:
                add_site_priors(sites, shrunk, pattern, theta, values, gradient)
            _draw_jointly(pattern, values, gradient, theta, rng)
            if shrunk is not None:
                zero_excluded(sites, shrunk, theta)
        for j in range(len(theta)):
            kept.theta[sweep // thin, j] = theta[rank[j]]
        copy(state.scale, kept.scale[sweep // thin])
        copy(state.hyper, kept.hyper[sweep // thin])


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
        self._problem, self._run, layout = problem, run, lay_out(problem)
        self._model = GibbsModel(
            layout=layout,
            response=Response.of(problem),
            signs=problem.signs,
            components=layout.components if problem.components else None,
            sites=sites_of(problem, layout.rank) if problem.shrunk else None,
        )
        self._chains = [
            (SiteState.initial(problem) if problem.shrunk else None, _initial_state(problem, rng), rng)
            for rng in run.generators()
        ]
        if warmup := _WARMUP if run.warmup is None else run.warmup:
            self.fill(Draws.empty(problem, run.chains, 1), 0, warmup, WARM_UP)

    def observe(self, y: Floats, weights: Floats) -> None:
        """Continue from the chains' present states with other responses and weights, each (·, n)."""
        self._model = self._model._replace(response=Response.of(replace(self._problem, y=y, weights=weights)))

    def fill(self, draws: Draws, first: int, thin: int, stage: str = "sampling") -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        chains = [functools.partial(gibbs_sweeps, self._model, *chain) for chain in self._chains]
        run_sweeps(self._run, chains, draws, first, thin, stage)


def _initial_state(problem: Problem, rng: np.random.Generator) -> Parameters:
    return Parameters(
        theta=rng.standard_normal(problem.n_free) * 0.3 / math.sqrt(problem.X.shape[2] + 1),
        scale=np.ones(len(problem.tau)) if problem.scale is None else np.array(problem.scale, dtype=float),
        hyper=np.concatenate(
            [*(initial_hyper(c, rng) for c in problem.components), initial_shrinkage(problem)]
        ),
    )
