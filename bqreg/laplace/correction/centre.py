"""A linear problem around its pilot fit: which rows lie near the fit, and which beyond it."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.columns import Columns
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.numerics.matrices import narrow_factor, row_norms, weighted_gram
from bqreg.samplers.problem import Part

_NEAR = 4.0  # a row is near the fit if it lies within this many posterior sds
_SAMPLE_ROWS = 20_000  # the standard error of the misfit comes from about this many rows


@dataclass(frozen=True, eq=False)
class Centre:
    """One independent set of levels, whose posterior has the `mean` (M,) and the covariance `root` root'.

    `scale` is σ (K,), `residuals` (K, n) are those at the mean, and `spread` (K, n) is the sd of each row's
    fit. Where other terms are held fixed, `other_sd` (K, n) is their part of that sd, and `responses` (·, n)
    still has their part of the fit in it.
    Where some rows are only a sample, the `missed_scores` (K, p) and `missed_beyond` (K, p, p) are what it
    lacks of the total score, and of the cross-products of the rows beyond the fit.
    """

    part: Part
    columns: list[Columns]
    mean: Floats
    root: Floats
    scale: Floats
    residuals: Floats
    spread: Floats
    responses: Floats
    other_sd: Floats | None = None
    missed_scores: Floats | None = None
    missed_beyond: Floats | None = None

    @classmethod
    def of(
        cls, part: Part, columns: list[Columns], pilot: PilotFit, mean: Floats, root: Floats, y: Floats
    ) -> "Centre":
        """A part of the model whose levels have these `columns`."""
        first, last = part.levels[[0, -1]].tolist()
        levels = slice(first, last + 1) if last - first < len(part.levels) else part.levels
        level_columns = [columns[k] for k in part.levels]
        residuals, spread = pilot.residuals[levels], pilot.spread[levels]
        return cls(part, level_columns, mean, root, pilot.scale[levels], residuals, spread, y)

    def beside_others(self) -> "Centre":
        """The same, where whatever `spread` the `root` does not explain comes from other terms."""
        levels = zip(self.columns, self.maps, strict=True)
        linear_sd = np.array([row_norms(columns.X, narrow_factor(m @ self.root)) for columns, m in levels])
        spread = np.maximum(self.spread, linear_sd)
        return replace(self, spread=spread, other_sd=np.sqrt(spread**2 - linear_sd**2))

    @property
    def block(self) -> tuple[Ints, ...]:
        """Where its parameters lie in a matrix over all of them."""
        return np.ix_(self.part.free, self.part.free)

    @functools.cached_property
    def maps(self) -> Floats:
        """Each level's coefficients from the free parameters, (K, p, M)."""
        return self.part.problem.dense_maps()

    @functools.cached_property
    def near(self) -> list[tuple[Ints, Floats]]:
        """At each level, the rows whose side of the fit is uncertain, and the posterior sd of their fit."""
        close = (np.flatnonzero(np.abs(r) < _NEAR * sd) for r, sd in zip(self.residuals, self.spread))
        return [(rows, sd[rows]) for rows, sd in zip(close, self.spread, strict=True)]

    def _total_sd(self, sd: Floats, k: int, rows: Ints) -> Floats:
        return sd if self.other_sd is None else np.hypot(sd, self.other_sd[k, rows])

    def effective_rows(self, middle: Floats) -> float:
        """The effective number of rows that the loss's curvature rests on, for the worst parameter.

        This is Kish's effective size of the rows' shares in that curvature, with equal responses counted as
        one. A row counts if it is near the fit under both the posterior and the sandwich with this `middle`
        (M, M).
        """
        covariance = self.root @ self.root.T
        sandwich = covariance @ middle @ covariance
        total, square = np.zeros((2, len(self.mean)))
        for k, (rows, sd) in enumerate(self.near):
            X, _, weights = self.part.problem.level(k)
            y = self.responses[k % len(self.responses)]
            order = np.argsort(y[rows])
            rows, close, level_map = rows[order], X[rows[order]], self.maps[k]
            corrected = np.einsum("ij,ij->i", close @ (level_map @ sandwich @ level_map.T), close)
            variance = (
                np.minimum(self._total_sd(np.sqrt(np.maximum(corrected, 1e-200)), k, rows), sd[order]) ** 2
            )
            kernel = np.exp(-np.minimum(self.residuals[k, rows] ** 2 / variance, 200) / 2)
            influence = close @ (level_map @ covariance / np.diag(covariance))
            shares = influence**2 * (weights[rows] * kernel / sd[order] / self.scale[k])[:, None]
            shares *= np.diag(covariance)
            if len(rows):
                shares = np.add.reduceat(shares, np.flatnonzero(np.diff(y[rows], prepend=-np.inf)))
            total += shares.sum(axis=0)
            square += (shares**2).sum(axis=0)
        # The shares of a parameter add up to about 1, unless rows are too far off or a prior holds it.
        return float(np.min(np.minimum(total, 1) * total**2 / np.maximum(square, 1e-300)))

    def misfit_variance(self) -> Floats:
        """What the score's variance (M, M) gains where too many rows lie beyond the fit.

        If the formula only approximates the quantile, the share beyond it varies with the covariates, and so
        does the variance of a row's score. An excess counts as far as it is more than its standard error.
        """
        gained = np.zeros((len(self.mean),) * 2)
        for k, tau in enumerate(self.part.problem.tau):
            columns, (near, sd) = self.columns[k], self.near[k]
            outward, tail = self.residuals[k] * np.sign(tau - 0.5), min(tau, 1 - tau)
            rows = np.flatnonzero(outward > 0)
            side_correction = ndtr(outward[near] / sd) - (outward[near] > 0)
            gram = weighted_gram(columns.X.take(rows, axis=0), columns.squares[rows])
            gram += weighted_gram(columns.X[near], columns.squares[near] * side_correction)
            gram += 0 if self.missed_beyond is None else self.missed_beyond[k]
            shares, axes = np.linalg.eigh(columns.whitener.T @ gram @ columns.whitener)
            stride = max(1, len(outward) // _SAMPLE_ROWS)
            leverage = (columns.X[::stride] @ (columns.whitener @ axes)) ** 2
            fourth = columns.squares[::stride] * columns.each[::stride] ** 2
            error = np.sqrt(tail * (1 - tail) * stride * (fourth @ leverage**2))
            excess = (1 - 2 * tail) * np.maximum(shares - tail - error, 0)
            root = self.maps[k].T @ np.linalg.solve(columns.whitener.T, axes * np.sqrt(excess))
            gained += root @ root.T / self.scale[k] ** 2
        return gained
