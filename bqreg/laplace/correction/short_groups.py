"""Apply the jackknife to the draws of a model with group effects."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, names_in
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction import jackknife
from bqreg.laplace.correction.covariance import Correction
from bqreg.laplace.correction.restriction import restricted
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor, lower_factor, symmetric_power
from bqreg.samplers.problem import Problem

_REMAINING = 12.0  # over the squared rows a group: the bias that remains, as a share of what was removed
_TOLERATED = 0.5  # standard errors
_REMAINDER = 3.0  # over the rows a group: the same share beside absorbed effects, where its sign varies
_ROWS_BEYOND = 0.9  # in the mean group
_BATCH = 64  # draws


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The jackknife's `bias` over all levels, for groups that have a mean of `rows` observations."""

    bias: jackknife.Bias
    rows: float

    def apply(self, draws: Floats, rng: np.random.Generator) -> None:
        """Shift `draws` (S, M) in place, and add the variance that the correction has."""
        bias, own = self.bias, draws[:, self.bias.free]
        sd = np.maximum(own.std(axis=0), 1e-150)
        before, after = bias.before / sd, bias.after / sd
        noise = rng.standard_normal(own.shape)
        noise = whiten(noise - noise.mean(axis=0)) @ eigen_factor(after.T @ after - before.T @ before).T
        draws[:, bias.free] = own + bias.shift + noise * sd

    def cautions(self, assembly: Assembly, coefficients: Floats) -> list[Caution]:
        """Slopes in which much bias is likely to remain, given the corrected `coefficients` (S, K, p)."""
        bias, terms = self.bias, assembly.design.terms
        columns = [j for j in terms.unpenalised.tolist() if j or not terms.has_intercept]
        rows = assembly.problem.column_map(np.array(columns))
        forms = rows[:, bias.free].toarray().reshape(-1, len(columns), len(bias.free))
        forms *= (assembly.units.scale / assembly.units.sds[columns])[:, None]
        noise = (bias.after - bias.before).T @ (bias.after - bias.before)
        removed = np.abs(forms @ bias.shift) - np.sqrt(np.abs(np.sum(forms @ noise * forms, axis=2)))
        biased = removed * _REMAINING / self.rows**2 > _TOLERATED * coefficients[..., columns].std(axis=0)
        names = [terms.columns[j] for j, own in zip(columns, biased.T, strict=True) if own.any()]
        message = (
            f"With about {self.rows:.1f} rows a group, the correction for short groups is likely to leave "
            f"{names_in(names)} biased towards the median's slope at "
            f"tau={names_in(assembly.problem.tau[biased.any(axis=1)])}. Use a less extreme level, or longer "
            f"groups."
        )
        return [Caution("few_rows", message)] if names else []


@dataclass(frozen=True, eq=False)
class AbsorbedAdjustment(Adjustment):
    """The same beside absorbed effects, where the jackknife's influences replace those of the `sandwich`.

    The posterior smooths the scores of so few rows a good deal, which the sandwich does not allow for. The
    bias that may remain counts as a further error, since with many groups it outweighs the noise. `sets` are
    the independent ones among the adjusted parameters, and all the others follow those as `moves` say.
    """

    sandwich: Floats
    sets: list[Ints]
    moves: Floats

    def apply(self, draws: Floats, rng: np.random.Generator) -> None:
        deviations = draws[:, self.bias.free] - draws[:, self.bias.free].mean(axis=0)
        change = np.empty(deviations.shape)
        for own in self.sets:
            root = lower_factor(deviations[:, own].T) / math.sqrt(len(draws))
            whitener = np.linalg.pinv(root).T
            # With few groups for the parameters, the influences say little, and the draws change little.
            doubt = np.eye(len(own)) * len(own) / len(self.sandwich)
            old, new = (
                w.T @ w + doubt
                for w in (self.sandwich[:, own] @ whitener, self.bias.after[:, own] @ whitener)
            )
            remainder = self.bias.shift[own] @ whitener * _REMAINDER / self.rows
            new += np.outer(remainder, remainder)
            recoloured = whitener @ symmetric_power(old, -0.5) @ symmetric_power(new, 0.5) @ root.T
            change[:, own] = deviations[:, own] @ recoloured - deviations[:, own]
        for start in range(0, len(draws), _BATCH):
            draws[start : start + _BATCH] += (change[start : start + _BATCH] + self.bias.shift) @ self.moves.T

    def cautions(self, assembly: Assembly, coefficients: Floats) -> list[Caution]:
        tau = assembly.problem.tau
        beyond = np.minimum(tau, 1 - tau) * self.rows < _ROWS_BEYOND
        message = (
            f"With a harmonic mean of {self.rows:.1f} rows, a group seldom has a row beyond "
            f"tau={names_in(tau[beyond])}, so its own quantile there is a guess and the slopes may be "
            f"biased. Use a less extreme level, or longer groups."
        )
        return [Caution("few_rows", message)] if beyond.any() else []


