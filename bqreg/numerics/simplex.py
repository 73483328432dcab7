"""Minimise a sum of hinge functions max(0, ·) plus a quadratic, for many different linear terms.

The objective is

    Σ_i weight_i · max(0, direction_i'u - distance_i) + slope'u + u' curvature u / 2

with directions of length 1 and distances that ascend from 0, so that only the hinges closer than ‖u‖ count.
This is the simplex method with long steps. Where the quadratic stops a step between two corners, a constraint
that keeps later steps conjugate to it takes the place of a hinge in the basis (Beale 1959).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.numerics.chains import Run
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import add_scaled, dot, multiply

_FREE = -1  # in the basis, where no hinge holds an edge
_TOLERANCE = 1e-9  # a slope this small, per unit of length, counts as level
_PIVOTS_PER_PARAMETER = 200
_FIRST_HINGES = 32
_JITTER = 1e-9
_WORK_PER_THREAD = 10**6


class Objective(NamedTuple):
    """All but the linear term. Each distance includes a tiny `jitter`, so that hinges meet only by chance."""

    direction: Floats  # (M, m)
    distance: Floats  # (m,)
    jitter: Floats  # (m,)
    weight: Floats  # (m,)
    curvature: Floats  # (M, M)

    @classmethod
    def of(cls, direction: Floats, distance: Floats, weight: Floats, curvature: Floats) -> "Objective":
        """The objective whose hinges, in any order, have these directions (m, M)."""
        jitter = _JITTER * (1 + distance) * np.random.default_rng(0).random(len(distance))
        order = np.argsort(distance + jitter)
        hinges = (direction[order].T, (distance + jitter)[order], jitter[order], weight[order], curvature)
        return cls(*map(np.ascontiguousarray, hinges))


class _State(NamedTuple):
    """The present point and basis, for M parameters and m hinges."""

    u: Floats  # (M,)
    gradient: Floats  # (M,) without the hinges in the basis
    edges: Floats  # (M, M): row j changes constraint j of the basis by 1, and keeps the others
    basis: Ints  # (M,) hinges, or _FREE
    side: Floats  # (m,) 1 where a hinge is zero, -1 where it is positive, and 0 in the basis
    gap: Floats  # (m,) distance - direction'u
    speed: Floats  # (m,) direction'step
    step: Floats  # (M,) the direction of the line search
    slopes: Floats  # (M,) of the objective along each edge
    entering: Floats  # (M,) the constraint that enters the basis
    found: Ints  # (m + 1,) the hinges whose corners lie ahead on the line
    times: Floats  # (m,) the step lengths at which the line meets those corners


def solve(objective: Objective, slopes: Floats, run: Run) -> Floats:
    """The minimum (R, M) for each of `slopes` (R, M), or NaN where there is none."""
    size, count = objective.direction.shape
    threads = max(1, min(run.n_jobs, len(slopes) * size**2 * count // _WORK_PER_THREAD))
    shares = np.zeros((threads, -(-len(slopes) // threads), size))
    shares.reshape(-1, size)[: len(slopes)] = slopes
    calls = [functools.partial(_minimise, objective, _new_state(size, count), share) for share in shares]
    run.advance(calls, shares.shape[1], "correcting")
    return shares.reshape(-1, size)[: len(slopes)]


def _new_state(size: int, count: int) -> _State:
    u, gradient, step, slopes, entering = np.empty((5, size))
    side, gap, speed, times = np.empty((4, count))
    edges, basis, found = np.empty((size, size)), np.empty(size, np.int64), np.empty(count + 1, np.int64)
    return _State(
        u=u,
        gradient=gradient,
        edges=edges,
        basis=basis,
        side=side,
        gap=gap,
        speed=speed,
        step=step,
        slopes=slopes,
        entering=entering,
        found=found,
        times=times,
    )


@kernel
def _minimise(objective: Objective, state: _State, slopes: Floats, start: int, stop: int) -> None:
    """Overwrite the rows `start:stop` of `slopes` with their minima."""
    size = len(state.u)
    for row in range(start, stop):
        for j in range(size):
            state.u[j], state.gradient[j], state.basis[j] = 0, slopes[row, j], _FREE
            for h in range(size):
                state.edges[j, h] = j == h
        nan_if_unbounded = 0.0 if _descend(objective, state) else math.nan
        for j in range(size):
            if state.basis[j] != _FREE:
                add_scaled(-objective.jitter[state.basis[j]], state.edges[j], state.u)
        for j in range(size):
            slopes[row, j] = state.u[j] + nan_if_unbounded


@kernel
def _descend(objective: Objective, state: _State) -> bool:
    """Go from the origin to the minimum, and return whether there is one."""
    size, total = objective.direction.shape
    u, step, gradient_rate = state.u, state.step, state.entering
    tracked, stiffness = 0, 1.0
    for _ in range(_PIVOTS_PER_PARAMETER * (size + 1)):
        leaving, slope = _choose_step(objective, state)
        if leaving == _FREE:
            return True
        multiply(objective.curvature, step, gradient_rate)
        _project(objective.direction, step, state.speed, 0, tracked)
        while True:
            length, crossed, met = _search(
                objective, state, tracked, slope, dot(step, gradient_rate), -slope / stiffness
            )
            square = dot(u, u) + length * (2 * dot(u, step) + length)
            if tracked == total or (length < math.inf and square < objective.distance[tracked] ** 2):
                break
            more = min(total, tracked + tracked // 4 + _FIRST_HINGES)
            _start_tracking(objective, state, tracked, more)
            tracked = more
        if length == math.inf:
            return False
        stiffness = math.sqrt(stiffness * -slope / max(length, 1e-30))
        _advance(objective, state, tracked, length, crossed)
        _exchange(objective, state, leaving, met)
    return False


@kernel
def _choose_step(objective: Objective, state: _State) -> tuple[int, float]:
    """Set `step`, of length 1, and return the place in the basis that it frees, with the objective's slope.

    If free edges descend, the step mixes them and replaces one. Otherwise it is the steepest edge, whose
    hinge is put on the side to which the step takes it. At the minimum the place is _FREE.
    """
    step, edges = state.step, state.edges
    multiply(edges, state.gradient, state.slopes)
    for j in range(len(step)):
        step[j] = 0
    steepest, best, sign, fastest, free = -_TOLERANCE, _FREE, 0.0, _TOLERANCE, _FREE
    for j in range(len(step)):
        length, slope, hinge = math.sqrt(dot(edges[j], edges[j])), state.slopes[j], state.basis[j]
        if hinge != _FREE:
            onwards = slope + objective.weight[hinge]
            if min(onwards, -slope) < steepest * length:
                steepest, best, sign = min(onwards, -slope) / length, j, 1.0 if onwards < 0 else -1.0
        elif abs(slope) > _TOLERANCE * length:
            add_scaled(-slope / length**2, edges[j], step)
            if abs(slope) > fastest * length:
                fastest, free = abs(slope) / length, j
    if free != _FREE:
        length = math.sqrt(dot(step, step))
        for j in range(len(step)):
            edges[free, j] = step[j] = step[j] / length
        return free, dot(step, state.gradient)
    if best != _FREE:
        add_scaled(sign / math.sqrt(dot(edges[best], edges[best])), edges[best], step)
        state.side[state.basis[best]] = -sign
        if sign > 0:
            _add_hinge(objective, state, state.basis[best], 1.0)
    return best, steepest


@kernel
def _add_hinge(objective: Objective, state: _State, hinge: int, sign: float) -> None:
    for j in range(len(state.gradient)):
        state.gradient[j] += sign * objective.weight[hinge] * objective.direction[j, hinge]


@kernel
def _project(direction: Floats, vector: Floats, product: Floats, start: int, stop: int) -> None:
    """Write the products of `vector` with the directions `start:stop`."""
    part = product[start:stop]
    for i in range(len(part)):
        part[i] = 0
    for j in range(0, len(vector) - 1, 2):
        first, second, a, b = direction[j, start:stop], direction[j + 1, start:stop], vector[j], vector[j + 1]
        for i in range(len(part)):
            part[i] += a * first[i] + b * second[i]
    if len(vector) % 2:
        add_scaled(vector[-1], direction[-1, start:stop], part)


@kernel
def _start_tracking(objective: Objective, state: _State, start: int, stop: int) -> None:
    """Start to track the hinges `start:stop`, which the path has not come near so far."""
    _project(objective.direction, state.u, state.gap, start, stop)
    for i in range(start, stop):
        state.gap[i], state.side[i] = objective.distance[i] - state.gap[i], 1
    _project(objective.direction, state.step, state.speed, start, stop)


@kernel
def _search(
    objective: Objective, state: _State, tracked: int, slope: float, curvature: float, guess: float
) -> tuple[float, int, int]:
    """The best length of the step, how many of `found` it crosses, and the hinge it stops at, or _FREE."""
    side, gap, speed, found, times = state.side, state.gap, state.speed, state.found, state.times
    horizon, furthest = 2 * guess, -slope / curvature if curvature > 0 else math.inf
    while True:
        count = 0
        for i in range(np.uint64(tracked)):
            if side[i] * (horizon * speed[i] - gap[i]) > 0:
                found[count] = i
                count += side[i] * speed[i] > 1e-11
        gain = 0.0
        for c in range(count):
            times[c] = max(gap[found[c]] / speed[found[c]], 0.0)
            gain += objective.weight[found[c]] * abs(speed[found[c]])
        if slope + gain + horizon * curvature >= 0 or horizon >= furthest or horizon > 1e100:
            break
        horizon *= 4 if horizon < 1e3 * guess else 1e3
    # Narrow down, as in a search for a weighted median: all before `low` are crossed, and none from `high`.
    low, high = 0, count
    while low < high:
        middle = _partition(found, times, low, high)
        before = slope
        for c in range(low, middle):
            before += objective.weight[found[c]] * abs(speed[found[c]])
        after = before + objective.weight[found[middle]] * abs(speed[found[middle]])
        if before + times[middle] * curvature >= 0:
            high = middle
        elif after + times[middle] * curvature >= 0:
            return times[middle], middle, found[middle]
        else:
            low, slope = middle + 1, after
    return (-slope / curvature if curvature > 0 else math.inf), low, _FREE


@kernel
def _partition(found: Ints, times: Floats, low: int, high: int) -> int:
    """Reorder `low:high` around one of its times, and return where that one ends up."""
    middle, last = (low + high) // 2, high - 1
    pivot, hinge = times[middle], found[middle]
    times[middle], found[middle] = times[last], found[last]
    for c in range(low, last):
        time, candidate = times[c], found[c]
        times[c], found[c] = times[low], found[low]
        times[low], found[low] = time, candidate
        low += time < pivot
    times[last], found[last] = times[low], found[low]
    times[low], found[low] = pivot, hinge
    return low


@kernel
def _advance(objective: Objective, state: _State, tracked: int, length: float, crossed: int) -> None:
    add_scaled(length, state.step, state.u)
    add_scaled(length, state.entering, state.gradient)
    add_scaled(-length, state.speed[:tracked], state.gap)
    for hinge in state.found[:crossed]:
        _add_hinge(objective, state, hinge, state.side[hinge])
        state.side[hinge] = -state.side[hinge]


@kernel
def _exchange(objective: Objective, state: _State, leaving: int, met: int) -> None:
    """Put the hinge `met` in the basis, or else the constraint of conjugacy that `entering` holds."""
    edges, products = state.edges, state.step
    if met != _FREE:
        if state.side[met] < 0:
            _add_hinge(objective, state, met, -1.0)
        state.side[met], state.gap[met] = 0, 0
        for j in range(len(edges)):
            state.entering[j] = objective.direction[j, met]
    multiply(edges, state.entering, products)
    state.basis[leaving] = met
    for j in range(len(edges)):
        edges[leaving, j] /= products[leaving]
    for j in range(len(edges)):
        if j != leaving:
            add_scaled(-products[j], edges[leaving], edges[j])
