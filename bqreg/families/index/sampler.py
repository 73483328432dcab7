"""The exact posterior of a single-index model: Metropolis moves of each index between Gibbs sweeps.

The problem given is the model linearised in the indices' angles, which are its last parameters. Its
variational approximation supplies the starting points and the shape of the proposals, and the chains then
use the model itself. A move leaves out the latent weights, which the next sweep draws afresh.

Most proposals move the coefficients too, by their regression on the angles, so that a covariate that is
correlated with the index does not pin it. That is a symmetric random walk on both together.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Grouped, Ints
from bqreg.families.index.curves import IndexBasis, b_splines, log_uniform, spline_at
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, copy
from bqreg.numerics.densities import student
from bqreg.samplers.gibbs.mixture import Response
from bqreg.samplers.gibbs.sampler import GibbsModel, gibbs_sweeps
from bqreg.samplers.layout import (
    Columns,
    Components,
    Priors,
    component_arrays,
    prior_residuals,
    subtract_fit,
)
from bqreg.samplers.problem import Draws, Part
from bqreg.samplers.sweeps import Parameters, Stage, run_sweeps
from bqreg.samplers.variances import current_precision
from bqreg.samplers.variational.ascent import VariationalFit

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

    dimension: Ints  # (J,) d, the number of covariates
    categories: Ints  # (J,) C, the number of curves
    n_splines: Ints  # (J,) k, the number of B-splines in a curve
    first_column: Ints  # (J,) where the curves begin among the dense columns
    serves: Ints  # (J, K) 1 at the levels of each
    coordinates: Floats  # (J, d, n) the centred covariates in the index's frame
    codes: Ints  # (J, n) each row's curve
    lowest: Floats  # (J, C) each curve's first knot
    highest: Floats  # (J, C) and its last
    mixing: Floats  # (J, C, k - 1, k) from a curve's parameters to its B-splines' coefficients
    curves: Ints  # (J, C, k - 1) in elimination order
    kept_at: Ints  # (J, d - 1) where the angles go in a draw
    angle_steps: Floats  # (J, d - 1, d - 1) what each of d - 1 standard normals adds to the angles
    theta_steps: Floats  # (J, d - 1, M) and to θ


class _Chain(NamedTuple):
    """One chain's position, and the step sizes of its random walks."""

    state: Parameters
    angles: Floats  # (J, d - 1)
    log_step_alone: Floats  # (J,) of the moves of the angles alone
    log_step_joint: Floats  # (J,) of their moves together with θ
    rng: np.random.Generator


class _Workspace(NamedTuple):
    """A value for each row, at the angles that are being evaluated."""

    position: Floats  # the row's index, as a share of its knots' range
    minus_curve: Floats  # minus the curve at that position
    minus_fit: Floats  # minus the whole fit at one level


@kernel
def _positions(indices: _Indices, j: int, angles: Floats, u: Floats) -> float:
    """Write each row's index as a share of its knots' range; return the angles' log prior."""
    d, sphere = indices.dimension[j], np.empty(indices.dimension[j])
    log_prior = log_uniform(angles[: d - 1], sphere)
    coordinates, codes = indices.coordinates[j], indices.codes[j]
    lowest, highest = indices.lowest[j], indices.highest[j]
    for i in range(len(u)):
        u[i] = -lowest[codes[i]]
    for a in range(d):
        add_scaled(sphere[a], coordinates[a], u)
    for i in range(len(u)):
        u[i] /= highest[codes[i]] - lowest[codes[i]]
    return log_prior


@kernel
def _log_likelihood(
    columns: Columns, response: Response, indices: _Indices, j: int, state: Parameters, workspace: _Workspace
) -> float:
    """At the levels of index j, up to a constant, given the rows' positions in the `workspace`."""
    theta, scale = state.theta, state.scale
    categories, size = indices.categories[j], indices.n_splines[j]
    splines, others, codes = np.zeros((categories, size)), theta.copy(), indices.codes[j]
    for c in range(categories):
        for a in range(size - 1):
            others[indices.curves[j, c, a]] = 0.0
            add_scaled(theta[indices.curves[j, c, a]], indices.mixing[j, c, a, :size], splines[c])
    u, minus_curve, minus_fit, total = workspace.position, workspace.minus_curve, workspace.minus_fit, 0.0
    for i in range(len(u)):
        minus_curve[i] = -spline_at(b_splines(u[i], size), splines, codes[i])
    for k in range(len(scale)):
        if indices.serves[j, k]:
            copy(minus_curve, minus_fit)
            subtract_fit(columns, k, others, minus_fit)
            y, weights = response.y[k % len(response.y)], response.weights[k % len(response.weights)]
            tau, loss = response.tau[k], 0.0
            for i in range(len(u)):
                # The loss less that of y itself, so that a huge outlier costs no precision.
                below = y[i] + minus_fit[i] < 0
                crossing = abs(y[i]) if below != (y[i] < 0) else 0.0
                loss += weights[i] * ((tau - below) * minus_fit[i] - crossing)
            total -= loss / scale[k]
    return total


