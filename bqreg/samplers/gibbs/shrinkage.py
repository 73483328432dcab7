"""Updates of shrinkage priors inside a Gibbs sweep, one coefficient at a time.

A shrunk parameter is N(0, v) given its own variance v. Given the rows' precisions and all other parameters,
its likelihood is exp(tθ - Dθ²/2), so θ integrates out and v is updated from what remains. That needs no
cross-products: a round over p columns costs O(np), against O(np² + p³) for the joint draw of θ, so a sweep
makes several rounds. With u = v/s² and s a set's global scale, the laws are

    LASSO       u exponential with mean 2
    ADAPTIVE    p(u) = (1 + u)⁻², an exponential whose rate is itself exponential
    HORSESHOE   p(u) ∝ u^(-1/2) (1 + u)⁻¹
    SPIKE       u is 1 with the set's probability of inclusion, and otherwise 0

A set's one hyperparameter is log s, or for SPIKE that probability.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.numerics.cholesky import Pattern
from bqreg.numerics.compiler import kernel
from bqreg.samplers.gibbs.mixture import Response, mix_level
from bqreg.samplers.layout import Columns, Matrix, Priors, subtract_fit
from bqreg.samplers.problem import ADAPTIVE, LASSO, SPIKE, Problem

_MOST_ROUNDS = 6
_SPIKE_PRECISION = 1e40


class Sites(NamedTuple):
    """Parameters updated singly. Set c owns `first[c]:first[c + 1]`, and any later ones are not shrunk."""

    parameter: Ints  # in elimination order
    columns: Matrix  # each site's entries of the map, at level × width + column
    rows: Matrix  # each site's entries of the prior rows
    first: Ints
    law: Ints
    scale: Floats
    learnt: Ints
    variance: Floats  # v, which each chain has its own copy of
    rounds: int  # a sweep
    period: int  # sweeps from one joint draw of θ to the next


class _Rows(NamedTuple):
    """The quadratic log likelihood of the K × n data rows and then the prior rows."""

    residual: Floats
    precision: Floats
    score: Floats


def sites_of(problem: Problem, rank: Ints) -> Sites:
    """Lay out the problem's shrunk sets, with rounds and joint draws balanced in cost."""
    sets, (_, n, p) = problem.shrunk, problem.X.shape
    shrunk = np.concatenate([own.parameters for own in sets])
    others = np.setdiff1d(np.arange(0 if problem.components else problem.n_free), shrunk)
    parameters = np.concatenate([shrunk, others])

    def by_site(matrix: sparse.csr_array) -> Matrix:
        turned = sparse.csr_array(matrix[:, parameters].T)
        return Matrix(turned.indptr.astype(np.int64), turned.indices.astype(np.int64), turned.data)

    joint_in_rounds = p / 16 * (n + p) / (n + 100)
    rounds = int(np.clip(round(joint_in_rounds), 1, _MOST_ROUNDS))
    return Sites(
        rank[parameters],
        by_site(problem.map),
        by_site(problem.prior.rows),
        np.cumsum([0, *(len(own.parameters) for own in sets)]),
        np.array([own.law for own in sets], np.int64),
        np.array([own.scale for own in sets], float),
        np.array([own.learnt for own in sets], np.int64),
        np.concatenate([np.full(len(own.parameters), own.scale**2) for own in sets]),
        rounds,
        1 if problem.components else max(1, round(2 * joint_in_rounds / rounds)),
    )


def initial_shrinkage(problem: Problem) -> Floats:
    """Each set's hyperparameter, at its fixed value or at a sparse start."""
    return np.array(
        [
            (own.inclusion or 1 / (1 + len(own.parameters))) if own.law == SPIKE else math.log(own.scale)
            for own in problem.shrunk
        ]
    )


@kernel
def _log_law(law: int, u: float) -> float:
    """The log density of log u."""
    if law == LASSO:
        return math.log(u) - u / 2
    return math.log(u / (1 + u) ** 2) / (1.0 if law == ADAPTIVE else 2.0)


