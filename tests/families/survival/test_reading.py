"""How times and events are read: R's spellings, the coding of the status, and rows that vanish."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bqreg
from bqreg.errors import DataError, FormulaError, collecting
from bqreg.formula import build

SHORT = {"method": "vb", "seed": 0, "n_jobs": 1}


def trial():
    """Nobody in the early stage dies. `status` has R's codes."""
    rng = np.random.default_rng(0)
    stage = np.repeat(["early", "late"], [40, 260])
    death, end = np.where(stage == "early", 1e9, rng.exponential(300, 300)), rng.uniform(100, 900, 300)
    table = pd.DataFrame({"stage": stage, "x": rng.normal(size=300), "days": np.minimum(death, end)})
    return table.assign(dead=1 * (death <= end), status=1 + (death <= end))


def said(left, table, right="1", **options):
    with collecting() as cautions:
        build(f"{left} ~ {right}", table, **options)
    return " ".join(caution.message for caution in cautions)


@pytest.mark.parametrize(
    "arguments",
    [
        "days, status, type='right'",
        "event=status, time=days",
        "status, time=days",
        "days, time2=status",
        "type='r', time2='status', time=days",
    ],
)
def test_the_spellings_of_r(arguments):
    table = trial()
    frame = build(f"Surv({arguments}) ~ x", table)
    for design in (frame.design, frame.recipe.apply(table, response=True).design):
        assert_array_equal([design.y, design.response_columns["event"]], [table.days, table.dead])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("days", "write days alone"),
        ("event=status", "Write Surv"),
        ("x, time2=days, event=status", "no delayed entry"),
        ("days, status, type='left'", "of the type 'left'"),
        ("x, days, type='interval2'", "of the type 'interval2'"),
        ("days, status, origin=1", "no option 'origin'"),
        ("days, None", "needs the column event"),
    ],
)
def test_other_calls_are_refused(arguments, message):
    with pytest.raises(FormulaError, match=message):
        build(f"Surv({arguments}) ~ 1", trial())


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.sets(st.integers(30, 50), min_size=1),
    st.sampled_from(["subset", "weights", "missing"]),
    st.sampled_from(["status", "dead", "status.astype(int).astype(str)", "status - 1"]),
)
def test_the_coding_does_not_depend_on_the_rows_chosen(rows, way, status):
    table = trial()
    is_chosen = table.index.isin(rows)
    options = {"subset": {"subset": is_chosen}, "weights": {"weights": 1.0 * is_chosen}}.get(way, {})
    table["x"] = table.x.where(is_chosen | (way != "missing"))
    try:
        with collecting():
            design = build(f"Surv(days, {status}) ~ x", table, **options).design
    except DataError as error:
        assert "no events" in str(error) and not table.dead[is_chosen].any()
    else:
        assert_array_equal(design.response_columns["event"], table.dead[is_chosen])


@pytest.mark.parametrize("options", [{}, {"weights": "w", "strata": "site"}])
def test_a_group_without_deaths_fails(options):
    table = trial().assign(w=2.0, site=["a", "b"] * 150)
    with pytest.warns(bqreg.BqregWarning, match="no events"):
        fits = bqreg.fit_by("Surv(days, status) ~ 1", table, "stage", 0.25, **SHORT, **options)
    assert list(fits) == ["late"]


def test_folds_read_both_codings_alike():
    table = trial().assign(fold=lambda rows: np.where(rows.index < 20, 0, 1))
    with collecting():
        found = [
            bqreg.cross_validate(f"Surv(days, {status}) ~ 1", table, 0.25, folds="fold", **SHORT)
            for status in ("dead", "status")
        ]
    assert list(found[0].failures) == list(found[1].failures) == [1]
    assert_allclose(found[0].predictions, found[1].predictions)


