"""Penalised bases in mixed-model form: free columns first, then columns with independent coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bqreg.design import Floats
from bqreg.formula.bases.splines import bspline, inner_quantiles

BASES = ("ps", "cosine", "truncated")
_CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class Curve:
    """A basis on u = (x - lower) / (upper - lower), whose columns are its raw functions times `mixing`.

    The raw functions are the constant, `unpenalised` powers of u, and then `k` B-splines, cosines or
    truncated powers at `knots`.
    """

    basis: str
    k: int
    lower: float
    upper: float
    unpenalised: int
    knots: Floats
    mixing: Floats

    def columns(self, x: Floats) -> Floats:
        """Evaluate the basis, along straight lines past the range."""
        columns = np.empty((len(x), self.mixing.shape[1]))
        for start in range(0, len(x), _CHUNK):
            u = (x[start : start + _CHUNK] - self.lower) / (self.upper - self.lower)
            inside = np.clip(u, 0, 1)
            raw = self.raw(inside)
            outside = np.flatnonzero(u != inside)
            if outside.size:
                raw[outside] += (u - inside)[outside, None] * self.slopes(inside[outside])
            columns[start : start + _CHUNK] = raw @ self.mixing
        return columns

    def raw(self, u: Floats) -> Floats:
        """The raw functions on [0, 1]."""
        if self.basis == "ps":
            rest = bspline(u, self.knots, 3)
        elif self.basis == "cosine":
            rest = np.sqrt(2) * np.cos(np.pi * np.outer(u, np.arange(1, self.k + 1)))
        else:
            rest = np.maximum(u[:, None] - self.knots, 0) ** self.unpenalised
        return np.hstack([u[:, None] ** np.arange(self.unpenalised + 1), rest])

    def slopes(self, u: Floats) -> Floats:
        """The derivatives of the raw functions where u is 0 or 1."""
        degree = self.unpenalised
        if self.basis == "ps":
            rest = bspline(u, self.knots, 3, derivative=1)
        elif self.basis == "cosine":
            rest = np.zeros((len(u), self.k))
        else:
            rest = u[:, None] * degree * (1 - self.knots) ** (degree - 1)
        powers = np.arange(degree + 1)
        return np.hstack([powers * u[:, None] ** np.maximum(powers - 1, 0), rest])


def values_needed(basis: str, k: int, degree: int) -> int:
    """The number of distinct covariate values that determine a curve with its constant."""
    return {"ps": k, "cosine": k + 1, "truncated": k + degree + 1}[basis]


def learn_curve(distinct: Floats, counts: Floats, basis: str, k: int, degree: int) -> Curve:
    """Build a basis for the sorted `distinct` values of a covariate, which occur `counts` times."""
    lower, upper = float(distinct[0]), float(distinct[-1])
    u, share = (distinct - lower) / (upper - lower), counts / counts.sum()
    free = {"ps": 1, "cosine": 0, "truncated": degree}[basis]
    knots = np.empty(0)
    penalised: Any = np.eye(k)
    if basis == "ps":
        knots = np.arange(-3, k + 1) / (k - 3)
        # Independent coefficients on these columns are independent second differences of the B-splines'.
        penalised = np.linalg.pinv(np.diff(np.eye(k), 2, axis=0))
    elif basis == "truncated":
        knots = inner_quantiles(u, k)
    fixed = free + 1
    start = np.zeros((fixed + k, fixed + penalised.shape[1]))
    start[:fixed, :fixed], start[fixed:, fixed:] = np.eye(fixed), penalised
    curve = Curve(basis, k, lower, upper, free, knots, start)

    # The triangle R of the weighted columns has their inner products, without squaring their condition.
    triangle: Any = np.empty((0, start.shape[1]))
    for first in range(0, len(u), _CHUNK):
        rows = slice(first, first + _CHUNK)
        weighted = np.sqrt(share[rows, None]) * (curve.raw(u[rows]) @ start)
        triangle = np.linalg.qr(np.vstack([triangle, weighted]), mode="r")
    triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
    orthonormal = start[:, :fixed] @ np.linalg.inv(triangle[:fixed, :fixed])
    residual = start[:, fixed:] - orthonormal @ triangle[:fixed, fixed:]
    if basis != "cosine":
        # Demmler and Reinsch's basis: a rotation leaves a prior of independent coefficients as it was.
        _, singular, rotation = np.linalg.svd(triangle[fixed:, fixed:])
        rotation *= np.where(rotation @ np.sqrt(np.arange(1, len(rotation) + 1)) < 0, -1, 1)[:, None]
        residual = residual @ rotation.T / max(np.linalg.norm(singular), 1e-30)
    return replace(curve, mixing=np.hstack([orthonormal[:, 1:], residual]))