def adjustment(correction: Correction, run: Run) -> Adjustment | None:
    """The correction that the raw draws need, if any."""
    assembly = correction.assembly
    columns, terms = assembly.unshrunk_columns, assembly.design.terms
    has_slopes = len(columns) > terms.has_intercept
    if not ((assembly.random_groups or terms.absorbed) and has_slopes) or assembly.problem.signs is not None:
        return None
    problem, free = _beside_groups(correction, columns[terms.first_reported :])
    mean = correction.mean[free]
    unshrunk = assembly.n_fixed_effects if terms.absorbed else 0
    parts = [own for own in problem.split() if jackknife.is_exposed(own.problem, mean[own.free], unshrunk)]
    if not parts:
        return None
    design = assembly.design
    finest = max(range(len(design.groups)), key=lambda t: len(terms.groups[t].labels))
    codes, is_absorbed = design.groups[finest].codes, finest in terms.absorbed
    copies = correction.observed[1].copies
    kept = correction.by_row(jackknife.fold_shares(codes, design.outcome, copies).T).T
    found = [
        jackknife.bias(part.problem, mean[part.free], correction.by_row(codes), kept, is_absorbed, run)
        for part in parts
    ]
    dense = np.concatenate([free[part.free[own.free]] for part, own in zip(parts, found, strict=True)])
    stacked = (np.hstack([getattr(own, name) for own in found]) for name in ("shift", "before", "after"))
    bias, rows = jackknife.Bias(dense, *stacked), float(copies.sum()) / (codes.max() + 1)
    if not is_absorbed:
        return Adjustment(bias, rows)
    # Short groups hold most of the bias that remains, so the harmonic mean is the size that counts.
    projection, rows = correction.projection, 1 / float(np.mean(1 / np.bincount(codes, copies)))
    sandwich = correction.totals(codes) @ np.linalg.inv(projection.variance(correction.precision))[:, dense]
    sets = np.split(np.arange(len(dense)), np.cumsum([len(own.free) for own in found])[:-1])
    return AbsorbedAdjustment(bias, rows, sandwich, sets, projection.moves[:, dense])


def _beside_groups(correction: Correction, columns: Ints) -> tuple[Problem, Ints]:
    """The problem of these dense `columns` and the group effects, and the positions of its parameters.

    Other coefficients, σ and the variances are held at their posterior means.
    """
    problem = correction.problem
    smaller, free = restricted(problem, correction.mean, columns, groups=True)
    components = [
        replace(
            problem.components[c],
            units=np.searchsorted(free, problem.components[c].units),
            held=correction.mean_precisions[c] * correction.overcounts.get(c, 1.0),
        )
        for block in correction.assembly.groups
        for c in block.components
    ]
    return replace(smaller, scale=correction.scale, components=tuple(components)), free
