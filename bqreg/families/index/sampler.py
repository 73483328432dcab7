"""The exact posterior of a single-index model: Metropolis moves of each index between Gibbs sweeps.

The problem given is the model linearised in the indices' angles, which are its last parameters. Its
variational approximation supplies the starting points and the shape of the proposals, and the chains then
use the model itself. A move leaves out the latent weights, which the next sweep draws afresh.

Most proposals carry the coefficients along by their regression on the angles, so that a covariate that is
correlated with the index does not pin it. That is a symmetric random walk on both together.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Grouped, Ints
from bqreg.families.index.curves import IndexBasis, b_splines, log_uniform
from bqreg.numerics.chains import Run
from bqreg.numerics.cholesky import Pattern
from bqreg.numerics.compiler import kernel
from bqreg.samplers.gibbs.mixture import Response
from bqreg.samplers.gibbs.sampler import State, gibbs_sweeps
from bqreg.samplers.layout import Columns, Components, Priors, subtract_fit
from bqreg.samplers.problem import HELD, Draws, Part
from bqreg.samplers.variances import prior_precision
from bqreg.samplers.variational.ascent import Ascent

_WARMUP = 300
_DISPERSION = 1.5  # of the starting angles, in posterior standard deviations
_FARTHEST_START = 1.2  # radians


@dataclass(frozen=True, eq=False)
class Index:
    """One direction of a single-index term, and its place in a problem.

    It serves `levels`. Its curves are the dense columns from `column` on, with the parameters `curves`
    (C, k - 1), and its angles are the parameters `angles`.
    """

    basis: IndexBasis
    rows: Grouped
    levels: Ints
    column: int
    curves: Ints
    angles: Ints

    def within(self, part: Part) -> "Index":
        """The same index, placed in one part of the problem."""
        curves, angles = (np.searchsorted(part.free, at) for at in (self.curves, self.angles))
        return replace(self, levels=np.searchsorted(part.levels, self.levels), curves=curves, angles=angles)


class _Indices(NamedTuple):
    """J indices, each padded to the largest d, C and k."""

    sizes: Ints  # (J, 4) d, C, k and the first column
    serves: Ints  # (J, K) 1 at the levels of each
    coordinates: Floats  # (J, d, n) the centred covariates in the index's frame
    codes: Ints  # (J, n)
    ranges: Floats  # (J, C, 2)
    mixing: Floats  # (J, C, k - 1, k)
    curves: Ints  # (J, C, k - 1) in elimination order
    kept_at: Ints  # (J, d - 1) where the angles go in a draw
    angle_steps: Floats  # (J, d - 1, d - 1) what each of d - 1 standard normals adds to the angles
    theta_steps: Floats  # (J, d - 1, M) and to θ


class _Walk(NamedTuple):
    angles: Floats  # (J, d - 1)
    log_steps: Floats  # (J, 2) of the moves without and with θ


@kernel
def _positions(indices: _Indices, j: int, angles: Floats, u: Floats) -> float:
    """Write each row's index as a share of its knots' range; return the angles' log prior."""
    d, sphere = indices.sizes[j, 0], np.empty(indices.sizes[j, 0])
    log_prior = log_uniform(angles[: d - 1], sphere)
    coordinates, codes, ranges = indices.coordinates[j], indices.codes[j], indices.ranges[j]
    for i in range(len(u)):
        u[i] = -ranges[codes[i], 0]
    for a in range(d):
        for i in range(len(u)):
            u[i] += sphere[a] * coordinates[a, i]
    for i in range(len(u)):
        u[i] /= ranges[codes[i], 1] - ranges[codes[i], 0]
    return log_prior


@kernel
def _log_likelihood(
    columns: Columns,
    response: Response,
    indices: _Indices,
    j: int,
    theta: Floats,
    scale: Floats,
    work: Floats,
) -> float:
    """At the levels of index j, up to a constant, given its `_positions` in `work[0]`."""
    _, categories, size, _ = indices.sizes[j]
    splines, others, codes = np.zeros((categories, size)), theta.copy(), indices.codes[j]
    for c in range(categories):
        for a in range(size - 1):
            others[indices.curves[j, c, a]] = 0.0
            for b in range(size):
                splines[c, b] += theta[indices.curves[j, c, a]] * indices.mixing[j, c, a, b]
    u, curve, minus_fit, total = work[0], work[1], work[2], 0.0
    for i in range(len(u)):
        (b, b0, b1, b2, b3), c = b_splines(u[i], size), codes[i]
        curve[i] = (
            b0 * splines[c, b] + b1 * splines[c, b + 1] + b2 * splines[c, b + 2] + b3 * splines[c, b + 3]
        )
    for k in range(len(scale)):
        if indices.serves[j, k]:
            for i in range(len(u)):
                minus_fit[i] = -curve[i]
            subtract_fit(columns, k, others, minus_fit)
            y, weights = response.y[k % len(response.y)], response.weights[k % len(response.weights)]
            tau, loss = response.tau[k], 0.0
            for i in range(len(u)):
                # The loss less that of y itself, so that a huge outlier costs no precision.
                below = y[i] + minus_fit[i] < 0
                loss += weights[i] * (
                    (tau - below) * minus_fit[i] - (abs(y[i]) if below != (y[i] < 0) else 0.0)
                )
            total -= loss / scale[k]
    return total