@kernel
def _log_evidence(variance: float, curvature: float, linear: float) -> float:
    """The log of a site's likelihood, averaged over θ ~ N(0, v)."""
    return (linear * linear * variance / (1 + curvature * variance) - math.log(1 + curvature * variance)) / 2


@kernel
def _project(columns: Columns, sites: Sites, j: int, rows: _Rows) -> tuple[float, float]:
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
        row, value = len(score) - 1 - sites.rows.column[t], sites.rows.value[t]
        curvature += precision[row] * value * value
        gradient += score[row] * value
    return curvature, gradient


@kernel
def _move(columns: Columns, sites: Sites, j: int, change: float, rows: _Rows) -> None:
    """Update the rows' residuals and scores for a change in site j."""
    n, (residual, precision, score) = columns.dense.shape[2], rows
    for t in range(sites.columns.start[j], sites.columns.start[j + 1]):
        k, a = divmod(sites.columns.column[t], columns.width)
        x, base, step = (
            columns.dense[k % len(columns.dense), a],
            np.uint64(k * n),
            sites.columns.value[t] * change,
        )
        for i in range(np.uint64(n)):
            residual[base + i] -= step * x[i]
            score[base + i] -= step * x[i] * precision[base + i]
    for t in range(sites.rows.start[j], sites.rows.start[j + 1]):
        row, step = len(score) - 1 - sites.rows.column[t], sites.rows.value[t] * change
        residual[row] -= step
        score[row] -= step * precision[row]


@kernel
def _update_scale(
    columns: Columns,
    sites: Sites,
    c: int,
    log_scale: float,
    theta: Floats,
    curvatures: Floats,
    rows: _Rows,
    rng: np.random.Generator,
) -> float:
    """Metropolis steps on set c's log s, which is half-Cauchy; return the new value.

    Variances held fixed would pin s down, and so would large coefficients that scaled along with it. So each
    site joins the move, with its v and its θ, with probability 1/(1 + Dv): the share that the prior decides.
    """
    first, law, variance = sites.first[c], sites.law[c], sites.variance
    size, count = sites.first[c + 1] - first, len(rows.score)
    joined, direction = np.empty(size, np.bool_), _Rows(np.zeros(count), rows.precision, np.zeros(count))
    for j in range(first, first + size):
        joined[j - first] = rng.random() * (1 + curvatures[j] * variance[j]) < 1
        if joined[j - first]:
            _move(columns, sites, j, -theta[sites.parameter[j]], direction)
    curvature = gradient = 0.0
    for i in range(count):
        curvature += direction.score[i] * direction.residual[i]
        gradient += rows.score[i] * direction.residual[i]
    accepted, current = 0.0, -math.inf
    for attempt in range(4):
        step = accepted + (rng.random() - 0.5) * (0.0, 3.0, 1.2, 0.4)[attempt]
        factor, square = math.exp(step), math.exp(2 * (log_scale + step))
        density = step - math.log1p(square / sites.scale[c] ** 2)
        density += (factor - 1) * (gradient - (factor - 1) * curvature / 2)
        product = 1.0
        for j in range(first, first + size):
            if not joined[j - first]:
                # Staying out has the probability Dv/(1 + Dv), which the move leaves alone.
                density += _log_law(law, variance[j] / square)
            else:
                product *= 1 + curvatures[j] * variance[j] * factor * factor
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
    for i in range(count):
        rows.residual[i] -= (factor - 1) * direction.residual[i]
        rows.score[i] -= (factor - 1) * direction.score[i]
    return log_scale + accepted


