"""Plots against τ when there is one level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.usefixtures("pyplot")


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_each_coefficient_has_a_row_with_its_interval(make_result, rows):
    result = make_result("y ~ x + z", rows, mean=np.array([1.0, 2, -3]))
    panels = result.plot_coefficients(alpha=0.2)
    (ax,) = panels[0].figure.axes
    assert list(panels) == [ax] * 3
    assert names(ax) == ["Intercept", "x", "z"] and ax.yaxis_inverted()
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([result.params, range(3)]))
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], result.conf_int(0.2))


def test_very_different_sizes_get_separate_panels_unless_axes_are_given(make_result, rows, pyplot):
    result = make_result("y ~ x + z", rows, mean=np.array([500.0, 2, -3]))
    assert [names(ax) for ax in result.plot_coefficients()] == [["Intercept"], ["x", "z"], ["x", "z"]]
    assert names(result.plot_coefficients(ax=pyplot.subplots()[1])) == ["Intercept", "x", "z"]
    panels = list(pyplot.subplots(2, 2)[1].ravel())
    assert result.plot_coefficients(ax=panels, ols=True) is panels
    assert [names(ax) for ax in panels[:3]] == [["Intercept"], ["x"], ["z"]]


def test_a_second_fit_shares_the_rows_or_joins_the_paths(make_result, rows):
    ax = make_result("y ~ x + z", rows).plot_coefficients()[0]
    make_result("y ~ 0 + z + w", rows).plot_coefficients(ax=ax)
    assert names(ax) == ["Intercept", "x", "z", "w"]
    assert_allclose(ax.lines[2].get_ydata(), [2, 3], atol=0.2)
    ax = make_result("y ~ x", rows, [0.25, 0.75]).plot_coefficients("x")
    make_result("y ~ x", rows).plot_coefficients("x", ax=ax)
    assert_allclose(ax.lines[-1].get_xydata(), [[0.5, 1]])


def test_effects_and_calibration_have_a_row_for_each_subset(make_result, rows):
    result = make_result("y ~ x", rows)
    assert names(result.plot_marginal_effects(by="h")[0]) == ["x, h = 10", "x, h = 20", "x, h = 30"]
    ax = result.plot_calibration(by="h")
    assert names(ax) == ["10", "20", "30"]
    assert_allclose(ax.lines[0].get_xdata(), (result.resid <= 0).groupby(rows.h).mean() - 0.5)
