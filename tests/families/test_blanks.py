"""Blanks that stand for one value of a binary, counted or censored response."""

import numpy as np
import pandas as pd
import pytest

from bqreg.errors import DataError, DataWarning, collecting
from bqreg.formula import build


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"yes": 1.0 * (rng.random(1000) < 0.6), "visits": 1.0 * rng.poisson(1, 1000)})
    return table.assign(hours=rng.normal(0.5, 1, 1000).clip(0), floor=0.0)


def blanked(table, column, where, exceptions):
    return table.assign(**{column: table[column].drop(table.query(where).index[exceptions:])})


CASES = [
    ("binary(yes)", "yes", "yes == 0", "If a blank means"),
    ("count(visits)", "visits", "visits == 0", "If a blank means 0"),
    ("censored(hours, lower=0)", "hours", "hours == 0", "If a blank means that the row is censored"),
    ("censored(hours, lower=floor)", "floor", "hours > 0", "If a blank limit"),
]


@pytest.mark.parametrize(("left", "column", "where", "message"), CASES)
def test_nearly_all_rows_of_one_kind_are_blank(table, left, column, where, message):
    with pytest.warns(DataWarning, match=message):
        build(f"{left} ~ 1", blanked(table, column, where, 10))


@pytest.mark.parametrize(("left", "column", "where", "message"), CASES)
def test_all_of_them_are(table, left, column, where, message):
    has_nothing_to_fit = column in ("yes", "floor")
    with pytest.raises(DataError, match=message) if has_nothing_to_fit else pytest.warns(match=message):
        build(f"{left} ~ 1", blanked(table, column, where, 0))


@pytest.mark.parametrize(
    ("left", "column"), [case[:2] for case in CASES] + [("count(visits + 8 * yes)", "yes")]
)
@pytest.mark.parametrize("one_kept_in", [2, 10])
def test_blanks_at_random_pass(table, left, column, one_kept_in):
    with collecting() as cautions:
        build(f"{left} ~ 1", table.assign(**{column: table[column][::one_kept_in]}))
    assert not cautions


def test_a_limit_that_is_blank_where_it_binds(table):
    with pytest.warns(DataWarning, match="no row fitted is at that limit"):
        build("censored(hours, lower=floor) ~ 1", blanked(table, "floor", "hours == 0", 0))
