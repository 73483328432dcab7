"""A jackknife for the bias of slopes beside the effects of short groups.

The error in a group's estimated effect adds noise to its residuals, which biases a tail's slopes towards the
median's. Variational fits that each leave out a fifth of every group have more of that noise, by an amount
that follows from how far the effects are shrunk. The change in the slopes is extrapolated to no noise.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from bqreg.design import Floats, Ints
from bqreg.laplace.correction import thresholds
from bqreg.laplace.correction.restriction import restricted
from bqreg.numerics.densities import normal_density
from bqreg.numerics.matrices import weighted_gram
from bqreg.samplers.problem import PriorRows, Problem
from bqreg.samplers.variational.ascent import VariationalFit

_FOLDS = 5  # each leaves out one part in this many of every group
_RIDGE = 1e-3  # a weak prior in working units, for parameters that the rows do not determine
_TOLERANCE = 2e-4  # of the variational fits, whose errors the extrapolation multiplies
_LONGEST = 12.0  # the longest extrapolation, in units of the change that the folds show

# Calls a function on each of some items, perhaps on several threads, in a stage that has this name.
Share = Callable[[Callable[[Any], object], Sequence[Any], str], None]


@dataclass(frozen=True, eq=False)
class Bias:
    """What to add to the `free` parameters, and each group's influence (G, free) `before` and `after`.

    All the problem's parameters follow a small change in these by `moves` (M, free), and `refitted` (M,) is
    what they gain from the `shift` itself.
    """

    free: Ints
    shift: Floats
    before: Floats
    after: Floats
    moves: Floats
    refitted: Floats


def bias_risk(problem: Problem, mean: Floats, unshrunk: int) -> float:
    """A number that grows as the bias can, in standard errors, with the effects whose variances are held.

    Each of those that are `unshrunk` counts in full.
    """
    effects = np.full(len(problem.tau), float(unshrunk))
    for component in problem.components:
        assert component.held is not None
        values = mean[component.units]
        # With learnt variances, this is the effective number of effects.
        shares = np.zeros(problem.n_free)
        shares[component.units] = values @ component.held * values
        effects += ((problem.map != 0) @ shares).reshape(len(effects), -1).sum(axis=1)
    beyond = np.minimum(problem.tau, 1 - problem.tau) * problem.weights.sum(axis=1)
    z = np.maximum(np.abs(ndtri(problem.tau)), thresholds.MEDIAN_SHIFT)
    return float(np.max(effects * z / np.sqrt(beyond)))


def fold_shares(groups: Ints, y: Floats, fitted: Floats, copies: Floats) -> Floats:
    """(folds, n) the share of each row that each fold keeps.

    A group's observations are dealt out in turn, in a scrambled order of their responses, and where those are
    equal of their `fitted` values. Equal rows stay together, as the copies of a weighted row do. The folds
    thus depend on no seed, and neither on the order of the rows nor on the groups' labels.
    """
    keys = np.array([groups, fitted.astype(np.float32), y])
    order, rank = np.lexsort(keys), np.empty(len(y), np.int64)
    rank[order] = np.cumsum(np.diff(keys[:, order], prepend=keys[:, order[:1]]).any(axis=0))
    scramble = np.random.default_rng(0).permutation(rank.max() + 1)[rank]
    first = np.full(groups.max() + 1, len(y))
    np.minimum.at(first, groups, scramble)
    order, ends = np.argsort(first[groups] * len(y) + scramble), np.empty(len(y))
    ends[order] = np.cumsum(copies[order])

    def assigned(position: Floats) -> Floats:
        rounds = np.floor(position / _FOLDS)
        return rounds + np.clip(position - _FOLDS * rounds - np.arange(_FOLDS)[:, None], 0, 1)

    return 1 - (assigned(ends) - assigned(ends - copies)) / np.where(copies > 0, copies, 1)


def bias(problem: Problem, mean: Floats, groups: Ints, kept: Floats, is_unshrunk: bool, share: Share) -> Bias:
    """The correction of the dense columns, for folds that have `kept` (folds, n) of each row.

    The problem has σ and its variances fixed, no components but those of group effects, and the posterior
    `mean`. The folds would mistake its prior's shrinkage for bias, so they are fitted without them. As much
    of the correction then applies as the rows, rather than the prior, determine. If the `groups` have effects
    that are not shrunk, their influence allows for `_lost_curvature`.

    The bias is the same however many groups there are, while the folds' noise falls with their number. So
    with few groups the shift is shrunk. The influences stay those of the whole shift, so that the intervals
    allow for what is left of the bias.
    """
    p = problem.X.shape[2]
    maps = [problem.level_map(k)[:p] for k in range(len(problem.tau))]
    free = np.unique(np.concatenate([level_map.indices for level_map in maps]))
    dense_maps = np.array([level_map[:, free].toarray() for level_map in maps])
    shape, indicators = (groups.max() + 1, len(free)), _group_indicators(problem, groups)

    def summary(ascent: VariationalFit) -> Floats:
        """The estimate, and below it each group's influence.

        A group moves the slopes through every parameter that its rows touch, and its own effects' prior.
        """
        ascent.solve(_TOLERANCE)
        solved = ascent.bound.problem
        covariance = ascent.covariance_with(free)
        prior_gradient = np.zeros(problem.n_free)
        for component in solved.components:
            assert component.held is not None
            prior_gradient[component.units] = -ascent.mean[component.units] @ component.held
        influence = indicators @ (covariance * prior_gradient).T
        below = ndtr(-solved.residuals(ascent.mean) / ascent.spread)
        for k, tau in enumerate(solved.tau):
            score = solved.level(k)[2] * (tau - below[k]) / ascent.scale[k]
            members = sparse.csc_array((score, groups, np.arange(len(groups) + 1)))
            influence += members @ solved.fitted(k, solved.level_map(k) @ covariance.T)
        if is_unshrunk:
            bread = covariance[:, free]
            influence = influence @ np.linalg.solve(
                bread - _lost_curvature(ascent, covariance, groups), bread
            )
        return np.vstack([ascent.mean[free], influence])

    prior = problem.prior.rows[:, free].toarray()
    prior = prior.T * problem.prior.precision(mean) @ prior
    ridge = sparse.eye_array(problem.n_free, format="csr")[free] * _RIDGE
    problem = replace(problem, prior=PriorRows(ridge, ridge @ mean, np.full(len(free), np.inf)))
    whole = VariationalFit(problem, mean)
    full, folds = summary(whole), np.empty((len(kept), shape[0] + 1, len(free)))

    def fit_fold(fold: int) -> None:
        ascent = copy.copy(whole)
        ascent.restate(replace(problem, weights=problem.weights * kept[fold]))
        folds[fold] = summary(ascent)

    share(fit_fold, range(len(kept)), "jackknife")
    change = _extrapolation(whole) * (full - folds.mean(axis=0)) @ _slopes_only(problem, dense_maps).T
    covariance = whole.covariance_with(free)
    applied = np.linalg.inv(np.eye(len(free)) + prior @ covariance[:, free])
    shift = change[0] @ applied / (1 + thresholds.GROUPS_AT_NOISE / shape[0])
    moves = np.asarray(np.linalg.solve(covariance[:, free], covariance), float).T
    return Bias(
        free,
        shift,
        full[1:] @ applied,
        (full[1:] + change[1:]) @ applied,
        moves,
        _refitted(problem, whole.mean, free, shift, moves),
    )


def _refitted(problem: Problem, mean: Floats, free: Ints, shift: Floats, moves: Floats) -> Floats:
    """How all parameters (M,) change when those that are `free` are held at their `mean` plus the `shift`."""
    start = mean + moves @ shift
    effects, places = restricted(problem, start, np.empty(0, np.int64), groups=True)
    components = [
        replace(component, units=np.searchsorted(places, component.units)) for component in problem.components
    ]
    ascent = VariationalFit(replace(effects, components=tuple(components)), start[places])
    ascent.solve(_TOLERANCE)
    start[places] = ascent.mean
    return start - mean


def _group_indicators(problem: Problem, groups: Ints) -> sparse.csr_array:
    """(G, M) ones for the effects whose rows all lie in one of the `groups`."""
    columns, owner = problem.group_columns, np.full(problem.width, -1)
    owner[columns] = groups[:, None]
    owner[columns[owner[columns] != groups[:, None]]] = -1
    mapped, by_parameter = problem.map.tocoo(), np.full(problem.n_free, -1)
    by_parameter[mapped.col] = owner[mapped.row % problem.width]
    owned = np.flatnonzero(by_parameter >= 0)
    return sparse.csr_array(
        (np.ones(len(owned)), (by_parameter[owned], owned)), (groups.max() + 1, problem.n_free)
    )


def _lost_curvature(ascent: VariationalFit, covariance: Floats, groups: Ints) -> Floats:
    """The curvature that some parameters lose because each group's posterior sd follows them too.

    An effect that is not shrunk rests on two or three rows, and its sd absorbs much of any change in the
    slopes. `covariance` (·, M) is that of these parameters with all, and multiplies the answer on both
    sides.
    """
    problem = ascent.bound.problem
    sd = ascent.spread
    lost = np.zeros((len(covariance),) * 2)
    for k, standard in enumerate(problem.residuals(ascent.mean) / sd):
        curvature = problem.level(k)[2] * normal_density(np.clip(standard, -40, 40)) / sd[k] / ascent.scale[k]
        total = np.maximum(np.bincount(groups, curvature), 1e-300)
        standard = standard - (np.bincount(groups, curvature * standard) / total)[groups]
        sums = sparse.csr_array((curvature * standard, (groups, np.arange(len(groups)))))
        coupling = sums @ problem.fitted(k, problem.level_map(k) @ covariance.T)
        lost += (coupling.T / (sums @ standard + total)) @ coupling
    return lost


def _extrapolation(ascent: VariationalFit) -> float:
    """The noise in the effects when all rows are fitted, over what a fold adds to it.

    The noise is the posterior variance of the effects, whose precision is the prior's plus the rows'. A fold
    has four fifths of the latter. With no shrinkage, this gives the jackknife's usual factor of 4.
    """
    bound, problem, noise = ascent.bound, ascent.bound.problem, np.zeros(2)
    rows = np.bincount(problem.group_columns.ravel(), minlength=problem.width)
    rows = (problem.map != 0).T @ np.tile(rows, len(problem.tau))
    for component, slots in zip(problem.components, bound.slots, strict=True):
        assert component.held is not None
        whole = ascent.point.gaussian.inverse[slots].reshape(-1, *component.held.shape)
        fold = np.linalg.inv(np.linalg.inv(whole) * (1 - 1 / _FOLDS) + component.held / _FOLDS)
        noise += np.einsum("fuaa,ua->f", [whole, fold], rows[component.units])
    return min(_LONGEST, noise[0] / max(noise[1] - noise[0], 1e-300))


def _slopes_only(problem: Problem, dense_maps: Floats) -> Floats:
    """The map that takes out of a change of the parameters whatever it does to a level's mean fit.

    The choice of σ already balances the bias of that mean.
    """
    centred = dense_maps.copy()
    for k, level_map in enumerate(centred):
        X, _, weights = problem.level(k)
        means = weights @ X / weights.sum()
        constant = np.linalg.lstsq(weighted_gram(X, weights) / weights.sum(), means, rcond=None)[0]
        if math.isclose(means @ constant, 1, rel_tol=1e-6):
            level_map -= np.outer(constant, means @ level_map)
    return np.linalg.lstsq(np.vstack(list(dense_maps)), np.vstack(list(centred)), rcond=None)[0]