@kernel
def _log_prior(priors: Priors, components: Components, theta: Floats, hyper: Floats) -> float:
    """The log prior of θ given the variances, up to a constant."""
    (start, index, value), first, units, total = priors.rows, components.first, components.units, 0.0
    for row in range(len(priors.df)):
        z, df = -priors.centre[row], priors.df[row]
        for t in range(start[row], start[row + 1]):
            z += value[t] * theta[index[t]]
        total += (df + 1) * math.log1p(z * z / df) if df < math.inf else z * z
    for c in range(len(components.kind)):
        q, held = components.size[c], components.kind[c] == HELD
        precision = np.empty((q, q))
        if not held:
            prior_precision(
                components.kind[c], hyper[first[c, 3] : first[c + 1, 3]], precision, np.empty((q, q))
            )
        for a in range(q):
            for b in range(q):
                entry = components.scale[first[c, 2] + a * q + b] if held else precision[a, b]
                for unit in range(first[c, 0], first[c + 1, 0], q):
                    total += entry * theta[units[unit + a]] * theta[units[unit + b]]
    return -total / 2


@kernel
def _write_columns(columns: Columns, indices: _Indices, j: int, u: Floats) -> None:
    """Put the basis at the positions `u` into the design of the levels of index j."""
    size, first, mixing = indices.sizes[j, 2], indices.sizes[j, 3], indices.mixing[j]
    for k in range(indices.serves.shape[1]):
        if indices.serves[j, k]:
            dense = columns.dense[k]
            for i in range(len(u)):
                (b, b0, b1, b2, b3), c = b_splines(u[i], size), indices.codes[j, i]
                for a in range(size - 1):
                    dense[first + c * (size - 1) + a, i] = (
                        b0 * mixing[c, a, b]
                        + b1 * mixing[c, a, b + 1]
                        + b2 * mixing[c, a, b + 2]
                        + b3 * mixing[c, a, b + 3]
                    )


@kernel
def _move(
    columns: Columns,
    priors: Priors,
    components: Components,
    response: Response,
    indices: _Indices,
    j: int,
    state: State,
    walk: _Walk,
    learning: float,
    work: Floats,
    rng: np.random.Generator,
) -> None:
    """Make d + 1 proposals for index j, moving each step length towards its target at the rate `learning`."""
    d, current = indices.sizes[j, 0], -math.inf
    # The first pass evaluates the present state, which it always accepts; the second leaves θ alone.
    for attempt in range(d + 2):
        angles, theta, jointly = walk.angles[j].copy(), state.theta.copy(), int(attempt > 1)
        for a in range(d - 1 if attempt else 0):
            step = math.exp(walk.log_steps[j, jointly]) * rng.standard_normal()
            for b in range(d - 1):
                angles[b] += step * indices.angle_steps[j, a, b]
            for b in range(len(theta) * jointly):
                theta[b] += step * indices.theta_steps[j, a, b]
        proposed = _positions(indices, j, angles, work[0]) + _log_prior(
            priors, components, theta, state.hyper
        )
        proposed += _log_likelihood(columns, response, indices, j, theta, state.scale, work)
        accepted = proposed > current - rng.standard_exponential()
        if accepted:
            current = proposed
            for b in range(d - 1):
                walk.angles[j, b] = angles[b]
            for b in range(len(theta)):
                state.theta[b] = theta[b]
        if attempt:
            walk.log_steps[j, jointly] += learning * (accepted - 0.23 - 0.21 / (d - 1))
    _positions(indices, j, walk.angles[j], work[0])
    _write_columns(columns, indices, j, work[0])


