"""Updates of the covariance Σ of a smooth or of group effects, inside a Gibbs sweep.

Given the latent weights and all other parameters, unit u's likelihood is exp(t_u'θ_u - θ_u'D_u θ_u / 2).
The units integrate out in closed form, and each hyperparameter is slice-sampled from what remains, so
a variance near zero does not trap the chain. Hyperparameters, by kind:

    INDEPENDENT  log s               Σ = s²I
    DECAYING     log s, γ            Σ = diag(s² exp(-jγ)), with γ exponential
    CORRELATED   q log sds, then the inverse tanh of each partial correlation; correlations are LKJ(1)
    WISHART      the lower triangle of Σ⁻¹, which is conjugate
"""

import math

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_outer, add_scaled, copy, dot, factor_and_solve, solve_transposed
from bqreg.numerics.densities import student
from bqreg.samplers.problem import CORRELATED, DECAYING, HELD, INDEPENDENT, WISHART, Component

DECAY_RATE = 1.0
LARGEST_EXPONENT = 200.0
_LOG_SD_REACH = 40.0  # how far a log standard deviation may stray from its prior's scale
_MAX_SHRINKS = 60  # of a slice's bracket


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
    q = component.units.shape[1]
    if component.kind in (INDEPENDENT, DECAYING):
        decay = hyper[..., 1:].sum(axis=-1, keepdims=True) * np.arange(1, q + 1)
        diagonal = np.zeros((*hyper.shape[:-1], q, q))
        diagonal[..., range(q), range(q)] = np.exp(2 * hyper[..., :1] - decay)
        return diagonal
    inverses = precisions(component.kind, hyper.reshape(-1, hyper.shape[-1]), q)
    return np.asarray(np.linalg.inv(inverses), float).reshape(*hyper.shape[:-1], q, q)


def precisions(kind: int, hyper: Floats, q: int) -> Floats:
    """Σ⁻¹ (S, q, q) for draws (S, h) of the hyperparameters."""
    found, work = np.empty((len(hyper), q, q)), np.empty((q, q))
    for values, precision in zip(np.array(hyper, order="C"), found, strict=True):
        prior_precision(kind, values, precision, work)
    return found


@kernel
def prior_precision(kind: int, hyper: Floats, precision: Floats, work: Floats) -> float:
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
        # Row a of Σ's Cholesky factor gives row a of that factor's inverse, which `work` collects.
        for a in range(q):
            remaining = math.exp(hyper[a])
            for c in range(a + 1):
                work[a, c] = 1.0 if c == a else 0.0
            for b in range(a):
                entry = remaining * math.tanh(hyper[q + position])
                remaining /= math.cosh(hyper[q + position])
                position += 1
                for c in range(b + 1):
                    work[a, c] -= entry * work[b, c]
            half_log_det -= math.log(remaining)
            for b in range(a + 1):
                work[a, b] /= remaining
            for b in range(a + 1):
                for c in range(a + 1):
                    precision[b, c] += work[a, b] * work[a, c]
    return half_log_det


@kernel
def _as_square(flat: Floats, q: int) -> Floats:
    """A (q, q) copy of `flat`, which compiles far faster than `reshape`."""
    matrix = np.empty((q, q))
    for a in range(q):
        for b in range(q):
            matrix[a, b] = flat[a * q + b]
    return matrix


@kernel
def current_precision(kind: int, q: int, scale: Floats, hyper: Floats) -> Floats:
    """Σ⁻¹ (q, q), from the hyperparameters or, where it is held, from the flat `scale`."""
    if kind == HELD:
        return _as_square(scale, q)
    precision = np.empty((q, q))
    prior_precision(kind, hyper, precision, np.empty((q, q)))
    return precision


@kernel
def _log_prior(kind: int, hyper: Floats, q: int, df: float, scale: float) -> float:
    total = 0.0
    for a in range(q if kind == CORRELATED else 1):
        if abs(hyper[a] - math.log(scale)) > _LOG_SD_REACH:
            return -math.inf
        total += hyper[a] + student(math.exp(hyper[a]) / scale, df)[0]
    if kind == DECAYING:
        return total - DECAY_RATE * hyper[1] if 0 < hyper[1] * q < LARGEST_EXPONENT else -math.inf
    if kind == CORRELATED:
        position = q
        for a in range(q):
            for b in range(a):
                total -= (q - b) * math.log(math.cosh(hyper[position]))
                position += 1
    return total


