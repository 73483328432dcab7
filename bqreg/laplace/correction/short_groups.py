"""Plan the jackknife for a model with group effects, and apply it to the draws."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, names_in
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction import jackknife, scores, thresholds
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.jackknife import Bias, Share
from bqreg.laplace.correction.restriction import restricted
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.cholesky import Factor, elimination_order
from bqreg.numerics.matrices import eigen_factor, lower_factor, symmetric_power
from bqreg.samplers.problem import Problem

# The bias that remains, as a share of what was removed: beside random effects this over the squared rows a
# group, and beside absorbed effects, where its sign varies, this over the rows a group.
_LEFT_BY_RANDOM, _LEFT_BY_ABSORBED = 12.0, 3.0
_TOLERATED = 0.5  # the fit warns if the remaining bias may exceed this many standard errors
_ROWS_BEYOND = 0.9  # beside absorbed effects, it warns if a typical group has fewer rows beyond the level
_BATCH = 64  # draws that are changed at once


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The jackknife's `biases` in independent sets of levels, for groups with a mean of `rows` observations.

    Each bias is of a problem whose parameters lie at its `places` in θ. Group effects follow the slopes, so
    that the fit stays with each group's rows. `covariance` is the pilot's sandwich for the `free` parameters.
    """

    assembly: Assembly
    biases: list[Bias]
    places: list[Ints]
    free: Ints
    covariance: Floats
    rows: float

    @functools.cached_property
    def _sets(self) -> list[Ints]:
        """Which of the `free` parameters each set of levels has."""
        return np.split(np.arange(len(self.free)), np.cumsum([len(bias.free) for bias in self.biases])[:-1])

    def _stacked(self, name: str) -> Floats:
        return np.hstack([getattr(bias, name) for bias in self.biases])

    def apply(self, draws: Floats, centre: Floats, rng: np.random.Generator) -> None:
        """Shift `draws` (S, M) and their `centre` in place, and add the variance that the correction has."""
        change = self._change(draws[:, self.free] - draws[:, self.free].mean(axis=0), rng)
        for bias, places, positions in zip(self.biases, self.places, self._sets, strict=True):
            centre[places] += bias.refitted
            # Consecutive parameters are changed in place, since there may be very many.
            for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1):
                columns, moves = draws[:, places[run[0]] : places[run[-1]] + 1], bias.moves[run].T
                for start in range(0, len(draws), _BATCH):
                    batch = slice(start, start + _BATCH)
                    columns[batch] += change[batch, positions] @ moves + bias.refitted[run]

    def _change(self, deviations: Floats, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal(deviations.shape)
        return whiten(noise - noise.mean(axis=0)) @ self._added

    @functools.cached_property
    def _added(self) -> Floats:
        """F, where the correction adds the variance F'F."""
        sd = np.sqrt(np.maximum(np.diag(self.covariance), 1e-300))
        before, after = self._stacked("before") / sd, self._stacked("after") / sd
        return eigen_factor(after.T @ after - before.T @ before).T * sd

    @functools.cached_property
    def _slopes(self) -> tuple[list[str], Floats]:
        """The slopes' names, and their forms (K, slopes, free), each up to a factor."""
        terms = self.assembly.design.terms
        columns = [j for j in terms.unpenalised.tolist() if j or not terms.has_intercept]
        forms = self.assembly.problem.column_map(np.array(columns))[:, self.free].toarray()
        return [terms.columns[j] for j in columns], forms.reshape(-1, len(columns), len(self.free))

    def _sd(self, influences: Floats) -> Floats:
        """(K, slopes), where the parameters have the variance F'F of these `influences` F."""
        forms = self._slopes[1]
        return np.sqrt(np.maximum(np.sum(forms @ (influences.T @ influences) * forms, axis=2), 1e-300))

    @property
    def _errors(self) -> Floats:
        """The slopes' standard errors after the correction, as the pilot fit foresees them."""
        return np.hypot(self._sd(eigen_factor(self.covariance).T), self._sd(self._added))

    def largest(self) -> list[tuple[str, float]]:
        """At each level, the slope that moves by most standard errors, and by how many."""
        (names, forms), errors = self._slopes, self._errors
        sizes = np.abs(forms @ self._stacked("shift")) / errors
        return [
            (names[by_slope.argmax()] if by_slope.any() else "", float(by_slope.max())) for by_slope in sizes
        ]

    def cautions(self) -> list[Caution]:
        """Slopes in which much bias is likely to remain."""
        names, forms = self._slopes
        noise = self._sd(self._stacked("after") - self._stacked("before"))
        removed = np.abs(forms @ self._stacked("shift")) - noise
        biased = removed * _LEFT_BY_RANDOM / self.rows**2 > _TOLERATED * self._errors
        message = (
            f"With about {self.rows:.1f} rows a group, the correction for short groups is likely to leave "
            f"{names_in(name for name, flags in zip(names, biased.T) if flags.any())} biased towards the "
            f"median's slope at tau={names_in(self.assembly.problem.tau[biased.any(axis=1)])}. Use a less "
            f"extreme level, or longer groups."
        )
        return [Caution("few_rows", message)] if biased.any() else []


@dataclass(frozen=True, eq=False)
class AbsorbedAdjustment(Adjustment):
    """The same beside absorbed effects, where the jackknife's influences replace the `sandwich` by groups.

    The posterior smooths the scores of so few rows a good deal, which the sandwich does not allow for. The
    bias that may remain counts as a further error, since with many groups it outweighs the noise.
    """

    sandwich: Floats

    @property
    def _errors(self) -> Floats:
        factor = eigen_factor(self.covariance).T
        return self._sd(factor @ self._covariance_map(factor))

    def _change(self, deviations: Floats, rng: np.random.Generator) -> Floats:
        return deviations @ self._covariance_map(deviations / math.sqrt(len(deviations))) - deviations

    def _covariance_map(self, factor: Floats) -> Floats:
        """The map for deviations with the variance F'F of this `factor` F."""
        influences = np.vstack(
            [self._stacked("after"), self._stacked("shift") * _LEFT_BY_ABSORBED / self.rows]
        )
        found = np.zeros(self.sandwich.shape)
        for positions in self._sets:
            root = lower_factor(factor[:, positions].T)
            block = np.ix_(positions, positions)
            whitener = np.linalg.pinv(root).T
            # With few groups for the parameters, the influences say little, and the draws change little.
            ridge = np.eye(len(positions)) * len(positions) / (len(influences) - 1)
            white = influences[:, positions] @ whitener
            old, new = whitener.T @ self.sandwich[block] @ whitener + ridge, white.T @ white + ridge
            found[block] = whitener @ symmetric_power(old, -0.5) @ symmetric_power(new, 0.5) @ root.T
        return found

    def cautions(self) -> list[Caution]:
        tau = self.assembly.problem.tau
        beyond = np.minimum(tau, 1 - tau) * self.rows < _ROWS_BEYOND
        message = (
            f"With a harmonic mean of {self.rows:.1f} rows, a group seldom has a row beyond "
            f"tau={names_in(tau[beyond])}, so its quantile there is poorly estimated and the slopes may "
            "be biased. Use a less extreme level, or longer groups."
        )
        return [Caution("few_rows", message)] if beyond.any() else []


def adjustment(
    expansion: Expansion, variance: sparse.csr_array, widening: Floats, share: Share
) -> Adjustment | None:
    """The correction that the draws need, if any, given the score's `variance` and their `widening`."""
    assembly = expansion.assembly
    columns, terms = assembly.unshrunk_columns, assembly.design.terms
    has_slopes = len(columns) > terms.has_intercept
    if not ((assembly.random_groups or terms.absorbed) and has_slopes and expansion.has_check_loss):
        return None
    problem, free = _beside_groups(expansion, columns[terms.first_reported :])
    mean, unshrunk = expansion.mean[free], assembly.n_fixed_effects if terms.absorbed else 0
    parts = [
        part
        for part in problem.split()
        if jackknife.bias_risk(part.problem, mean[part.free], unshrunk) > thresholds.BIAS_RISK
    ]
    if not parts:
        return None
    design = assembly.design
    finest = max(range(len(design.groups)), key=lambda t: len(terms.groups[t].labels))
    codes, is_absorbed = design.groups[finest].codes, finest in terms.absorbed
    copies = expansion.observed[1].copies
    fitted = expansion.observed[0].fitted(0, expansion.problem.level_map(0) @ expansion.mean)
    kept = expansion.by_row(jackknife.fold_shares(codes, design.outcome, fitted, copies).T).T
    biases = [
        jackknife.bias(part.problem, mean[part.free], expansion.by_row(codes), kept, is_absorbed, share)
        for part in parts
    ]
    places = [free[part.free] for part in parts]
    dense = np.concatenate([place[bias.free] for bias, place in zip(biases, places, strict=True)])
    order = elimination_order(expansion.precision)
    bread = Factor(expansion.precision, order).solve(1.0 * (order == dense[:, None]))[:, np.argsort(order)]
    middle = variance + expansion.prior_matrix(2)
    shared = (
        assembly,
        biases,
        places,
        dense,
        bread @ (middle @ bread.T) * np.outer(widening[dense], widening[dense]),
    )
    if not is_absorbed:
        return Adjustment(*shared, float(copies.sum()) / (codes.max() + 1))
    influences = scores.cluster_sums(*expansion.observed, codes, terms.n_linear) @ bread.T
    sandwich = influences.T @ influences + bread @ (expansion.side_variance @ bread.T)
    # Short groups hold most of the bias that remains, so the harmonic mean is the size that counts.
    return AbsorbedAdjustment(*shared, 1 / float(np.mean(1 / np.bincount(codes, copies))), sandwich)


def _beside_groups(expansion: Expansion, columns: Ints) -> tuple[Problem, Ints]:
    """The problem of these dense `columns` and the group effects, and the positions of its parameters.

    Other coefficients, σ and the variances are held at the pilot fit.
    """
    problem = expansion.problem
    smaller, free = restricted(problem, expansion.mean, columns, groups=True)
    components = [
        replace(
            problem.components[c],
            units=np.searchsorted(free, problem.components[c].units),
            held=expansion.pilot.precisions[c] * expansion.overcounts.get(c, 1.0),
        )
        for block in expansion.assembly.groups
        for c in block.components
    ]
    return replace(smaller, scale=expansion.scale, components=tuple(components)), free
