"""Panels for smooths, maps, centile charts and the plots of other responses show what the tables say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bqreg

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((900, 3)), columns=["x", "z", "w"]).query("x + z < 1")
    size = len(rows)
    return rows.assign(
        g=rng.choice(["a", "b"], size), h=np.arange(size) % 60, y=np.exp(rows.x + rng.normal(size=size) / 4)
    )


def fit(formula, data, tau=(0.03, 0.5, 0.91)):
    return bqreg.quantreg(formula, data, tau).fit("vb", seed=0, draws=50)


def test_each_smooth_gets_a_panel_and_a_map_is_blank_far_from_the_data(data):
    result = fit("y ~ te(x, z, k=5) + s(w, k=5)", data)
    surface, curve = result.plot_smooth()
    assert surface.get_title() == "te(x, z) at τ = 0.5"
    filled = surface.collections[0].get_paths()
    assert any(path.contains_point((0.3, 0.3)) for path in filled)
    assert not any(path.contains_point((0.8, 0.8)) for path in filled)
    assert_allclose(curve.lines[1].get_ydata(), result.smooth_curve("s(w)").loc[0.5, "mean"])
    assert len(result.plot_smooth("te(x, z)", tau=[0.03, 0.91])) == 2


def test_a_centile_chart_by_category_on_the_original_scale(data):
    result = fit("log(y) ~ s(x, k=5) + g", data)
    panels = result.plot_quantiles(by="g", centiles=True, original_scale=True)
    for panel, label in zip(panels, "ab", strict=True):
        x, y = panel.lines[1].get_data()
        assert_allclose(y, np.exp(result.predict({"x": x, "g": label})[0.5]))
        assert_allclose(panel.collections[0].get_offsets()[:, 1], data.y[data.g == label])
        assert [text.get_text() for text in panel.texts] == ["3rd", "50th", "91st"]
        assert (panel.get_ylabel(), panel.get_title()) == ("y", f"at g = {label}")


def test_a_number_gives_three_panels_that_share_out_the_rows(data):
    panels = fit("y ~ x + z", data).plot_quantiles("x", by="z")
    assert len(panels) == 3
    assert sum(len(panel.collections[0].get_offsets()) for panel in panels) == len(data)


def test_a_binary_fit_plots_its_probability(data):
    result = bqreg.quantreg("binary(y > 1.4) ~ x", data, [0.3, 0.7]).fit(seed=0, draws=50)
    ((x, y),) = (line.get_data() for line in result.plot_quantiles().lines)
    assert_allclose(y, result.predict_proba({"x": x}))


def test_every_group_effect_gets_a_panel_with_the_groups_named(data):
    first = fit("y ~ x + (x | h) + (1 | g)", data, 0.5).plot_group_effects()
    assert [(ax.get_ylabel(), ax.get_xlabel().split()[0]) for ax in first.figure.axes] == [
        ("h", "Intercept"),
        ("h", "x"),
        ("g", "Intercept"),
    ]
    assert len(first.get_yticklabels()) == 60


@pytest.mark.parametrize(
    ("terms", "at", "query"),
    [("g", "b", "g == 'b'"), ("local(x, at=[0.3], bandwidth=0.1)", 0.3, "0.2 <= x <= 0.4")],
)
def test_a_contour_shows_its_own_slice(data, terms, at, query):
    result = bqreg.quantreg(f"cbind(y, w) ~ {terms}", data, 0.2, directions=6).fit(seed=0, draws=20)
    ax = result.plot_contours(at=at)
    assert_allclose(ax.collections[0].get_offsets(), data.query(query)[["y", "w"]])
    assert ax.get_title().endswith(f" = {at}")
