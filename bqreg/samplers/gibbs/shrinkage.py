"""Updates of shrinkage priors inside a Gibbs sweep, one coefficient at a time.

A shrunk parameter is N(0, v) given its own variance v. Given the rows' precisions and all other parameters,
its likelihood is exp(tθ - Dθ²/2), so θ integrates out and v is updated from what remains. That needs no
cross-products: a round over p columns costs O(np), against O(np² + p³) for the joint draw of θ, so a sweep
makes several rounds. With u = v/s² and s a set's global scale, the distributions are

    LASSO       u exponential with mean 2
    ADAPTIVE    p(u) = (1 + u)⁻², an exponential whose rate is itself exponential
    HORSESHOE   p(u) ∝ u^(-1/2) (1 + u)⁻¹
    SPIKE       u is 1 with the set's probability of inclusion, and otherwise 0

A set's one hyperparameter is log s, or for SPIKE that probability. Arrays of rows hold the K × n data rows,
and then the prior rows.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.cholesky import Pattern
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy, dot
from bqreg.numerics.densities import draw_precision
from bqreg.samplers.gibbs.mixture import MixtureRows, Response, empty_rows, mix_level
from bqreg.samplers.layout import Columns, Layout, Matrix, prior_residuals, starts_of, subtract_fit
from bqreg.samplers.problem import ADAPTIVE, LASSO, SPIKE, Problem
from bqreg.samplers.sweeps import Parameters

_MOST_ROUNDS = 6
_SPIKE_PRECISION = 1e40
_SCALE_STEPS = (0.0, 3.0, 1.2, 0.4)  # widths of the proposals for log s; the first evaluates the present s
_VARIANCE_STEP = 10.0  # the width of those for log v


class Sites(NamedTuple):
    """The parameters that get single-site updates: those of each shrunk set in turn, and then any others."""

    parameter: Ints  # each site's position in the elimination order
    columns: Matrix  # each site's entries of the map, at level × width + column
    rows: Matrix  # each site's entries of the prior rows
    n_prior_rows: int
    first: Ints  # (sets + 1,) the site at which each set begins
    kind: Ints  # (sets,) as in the table above
    scale: Floats  # (sets,) as in `Shrunk`
    learnt: Ints  # (sets,) 1 where the hyperparameter is drawn
    rounds: int  # of single-site updates in a sweep
    period: int  # sweeps from one joint draw of θ to the next


class SiteState(NamedTuple):
    """What one chain holds for each shrunk parameter."""

    variance: Floats  # v
    curvature: Floats  # D, at the parameter's last update

    @classmethod
    def initial(cls, problem: Problem) -> "SiteState":
        """Each variance starts at the square of its set's scale."""
        variance = np.concatenate(
            [np.full(len(group.parameters), group.scale**2) for group in problem.shrunk]
        )
        return cls(variance=variance, curvature=np.empty(len(variance)))


class _Position(NamedTuple):
    """All that an update of one set reads and changes."""

    theta: Floats
    shrunk: SiteState
    rows: MixtureRows


def sites_of(problem: Problem, rank: Ints) -> Sites:
    """Lay out the problem's shrunk sets, with rounds and joint draws balanced in cost."""
    sets, (_, n, p) = problem.shrunk, problem.X.shape
    shrunk = np.concatenate([group.parameters for group in sets])
    others = np.setdiff1d(np.arange(0 if problem.components else problem.n_free), shrunk)
    parameters = np.concatenate([shrunk, others])
    joint_in_rounds = p / 16 * (n + p) / (n + 100)
    rounds = int(np.clip(round(joint_in_rounds), 1, _MOST_ROUNDS))
    return Sites(
        parameter=rank[parameters],
        columns=Matrix.of(problem.map[:, parameters].T),
        rows=Matrix.of(problem.prior.rows[:, parameters].T),
        n_prior_rows=len(problem.prior.df),
        first=starts_of(len(group.parameters) for group in sets),
        kind=np.array([group.kind for group in sets], np.int64),
        scale=np.array([group.scale for group in sets], float),
        learnt=np.array([group.learnt for group in sets], np.int64),
        rounds=rounds,
        period=1 if problem.components else max(1, round(2 * joint_in_rounds / rounds)),
    )


def initial_shrinkage(problem: Problem) -> Floats:
    """Each set's hyperparameter, at its fixed value or at a sparse start."""
    starts = [
        (group.inclusion or 1 / (1 + len(group.parameters))) if group.kind == SPIKE else math.log(group.scale)
        for group in problem.shrunk
    ]
    return np.array(starts)


@kernel
def _log_prior_density(kind: int, u: float) -> float:
    """The log density of log u."""
    if kind == LASSO:
        return math.log(u) - u / 2
    return math.log(u / (1 + u) ** 2) / (1.0 if kind == ADAPTIVE else 2.0)


