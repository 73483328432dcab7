"""Apply the jackknife to the draws of a model with group effects."""

from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import Caution, names_in
from bqreg.laplace.assembly.problem import Assembly, unpenalised_columns
from bqreg.laplace.correction import jackknife
from bqreg.laplace.correction.covariance import Correction
from bqreg.laplace.correction.restriction import restricted
from bqreg.laplace.correction.sandwich import mean_precision, whiten
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import eigen_factor
from bqreg.samplers.problem import Problem

_REMAINING = 12.0  # over the squared rows a group: the bias that remains, as a share of what was removed
_TOLERATED = 0.5  # standard errors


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
        columns = [j for j in unpenalised_columns(terms).tolist() if j or not terms.has_intercept]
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


def adjustment(correction: Correction, run: Run) -> Adjustment | None:
    """The correction that the raw draws need, if any."""
    assembly = correction.assembly
    columns = np.setdiff1d(unpenalised_columns(assembly.design.terms), assembly.shrunk_columns)
    has_slopes = len(columns) > assembly.design.terms.has_intercept
    if not (assembly.random_groups and has_slopes) or assembly.problem.signs is not None:
        return None
    problem, free = _beside_groups(correction, columns)
    mean = correction.mean[free]
    parts = [part for part in problem.split() if jackknife.is_exposed(part.problem, mean[part.free])]
    if not parts:
        return None
    design = assembly.design
    codes = max((rows.codes for rows in design.groups), key=np.max)
    copies = correction.observations
    kept = correction.by_row(jackknife.fold_shares(codes, design.outcome, copies).T).T
    found = [
        jackknife.bias(part.problem, mean[part.free], correction.by_row(codes), kept, run) for part in parts
    ]
    dense = np.concatenate([free[part.free[own.free]] for part, own in zip(parts, found, strict=True)])
    stacked = (np.hstack([getattr(own, name) for own in found]) for name in ("shift", "before", "after"))
    return Adjustment(jackknife.Bias(dense, *stacked), float(copies.sum()) / (codes.max() + 1))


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
            held=mean_precision(problem, correction.draws.hyper, c) * correction.overcounts.get(c, 1.0),
        )
        for block in correction.assembly.groups
        for c in block.components
    ]
    return replace(smaller, scale=correction.scale, components=tuple(components)), free