@kernel
def _sweeps(
    columns: Columns,
    priors: Priors,
    components: Components,
    pattern: Pattern,
    rank: Ints,
    response: Response,
    indices: _Indices,
    state: State,
    walk: _Walk,
    rng: np.random.Generator,
    learn: bool,
    thin: int,
    kept: State,
    start: int,
    stop: int,
) -> None:
    work = np.empty((3, response.y.shape[1]))
    for sweep in range(start, stop):
        learning = 1 / math.sqrt(sweep + 10) if learn else 0.0
        for j in range(len(indices.sizes)):
            _move(columns, priors, components, response, indices, j, state, walk, learning, work, rng)
        gibbs_sweeps(
            columns,
            priors,
            components,
            pattern,
            rank,
            response,
            None,
            None,
            state,
            rng,
            thin,
            kept,
            sweep,
            sweep + 1,
        )
        for j in range(len(indices.sizes)):
            for a in range(indices.sizes[j, 0] - 1):
                kept.theta[sweep // thin, indices.kept_at[j, a]] = walk.angles[j, a]


class IndexSampler:
    """Chains for the model whose linearisation `ascent` approximates, warmed up on construction.

    The last `n_tangents` dense columns are the derivatives with respect to the angles.
    """

    def __init__(self, ascent: Ascent, indices: Sequence[Index], n_tangents: int, run: Run) -> None:
        problem, layout = ascent.bound.problem, ascent.bound.layout
        components = layout.components
        shape = ascent.bound.shape if problem.scale is None else np.zeros(len(problem.tau))
        y, weights, tau = (np.array(a, order="C") for a in (problem.y, problem.weights, problem.tau))
        response, packed = (
            Response(y, weights, tau, shape, float(problem.scale_prior[1])),
            _pack(ascent, indices),
        )
        starts = Draws.empty(problem, run.chains, 1)
        ascent.fill(starts, run.branch(run.chains).generator())
        self._run, self._chains = run, []
        for c, rng in enumerate(run.generators()):
            # Each chain rewrites its own design. Without their columns, the linearised angles are idle.
            columns = layout.columns._replace(dense=layout.columns.dense.copy())
            columns.dense[:, -n_tangents:] = 0
            theta = ascent.mean + _DISPERSION * (starts.theta[c, 0] - ascent.mean)
            walk = _Walk(np.zeros(packed.kept_at.shape), np.zeros((len(indices), 2)))
            for j, index in enumerate(indices):
                angles, u = theta[index.angles], np.empty(problem.y.shape[1])
                walk.angles[j, : len(angles)] = angles / max(1, np.linalg.norm(angles) / _FARTHEST_START)
                walk.log_steps[j] = math.log(2.4 / math.sqrt(len(angles)))
                _positions(packed, j, walk.angles[j], u)
                _write_columns(columns, packed, j, u)
            state = State(theta[np.argsort(layout.rank)], starts.scale[c, 0], starts.hyper[c, 0])
            given = (columns, layout.priors, components, layout.pattern, layout.rank, response, packed)
            self._chains.append(functools.partial(_sweeps, *given, state, walk, rng))
        if warmup := _WARMUP if run.warmup is None else run.warmup:
            self._advance(Draws.empty(problem, run.chains, 1), 0, warmup, "warm-up")

    def fill(self, draws: Draws, first: int, thin: int) -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        self._advance(draws, first, thin, "sampling")

    def _advance(self, draws: Draws, first: int, thin: int, stage: str) -> None:
        chains = [
            functools.partial(
                chain, stage == "warm-up", thin, State(theta[first:], scale[first:], hyper[first:])
            )
            for chain, theta, scale, hyper in zip(
                self._chains, draws.theta, draws.scale, draws.hyper, strict=True
            )
        ]
        self._run.advance(chains, (draws.theta.shape[1] - first) * thin, stage)


def _pack(ascent: Ascent, indices: Sequence[Index]) -> _Indices:
    problem, rank = ascent.bound.problem, ascent.bound.layout.rank
    mapped, fields = problem.map.tocoo(), []
    for index in indices:
        basis, rows = index.basis, index.rows
        covariance = ascent.covariance_with(index.angles)
        steps = np.linalg.solve(np.linalg.cholesky(covariance[:, index.angles]), covariance)
        angle_steps = steps[:, index.angles]
        # A move looks only at its own levels' rows, so it must leave alone whatever other levels use.
        steps[:, mapped.col[~np.isin(mapped.row // problem.width, index.levels)]] = 0
        steps[:, np.concatenate([other.angles for other in indices])] = 0
        own = _Indices(
            np.array([len(basis.frame), len(basis.mixing), basis.mixing.shape[2], index.column]),
            np.isin(np.arange(len(problem.tau)), index.levels).astype(np.int64),
            ((rows.values - basis.centres[rows.codes]) @ basis.frame).T,
            rows.codes,
            basis.ranges,
            basis.mixing,
            rank[index.curves],
            index.angles,
            angle_steps,
            steps[:, np.argsort(rank)],
        )
        fields.append(own)
    return _Indices(*map(_padded, zip(*fields, strict=True)))


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), arrays[0].dtype)
    for room, array in zip(stacked, arrays, strict=True):
        room[tuple(map(slice, array.shape))] = array
    return stacked