@kernel
def _log_evidence(variance: float, curvature: float, linear: float) -> float:
    """The log of a site's likelihood, averaged over θ ~ N(0, v)."""
    return (linear * linear * variance / (1 + curvature * variance) - math.log(1 + curvature * variance)) / 2


@kernel
def _project(columns: Columns, sites: Sites, j: int, rows: MixtureRows) -> tuple[float, float]:
    """The curvature and the gradient of the rows' log likelihood along site j."""
    curvature = gradient = 0.0
    n, (_, precision, score) = columns.dense.shape[2], rows
    for t in range(sites.columns.start[j], sites.columns.start[j + 1]):
        k, a = divmod(sites.columns.column[t], columns.width)
        x, base = columns.dense[k % len(columns.dense), a], np.uint64(k * n)
        squares = total = 0.0
        for i in range(np.uint64(n)):
            squares += precision[base + i] * x[i] * x[i]
            total += score[base + i] * x[i]
        curvature += sites.columns.value[t] ** 2 * squares
        gradient += sites.columns.value[t] * total
    for t in range(sites.rows.start[j], sites.rows.start[j + 1]):
        row, value = len(score) - sites.n_prior_rows + sites.rows.column[t], sites.rows.value[t]
        curvature += precision[row] * value * value
        gradient += score[row] * value
    return curvature, gradient


@kernel
def _move(columns: Columns, sites: Sites, j: int, change: float, rows: MixtureRows) -> None:
    """Update the rows' residuals and scores for a change in site j."""
    n, (residual, precision, score) = columns.dense.shape[2], rows
    for t in range(sites.columns.start[j], sites.columns.start[j + 1]):
        k, a = divmod(sites.columns.column[t], columns.width)
        x, base = columns.dense[k % len(columns.dense), a], np.uint64(k * n)
        step = sites.columns.value[t] * change
        for i in range(np.uint64(n)):
            residual[base + i] -= step * x[i]
            score[base + i] -= step * x[i] * precision[base + i]
    for t in range(sites.rows.start[j], sites.rows.start[j + 1]):
        row, step = len(score) - sites.n_prior_rows + sites.rows.column[t], sites.rows.value[t] * change
        residual[row] -= step
        score[row] -= step * precision[row]


@kernel
def _update_scale(
    columns: Columns,
    sites: Sites,
    c: int,
    log_scale: float,
    position: _Position,
    rng: np.random.Generator,
) -> float:
    """Metropolis steps on set c's log s, which is half-Cauchy; return the new value.

    Variances held fixed would pin s down, and so would large coefficients that scaled along with it. So each
    site joins the move, with its v and its θ, with probability 1/(1 + Dv): the share that the prior decides.
    """
    theta, shrunk, rows = position
    first, kind, variance = sites.first[c], sites.kind[c], shrunk.variance
    size, count = sites.first[c + 1] - first, len(rows.score)
    joined = np.empty(size, np.bool_)
    direction = MixtureRows(residual=np.zeros(count), omega=rows.omega, score=np.zeros(count))
    for j in range(first, first + size):
        joined[j - first] = rng.random() * (1 + shrunk.curvature[j] * variance[j]) < 1
        if joined[j - first]:
            _move(columns, sites, j, -theta[sites.parameter[j]], direction)
    curvature, gradient = dot(direction.score, direction.residual), dot(rows.score, direction.residual)
    accepted, current = 0.0, -math.inf
    for width in _SCALE_STEPS:
        step = accepted + (rng.random() - 0.5) * width
        factor, square = math.exp(step), math.exp(2 * (log_scale + step))
        density = step - math.log1p(square / sites.scale[c] ** 2)
        density += (factor - 1) * (gradient - (factor - 1) * curvature / 2)
        product = 1.0
        for j in range(first, first + size):
            if not joined[j - first]:
                # Staying out has the probability Dv/(1 + Dv), which the move leaves alone.
                density += _log_prior_density(kind, variance[j] / square)
            else:
                product *= 1 + shrunk.curvature[j] * variance[j] * factor * factor
                if product > 1e100:
                    density, product = density - math.log(product), 1.0
        density -= math.log(product)
        if density > current - rng.standard_exponential():
            accepted, current = step, density
    factor = math.exp(accepted)
    for j in range(first, first + size):
        if joined[j - first]:
            variance[j] *= factor * factor
            theta[sites.parameter[j]] *= factor
    add_scaled(1 - factor, direction.residual, rows.residual)
    add_scaled(1 - factor, direction.score, rows.score)
    return log_scale + accepted


