"""Working units: the shifts and scales that put responses and columns near 1, and the way back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bqreg.design import INTERCEPT, Design, Floats, Grouped, GroupTerm
from bqreg.errors import DataError, names_in
from bqreg.numerics.compiler import kernel
from bqreg.numerics.matrices import independent_factor
from bqreg.numerics.order_statistics import median
from bqreg.numerics.outliers import typical_size

_ALIASED = 1e-12  # a column is aliased if the earlier ones leave less than this share of its variance
_CONSTANT = 1e-14  # a column is constant if its sd is under this share of its mean
_SAMPLE_ROWS = 20_000  # the response's centre and scale come from about this many rows


class AliasedError(DataError):
    """The other columns determine one. The arguments are its name, the finding and the advice."""

    def __str__(self) -> str:
        return " ".join(self.args[1:])


@dataclass(frozen=True, eq=False)
class Units:
    """The working response is (y - `centre`)/`scale`, and column j is (x_j - `means[j]`)/`sds[j]`.

    `groups` holds for each group term the matrix T (q, q) with working covariates = covariates @ T.
    A term with `group_weights` (G,) has its working covariates divided by their roots as well.
    """

    centre: float
    scale: float
    means: Floats
    sds: Floats
    groups: tuple[Floats, ...]
    group_weights: tuple[Floats | None, ...] = ()

    def coefficients(self, working: Floats) -> Floats:
        """Convert working coefficients (..., j) of the first j columns, which include all linear ones."""
        size = working.shape[-1]
        original = working * (self.scale / self.sds[:size])
        if size:
            original[..., 0] += self.centre - original @ self.means[:size]
        return original

    def forms(self, forms: Floats) -> tuple[Floats, Floats]:
        """Rewrite linear forms (r, j) in the original coefficients as working forms plus constants."""
        size = forms.shape[-1]
        working = (forms - forms[:, :1] * self.means[:size]) * (self.scale / self.sds[:size])
        return working, forms[:, 0] * self.centre


def measure(design: Design, y: Floats, weights: Floats, centred: bool) -> tuple[Units, Floats]:
    """Choose the units, and return them with the working columns. Only a free intercept allows `centred`."""
    n_linear, share = design.terms.n_linear, weights / weights.sum()
    means, sds = np.zeros(design.X.shape[1]), np.ones(design.X.shape[1])
    if centred:
        means[1:n_linear] = (share @ design.X)[1:n_linear]
    X = np.empty(design.X.shape)
    _standardise(np.require(design.X, float, ["C", "W"]), share, means, n_linear, sds, X)
    constant = np.flatnonzero(sds <= _CONSTANT * np.abs(means))
    if constant.size:
        names = [design.terms.columns[j] for j in constant]
        found = (
            f"These columns are constant in the rows used, so they cannot be estimated: {names_in(names)}."
        )
        raise AliasedError(names[0], found, "Remove them.")
    if not np.isfinite(sds).all():
        raise DataError(
            f"{design.terms.columns[np.isfinite(sds).argmin()]} is too large to square. Rescale it."
        )
    sample = y.ravel()[:: max(1, y.size // _SAMPLE_ROWS)]
    centre = median(sample) if centred else 0.0
    groups = tuple(
        _group_units(term, rows, share) for term, rows in zip(design.terms.groups, design.groups, strict=True)
    )
    scale = typical_size(sample - centre) or typical_size(y - centre) or abs(centre) or 1.0
    return Units(centre, scale, means, sds, groups), X


@kernel
def _standardise(X: Floats, share: Floats, means: Floats, scaled: int, sds: Floats, working: Floats) -> None:
    """Write the `sds` of the first `scaled` columns about their `means`, and all the `working` columns."""
    sds[:scaled] = 0.0
    for i in range(len(X)):
        for j in range(scaled):
            sds[j] += share[i] * (X[i, j] - means[j]) * (X[i, j] - means[j])
    for j in range(scaled):
        sds[j] = math.sqrt(sds[j])
    for i in range(len(X)):
        for j in range(len(sds)):
            working[i, j] = (X[i, j] - means[j]) / sds[j]


def _group_units(term: GroupTerm, rows: Grouped, share: Floats) -> Floats:
    transform = np.eye(len(term.columns))
    means = share @ rows.values
    if term.columns[0] == INTERCEPT:
        transform[0, 1:] = -means[1:]
    sds = np.sqrt(share @ (rows.values @ transform) ** 2)
    if (constant := sds <= _CONSTANT * np.abs(means)).any():
        raise DataError(
            f"In {term.name}, {term.columns[constant.argmax()]} is constant in the rows used. Remove it."
        )
    return transform / sds


def check_identified(gram: Floats, n_rows: float, names: Sequence[str]) -> None:
    """Refuse unpenalised columns, given their cross-products, that are too many or that others determine."""
    if n_rows < len(names):
        raise DataError(
            f"There are fewer rows ({n_rows:g}) than unpenalised columns ({len(names)}: {names_in(names)}). "
            "Use fewer columns, or a shrinkage prior such as bqreg.priors.Horseshoe()."
        )
    root = independent_factor(gram, _ALIASED)
    if not root.diagonal().all():
        j = int(np.argmin(root.diagonal() > 0))
        parts = np.abs(np.linalg.solve(root[:j, :j].T, root[j, :j])) if gram[j, j] > 0 else np.zeros(0)
        others = [names[i] for i in np.flatnonzero(parts > 1e-5 * parts.max(initial=0)).tolist()]
        cause = f"a linear combination of {names_in(others)}" if others else "zero"
        advice = "Remove one of these columns; if they are powers of one variable, centre it first."
        raise AliasedError(names[j], f"{names[j]} is aliased: in the rows used it is {cause}.", advice)