@kernel
def _integrate_units(
    curvature: Floats, linear: Floats, precision: Floats, roots: Floats, whitened: Floats
) -> float:
    """Factor each D_u + Σ⁻¹ = RR', write R and R⁻¹t_u, and return Σ_u (‖R⁻¹t_u‖² / 2 - log det R).

    The diagonals of `roots` hold reciprocals, as `factor_and_solve` leaves them.
    """
    n_units, q = linear.shape
    copy(linear.ravel(), whitened.ravel())
    for a in range(q):
        for b in range(a + 1):
            for u in range(n_units):
                roots[u, a, b] = curvature[u, a, b] + precision[a, b]
    for u in range(n_units):
        factor_and_solve(roots[u], whitened[u])
    total, product = dot(whitened.ravel(), whitened.ravel()) / 2, 1.0
    for a in range(q):
        for u in range(n_units):
            product *= roots[u, a, a]
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def update_collapsed(
    kind: int,
    df: float,
    scale: float,
    hyper: Floats,
    curvature: Floats,
    linear: Floats,
    effects: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw the hyperparameters with the units integrated out, and carry `effects` (U, q) along.

    The effects keep their standardised position within their conditional normal, which is independent
    of the hyperparameters, so the pair stays a draw from the joint conditional.
    """
    n_units, q = effects.shape
    precision, work = np.empty((q, q)), np.empty((q, q))
    roots, whitened, standard = np.empty((n_units, q, q)), np.empty((n_units, q)), np.empty((n_units, q))

    def density() -> float:
        value = _log_prior(kind, hyper, q, df, scale)
        if value > -math.inf:
            value += n_units * prior_precision(kind, hyper, precision, work)
            value += _integrate_units(curvature, linear, precision, roots, whitened)
        return value

    current = density()
    for u in range(n_units):
        for a in range(q):
            standard[u, a] = effects[u, a] / roots[u, a, a] - whitened[u, a]
            for b in range(a + 1, q):
                standard[u, a] += roots[u, b, a] * effects[u, b]
    for j in range(len(hyper)):
        # A randomly placed bracket that only shrinks; the last density evaluated is the accepted one.
        width = 20 / q if kind == DECAYING and j == 1 else 0.3 + 10 / math.sqrt(n_units * q)
        width *= 4.0 if rng.random() < 0.2 else 1.0
        height, origin = current - rng.standard_exponential(), hyper[j]
        low = origin - width * rng.random()
        high = low + width
        for attempt in range(_MAX_SHRINKS + 1):
            hyper[j] = low + (high - low) * rng.random() if attempt < _MAX_SHRINKS else origin
            current = density()
            if current > height:
                break
            low, high = (hyper[j], high) if hyper[j] < origin else (low, hyper[j])
    for u in range(n_units):
        copy(standard[u], effects[u])
        add_scaled(1.0, whitened[u], effects[u])
        solve_transposed(roots[u], effects[u])


@kernel
def update_wishart(
    df: float, scale: Floats, hyper: Floats, effects: Floats, rng: np.random.Generator
) -> None:
    """Draw Σ⁻¹ from Wishart(df + U, (scale + Σ_u θ_u θ_u')⁻¹), by Bartlett's decomposition."""
    n_units, q = effects.shape
    scatter, column, precision = _as_square(scale, q), np.zeros(q), np.zeros((q, q))
    for u in range(n_units):
        add_outer(1.0, effects[u], scatter)
    factor_and_solve(scatter, column)
    for c in range(q):
        for a in range(q - 1, -1, -1):
            column[a] = rng.standard_normal() if a > c else 0.0
        column[c] = math.sqrt(2 * rng.standard_gamma((df + n_units - c) / 2))
        solve_transposed(scatter, column)
        add_outer(1.0, column, precision)
    for a in range(q):
        copy(precision[a, : a + 1], hyper[a * (a + 1) // 2 :])
