"""Updates of the covariance Σ of a smooth or of group effects, inside a sweep of a chain.

Under a normal likelihood and given all other parameters, unit u's likelihood is exp(t_u'θ_u - θ_u'D_u θ_u /
2). The units integrate out in closed form, and each hyperparameter is slice-sampled from what remains, so
a variance near zero does not trap the chain. Hyperparameters, by kind:

    INDEPENDENT  log s               Σ = s²I
    DECAYING     log s, γ            Σ = diag(s² exp(-jγ)), with γ exponential
    CORRELATED   q log sds, then the inverse tanh of each partial correlation; correlations are LKJ(1)
    WISHART      the lower triangle of Σ⁻¹, which is conjugate
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import SMALLEST_PIVOT, add_outer, copy, dot, factor_and_solve, solve_transposed
from bqreg.numerics.densities import draw_exponential, student
from bqreg.numerics.scratch import carve
from bqreg.samplers.problem import CORRELATED, DECAYING, HELD, INDEPENDENT, WISHART, Component

DECAY_RATE = 1.0
LARGEST_EXPONENT = 200.0
_LOG_SD_RANGE = 40.0  # how far a log standard deviation may stray from its prior's scale
# Minus half the correlations' log determinant, less q. Much beyond this, rounding would swamp the density.
_MOST_DEPENDENCE = 10.0
MAX_SHRINKS = 60  # of a slice's bracket
_FACTORS = 128  # multiplied before a logarithm is taken
_BATCH = 1024  # draws of a full Σ, held at once


class VarianceTarget(NamedTuple):
    """The prior of one component's hyperparameters, and the power to which their posterior is raised."""

    kind: int  # as in the table above
    df: float  # of the standard deviations' half-t prior
    log_scale: float  # the log of that prior's scale
    power: float  # 1 for an exact update; less gives a wider proposal


class _Workspace(NamedTuple):
    """The arrays that `_log_density` overwrites."""

    precision: Floats  # (q, q) Σ⁻¹
    inverse_root: Floats  # (q, q) the inverse of Σ's Cholesky factor
    factors: Floats  # (q + 1, q, U) the factorised normal equations of each unit


def initial_hyper(component: Component, rng: np.random.Generator) -> Floats:
    """A dispersed starting point; for a held component, the same in every chain."""
    q = component.units.shape[1]
    rng = rng if component.held is None else np.random.default_rng(0)
    if component.kind == WISHART:
        return (np.eye(q) * rng.uniform(2, 8))[np.tril_indices(q)]
    hyper = np.zeros(component.n_hyper)
    n_sds = q if component.kind == CORRELATED else 1
    hyper[:n_sds] = np.log(component.scale[0, 0] * rng.uniform(0.2, 1, n_sds))
    if component.kind == DECAYING:
        hyper[1] = rng.uniform(1, 5) / q
    return hyper


def covariances(component: Component, hyper: Floats) -> Floats:
    """Σ (..., q, q) for draws (..., h) of the hyperparameters."""
    return _power(component.kind, hyper, component.units.shape[1], 1)


