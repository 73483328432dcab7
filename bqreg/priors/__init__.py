"""Priors, in the data's own units.

Pass one as `prior=` for all slopes, or a dict from term or column name to prior. Whatever is left
out gets a weak default that is scaled from the data.
"""

from bqreg.priors.basic import Differences, Flat, HalfT, Normal, Prior, StudentT, Wishart
from bqreg.priors.depth import SphericalDepth, ball_radius, normal_radius
from bqreg.priors.shrinkage import AdaptiveLasso, Horseshoe, Lasso, SpikeSlab

__all__ = [
    "AdaptiveLasso",
    "Differences",
    "Flat",
    "HalfT",
    "Horseshoe",
    "Lasso",
    "Normal",
    "Prior",
    "SphericalDepth",
    "SpikeSlab",
    "StudentT",
    "Wishart",
    "ball_radius",
    "normal_radius",
]
