import numpy as np
import pytest

from bqreg.errors import BqregError
from bqreg.priors.depth import SphericalDepth, ball_radius, normal_radius

TAU = np.array([0.05, 0.2, 0.4])


def test_normal_radii_keep_the_order_given():
    np.testing.assert_allclose(normal_radius([0.2, 0.025, 0.8], sd=2), [1.683242, 3.919928, 1.683242], 1e-6)


def test_ball_radii_solve_the_area_and_volume_equations():
    r = ball_radius(TAU)
    np.testing.assert_allclose(np.arcsin(r) + r * np.sqrt(1 - r**2), np.pi * (0.5 - TAU))
    cap = 1 - ball_radius(TAU, radius=5, dimension=3) / 5
    np.testing.assert_allclose(cap**2 * (3 - cap) / 4, TAU)


@pytest.mark.parametrize(
    "radius", [normal_radius, normal_radius(TAU), {t: normal_radius(t) for t in TAU[::-1]}]
)
def test_every_way_to_give_radii(radius):
    means, sd = SphericalDepth(radius)._intercepts(TAU)
    np.testing.assert_allclose(means, [-1.644854, -0.841621, -0.253347], atol=1e-6)
    assert sd == pytest.approx(1.644854 / 2)


def test_the_intercept_is_positive_above_the_median():
    assert SphericalDepth([2, 2])._intercepts(np.array([0.2, 0.8]))[0].tolist() == [-2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"radius": [-65, -33, -10]}, "cannot be negative"),
        ({"radius": [10, 33, 65]}, "must shrink"),
        ({"radius": [2, 1]}, "one value for each"),
        ({"radius": {0.05: 2, 0.2: 1}}, "no entry for tau=0.4"),
        ({"radius": [0, 0, 0]}, "radius_sd"),
        ({"radius": normal_radius, "tilt_sd": 0}, "tilt_sd"),
        ({"radius": normal_radius, "center": [0, np.nan]}, "center"),
    ],
)
def test_bad_depth_priors(arguments, message):
    with pytest.raises(BqregError, match=message):
        SphericalDepth(**arguments)._intercepts(TAU)