@kernel
def _update_set(
    columns: Columns, sites: Sites, c: int, hyper: float, position: _Position, rng: np.random.Generator
) -> int:
    """Update v and θ at each site of set c; return how many are not zero."""
    theta, shrunk, rows = position
    kind, variance, included = sites.kind[c], shrunk.variance, 0
    square = sites.scale[c] ** 2 if kind == SPIKE else math.exp(2 * hyper)
    prior_odds = math.log(hyper / (1 - hyper)) if kind == SPIKE else 0.0
    for j in range(sites.first[c], sites.first[c + 1]):
        curvature, gradient = _project(columns, sites, j, rows)
        old = theta[sites.parameter[j]]
        linear, shrunk.curvature[j] = gradient + curvature * old, curvature
        if kind == SPIKE:
            against = math.exp(-prior_odds - _log_evidence(square, curvature, linear))
            variance[j] = square if rng.random() * (1 + against) < 1 else 0.0
        else:
            proposed = variance[j] * math.exp(_VARIANCE_STEP * (rng.random() - 0.5))
            gain = _log_prior_density(kind, proposed / square) + _log_evidence(proposed, curvature, linear)
            gain -= _log_prior_density(kind, variance[j] / square) + _log_evidence(
                variance[j], curvature, linear
            )
            if gain > -rng.standard_exponential():
                variance[j] = proposed
        new = 0.0
        if variance[j] > 0:
            posterior = variance[j] / (1 + curvature * variance[j])
            new, included = posterior * linear + math.sqrt(posterior) * rng.standard_normal(), included + 1
        if new != old:
            theta[sites.parameter[j]] = new
            _move(columns, sites, j, new - old, rows)
    return included


@kernel
def update_sites(
    layout: Layout,
    response: Response,
    signs: Floats | None,
    sites: Sites,
    shrunk: SiteState,
    state: Parameters,
    rng: np.random.Generator,
) -> None:
    """Run one sweep's rounds. The sets' hyperparameters are the last of `state.hyper`."""
    columns, priors, theta, scale, hyper = (
        layout.columns,
        layout.priors,
        state.theta,
        state.scale,
        state.hyper,
    )
    n, n_levels, n_sets = response.y.shape[1], len(response.tau), len(sites.kind)
    count = n_levels * n + len(priors.df)
    rows = empty_rows(count)
    position = _Position(theta=theta, shrunk=shrunk, rows=rows)
    residual, precision, score = rows
    for k in range(n_levels):
        copy(response.y[k % len(response.y)], residual[k * n :])
        subtract_fit(columns, k, theta, residual[k * n : (k + 1) * n])
    copy(prior_residuals(priors, theta), residual[n_levels * n :])
    for _ in range(sites.rounds):
        for k in range(n_levels):
            level = slice(k * n, (k + 1) * n)
            level_rows = MixtureRows(residual=residual[level], omega=precision[level], score=score[level])
            mix_level(response, signs, k, scale, level_rows, rng)
        for i in range(n_levels * n, count):
            precision[i] = draw_precision(rng, residual[i], priors.df[i - n_levels * n])
            score[i] = precision[i] * residual[i]
        for c in range(n_sets):
            h = len(hyper) - n_sets + c
            included = _update_set(columns, sites, c, hyper[h], position, rng)
            if sites.learnt[c] and sites.kind[c] == SPIKE:
                inside = rng.standard_gamma(1.0 + included)
                outside = rng.standard_gamma(1.0 + sites.first[c + 1] - sites.first[c] - included)
                hyper[h] = inside / (inside + outside)
            elif sites.learnt[c]:
                hyper[h] = _update_scale(columns, sites, c, hyper[h], position, rng)
        for j in range(sites.first[n_sets], len(sites.parameter)):
            curvature, gradient = _project(columns, sites, j, rows)
            if curvature > 0:
                change = gradient / curvature + rng.standard_normal() / math.sqrt(curvature)
                theta[sites.parameter[j]] += change
                _move(columns, sites, j, change, rows)


@kernel
def add_site_priors(
    sites: Sites, shrunk: SiteState, pattern: Pattern, theta: Floats, values: Floats, gradient: Floats
) -> None:
    """Add the precision and the gradient of each shrunk parameter's N(0, v)."""
    for j in range(len(shrunk.variance)):
        at, precision = sites.parameter[j], min(1 / shrunk.variance[j], _SPIKE_PRECISION)
        values[pattern.start[at]] += precision
        gradient[at] -= precision * theta[at]


@kernel
def zero_excluded(sites: Sites, shrunk: SiteState, theta: Floats) -> None:
    """Make exact the zeros that the joint draw has left at rounding error."""
    for j in range(len(shrunk.variance)):
        if shrunk.variance[j] == 0:
            theta[sites.parameter[j]] = 0.0