@kernel
def _log_prior(priors: Priors, components: Components, theta: Floats, hyper: Floats) -> float:
    """The log prior of θ given the variances, up to a constant."""
    total = 0.0
    for row, residual in enumerate(prior_residuals(priors, theta)):
        total += student(residual, priors.df[row])[0]
    for c in range(len(components.kind)):
        units, _, scale, values = component_arrays(components, c, hyper)
        q = components.size[c]
        precision = np.empty((q, q))
        current_precision(components.kind[c], scale, values, precision, np.empty((q, q)))
        for a in range(q):
            for b in range(q):
                for unit in range(0, len(units), q):
                    total -= precision[a, b] * theta[units[unit + a]] * theta[units[unit + b]] / 2
    return total


@kernel
def _write_columns(columns: Columns, indices: _Indices, j: int, u: Floats) -> None:
    """Put the basis at the positions `u` into the design of the levels of index j."""
    size, first, mixing = indices.n_splines[j], indices.first_column[j], indices.mixing[j]
    for k in range(indices.serves.shape[1]):
        if indices.serves[j, k]:
            dense = columns.dense[k]
            for i in range(len(u)):
                splines, c = b_splines(u[i], size), indices.codes[j, i]
                for a in range(size - 1):
                    dense[first + c * (size - 1) + a, i] = spline_at(splines, mixing[c], a)


@kernel
def _move(
    model: GibbsModel,
    indices: _Indices,
    j: int,
    chain: _Chain,
    learning: float,
    workspace: _Workspace,
) -> None:
    """Make d + 1 proposals for index j, moving each step length towards its target at the rate `learning`."""
    layout, response, state, rng = model.layout, model.response, chain.state, chain.rng
    d, current, moved = indices.dimension[j], -math.inf, False
    target = 0.23 + 0.21 / (d - 1)  # a random walk's best acceptance rate: 0.44 for one angle, 0.23 for many
    # The first pass evaluates the present state, which it always accepts; the second leaves θ alone.
    for attempt in range(d + 2):
        angles, theta, jointly = chain.angles[j].copy(), state.theta.copy(), attempt > 1
        log_steps = chain.log_step_joint if jointly else chain.log_step_alone
        for a in range(d - 1 if attempt else 0):
            step = math.exp(log_steps[j]) * rng.standard_normal()
            add_scaled(step, indices.angle_steps[j, a], angles)
            if jointly:
                add_scaled(step, indices.theta_steps[j, a], theta)
        proposal = Parameters(theta=theta, scale=state.scale, hyper=state.hyper)
        proposed = _positions(indices, j, angles, workspace.position)
        proposed += _log_prior(layout.priors, layout.components, theta, state.hyper)
        proposed += _log_likelihood(layout.columns, response, indices, j, proposal, workspace)
        accepted = proposed > current - rng.standard_exponential()
        if accepted:
            current, moved = proposed, attempt > 0
            copy(angles, chain.angles[j])
            copy(theta, state.theta)
        if attempt:
            log_steps[j] += learning * (accepted - target)
    if moved:
        _positions(indices, j, chain.angles[j], workspace.position)
        _write_columns(layout.columns, indices, j, workspace.position)