def test_codes_that_could_mean_either():
    table = trial()
    assert "1 in every row" in said("Surv(days, dead)", table.assign(dead=1))
    assert not said("Surv(days, dead == 1)", table.assign(dead=1))
    assert not said("Surv(days, dead)", table, subset="dead == 1")
    table["cause"] = table.dead * (1 + (table.x > 0))
    assert "0, 1 and 2 in the whole table" in said("Surv(days, cause)", table, subset="x < 0")
    assert "Their 2 is read as the event" in said("Surv(days, cause)", table, subset="cause > 0")
    with pytest.raises(DataError, match="competing event.*overstates the risk.*cause != 0"):
        build("Surv(days, cause) ~ 1", table)


def test_events_that_vanish_and_rows_that_vanish_at_random():
    table = trial()
    assert "too long" in said(
        "Surv(days, dead)", table.assign(days=table.days.where(table.x > 2 * table.dead - 1))
    )
    for column in ("days", "dead", "x"):
        assert not said("Surv(days, dead)", table.assign(**{column: table[column][::2]}), "x")


def test_negative_times():
    table = trial().assign(start=pd.Timestamp("2020-01-01"))
    table["stop"] = table.start + pd.to_timedelta(np.where(table.index < 3, -1, 1) * table.days, unit="D")
    table = table.assign(wait=(table.stop - table.start).dt.days, log_years=np.log(table.days / 365))
    for time in ("stop - start", "(stop - start).dt.days", "as.numeric(stop - start)", "wait", "I(wait / 7)"):
        assert "in row 0 and 2 more" in said(f"Surv({time}, dead)", table)
    for time in ("log(days / 365)", "log_years", "scale(days)", "I(-days)"):
        assert not said(f"Surv({time}, dead)", table)


def test_times_and_weights_that_stand_for_something_else():
    table = trial()
    assert "leave out" in said(
        "Surv(days, dead)", table.assign(w=table.dead.where(table.dead == 1)), weights="w"
    )
    assert "before the first event" in said("Surv(days, dead)", table.assign(days=table.days * table.dead))
    assert "is 99999 in 30" in said(
        "Surv(days, dead)", table.assign(days=table.days.mask(table.index < 30, 99999))
    )
    assert not said("Surv(days, dead)", table.assign(days=table.days.mask(table.dead == 0, 9000)))


@pytest.mark.parametrize(
    ("name", "is_logged"),
    [
        ("oncology_days", False),
        ("days_to_login", False),
        ("log_days", True),
        ("logtime", True),
        ("t_ln", True),
    ],
)
def test_only_the_name_of_a_logarithm_excuses_negative_times(name, is_logged):
    table = trial().assign(**{name: lambda table: table.days - 100})
    assert ("negative" in said(f"Surv({name}, dead)", table)) != is_logged


def test_scores_count_rows_that_have_a_status_but_no_time():
    table = trial()
    result = bqreg.quantreg("Surv(days, dead) ~ x", table, 0.25).fit(**SHORT)
    with pytest.warns(bqreg.errors.DataWarning, match=f"{(table.dead == 0).sum()} of the 300 rows"):
        result.score(table.assign(days=table.days.where(table.dead == 1)))


def test_models_that_censor_other_rows_do_not_compare():
    table = trial()
    lefts = ("Surv(days, dead)", "Surv(days, status)", "days", "Surv(days, x > 0)")
    first, same, *others = (bqreg.quantreg(f"{left} ~ 1", table, 0.25).fit(**SHORT) for left in lefts)
    assert bqreg.compare(first, same, data=table)["difference"].tolist() == [0, 0]
    for other in others:
        with pytest.raises(bqreg.BqregError, match="same times count as censored"):
            bqreg.compare(first, other, data=table)


@pytest.mark.parametrize(
    "given", [pd.Timedelta(weeks=28), pd.to_timedelta([196], "D"), np.array([28], "m8[W]")]
)
def test_durations_are_counted_in_days_whatever_their_unit(given):
    table, row = trial().assign(days=lambda table: pd.to_timedelta(table.days, "D")), {"x": [0]}
    result = bqreg.quantreg("Surv(days, dead) ~ x", table, [0.1, 0.3, 0.6]).fit(**SHORT)
    assert_allclose(np.ravel(result.cdf(given, row)), result.cdf(196, row))
    assert_allclose(result.survival_function(given, row), result.survival_function(196, row))
