"""`subset=`, strata and Driscoll-Kraay errors, against their definitions and R's survey."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bqreg
from bqreg.dependence import student_ratio
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.formula import build
from bqreg.laplace.dependent_rows import DependentRows

PEERS = Path(__file__).parents[2] / "fixtures" / "peers"
DESIGN = {"groups": "psu", "strata": "stratum"}
SAME = {"method": "vb", "seed": 0}

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.errors.FewRowsWarning")


def design_of(data, cov_type="cluster", **options):
    frame = build("y ~ 1", data, subset=options.pop("subset", None))
    return DependentRows(**options).read(frame, cov_type), frame.design.rows


@pytest.mark.parametrize(
    ("name", "file", "formula", "weights", "design"),
    [
        ("schools", "schools.csv", "api00 ~ meals", "pw", {"strata": "stype"}),
        ("nhanes", "nhanes.csv.xz", "y ~ x", "weight", DESIGN),
    ],
)
def test_subpopulations_have_the_errors_of_rs_replicate_weights(name, file, formula, weights, design):
    data, peer = pd.read_csv(PEERS / file), pd.read_csv(PEERS / "subpopulations.csv")
    for subset, expected in peer[peer.survey == name].groupby("subset"):
        model = bqreg.quantreg(formula, data, [0.25, 0.5, 0.75], weights=weights, subset=subset)
        result = model.fit(seed=0, **design)
        errors = result.bse / student_ratio(
            result.degrees_of_freedom
        )  # R leaves Student's t to its intervals
        assert_allclose(errors.T.to_numpy().ravel(), expected.se, rtol=0.3)
        assert_allclose((result.params.T.to_numpy().ravel() - expected.estimate) / expected.se, 0, atol=0.8)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_rows_outside_a_subset_count_as_rows_whose_values_are_zero(seed, is_clustered):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"s": rng.integers(4, size=60), "c": rng.integers(5, size=60), "y": 0.0})
    is_inside, values = rng.random(60) < 0.3, rng.normal(size=(60, 2))
    is_inside[[data.c.argmin(), data.c.argmax()]] = True
    design, rows = design_of(data, strata="s", groups="c" if is_clustered else None, subset=is_inside)
    units = (
        pd.DataFrame(values * is_inside[:, None])
        .groupby([data.s, data.c if is_clustered else data.index])
        .sum()
    )
    expected = sum(len(totals) * np.cov(totals.T) for _, totals in units.groupby(level=0))
    assert_allclose(design.variance(rows, values[rows])[0], expected, atol=1e-12)


def test_a_subset_zero_weights_missing_answers_and_fit_by_give_one_error(survey):
    data = survey.assign(inside=survey.psu > 0)

    def error(table, **options):
        return bqreg.quantreg("y ~ x", table, weights="w", **options).fit(**SAME, **DESIGN).bse

    expected = error(data, subset="psu > 0")
    assert_allclose(error(data, subset=data.inside), expected)
    assert_allclose(error(data, subset="inside"), expected)
    assert_allclose(error(data.assign(w=data.w * data.inside)), expected)
    assert_allclose(error(data.assign(y=data.y.where(data.inside))), expected)
    fits = bqreg.fit_by("y ~ x", data, "inside", weights="w", **SAME, **DESIGN)
    assert_allclose(fits[True].bse, expected, rtol=0.05)
    assert not np.allclose(error(data[data.inside]), expected, rtol=0.05)


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ("a > 1 | b == 'yes'", [0, 2, 3, 4]),
        ("a > 1 or b == 'yes'", [0, 2, 3, 4]),
        ("!(a > 1 & b == 'yes')", [0, 1, 3, 5]),
        ("a >= limit & b %in% c('no')", [3]),
        ("b in ['no'] & a not in (1, 2)", [3]),
        ("is.na(a)", [4, 5]),
        ("1 <= a < 3", [0, 1, 2]),
        (pd.array([True, None, True, False, True, False]), [0, 2, 4]),
    ],
)
def test_a_condition_treats_missing_values_as_r_does(subset, rows):
    data = pd.DataFrame(
        {"a": [1, 1, 2, 3, None, None], "b": ["yes", "no", None, "no", "yes", "no"], "y": 0.0}
    )
    frame = build("y ~ 1", data, subset=subset, context={"limit": 2})
    assert frame.design.rows.tolist() == rows


def test_terms_are_learnt_from_the_subset_and_the_summary_counts_the_rest(survey):
    data = survey.assign(y=survey.y.where(survey.stratum < 20), g=survey.stratum // 10)
    result = bqreg.quantreg("y ~ bs(x, df=4) + C(g)", data, subset="g < 2", missing="raise").fit(**SAME)
    expected = bqreg.quantreg("y ~ bs(x, df=4) + C(g)", data[data.g < 2]).fit(**SAME)
    assert_allclose(result.params, expected.params)
    assert "600 outside the subset" in str(result.summary()) and "g < 2" in str(result.summary())


def test_strata_imply_sampling_weights_unless_their_type_is_stated(survey):
    def fit(**options):
        return bqreg.quantreg("y ~ bs(x, df=4)", survey, weights="w", **options).fit(**SAME, strata="stratum")

    assert_array_equal(fit().draws, fit(weight_type="sampling").draws)
    assert (fit().nobs, fit(weight_type="frequency").nobs) == (len(survey), survey.w.sum())


def test_strata_may_be_several_columns(survey):
    data = survey.assign(region=survey.stratum // 6, size=survey.stratum % 6)
    model = bqreg.quantreg("y ~ x", data)
    expected = model.fit(**SAME, **DESIGN).bse
    for strata in (["region", "size"], data[["region", "size"]]):
        assert_allclose(model.fit(**SAME, groups="psu", strata=strata).bse, expected)


@pytest.mark.parametrize(
    ("model", "fit", "error", "message"),
    [
        ({"subset": "x > 100"}, {}, DataError, "subset='x > 100' keeps no row"),
        ({"subset": np.zeros(1800, bool)}, {}, DataError, "subset keeps no row"),
        ({"subset": "x"}, {}, DataError, "true or false"),
        ({"subset": "x + 1"}, {}, DataError, "true or false"),
        ({"subset": [1, 5, 7]}, {}, DataError, "one value for each"),
        ({"subset": "urbn == 1"}, {}, FormulaError, "Did you mean 'urban'"),
        ({}, {"strata": "gappy"}, DataError, "strata='gappy' is missing in row 0"),
        (
            {"subset": "unit > 5"},
            {"strata": ["psu", "gappy"]},
            DataError,
            "'gappy' is missing.*outside the subset",
        ),
        ({}, {"cov_type": "driscoll-kraay"}, BqregError, "needs time="),
        ({}, {"cov_type": "driscoll-kraay", "time": "psu", "lags": 3}, BqregError, "only 3 periods"),
        ({}, {"time": "psu"}, DataError, "driscoll-kraay"),
    ],
)
def test_a_faulty_design_is_refused(survey, model, fit, error, message):
    data = survey.assign(gappy=survey.stratum.where(survey.index > 0))
    with pytest.raises(error, match=message):
        bqreg.quantreg("y ~ x", data, **model).fit(**fit)


def test_driscoll_and_kraays_variance_is_statsmodels():
    from statsmodels.stats.sandwich_covariance import S_hac_groupsum

    rng = np.random.default_rng(0)
    data, values = pd.DataFrame({"t": rng.integers(30, size=600), "y": 0.0}), rng.normal(size=(600, 2))
    design, rows = design_of(data, "driscoll-kraay", time="t", lags=3)
    ratio = design.variance(rows, values)[0] / S_hac_groupsum(values, data.t.to_numpy(), 3)
    weights = np.maximum(1 - np.abs(np.subtract.outer(np.arange(30), np.arange(30))) / 4, 0)
    assert_allclose(ratio, 1 / (1 - weights.mean()))


@pytest.mark.parametrize("terms", ["x", "x + (1 | firm)", "x | firm"])
def test_driscoll_kraay_errors_allow_for_shocks_that_series_share(terms):
    rng, (firm, t) = np.random.default_rng(0), np.indices((30, 400)).reshape(2, -1)
    x, noise = (np.sqrt(0.5) * (rng.normal(size=400)[t] + rng.normal(size=len(t))) for _ in "xe")
    model = bqreg.quantreg(f"y ~ {terms}", pd.DataFrame({"firm": firm, "t": t, "x": x, "y": x + noise}))
    result = model.fit(**SAME, cov_type="driscoll-kraay", time="t", lags=2)
    expected = np.sqrt(np.pi / 2 / len(t) * (1 + 29 * 0.5 * 2 / np.pi * np.arcsin(0.5)))
    assert result.bse["x"] == pytest.approx(expected, rel=0.25)
    assert "2 lags over 400 periods" in str(result.summary())


@pytest.mark.parametrize(("series", "cov_type"), [(1, "hac"), (10, "driscoll-kraay")])
def test_a_short_event_has_few_degrees_of_freedom_and_a_warning(series, cov_type):
    rng, t = np.random.default_rng(0), np.tile(np.arange(3000 // series), series)
    data = pd.DataFrame({"t": t, "event": (t >= 100) & (t < 100 + 40 // series), "x": rng.normal(size=3000)})
    model = bqreg.quantreg("y ~ event + x", data.assign(y=rng.normal(size=3000)))
    result = model.fit(**SAME, time="t", cov_type=cov_type)
    _, event, x = result.degrees_of_freedom
    assert event < 2 and x > 15
    assert [caution.terms for caution in result.cautions if caution.kind == "few_groups"] == [
        tuple(result.params.index[1:2])
    ]
    assert (
        bqreg.cross_validate("y ~ x", data.assign(y=t % 7), time="t", cov_type=cov_type, **SAME).nobs == 2500
    )
