"""The prior that depth contours are spheres around the Tukey median, and radii to elicit it with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.priors.basic import Prior


@dataclass(frozen=True, eq=False)
class SphericalDepth(Prior):
    """A belief that the depth contours of a `cbind` response are spheres of given radii.

    With the responses measured from `center`, every direction's intercept α is normal around minus the
    radius, and its slopes on the orthogonal responses are normal around zero. Covariates keep their
    default priors, so the radii describe the contours where every covariate is zero.

    Parameters
    ----------
    radius
        The distance of each level's contour from the centre, in the responses' units: one number for
        each level in increasing order of level, a dict from level to radius, or a function of the level
        such as `normal_radius`. Above 0.5, give the radius of the contour at 1 - τ.
    radius_sd
        The prior standard deviation of α. The default is half of the largest radius.
    tilt_sd
        The prior standard deviation of the slopes, which tilt a hyperplane away from the sphere's
        tangent: a slope of 1 is 45°. A small value insists on round contours.
    center
        The centre of the spheres. The default is the Tukey median of the data.

    Examples
    --------
    >>> from bqreg import priors
    >>> prior = priors.SphericalDepth({0.05: 65, 0.2: 33, 0.4: 10}, radius_sd=1, tilt_sd=0.01)
    >>> prior.radius[0.2]
    33
    """

    radius: float | Sequence[float] | Mapping[float, float] | Callable[[float], Any]
    radius_sd: float | None = None
    tilt_sd: float = 1.0
    center: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.radius_sd is not None:
            checks.positive("radius_sd", self.radius_sd)
        checks.positive("tilt_sd", self.tilt_sd)
        if self.center is not None:
            checks.finite("center", self.center)
        if isinstance(self.radius, Mapping):
            checks.levels(list(self.radius))
            _checked_radii(list(self.radius.values()))
        elif not callable(self.radius):
            _checked_radii(self.radius)

    def _intercepts(self, tau: Floats) -> tuple[Floats, float]:
        """The prior mean of α at each level, and its standard deviation."""
        if callable(self.radius):
            radii = _checked_radii([self.radius(float(level)) for level in tau])
        elif isinstance(self.radius, Mapping):
            given = {round(float(level), 9): radius for level, radius in self.radius.items()}
            for level in tau:
                if round(float(level), 9) not in given:
                    raise BqregError(f"radius has no entry for tau={level:g}; it has {sorted(given)}.")
            radii = _checked_radii([given[round(float(level), 9)] for level in tau])
        else:
            radii = _checked_radii(self.radius)
        if radii.shape != tau.shape:
            raise BqregError(
                f"radius needs one value for each of the levels {tau.tolist()}, not {radii.size}."
            )
        means = np.sign(tau - 0.5) * radii
        if (np.diff(means) < 0).any():
            raise BqregError(
                "radius must shrink as tau approaches 0.5, since small levels give the outer contours; "
                f"the levels {tau.tolist()} have the radii {radii.tolist()}."
            )
        if self.radius_sd is None and not radii.any():
            raise BqregError("Every radius is zero, so radius_sd has no default: give one.")
        return means, float(radii.max() / 2 if self.radius_sd is None else self.radius_sd)


def _checked_radii(radius: Any) -> Floats:
    radii = np.atleast_1d(checks.finite("radius", radius))
    if (radii < 0).any():
        raise BqregError(f"radius is a distance and cannot be negative, as in {radius!r}.")
    return radii


def normal_radius(tau: Any, sd: float = 1.0) -> Any:
    """The radius of the depth contour at `tau` of a spherical normal distribution, in any dimension.

    Parameters
    ----------
    tau
        A level or a list of levels; the result has the same shape and order.
    sd
        The standard deviation of each response.

    Examples
    --------
    >>> from bqreg import priors
    >>> priors.normal_radius([0.05, 0.2, 0.4], sd=40).round(1).tolist()
    [65.8, 33.7, 10.1]
    """
    from scipy.special import ndtri

    return checks.positive("sd", sd) * np.abs(ndtri(_unsorted_levels(tau)))


def ball_radius(tau: Any, radius: float = 1.0, dimension: int = 2) -> Any:
    """The radius of the depth contour at `tau` of the uniform distribution on a ball.

    One coordinate of the unit ball in k dimensions is 2B - 1, with B ~ Beta((k + 1)/2, (k + 1)/2).

    Parameters
    ----------
    tau
        A level or a list of levels; the result has the same shape and order.
    radius
        The radius of the ball.
    dimension
        The number of responses.

    Examples
    --------
    >>> from bqreg import priors
    >>> round(float(priors.ball_radius(0.2)), 4)
    0.4919
    """
    from scipy.special import betaincinv

    shape = (checks.integer("dimension", dimension, 1) + 1) / 2
    return checks.positive("radius", radius) * np.abs(2 * betaincinv(shape, shape, _unsorted_levels(tau)) - 1)


def _unsorted_levels(tau: Any) -> Floats:
    checks.levels(tau)
    return np.asarray(tau, dtype=float)
