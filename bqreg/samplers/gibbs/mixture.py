"""The normal mixture form of one level's likelihood: from residuals to each row's precision and score.

With a = w/(2σ), a row's factor exp(-wρ_τ(r)/σ) is exp(-a|r|) exp(-2a(τ - ½)r), and exp(-a|r|) is a mixture
of exp(-ωr²/2) in which ω given r is inverse Gaussian with mean a/|r| and shape a².

A binary row's factor is its probability to the power w/σ. Its residual is latent, and is drawn first.
"""

import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.samplers.problem import Problem


class Response(NamedTuple):
    """The likelihood's data."""

    y: Floats  # (·, n)
    weights: Floats  # (·, n)
    tau: Floats  # (K,)
    shape: Floats  # (K,) of σ's inverse gamma, or 0 where σ is fixed
    rate: float  # of σ's prior

    @classmethod
    def of(cls, problem: Problem) -> "Response":
        """Copies of the problem's arrays, in the one memory order that the kernels are compiled for."""
        y, weights, tau = (np.array(a, order="C") for a in (problem.y, problem.weights, problem.tau))
        shape = problem.scale_shape if problem.scale is None else np.zeros(len(tau))
        return cls(y=y, weights=weights, tau=tau, shape=shape, rate=float(problem.scale_prior[1]))


class MixtureRows(NamedTuple):
    """Rows under the normal likelihood that ω gives, and its derivative in each row's quantile."""

    residual: Floats
    omega: Floats  # each row's latent precision
    score: Floats  # the derivative of its log likelihood


@kernel
def empty_rows(count: int) -> MixtureRows:
    """Uninitialised arrays for `count` rows."""
    return MixtureRows(residual=np.empty(count), omega=np.empty(count), score=np.empty(count))


@kernel
def mix_level(
    response: Response,
    signs: Floats | None,
    k: int,
    scale: Floats,
    rows: MixtureRows,
    rng: np.random.Generator,
) -> None:
    """Draw level k's σ, with ω integrated out, and then fill in the rows' ω and scores."""
    residual, omega, score = rows
    weights, tau = response.weights[k % len(response.weights)], response.tau[k]
    if signs is not None:
        _mix_binary(signs, weights, tau, scale[k], rows, rng)
        return
    if response.shape[k] > 0:
        loss = response.rate
        for i in range(len(residual)):
            loss += weights[i] * (abs(residual[i]) / 2 + (tau - 0.5) * residual[i])
        scale[k] = loss / rng.standard_gamma(response.shape[k])
    # The random numbers are drawn first, into the arrays of results, so that the next loop vectorises.
    for i in range(len(residual)):
        omega[i], score[i] = rng.standard_normal(), rng.random()
    half_precision = 0.5 / scale[k]
    for i in range(len(residual)):
        a = weights[i] * half_precision
        omega[i] = row_precision(a, residual[i], omega[i], score[i])
        score[i] = omega[i] * residual[i] + 2 * a * (tau - 0.5)


@kernel
def row_precision(a: float, residual: float, normal: float, uniform: float) -> float:
    """ω by Michael, Schucany and Haas's two roots, written for a²/ω so that r = 0 needs no special case."""
    distance, chi = a * abs(residual), normal * normal / 2 + 1e-12
    root = distance + chi + math.sqrt(chi * (chi + 2 * distance))
    larger = uniform * (root + distance) <= root
    return a * a * (1.0 if larger else root) / (root if larger else distance * distance)


@kernel
def _mix_binary(
    signs: Floats, weights: Floats, tau: float, tempering: float, rows: MixtureRows, rng: np.random.Generator
) -> None:
    """A row with a weight above 1 counts as several rows, each with a latent response of its own."""
    residual, omega, score = rows
    for i in range(len(residual)):
        # An outcome of 0 is an outcome of 1 for the mirrored response, at level 1 - τ.
        margin, level = -signs[i] * residual[i], tau if signs[i] > 0 else 1 - tau
        pieces = math.ceil(weights[i] / tempering)
        omega[i] = score[i] = 0.0
        for _ in range(pieces):
            power = weights[i] / tempering / pieces
            latent = signs[i] * (positive_latent(margin, level, power, rng) - margin)
            precision = row_precision(power / 2, latent, rng.standard_normal(), rng.random())
            omega[i] += precision
            score[i] += precision * latent + power * (tau - 0.5)


@kernel
def positive_latent(q: float, tau: float, power: float, rng: np.random.Generator) -> float:
    """Draw the latent response z > 0 of a row with outcome 1, quantile q and weight w = `power` ≤ 1.

    With e(z) = τ exp(-(1 - τ)z) and f = 1 - e, the outcome's probability to the power w is the integral
    over z > 0 of exp(-wρ_τ(z - q)) μ(z), where μ ∝ f^(w - 2) (w(τ - e) + (1 - τ)e). For w = 1, μ is constant
    and z is truncated asymmetric Laplace. Above q its survival function is exp(-wτz) f^(w - 1), and below
    q its distribution function is (exp((1 - τ)z) - 1)^w ((τ - e)/f)^(1 - w), up to constants. Each is a
    product of two distributions that invert in closed form, so z is the least, or the greatest, of two draws.
    """
    corner = max(q, 0.0)
    decay = math.exp(-(1 - tau) * corner)
    chance = 1 - tau * decay
    if rng.random() * chance <= 1 - tau:
        z = corner + rng.standard_exponential() / (power * tau)
        if power < 1:
            reached = chance * math.exp(min(rng.standard_exponential() / (1 - power), 700.0))
            if reached < 1:
                z = min(z, -math.log((1 - reached) / tau) / (1 - tau))
        return z
    share = 1 - rng.random()
    if power < 1:
        share **= 1 / power
    z = max(q + math.log(decay + (1 - decay) * share) / (1 - tau), 0.0)
    if power < 1:
        ratio = tau * (1 - decay) / chance * rng.random() ** (1 / (1 - power))
        z = max(z, min(q, -math.log((1 - ratio / tau) / (1 - ratio)) / (1 - tau)))
    return z
