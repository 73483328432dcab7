"""Penalised bases in mixed-model form: free columns first, then columns with independent coefficients."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import require, too_new
from bqreg.formula.bases.smooth_basis import SmoothBasis
from bqreg.formula.bases.table import BASES

_CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class Curve:
    """A basis on u = (x - lower) / (upper - lower), whose columns are its raw functions times `mixing`.

    The raw functions are the constant, `unpenalised` powers of u, and then the `k` functions of the
    basis. `splits` is as in `SmoothTerm`.
    """

    basis: str
    k: int
    lower: float
    upper: float
    unpenalised: int
    knots: Annotated[Floats, "knots"]
    mixing: Annotated[Floats, "raw columns"]
    splits: tuple[int, ...] = ()

    @property
    def functions(self) -> SmoothBasis:
        """The basis."""
        return BASES[self.basis](self.k, self.unpenalised)

    def _check(self) -> None:
        if self.basis not in BASES:
            raise too_new(f"the basis {self.basis!r}")
        raw, columns = self.mixing.shape
        require(self.unpenalised in self.functions.degrees and self.lower < self.upper, "a smooth's range")
        require(
            raw == 1 + self.unpenalised + self.k <= 2 * columns + 4 and len(self.knots) <= raw + 6, "a basis"
        )

    @property
    def margins(self) -> tuple["Curve"]:
        """Itself, as a surface has a curve for each variable."""
        return (self,)

    def position(self, x: Floats) -> Floats:
        """u, from x (n,) or (n, 1). A cyclic curve wraps it into [0, 1]."""
        u = (x.ravel() - self.lower) / (self.upper - self.lower)
        return u % 1 if self.functions.is_cyclic else u

    def banded(self, x: Floats) -> tuple[Ints, Floats, Floats] | None:
        """The `first`, `values` and `mixing` of a `Band`, for x in the range, if the basis has them."""
        if (banded := self.functions.banded(self.position(x), self.knots)) is None:
            return None
        return banded[0][None], banded[1][None], banded[2] @ self.mixing

    def columns(self, x: Floats) -> Floats:
        """Evaluate the basis, along straight lines past the range."""
        columns = np.empty((len(x), self.mixing.shape[1]))
        for start in range(0, len(x), _CHUNK):
            u = self.position(x[start : start + _CHUNK])
            inside = np.clip(u, 0, 1)
            raw = self.raw(inside)
            outside = np.flatnonzero(u != inside)
            if outside.size:
                raw[outside] += (u - inside)[outside, None] * self.slopes(inside[outside])
            columns[start : start + _CHUNK] = raw @ self.mixing
        return columns

    def raw(self, u: Floats) -> Floats:
        """The raw functions on [0, 1]."""
        return np.hstack(
            [u[:, None] ** np.arange(self.unpenalised + 1), self.functions.functions(u, self.knots)]
        )

    def slopes(self, u: Floats) -> Floats:
        """The derivatives of the raw functions where u is 0 or 1."""
        powers = np.arange(self.unpenalised + 1)
        polynomial = powers * u[:, None] ** np.maximum(powers - 1, 0)
        return np.hstack([polynomial, self.functions.end_slopes(u, self.knots)])


def learn_curve(
    distinct: Floats,
    counts: Floats,
    name: str,
    k: int,
    unpenalised: int,
    period: tuple[float, float] | None = None,
) -> Curve:
    """Build the basis `name` for the sorted `distinct` values of a covariate, which occur `counts` times."""
    basis = BASES[name](k, unpenalised)
    lower, upper = period or (float(distinct[0]), float(distinct[-1]))
    u = (distinct - lower) / (upper - lower)
    share = counts / counts.sum()
    fixed = unpenalised + 1  # the number of unpenalised functions, with the constant
    knots = basis.place_knots(u)
    # The pseudo-inverse gives columns whose coefficients are the penalised contrasts themselves, so the
    # penalty becomes a prior of independent coefficients.
    penalties = basis.penalties_on(knots)
    penalised = np.linalg.pinv(np.vstack(penalties))
    splits = tuple(np.cumsum([len(penalty) for penalty in penalties])[:-1].tolist())
    start = np.zeros((fixed + k, fixed + penalised.shape[1]))
    start[:fixed, :fixed], start[fixed:, fixed:] = np.eye(fixed), penalised
    curve = Curve(name, k, lower, upper, unpenalised, knots, start, splits)

    # The factor R of a QR decomposition gives the weighted columns' inner products. Forming those directly
    # would square the condition number.
    triangle: Any = np.empty((0, start.shape[1]))
    for first in range(0, len(u), _CHUNK):
        rows = slice(first, first + _CHUNK)
        weighted = np.sqrt(share[rows, None]) * (curve.raw(u[rows]) @ start)
        triangle = np.linalg.qr(np.vstack([triangle, weighted]), mode="r")
    triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
    orthonormal = start[:, :fixed] @ np.linalg.inv(triangle[:fixed, :fixed])
    residual = start[:, fixed:] - orthonormal @ triangle[:fixed, fixed:]
    blocks = np.split(residual, splits, axis=1)
    roots = [] if basis.has_decaying_variances else np.split(triangle[fixed:, fixed:], splits, axis=1)
    for j, root in enumerate(roots):
        # Rotate to Demmler and Reinsch's orthogonal basis. Independent coefficients of equal variance stay so
        # under a rotation. The signs are then fixed, since the SVD leaves them arbitrary.
        _, singular, rotation = np.linalg.svd(root)
        rotation *= np.where(rotation @ np.sqrt(np.arange(1, len(rotation) + 1)) < 0, -1, 1)[:, None]
        blocks[j] = blocks[j] @ rotation.T / max(np.linalg.norm(singular), 1e-30)
    return replace(curve, mixing=np.hstack([orthonormal[:, 1:], *blocks]))
