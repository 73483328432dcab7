"""Terms that read neighbouring rows, in panels and in single series."""

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import SpecificationWarning
from bqreg.formula import build
from bqreg.laplace import row_order
from bqreg.laplace.dependent_rows import DependentRows

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame({"firm": np.arange(12).repeat(10), "year": np.tile(np.arange(10), 12)}).assign(
    x=RNG.random(120) + 1, y=RNG.normal(size=120), g=lambda data: data.firm
)
STACKED = PANEL.sort_values(["year", "firm"])
SERIES = PANEL[["x", "y"]].assign(
    date=pd.date_range("2000", periods=120, freq="MS"),
    year=np.arange(120) // 12,
    month=np.arange(120) % 12,
    q=np.arange(120) % 4,
    weather=RNG.choice(["dry", "wet", "snow"], 120),
    block=np.arange(120) // 6,
)


def messages(formula, data, subset=None, **arguments):
    frame, dependent = build(formula, data, subset=subset, context={"np": np}), DependentRows(**arguments)
    cov_type = dependent.cov_type(None, ("sandwich", "cluster", "hac"), bool(frame.design.terms.absorbed))
    return [caution.message for caution in row_order.cautions(frame, dependent.read(frame, cov_type))]


@pytest.mark.parametrize("data", [PANEL, STACKED, PANEL.sample(frac=1, random_state=0)])
@pytest.mark.parametrize(
    ("right", "arguments"),
    [
        ("lag(x)", {"groups": "firm", "time": "year"}),
        ("lag(x, 2)", {"groups": "firm"}),
        ("x.shift(-1)", {"strata": "firm"}),
        ("x.diff() + (1 | firm)", {}),
        ("x.pct_change() | firm + year", {}),
        ("np.cumsum(x) + C(firm)", {}),
        ("x.rolling(3, min_periods=1).mean() | firm", {}),
    ],
)
def test_reading_across_firms_is_noticed(data, right, arguments):
    (message,) = messages(f"y ~ {right}", data, **arguments)
    assert "another firm" in message


@pytest.mark.parametrize(
    ("formula", "data", "arguments"),
    [
        ("y ~ lag(x)", SERIES[::-1], {"time": "date"}),
        ("y ~ lag(x)", SERIES[::-1].set_index("date"), {}),
        ("y.diff() ~ year", PANEL, {}),
        ("y ~ x.groupby(firm).shift()", PANEL[::-1], {"groups": "firm", "time": "year"}),
    ],
)
def test_rows_out_of_order_are_noticed(formula, data, arguments):
    (message,) = messages(formula, data, **arguments)
    assert "not in the order of" in message


@pytest.mark.parametrize(
    ("right", "data", "arguments"),
    [
        ("x.groupby(firm).shift() | firm + year", STACKED, {"time": "year"}),
        ("x.groupby(g).transform(lambda v: v.cumsum()) | firm", PANEL, {}),
        ("lag(x) | firm", PANEL, {"subset": "year > 0"}),
        ("lag(x) + C(q) + weather", SERIES, {}),
        ("lag(x) | month + year", SERIES, {}),
        ("lag(x) + (1 | date.dt.month)", SERIES, {"groups": "year"}),
        ("lag(x) + (1 | block)", SERIES, {"time": "date"}),
    ],
)
def test_correct_lags_get_no_caution(right, data, arguments):
    assert not messages(f"y ~ {right}", data, **arguments)


def test_the_fit_warns_with_code_that_makes_the_column():
    with pytest.warns(SpecificationWarning, match="another firm"):
        result = bqreg.quantreg("y ~ lag(x)", STACKED).fit("vb", seed=0, groups="firm", time="year")
    names = {"df": STACKED.copy()}
    exec(result.cautions[0].message.split("as in ")[1].split(", and use")[0], names)
    assert names["df"].new.sort_index().equals(PANEL.groupby("firm").x.shift())


@pytest.mark.parametrize(
    ("data", "subset", "arguments"),
    [
        (PANEL, "firm == 2", {}),
        (STACKED, "firm == 2", {}),
        (STACKED, STACKED.firm == 2, {"time": "year"}),
        (STACKED[STACKED.firm < 10], None, {"groups": "year"}),
    ],
)
def test_series_that_only_the_subset_or_a_repeated_time_shows_are_noticed(data, subset, arguments):
    assert len(messages("y ~ lag(x)", data, subset, **arguments)) == 1


@pytest.mark.parametrize("subset", ["year > 3", "month == 11"])
def test_a_subset_of_one_series_may_read_outside_itself(subset):
    assert not messages("y ~ lag(x) + year", SERIES, subset)
    assert not messages("y ~ lag(x)", SERIES, subset, time="date")


def test_the_advice_groups_by_the_finest_factor():
    (message,) = messages("y ~ lag(x) | firm", PANEL.assign(sector=PANEL.firm // 4), groups="sector")
    assert "df.groupby('firm')['x'].shift(1)" in message