def mean_covariance(component: Component, hyper: Floats) -> Floats:
    """The mean of Σ over draws (S, h) of the hyperparameters."""
    if component.kind == INDEPENDENT:
        return np.exp(2 * hyper).mean() * np.eye(component.units.shape[1])
    batches = np.array_split(hyper, 1 + len(hyper) // _BATCH)
    return np.sum([covariances(component, batch).sum(axis=0) for batch in batches], axis=0) / len(hyper)


def precisions(kind: int, hyper: Floats, q: int) -> Floats:
    """Σ⁻¹ (..., q, q) for draws (..., h) of the hyperparameters."""
    return _power(kind, hyper, q, -1)


def _power(kind: int, hyper: Floats, q: int, sign: int) -> Floats:
    """Σ to the power `sign`, which is 1 or -1."""
    matrix = np.zeros((*hyper.shape[:-1], q, q))
    if kind in (INDEPENDENT, DECAYING):
        decay = hyper[..., 1:].sum(axis=-1, keepdims=True) * np.arange(1, q + 1)
        np.einsum("...aa->...a", matrix)[...] = np.exp(sign * (2 * hyper[..., :1] - decay))
        return matrix
    if kind == WISHART:
        rows, columns = np.tril_indices(q)
        matrix[..., rows, columns] = matrix[..., columns, rows] = hyper
        return matrix if sign < 0 else np.asarray(np.linalg.inv(matrix), float)
    # Along a row of Σ's Cholesky factor, each partial correlation takes its share of the variance left.
    matrix[..., np.tri(q, k=-1, dtype=bool)] = hyper[..., q:]
    left = np.exp(hyper[..., :q, None]) / np.cumprod(np.cosh(matrix), axis=-1)
    root = left * (np.sinh(matrix) + np.eye(q))
    root = root if sign > 0 else np.asarray(np.linalg.inv(root), float).swapaxes(-1, -2)
    return root @ root.swapaxes(-1, -2)


@kernel
def prior_precision(kind: int, hyper: Floats, precision: Floats, inverse_root: Floats) -> float:
    """Write Σ⁻¹ and return log det Σ⁻¹ / 2 (not for `WISHART`, which never needs it)."""
    q, half_log_det, position = len(precision), 0.0, 0
    precision[:, :] = 0.0
    if kind in (INDEPENDENT, DECAYING):
        for a in range(q):
            log_root = -hyper[0] + ((a + 1) * hyper[1] / 2 if kind == DECAYING else 0.0)
            precision[a, a] = math.exp(2 * log_root)
            half_log_det += log_root
    elif kind == WISHART:
        for a in range(q):
            for b in range(a + 1):
                precision[a, b] = precision[b, a] = hyper[position]
                position += 1
    else:
        # Row a of Σ's Cholesky factor gives row a of that factor's inverse, the `inverse_root`.
        for a in range(q):
            remaining = math.exp(hyper[a])
            for c in range(a + 1):
                inverse_root[a, c] = 1.0 if c == a else 0.0
            for b in range(a):
                entry = remaining * math.tanh(hyper[q + position])
                remaining /= math.cosh(hyper[q + position])
                position += 1
                for c in range(b + 1):
                    inverse_root[a, c] -= entry * inverse_root[b, c]
            half_log_det -= math.log(remaining)
            for b in range(a + 1):
                inverse_root[a, b] /= remaining
            for b in range(a + 1):
                for c in range(a + 1):
                    precision[b, c] += inverse_root[a, b] * inverse_root[a, c]
    return half_log_det


@kernel
def _to_square(flat: Floats, matrix: Floats) -> None:
    """Copy `flat` to a square `matrix`, which compiles far faster than `reshape`."""
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            matrix[a, b] = flat[a * len(matrix) + b]


@kernel
def current_precision(kind: int, scale: Floats, hyper: Floats, precision: Floats, workspace: Floats) -> None:
    """Write Σ⁻¹, from the hyperparameters or, where it is held, from the flat `scale`.

    The `workspace` is (q, q), like the `precision`.
    """
    if kind == HELD:
        _to_square(scale, precision)
    else:
        prior_precision(kind, hyper, precision, workspace)


@kernel
def _log_prior(kind: int, hyper: Floats, q: int, df: float, log_scale: float) -> float:
    total = 0.0
    for a in range(q if kind == CORRELATED else 1):
        if abs(hyper[a] - log_scale) > _LOG_SD_RANGE:
            return -math.inf
        total += hyper[a] + student(math.exp(hyper[a] - log_scale), df)[0]
    if kind == DECAYING:
        return total - DECAY_RATE * hyper[1] if 0 < hyper[1] * q < LARGEST_EXPONENT else -math.inf
    if kind == CORRELATED:
        position, dependence = q, 0.0
        for a in range(q):
            for b in range(a):
                lost = math.log(math.cosh(hyper[position]))
                total, dependence, position = total - (q - b) * lost, dependence + lost, position + 1
        if dependence > _MOST_DEPENDENCE + q:
            return -math.inf
    return total


def plain_brackets(component: Component) -> Floats:
    """Brackets (h, h) for `update_variances` that move one hyperparameter at a time."""
    widths = np.full(component.n_hyper, 0.3 + 10 / math.sqrt(component.units.size))
    if component.kind == DECAYING:
        widths[1] = 20 / component.units.shape[1]
    return np.diag(widths)


@kernel
def _sum_of_logs(values: Floats) -> float:
    """Of positive numbers, from the products of their ratios to the first, wherever those are in range."""
    total = 0.0
    for first in range(0, len(values), _FACTORS):
        batch, product = values[first : first + _FACTORS], 1.0
        for u in range(len(batch)):
            product *= batch[u] * (1 / batch[0])
        if 1e-150 < product < 1e150:
            total += math.log(product) + len(batch) * math.log(batch[0])
        else:
            for u in range(len(batch)):
                total += math.log(batch[u])
    return total


@kernel
def _log_density(
    hyper: Floats,
    target: VarianceTarget,
    n_units: int,
    scatter: Floats,
    equations: Floats,
    workspace: _Workspace,
) -> float:
    """The log density of `hyper`, given the effects' `scatter` Σ_u θ_u θ_u' or with them integrated out.

    To integrate them out, it factors each D_u + Σ⁻¹ = LEL', with ones on L's diagonal. `factors` receives LE
    below its diagonal, the inverse of E on it, and L⁻¹t_u in its last row. There are many units and q is
    small, so all units are factored at once, in innermost loops that vectorise.
    """
    kind, precision, factors = target.kind, workspace.precision, workspace.factors
    q, integrated = len(precision), equations.shape[2]
    total = _log_prior(kind, hyper, q, target.df, target.log_scale)
    if total == -math.inf:
        return total
    total += n_units * prior_precision(kind, hyper, precision, workspace.inverse_root)
    for b in range(q):
        total -= dot(precision[b], scatter[b]) / 2
        for a in range(b, q + 1):
            added = precision[a, b] if a < q else 0.0
            for u in range(integrated):
                factors[a, b, u] = equations[a, b, u] + added
            for h in range(b):
                for u in range(integrated):
                    factors[a, b, u] -= factors[a, h, u] * factors[b, h, u] * factors[h, h, u]
        for u in range(integrated):
            pivot, least = factors[b, b, u], SMALLEST_PIVOT * equations[b, b, u]
            factors[b, b, u] = inverse = 1 / (pivot if pivot > least else least)
            total += factors[q, b, u] * factors[q, b, u] * inverse / 2
        total += _sum_of_logs(factors[b, b]) / 2
    return total


@kernel
def update_variances(
    target: VarianceTarget,
    brackets: Floats,
    hyper: Floats,
    equations: Floats,
    effects: Floats,
    scratch: Floats,
    rng: np.random.Generator,
) -> float:
    """Draw the hyperparameters with the units integrated out, and move their `effects` (q, U) to match.

    `equations` (q + 1, q, U) holds each unit's normal equations: D_u, and below it t_u. The effects keep
    their standardised position within their conditional normal, which is independent of the hyperparameters,
    so the pair stays a draw from the joint conditional. This is the non-centred update. If `equations` holds
    no units, the draw is given the effects instead, which is the centred update.

    Either update is reversible, and slices along the rows of the flat `brackets` (h, h). `scratch` holds at
    least (q + 1)q(U + 4) numbers. The result is the part of the rise in log density that a `target.power`
    below 1 left out, for a later Metropolis step.
    """
    (q, n_units), integrated, size = effects.shape, equations.shape[2], len(hyper)
    precision, scratch = carve(scratch, (q, q))
    inverse_root, scratch = carve(scratch, (q, q))
    scatter, scratch = carve(scratch, (q, q))
    factors, origin = carve(scratch, (q + 1, q, integrated))
    workspace = _Workspace(precision=precision, inverse_root=inverse_root, factors=factors)
    for a in range(q):
        for b in range(q):
            scatter[a, b] = 0.0 if integrated else dot(effects[a], effects[b])

    current = initial = _log_density(hyper, target, n_units, scatter, equations, workspace)
    # Standardise the effects under their conditional normal at the present Σ.
    for a in range(q):
        for u in range(integrated):
            shift = -factors[q, a, u]
            for b in range(a + 1, q):
                shift += factors[b, a, u] * effects[b, u]
            root = math.sqrt(factors[a, a, u])
            effects[a, u] = effects[a, u] / root + shift * root
    backwards = rng.random() < 0.5
    for position in range(size):
        # A randomly placed bracket that only shrinks; the last density evaluated is the accepted one.
        first = size * (size - 1 - position if backwards else position)
        width = 4.0 if rng.random() < 0.2 else 1.0
        height, low = current - draw_exponential(rng) / target.power, -width * rng.random()
        high = low + width
        copy(hyper, origin)
        for attempt in range(MAX_SHRINKS + 1):
            step = low + (high - low) * rng.random() if attempt < MAX_SHRINKS else 0.0
            for j in range(size):
                hyper[j] = origin[j] + step * brackets[first + j]
            current = _log_density(hyper, target, n_units, scatter, equations, workspace)
            if current > height:
                break
            low, high = (step, high) if step < 0 else (low, step)
    # Undo the standardisation, now at the new Σ.
    for a in range(q - 1, -1, -1):
        for u in range(integrated):
            shift = factors[q, a, u]
            for b in range(a + 1, q):
                shift -= factors[b, a, u] * effects[b, u]
            effects[a, u] = effects[a, u] * math.sqrt(factors[a, a, u]) + shift * factors[a, a, u]
    return (1 - target.power) * (current - initial)


@kernel
def read_effects(units: Ints, theta: Floats, effects: Floats) -> None:
    """Copy the parameters of the flat `units` (U × q) from θ to `effects` (q, U)."""
    q, n_units = effects.shape
    for a in range(q):
        for u in range(n_units):
            effects[a, u] = theta[units[u * q + a]]


@kernel
def update_wishart(
    df: float, scale: Floats, hyper: Floats, effects: Floats, rng: np.random.Generator
) -> None:
    """Draw Σ⁻¹ from Wishart(df + U, (scale + Σ_u θ_u θ_u')⁻¹), by Bartlett's decomposition."""
    q, n_units = effects.shape
    scatter, column, precision = np.empty((q, q)), np.zeros(q), np.zeros((q, q))
    _to_square(scale, scatter)
    for a in range(q):
        for b in range(a + 1):
            scatter[a, b] += dot(effects[a], effects[b])
    factor_and_solve(scatter, column)
    for c in range(q):
        for a in range(q - 1, -1, -1):
            column[a] = rng.standard_normal() if a > c else 0.0
        column[c] = math.sqrt(2 * rng.standard_gamma((df + n_units - c) / 2))
        solve_transposed(scatter, column)
        add_outer(1.0, column, precision)
    for a in range(q):
        copy(precision[a, : a + 1], hyper[a * (a + 1) // 2 :])