@kernel
def _update_set(
    columns: Columns,
    sites: Sites,
    c: int,
    hyper: float,
    theta: Floats,
    curvatures: Floats,
    rows: _Rows,
    rng: np.random.Generator,
) -> int:
    """Update v and θ at each site of set c; return how many are not zero."""
    law, variance, included = sites.law[c], sites.variance, 0
    square = sites.scale[c] ** 2 if law == SPIKE else math.exp(2 * hyper)
    prior_odds = math.log(hyper / (1 - hyper)) if law == SPIKE else 0.0
    for j in range(sites.first[c], sites.first[c + 1]):
        curvature, gradient = _project(columns, sites, j, rows)
        old = theta[sites.parameter[j]]
        linear, curvatures[j] = gradient + curvature * old, curvature
        if law == SPIKE:
            against = math.exp(-prior_odds - _log_evidence(square, curvature, linear))
            variance[j] = square if rng.random() * (1 + against) < 1 else 0.0
        else:
            proposed = variance[j] * math.exp(10 * (rng.random() - 0.5))
            gain = _log_law(law, proposed / square) + _log_evidence(proposed, curvature, linear)
            gain -= _log_law(law, variance[j] / square) + _log_evidence(variance[j], curvature, linear)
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
    columns: Columns,
    priors: Priors,
    sites: Sites,
    response: Response,
    signs: Floats | None,
    theta: Floats,
    scale: Floats,
    hyper: Floats,
    rng: np.random.Generator,
) -> None:
    """Run one sweep's rounds. The sets' hyperparameters are the last of `hyper`."""
    n, n_levels, n_sets = response.y.shape[1], len(response.tau), len(sites.law)
    count = n_levels * n + len(priors.df)
    rows, curvatures = _Rows(np.empty(count), np.empty(count), np.empty(count)), np.empty(len(sites.variance))
    residual, precision, score = rows
    for k in range(n_levels):
        for i in range(n):
            residual[k * n + i] = response.y[k % len(response.y), i]
        subtract_fit(columns, k, theta, residual[k * n : (k + 1) * n])
    for row in range(len(priors.df)):
        residual[count - 1 - row] = priors.centre[row]
        for t in range(priors.rows.start[row], priors.rows.start[row + 1]):
            residual[count - 1 - row] -= priors.rows.value[t] * theta[priors.rows.column[t]]
    for _ in range(sites.rounds):
        for k in range(n_levels):
            own = slice(k * n, (k + 1) * n)
            mix_level(response, signs, k, scale, residual[own], precision[own], score[own], rng)
        for row in range(len(priors.df)):
            i, df = count - 1 - row, priors.df[row]
            precision[i] = 1.0
            if df < math.inf:
                precision[i] = 2 * rng.standard_gamma((df + 1) / 2) / (df + residual[i] ** 2)
            score[i] = precision[i] * residual[i]
        for c in range(n_sets):
            h = len(hyper) - n_sets + c
            included = _update_set(columns, sites, c, hyper[h], theta, curvatures, rows, rng)
            if sites.learnt[c] and sites.law[c] == SPIKE:
                inside = rng.standard_gamma(1.0 + included)
                outside = rng.standard_gamma(1.0 + sites.first[c + 1] - sites.first[c] - included)
                hyper[h] = inside / (inside + outside)
            elif sites.learnt[c]:
                hyper[h] = _update_scale(columns, sites, c, hyper[h], theta, curvatures, rows, rng)
        for j in range(sites.first[n_sets], len(sites.parameter)):
            curvature, gradient = _project(columns, sites, j, rows)
            if curvature > 0:
                change = gradient / curvature + rng.standard_normal() / math.sqrt(curvature)
                theta[sites.parameter[j]] += change
                _move(columns, sites, j, change, rows)


@kernel
def add_site_priors(sites: Sites, pattern: Pattern, theta: Floats, values: Floats, gradient: Floats) -> None:
    """Add the precision and the gradient of each shrunk parameter's N(0, v)."""
    for j in range(len(sites.variance)):
        at, precision = sites.parameter[j], min(1 / sites.variance[j], _SPIKE_PRECISION)
        values[pattern.start[at]] += precision
        gradient[at] -= precision * theta[at]


@kernel
def zero_excluded(sites: Sites, theta: Floats) -> None:
    """Make exact the zeros that the joint draw has left at rounding error."""
    for j in range(len(sites.variance)):
        if sites.variance[j] == 0:
            theta[sites.parameter[j]] = 0.0
