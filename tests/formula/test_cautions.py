"""Codes for missing values get a warning, and columns that merely pile up get none."""

import numpy as np
import pandas as pd
import pytest

from bqreg.errors import DataWarning
from bqreg.formula import build

pytestmark = pytest.mark.filterwarnings("error")

AGES, SKEWED = np.arange(200) % 70 + 18.0, np.exp(np.linspace(5, 12, 200))


def table(values, codes=()):
    x = np.append(values, np.repeat(codes, 8))
    return pd.DataFrame({"x": x, "y": np.sin(np.arange(len(x))), "absent": np.isin(x, codes).astype(int)})


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        *((AGES, codes) for codes in ([999], [-99], [-9, -8], [-1], [5000], [997, 998, 999])),
        (AGES % 5, [97, 98, 99]),
        (SKEWED, [-9]),
        (AGES % 17, [-9]),
        (AGES % 17 + 2, [-1]),
        (SKEWED, [9999999]),
    ],
)
def test_isolated_codes_are_named(values, codes):
    with pytest.warns(DataWarning, match=f"'x' is {' or '.join(map(str, codes))} in {8 * len(codes)} of"):
        build("y ~ x", table(values, codes))


def test_codes_at_both_ends_do_not_hide_each_other():
    with pytest.warns(DataWarning) as caught:
        build("y ~ x", table(AGES, [-999, 999]))
    assert len(caught) == 2 and all("from 18 to 87" in str(item.message) for item in caught)


@pytest.mark.parametrize(
    "formula", ["y ~ log(x)", "y ~ s(x)", "y ~ poly(x, 2)", "x ~ y", "y ~ x + I(x > 50)"]
)
def test_codes_are_found_wherever_they_count_as_numbers(formula):
    with pytest.warns(DataWarning, match="'x' is 999"):
        build(formula, table(AGES, [999]))


@pytest.mark.parametrize(
    "formula",
    [
        *("y ~ x + I(x == 999)", "y ~ x * I(x > 900)", "y ~ x + absent", "y ~ C(x)", "y ~ (1 | x)"),
        *("y ~ pmin(x, 80)", "y ~ ifelse(x == 999, 0, x)", "censored(x, upper=999) ~ y"),
    ],
)
def test_a_formula_that_treats_the_code_is_left_alone(formula):
    assert len(build(formula, table(AGES, [999])).design.rows) == 208


@pytest.mark.parametrize(
    ("values", "mass"),
    [(AGES + 1000, [0]), (SKEWED.clip(max=9999), []), (AGES * 0, [99]), (AGES % 3, [100]), (AGES - 18, [-1])],
)
def test_zeros_caps_and_few_doses_are_no_codes(values, mass):
    assert build("y ~ x", table(values, mass)).design.X.shape[1] == 2
