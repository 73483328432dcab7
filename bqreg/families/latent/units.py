"""Put a latent quantile model in standard units, settle what locates its effects, and map the draws back."""

from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import DataError, FormulaError
from bqreg.families.latent.sampling.problem import LatentDraws, LatentProblem
from bqreg.numerics.densities import StudentRows

_TOLERANCE = 1e-7
# A binary response bounds no coefficient when the columns separate it, so its default prior is proper.
_BINARY_SD = 2.5
# A positive effect's support starts at about the same place for all covariates, unless the data disagree.
# The frontier passes through the lowest start, so noise in the starts would lower it: their Cauchy prior has
# a scale, this number over √G, that is below their standard error.
_START_SCALE = 0.2


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """Each of `rows @ γ - centre` is Student t with `degrees`; columns not `given` get the default."""

    rows: Floats
    centre: Floats
    degrees: Floats
    given: np.ndarray


@dataclass(frozen=True, eq=False)
class Units:
    """γ is `origin + columns @ θ`, V is `unit` times its standard value, and `[1, x]` is `W @ covariates`."""

    unit: float
    origin: Floats
    columns: Floats
    covariates: Floats

    def restore(self, draws: LatentDraws) -> LatentDraws:
        """The draws in the data's units, with the grid's coefficients on the latent formula's columns."""
        return replace(
            draws,
            coefficients=self.origin + draws.coefficients @ self.columns.T,
            noise=self.unit * draws.noise,
            spread=self.unit * draws.spread,
            grid=draws.grid @ (self.unit * self.covariates.T),
            effects=self.unit * draws.effects,
        )


def standardise(
    X: Floats,
    y: Floats,
    codes: Ints,
    W: Floats,
    event: Floats | None,
    positive: bool,
    prior: CoefficientPrior,
) -> tuple[LatentProblem, Units]:
    """Restate the model as a `LatentProblem`. Groups have the covariates `W`; X and W have full rank."""
    n, p = X.shape
    covariates, to_covariates, originals = _whiten(W)
    sizes = np.abs(X).max(axis=0)
    basis, triangle = np.linalg.qr(X / sizes)
    basis *= np.sqrt(n)
    columns = np.linalg.inv(triangle) * np.sqrt(n) / sizes[:, None]
    location, pinned = _split(basis, covariates[codes], originals)
    absorbed = bool(pinned.size) and not pinned[1:, 0].any()
    absorb = basis.T @ (covariates @ pinned)[codes] / n

    unit, origin = 1.0, np.zeros(p)
    if event is None:
        # Fit V's location and then the columns, so that the unit is the size of what neither explains.
        shifts = (covariates @ location)[codes]
        trend = np.linalg.lstsq(shifts - basis @ (basis.T @ shifts / n), y, rcond=None)[0]
        origin = columns @ (basis.T @ (y - shifts @ trend) / n)
        largest, y = np.abs(y).max(), y - X @ origin
        residual = y - shifts @ trend
        residual -= basis @ (basis.T @ residual / n)
        if np.abs(residual).max() <= 1e-13 * largest:
            raise DataError(
                "The formula fits the response exactly, which leaves no noise and no latent effect."
            )
        unit = float(np.abs(residual).max() * np.std(residual / np.abs(residual).max()))
    columns *= unit

    if positive and not absorbed:
        location = location[:, 1:]
    elif positive and constrains(prior.rows, columns @ absorb[:, :1]):
        # A prior on the intercept locates the frontier, as leaving the intercept out does.
        absorbed = False
    rows, centre, degrees = prior.rows, prior.centre, prior.degrees
    if event is not None:
        default = _binary_rows(X, absorbed)[~prior.given]
        rows, centre = np.vstack([rows, default]), np.pad(centre, (0, len(default)))
        degrees = np.append(degrees, np.full(len(default), np.inf))
    shift_count = location.shape[1]
    on_location = np.eye(shift_count, p + shift_count, p) / (
        _START_SCALE / np.sqrt(len(W)) if positive else _BINARY_SD
    )
    if not positive and event is None:
        on_location = on_location[:0]
    standard = StudentRows(
        np.vstack([np.pad(rows @ columns, ((0, 0), (0, shift_count))), on_location]),
        np.pad(centre - rows @ origin, (0, len(on_location))),
        np.append(degrees, np.full(len(on_location), 1.0 if positive else np.inf)),
    )
    problem = LatentProblem(
        basis, y / unit, codes, event, covariates, location, pinned, absorb, positive, absorbed, standard
    )
    return problem, Units(unit, origin, columns, to_covariates)


def constrains(rows: Floats, directions: Floats) -> bool:
    """Whether any prior row changes along any of the `directions`, (p, a), by more than rounding."""
    return bool((np.abs(rows @ directions) > 1e-6).any())


def _whiten(W: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `[1, x]`, the matrix that makes it of `W`, and the one that makes W's centred columns of it."""
    groups, width = W.shape
    sizes = np.abs(W).max(axis=0)
    scaled = W / sizes
    constant = np.linalg.lstsq(scaled, np.ones(groups), rcond=None)[0]
    if np.abs(scaled @ constant - 1).max() > _TOLERANCE:
        raise FormulaError(
            "The latent formula needs an intercept: without one, the effects would have no spread where the "
            "covariates are zero. Remove '0 +' or '- 1' from it."
        )
    flat = np.flatnonzero(np.ptp(scaled, axis=0) == 0)
    redundant = flat[0] if flat.size else np.abs(constant).argmax()
    centring = np.delete(np.eye(width) - np.outer(constant, scaled.mean(axis=0)), redundant, axis=1)
    centred = np.delete(scaled - scaled.mean(axis=0), redundant, axis=1)
    deviation = centred.std(axis=0)
    # The symmetric square root does not depend on the order of the columns.
    left, values, right = np.linalg.svd(centred / deviation / np.sqrt(groups), full_matrices=False)
    originals = np.eye(width)
    originals[1:, 1:] = right.T * values @ right
    transform = (
        np.column_stack([constant, centring / deviation @ (right.T / values @ right)]) / sizes[:, None]
    )
    return np.column_stack([np.ones(groups), left @ right * np.sqrt(groups)]), transform, originals


def _split(basis: Floats, covariates: Floats, originals: Floats) -> tuple[Floats, Floats]:
    """Sort the directions `originals` of V's location into those the columns leave free, and the rest."""
    outside = covariates - basis @ (basis.T @ covariates / len(basis))
    outside = np.linalg.qr(outside, mode="r") / np.sqrt(len(basis))
    free, pinned = originals[:, :0], originals[:, :0]
    for direction in originals.T:
        remainder = direction - free @ np.linalg.lstsq(outside @ free, outside @ direction, rcond=None)[0]
        if np.linalg.norm(outside @ remainder) < _TOLERANCE:
            pinned = np.column_stack([pinned, remainder])
        else:
            free = np.column_stack([free, direction])
    slopes = free[1:].any(axis=0)
    left, _, right = np.linalg.svd(free[1:, slopes], full_matrices=False)
    free[1:, slopes] = left @ right
    return free, pinned


def _binary_rows(X: Floats, centred: bool) -> Floats:
    """One prior row for each column: its effect over one standard deviation, or the index at the means."""
    mean = X.mean(axis=0)
    rows = np.diag(np.sqrt(np.mean((X - centred * mean) ** 2, axis=0)))
    rows[np.ptp(X, axis=0) == 0] = mean / 2
    return rows / _BINARY_SD
