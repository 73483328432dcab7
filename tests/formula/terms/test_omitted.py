"""Columns that absorbed factors span: which are left out, and what new rows then get."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bqreg
from bqreg.errors import BqregError, DataError, IdentificationWarning
from bqreg.formula import build


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(60).repeat(6), "year": np.tile(np.arange(2000, 2006), 60)})
    data = data.assign(treated=data.unit % 2, post=(data.year > 2002) * 1, x=rng.normal(size=360))
    return data.assign(
        flag=data.treated == 1,
        arm=np.where(data.treated, "treated", "control"),
        age=data.year - 1950 - data.unit % 7,
        since=data.year - 2002 - data.unit % 3,
        y=data.unit % 5 + data.x + 2 * data.treated * data.post + rng.normal(size=360) / 2,
    )


@pytest.mark.parametrize("treated", ["treated", "flag", "arm", "C(treated)"])
@pytest.mark.parametrize("year", ["C(year, Treatment(2002))", "relevel(factor(year), ref='2002')"])
@pytest.mark.parametrize("template", ["{0}:{1}", "{1}:{0}", "{0} * {1}", "{1} / {0}", "{0} / {1}"])
def test_an_event_study_has_the_dummies_made_by_hand(panel, treated, year, template):
    frame = build(f"y ~ {template.format(treated, year)} | unit + year", panel)
    by_hand = [panel.treated * (panel.year == year) for year in (2000, 2001, 2003, 2004, 2005)]
    assert_array_equal(frame.design.X[:, 1:], np.column_stack(by_hand))
    assert not frame.cautions
    assert_array_equal(frame.recipe.apply(panel[7:20]).design.X, frame.design.X[7:20])


@pytest.mark.parametrize("never", [-1, -1000])
@pytest.mark.parametrize("term", ["C(since, Treatment(-1))", "treated:C(since, Treatment(-1))"])
def test_units_that_are_never_treated_make_one_reference_enough(panel, never, term):
    data = panel.assign(since=panel.since.where(panel.flag, never))
    frame = build(f"y ~ {term} | unit + year", data)
    by_hand = [data.since == since for since in (-4, -3, -2, 0, 1, 2, 3)]
    assert_array_equal(frame.design.X[:, 1:], np.column_stack(by_hand))
    assert not frame.cautions


@pytest.mark.parametrize(
    ("right", "omitted"),
    [
        ("C(since, Treatment(-1))", "C(since, Treatment(-1))[T.3]"),
        ("age + I(age**2)", "age"),
        ("x + I(x + treated)", "I(x + treated)"),
        ("treated:C(year)", "treated:C(year)[2000]"),
    ],
)
def test_an_arbitrary_choice_gets_a_caution(panel, right, omitted):
    frame = build(f"y ~ {right} | unit + year", panel)
    (caution,) = frame.cautions
    assert frame.design.terms.omitted == (omitted,)
    assert omitted in caution.message
    assert "arbitrary" in caution.message


@pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")
def test_a_saved_difference_in_differences_predicts_only_what_it_determines(panel, tmp_path):
    short, whole = (
        bqreg.quantreg(f"y ~ {right} + s(x, k=5) | unit + year", panel).fit("vb", seed=0)
        for right in ("treated:post", "treated * post")
    )
    whole.save(tmp_path / "fit.bqreg")
    loaded = bqreg.load(tmp_path / "fit.bqreg")
    pd.testing.assert_series_equal(loaded.params, short.params)
    assert_allclose(loaded.predict(panel), short.predict())
    with pytest.warns(IdentificationWarning, match="not estimable.*treated, post"):
        assert loaded.predict(panel.assign(treated=0)).isna().equals(panel.flag)
    with pytest.warns(IdentificationWarning, match="held at their average"):
        loaded.predict(panel, population=True)
    assert loaded._frame.recipe.undetermined_variables == ("treated", "post")


@pytest.mark.parametrize(
    "options", [{"prior": {"post": bqreg.priors.Normal(0, 1)}}, {"constraints": {"post": [1, 1]}}]
)
def test_a_column_that_is_left_out_takes_no_prior_or_constraint(panel, options):
    with pytest.raises(BqregError, match="post is left out"):
        bqreg.quantreg("y ~ treated * post | unit + year", panel, [0.4, 0.6], **options)


@pytest.mark.parametrize(
    ("right", "message"),
    [("x + I(2 * x)", "aliased"), ("x + I(0 * x + 3)", "constant"), ("treated", "constant within")],
)
def test_mistakes_are_still_refused(panel, right, message):
    with pytest.raises(DataError, match=message):
        bqreg.quantreg(f"y ~ {right} | unit + year", panel)


def test_more_columns_than_rows_are_kept_for_a_shrinkage_prior():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 30))).add_prefix("x")
    assert not build("x0 ~ . | g", data.assign(g=np.arange(20) % 5)).design.terms.omitted


@pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")
def test_what_is_left_out_is_in_the_summary_and_has_no_marginal_effect(panel):
    data = panel.assign(size=panel.unit / 7)
    result = bqreg.quantreg("y ~ x + size + treated * post | unit + year", data).fit("vb", seed=0)
    assert "size, treated, post (collinear" in str(result.summary())
    with pytest.warns(IdentificationWarning, match="cannot be told from the absorbed effects"):
        effects = result.marginal_effects()["mean"]
    assert_allclose(effects[["x", "size", "treated", "post"]], [result.params["x"], *[np.nan] * 3])