@kernel
def _sweeps(
    model: GibbsModel,
    indices: _Indices,
    chain: _Chain,
    workspace: _Workspace,
    stage: Stage,
    start: int,
    stop: int,
) -> None:
    """Run iterations `start:stop` of one chain: the moves of every index, and then a Gibbs sweep."""
    for sweep in range(start, stop):
        learning = 1 / math.sqrt(sweep + 10) if stage.adapt else 0.0
        for j in range(len(indices.dimension)):
            _move(model, indices, j, chain, learning, workspace)
        gibbs_sweeps(model, None, chain.state, chain.rng, stage, sweep, sweep + 1)
        for j in range(len(indices.dimension)):
            for a in range(indices.dimension[j] - 1):
                stage.kept.theta[sweep // stage.thin, indices.kept_at[j, a]] = chain.angles[j, a]


class IndexSampler:
    """Chains for the model whose linearisation `ascent` approximates, warmed up on construction.

    The last `n_tangents` dense columns are the derivatives with respect to the angles.
    """

    def __init__(self, ascent: VariationalFit, indices: Sequence[Index], n_tangents: int, run: Run) -> None:
        problem, layout = ascent.bound.problem, ascent.bound.layout
        response, packed = Response.of(problem), _pack(ascent, indices)
        starts = Draws.empty(problem, run.chains, 1)
        ascent.fill(starts, run.branch(run.chains).generator())
        self._run, self._chains = run, []
        for c, rng in enumerate(run.generators()):
            # Each chain rewrites its own design. Without their columns, the linearised angles are idle.
            columns = layout.columns._replace(dense=layout.columns.dense.copy())
            columns.dense[:, -n_tangents:] = 0
            theta = ascent.mean + _DISPERSION * (starts.theta[c, 0] - ascent.mean)
            state = Parameters(
                theta=theta[np.argsort(layout.rank)], scale=starts.scale[c, 0], hyper=starts.hyper[c, 0]
            )
            chain = _Chain(
                state=state,
                angles=np.zeros(packed.kept_at.shape),
                log_step_alone=np.zeros(len(indices)),
                log_step_joint=np.zeros(len(indices)),
                rng=rng,
            )
            n = problem.y.shape[1]
            workspace = _Workspace(position=np.empty(n), minus_curve=np.empty(n), minus_fit=np.empty(n))
            for j, index in enumerate(indices):
                angles, u = theta[index.angles], workspace.position
                chain.angles[j, : len(angles)] = angles / max(1, np.linalg.norm(angles) / _FARTHEST_START)
                chain.log_step_alone[j] = chain.log_step_joint[j] = math.log(2.4 / math.sqrt(len(angles)))
                _positions(packed, j, chain.angles[j], u)
                _write_columns(columns, packed, j, u)
            model = GibbsModel(
                layout=layout._replace(columns=columns),
                response=response,
                signs=None,
                components=layout.components,
                sites=None,
            )
            self._chains.append((model, packed, chain, workspace))
        if warmup := _WARMUP if run.warmup is None else run.warmup:
            self.fill(Draws.empty(problem, run.chains, 1), 0, warmup, WARM_UP)

    def fill(self, draws: Draws, first: int, thin: int, stage: str = "sampling") -> None:
        """Continue each chain, keeping every `thin`-th state in `draws` from position `first` on."""
        chains = [functools.partial(_sweeps, *given) for given in self._chains]
        run_sweeps(self._run, chains, draws, first, thin, stage)


def _pack(ascent: VariationalFit, indices: Sequence[Index]) -> _Indices:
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
        packed = _Indices(
            dimension=np.array(len(basis.frame)),
            categories=np.array(len(basis.mixing)),
            n_splines=np.array(basis.mixing.shape[2]),
            first_column=np.array(index.column),
            serves=np.isin(np.arange(len(problem.tau)), index.levels).astype(np.int64),
            coordinates=((rows.values - basis.centres[rows.codes]) @ basis.frame).T,
            codes=rows.codes,
            lowest=basis.ranges[:, 0],
            highest=basis.ranges[:, 1],
            mixing=basis.mixing,
            curves=rank[index.curves],
            kept_at=index.angles,
            angle_steps=angle_steps,
            theta_steps=steps[:, np.argsort(rank)],
        )
        fields.append(packed)
    return _Indices._make(map(_padded, zip(*fields, strict=True)))


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The arrays along a new first axis, each filled up with zeros to the largest shape."""
    largest = map(max, zip(*(array.shape for array in arrays), strict=True))
    stacked = np.zeros((len(arrays), *largest), arrays[0].dtype)
    for j, array in enumerate(arrays):
        stacked[j, ...][tuple(map(slice, array.shape))] = array
    return stacked
