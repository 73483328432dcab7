"""Put a latent quantile model in standard units, identify its effects' location, and map the draws back."""

from dataclasses import dataclass, replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import DataError, FormulaError
from bqreg.families.latent.sampling.problem import LatentDraws, LatentProblem
from bqreg.numerics.densities import StudentRows

_TOLERANCE = 1e-7
# A binary response bounds no coefficient when the columns separate it, so its default prior is proper.
_BINARY_SD = 2.5
# A positive effect has about the same lower bound at all covariates, unless the data disagree. The frontier
# passes through the lowest of these bounds, so noise in them would bias it. Their Cauchy prior therefore has
# a scale below their standard error: this number over the square root of the number of groups.
_LOWER_BOUND_SCALE = 0.2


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
    location, pinned = _split_location(basis, covariates[codes], originals)
    # X absorbs V's constant if it spans a constant, as it does with an intercept.
    absorbed = bool(pinned.size) and not pinned[1:, 0].any()
    # The change in γ that moves every row as much as each pinned direction of V's location does.
    absorb = basis.T @ (covariates @ pinned)[codes] / n

    unit, origin = 1.0, np.zeros(p)
    if event is None:
        # Fit V's location and then the columns, so that the unit is the size of what neither explains.
        shifts = (covariates @ location)[codes]
        trend = np.linalg.lstsq(shifts - basis @ (basis.T @ shifts / n), y, rcond=None)[0]
        origin = columns @ (basis.T @ (y - shifts @ trend) / n)
        largest = np.abs(y).max()
        y = y - X @ origin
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
        # A prior on the intercept locates the frontier, so V's lower bound can be estimated.
        absorbed = False
    rows, centre, degrees = prior.rows, prior.centre, prior.degrees
    if event is not None:
        default = _binary_prior_rows(X, absorbed)[~prior.given]
        rows, centre = np.vstack([rows, default]), np.pad(centre, (0, len(default)))
        degrees = np.append(degrees, np.full(len(default), np.inf))
    n_locations = location.shape[1]
    location_scale = _LOWER_BOUND_SCALE / np.sqrt(len(W)) if positive else _BINARY_SD
    location_prior = np.eye(n_locations, p + n_locations, p) / location_scale
    if not positive and event is None:
        location_prior = location_prior[:0]  # the data determine the location, so its prior is flat
    standard_prior = StudentRows(
        np.vstack([np.pad(rows @ columns, ((0, 0), (0, n_locations))), location_prior]),
        np.pad(centre - rows @ origin, (0, len(location_prior))),
        np.append(degrees, np.full(len(location_prior), 1.0 if positive else np.inf)),
    )
    problem = LatentProblem(
        basis,
        y / unit,
        codes,
        event,
        covariates,
        location,
        pinned,
        absorb,
        positive,
        absorbed,
        standard_prior,
    )
    return problem, Units(unit, origin, columns, to_covariates)


def constrains(rows: Floats, directions: Floats) -> bool:
    """Whether any prior row changes along any of the `directions`, (p, a), by more than rounding."""
    return bool((np.abs(rows @ directions) > 1e-6).any())


def _whiten(W: Floats) -> tuple[Floats, Floats, Floats]:
    """Centre and whiten the groups' covariates `W`.

    Returns `[1, x]` with x whitened, the matrix T such that `W @ T` is `[1, x]`, and the matrix that turns
    `[1, x]` back into a constant and W's standardised columns.
    """
    groups, width = W.shape
    sizes = np.abs(W).max(axis=0)
    scaled = W / sizes
    to_constant = np.linalg.lstsq(scaled, np.ones(groups), rcond=None)[0]
    if np.abs(scaled @ to_constant - 1).max() > _TOLERANCE:
        raise FormulaError(
            "The latent formula needs an intercept: without one, the effects would have no spread where the "
            "covariates are zero. Remove '0 +' or '- 1' from it."
        )
    constant_columns = np.flatnonzero(np.ptp(scaled, axis=0) == 0)
    redundant = constant_columns[0] if constant_columns.size else np.abs(to_constant).argmax()
    centring = np.delete(np.eye(width) - np.outer(to_constant, scaled.mean(axis=0)), redundant, axis=1)
    centred = np.delete(scaled - scaled.mean(axis=0), redundant, axis=1)
    deviation = centred.std(axis=0)
    # The symmetric square root does not depend on the order of the columns.
    left, values, right = np.linalg.svd(centred / deviation / np.sqrt(groups), full_matrices=False)
    originals = np.eye(width)
    originals[1:, 1:] = right.T * values @ right
    transform = (
        np.column_stack([to_constant, centring / deviation @ (right.T / values @ right)]) / sizes[:, None]
    )
    return np.column_stack([np.ones(groups), left @ right * np.sqrt(groups)]), transform, originals


def _split_location(basis: Floats, covariates: Floats, originals: Floats) -> tuple[Floats, Floats]:
    """Split the directions `originals`, in which V's location can depend on `covariates`, into two sets.

    A direction is free if the main formula's columns, `basis`, do not span it. Otherwise it is pinned: γ has
    the same effect on every row, so the data cannot tell the two apart.
    """
    unexplained = covariates - basis @ (basis.T @ covariates / len(basis))
    unexplained = np.linalg.qr(unexplained, mode="r") / np.sqrt(len(basis))
    free, pinned = originals[:, :0], originals[:, :0]
    for direction in originals.T:
        remainder = (
            direction - free @ np.linalg.lstsq(unexplained @ free, unexplained @ direction, rcond=None)[0]
        )
        if np.linalg.norm(unexplained @ remainder) < _TOLERANCE:
            pinned = np.column_stack([pinned, remainder])
        else:
            free = np.column_stack([free, direction])
    # Make the free slopes orthonormal, so that their prior treats them alike.
    slopes = free[1:].any(axis=0)
    left, _, right = np.linalg.svd(free[1:, slopes], full_matrices=False)
    free[1:, slopes] = left @ right
    return free, pinned


def _binary_prior_rows(X: Floats, centred: bool) -> Floats:
    """The default prior of a binary model, with a row for each column.

    It is on a column's effect over one standard deviation. For the intercept, it is on the linear predictor
    at the columns' means, and twice as wide.
    """
    mean = X.mean(axis=0)
    rows = np.diag(np.sqrt(np.mean((X - centred * mean) ** 2, axis=0)))
    rows[np.ptp(X, axis=0) == 0] = mean / 2
    return rows / _BINARY_SD
