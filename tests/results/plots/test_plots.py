import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bqreg import BqregError

TAU = [0.1, 0.5, 0.9]
PLOTS = ["coefficients", "quantiles", "smooth", "group_effects", "trace", "calibration"]
pytestmark = pytest.mark.usefixtures("pyplot")


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("tau", [0.5, TAU])
def test_plots_use_the_given_axes_and_keep_markup_as_text(make_result, rows, pyplot, name, tau):
    # matplotlib fails on drawing this if it reads it as mathematics.
    bad = "$^^$"
    rows = rows.assign(g=bad + rows["g"]).rename(columns=lambda column: f"_{column}{bad}")
    result = make_result(
        f"`_y{bad}` ~ 0 + s(`_x{bad}`, k=5) + `_z{bad}` + (1 | `_g{bad}`)", rows, tau, draws=25
    )
    ax = pyplot.figure(figsize=(3, 3), dpi=30).add_subplot()
    options = {"by": f"_g{bad}"} if name == "calibration" else {}
    assert getattr(result, f"plot_{name}")(ax=ax, **options) is ax
    assert ax.get_xlabel() and ax.get_ylabel() and ax.lines
    ax.figure.draw_without_rendering()
    assert len(pyplot.get_fignums()) == 1


def test_coefficient_paths(make_result, rows):
    result = make_result("y ~ x + z", rows, TAU, np.arange(9.0).reshape(3, 3))
    panels = result.plot_coefficients(alpha=0.2)
    assert [ax.get_ylabel() for ax in panels] == ["Intercept", "x", "z"]
    assert_allclose(panels[1].lines[0].get_xydata(), np.column_stack([TAU, [1, 4, 7]]))
    band = np.unique(panels[1].collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, result.conf_int(0.2).xs("x", level="term").to_numpy().ravel())


def test_the_fan_is_the_prediction_at_the_values_held(make_result, rows):
    result = make_result("y ~ x + z + g + (1 | h)", rows, TAU)
    ax = result.plot_quantiles("x", at={"g": "c", "h": 20})
    x, y = ax.lines[2].get_data()
    new = pd.DataFrame({"x": x, "g": "c", "h": 20})
    shown = rows.query("g == 'c' and h == 20")
    assert_allclose(y, result.predict(new.assign(z=shown["z"].quantile(interpolation="lower")))[0.9])
    assert_allclose(ax.collections[0].get_offsets(), shown[["x", "y"]])


@pytest.mark.parametrize("formula", ["y ~ C(h)", "y ~ g", "y ~ day", "y ~ flag", "y ~ log(n) + flag"])
def test_the_fan_along_any_kind_of_column(make_result, rows, formula):
    rows = rows.assign(day=pd.date_range("2020", periods=120), flag=rows["z"] > 0, n=rows.index + 1)
    result = make_result(formula, rows, draws=25)
    ax = result.plot_quantiles(alpha=None)
    assert np.isin(ax.lines[0].get_ydata().round(6), result.fittedvalues.round(6)).any()
    ax.figure.draw_without_rendering()


def test_group_effects_are_in_order_with_their_labels(make_result, rows):
    result = make_result("y ~ x + (1 + x | g)", rows, TAU)
    ax = result.plot_group_effects("g", "x", tau=0.9)
    expected = result.group_effects["g"]["mean"][0.9, "x"].sort_values()
    assert [label.get_text() for label in ax.get_yticklabels()] == expected.index.tolist()
    assert_allclose(ax.lines[0].get_xdata(), expected)


def test_the_trace_is_of_the_worst_parameter_unless_one_is_named(make_result, rows):
    walk = np.random.default_rng(0).normal(size=(4, 500, 3)).cumsum(axis=1)
    result = make_result("y ~ x", rows, TAU, variances={"sd(q)": walk})
    assert result.plot_trace().get_ylabel().startswith("sd(q)")
    assert_allclose(result.plot_trace("x", tau=0.9).lines[3].get_ydata(), result.posterior.loc[3, (0.9, "x")])
    assert make_result("y ~ x", rows).plot_trace("x", tau=0.5).get_ylabel() == "x"


def test_calibration_shows_the_share_below_less_tau(make_result, rows):
    result = make_result("y ~ x", rows, TAU)
    points, _, (bars,) = result.plot_calibration().containers[0]
    assert_allclose(points.get_ydata(), (result.resid <= 0).mean() - TAU)
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(2 * 1.96 * np.sqrt(0.09 / 120), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("smooth", {}, "no smooth"),
        ("group_effects", {}, "no group effects"),
        ("coefficients", {"terms": "xx"}, "Did you mean 'x'"),
        ("trace", {"term": "xx"}, "Did you mean 'x'"),
        ("quantiles", {"x": "y"}, "x must be one of"),
        ("quantiles", {"at": {"zz": 1}}, "Did you mean 'z'"),
        ("quantiles", {"at": {"z": [1, 2]}}, "one value"),
        ("calibration", {"ax": "left"}, "Axes"),
    ],
)
def test_bad_arguments_open_no_figure(make_result, rows, pyplot, name, options, message):
    with pytest.raises(BqregError, match=message):
        getattr(make_result("y ~ x + z", rows), f"plot_{name}")(**options)
    assert not pyplot.get_fignums()


def test_without_matplotlib(make_result, rows, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"bqreg\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        make_result("y ~ x", rows).plot_coefficients()
