"""The empirical likelihood ratio of quantile moments, by damped Newton steps on its dual.

Row i has the moment vector m_i = ψ_i ⊗ z_i, with one score in ψ_i for each of K levels and p
instruments in z_i. For counts w_i,

    -log R = max over λ of Σ w_i log(1 + λ'm_i),

which is finite only if the origin is inside the convex hull of the m_i. Rows on the same sides of
all K hyperplanes share ψ, so they are held in runs, and a Newton step costs p² a row, not (Kp)².
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from bqreg.design import Floats, Ints
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy, dot, factor_and_solve, solve_transposed

# The squared Newton decrement at which to stop. The error left is of the order of its power 3/2.
_TOLERANCE = 1e-7
_MAX_STEPS = 200
# Rows whose products are formed together, few enough to stay in the first-level cache.
_CHUNK = 256


class Dual(NamedTuple):
    """The concave function b'λ - λ'Qλ/2 + Σ w_i log(1 + λ'm_i), and a workspace to maximise it.

    `linear` is b (Kp,) and `quadratic` is Q (Kp, Kp); both are zero for the likelihood itself. Run r
    has the `scores[r]` (K,) and columns `bounds[r]:bounds[r + 1]` of `instruments` (p, n) and `counts`.
    """

    linear: Floats
    quadratic: Floats
    instruments: Floats
    counts: Floats
    scores: Floats
    bounds: Ints
    tilts: Floats  # (n,) each row's 1 + λ'm
    slopes: Floats  # w / (1 + λ'm), for a chunk of rows
    curvatures: Floats  # w / (1 + λ'm)², likewise
    trial: Floats  # the λ at which the function is evaluated
    step: Floats  # the gradient there, and then the Newton step
    run_gradient: Floats  # (p,) the sum of slope × z over one run
    run_hessian: Floats  # (p, p) the sum of curvature × zz' over one run
    hessian: Floats  # (Kp, Kp) minus the Hessian, and then its Cholesky factor

    @classmethod
    def empty(cls, n: int, p: int, K: int) -> "Dual":
        """For up to `n` rows."""
        d = K * p
        return cls(
            linear=np.zeros(d),
            quadratic=np.zeros((d, d)),
            instruments=np.empty((p, n)),
            counts=np.empty(n),
            scores=np.empty((n, K)),
            bounds=np.zeros(n + 1, dtype=np.int64),
            tilts=np.empty(n),
            slopes=np.empty(_CHUNK),
            curvatures=np.empty(_CHUNK),
            trial=np.zeros(d),
            step=np.zeros(d),
            run_gradient=np.empty(p),
            run_hessian=np.empty((p, p)),
            hessian=np.empty((d, d)),
        )


def log_ratio(residuals: Floats, instruments: Floats, counts: Floats, tau: Floats) -> float:
    """Return log R for `residuals` (n, K) from the K hyperplanes, or -inf outside the convex hull.

    A residual of exactly zero has a score of zero, as in Yang and He.
    """
    signs, run = np.unique(np.sign(residuals), axis=0, return_inverse=True)
    order = np.argsort(run.ravel(), kind="stable")
    dual = Dual.empty(len(instruments), instruments.shape[1], len(tau))
    dual.instruments[:] = instruments[order].T
    dual.counts[:] = counts[order]
    dual.scores[: len(signs)] = np.where(signs == 0, 0.0, tau - (signs < 0))
    dual.bounds[1 : len(signs) + 1] = np.cumsum(np.bincount(run.ravel()))
    return -maximise(dual, len(signs), np.zeros(len(dual.linear)), np.inf)


@kernel
def maximise(dual: Dual, runs: int, multiplier: Floats, ceiling: float) -> float:
    """Return the maximum of the dual, starting from `multiplier` and leaving the maximiser there.

    Every iterate gives a lower bound, so the search stops with inf once it passes `ceiling`.
    The dual is self-concordant: if it is unbounded its Newton decrement never falls to zero, so a
    point outside the hull, or on its boundary, cannot converge. The weights of some rows then shrink
    geometrically until the Hessian is singular, and the result is inf.
    """
    trial, step = dual.trial, dual.step
    copy(multiplier, trial)
    value = _value(dual, runs)
    if not value > 0.0:
        multiplier[:] = trial[:] = 0.0
        value = _value(dual, runs)
    for _ in range(_MAX_STEPS):
        if value > ceiling:
            break
        _derivatives(dual, runs)
        definite = factor_and_solve(dual.hessian, step)
        decrement = dot(step, step) if definite else math.inf
        solve_transposed(dual.hessian, step)
        if decrement < _TOLERANCE or runs == 0:
            add_scaled(1.0, step, multiplier)
            return value + decrement / 2
        # Leaving the loop any earlier keeps numba from pruning its reference counts, which slows each solve.
        if not definite:
            break
        length, previous = 1.0, value
        while True:
            copy(multiplier, trial)
            add_scaled(length, step, trial)
            value = _value(dual, runs)
            # Near the maximum, rounding can hide a gain that is certain.
            if value >= previous + 0.1 * length * decrement - 1e-4 * (decrement < 1e-4):
                break
            length *= 0.5
            if length < 1e-12:
                return math.inf
        copy(trial, multiplier)
    return math.inf


@kernel
def _value(dual: Dual, runs: int) -> float:
    """Return the dual at λ = `trial`, and leave each row's 1 + λ'm in `tilts`."""
    trial, tilts, instruments, counts = dual.trial, dual.tilts, dual.instruments, dual.counts
    p, K = instruments.shape[0], dual.scores.shape[1]
    value = 0.0
    for j in range(K * p):
        value += trial[j] * (dual.linear[j] - dot(dual.quadratic[j], trial) / 2)
    # One logarithm serves a whole product of rows whose count is one.
    product = 1.0
    for run in range(runs):
        for first in range(dual.bounds[run], dual.bounds[run + 1], _CHUNK):
            start, stop = uint64(first), uint64(min(first + _CHUNK, dual.bounds[run + 1]))
            for i in range(start, stop):
                tilts[i] = 1.0
            for j in range(p):
                slope = 0.0
                for k in range(K):
                    slope += dual.scores[run, k] * trial[k * p + j]
                for i in range(start, stop):
                    tilts[i] += slope * instruments[j, i]
            unusual, part = 0, 1.0
            for i in range(start, stop):
                unusual += (tilts[i] < 0.25) | (tilts[i] > 4.0) | (counts[i] != 1.0)
                part *= tilts[i]
            if unusual == 0:
                product *= part
            else:
                for i in range(start, stop):
                    if not tilts[i] > 0.0:
                        return -math.inf
                    if counts[i] == 1.0 and 0.25 <= tilts[i] <= 4.0:
                        product *= tilts[i]
                    else:
                        value += counts[i] * math.log(tilts[i])
            if not 1e-100 < product < 1e100:
                value += math.log(product)
                product = 1.0
    return value + math.log(product)


@kernel
def _derivatives(dual: Dual, runs: int) -> None:
    """Put the gradient in `step`, and minus the Hessian in the lower triangle of `hessian`."""
    gradient, hessian, slopes, curvatures = dual.step, dual.hessian, dual.slopes, dual.curvatures
    run_gradient, run_hessian = dual.run_gradient, dual.run_hessian
    instruments, scores = dual.instruments, dual.scores
    p, K = instruments.shape[0], scores.shape[1]
    for j in range(K * p):
        copy(dual.quadratic[j], hessian[j])
        gradient[j] = dual.linear[j] - dot(dual.quadratic[j], dual.trial)
    for run in range(runs):
        run_gradient[:] = run_hessian[:, :] = 0.0
        for first in range(dual.bounds[run], dual.bounds[run + 1], _CHUNK):
            start, size = uint64(first), uint64(min(_CHUNK, dual.bounds[run + 1] - first))
            for i in range(size):
                inverse = 1.0 / dual.tilts[start + i]
                slopes[i] = dual.counts[start + i] * inverse
                curvatures[i] = slopes[i] * inverse
            for j in range(p):
                total = 0.0
                for i in range(size):
                    total += slopes[i] * instruments[j, start + i]
                run_gradient[j] += total
                for h in range(j + 1):
                    total = 0.0
                    for i in range(size):
                        total += curvatures[i] * instruments[j, start + i] * instruments[h, start + i]
                    run_hessian[j, h] += total
                    run_hessian[h, j] = run_hessian[j, h]
        for k in range(K):
            for j in range(p):
                gradient[k * p + j] += scores[run, k] * run_gradient[j]
            for level in range(k + 1):
                pair = scores[run, k] * scores[run, level]
                for j in range(p):
                    for h in range(p):
                        hessian[uint64(k * p + j), uint64(level * p + h)] += pair * run_hessian[j, h]
