"""Whatever has R's name has R's meaning, or is refused with the spelling that works."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bqreg.errors import BqregError, SpecificationWarning
from bqreg.formula import build
from tests.formula.copies import reloaded

FOLDER = Path(__file__).parents[1] / "fixtures"
DATA = pd.read_csv(FOLDER / "spellings_data.csv", dtype={"code": str}).assign(y=np.arange(30.0))
MATRICES = dict(list(pd.read_csv(FOLDER / "spellings.csv").groupby("formula", sort=False)))


@pytest.mark.parametrize("right", MATRICES)
def test_columns_are_those_of_model_matrix_on_fitted_and_new_rows(right):
    expected = MATRICES[right].iloc[:, 2:].to_numpy().T
    frame = build(f"y ~ {right}", DATA)
    for design in (frame.design, reloaded(frame).recipe.apply(DATA).design):
        assert design.rows.tolist() == np.flatnonzero(~np.isnan(expected).any(axis=1)).tolist()
        assert_allclose(design.X, expected[design.rows], atol=1e-9)
    few = frame.design.rows[4:6]
    assert_allclose(frame.recipe.apply(DATA.iloc[few]).design.X, expected[few], atol=1e-9)


@pytest.mark.parametrize(
    "right", [right for right in MATRICES if re.match(r"(cut|interaction)(?!.*(quantile|labels=F))", right)]
)
def test_levels_have_the_labels_that_r_gives_them(right):
    labels = [
        re.sub(r".*?\[T\.(.*)\]", r"\1", name) for name in build(f"y ~ {right}", DATA).design.terms.columns
    ]
    for label, name in zip(labels[1:], MATRICES[right]["column"][1:], strict=True):
        assert name.endswith(label)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("exp(a, b)", "takes 1 argument"),
        ("sqrt(a, b)", "takes 1 argument"),
        ("np.log(a, b)", "takes 1 argument"),
        ("np.maximum(a, b, e)", "takes 2 arguments"),
        ("I(max(a, b))", "use pmax"),
        ("I(a > 1 && b > 1)", "&"),
        ("factor(g, ordered=TRUE)", r"C\(g?x?, contr.poly\)"),
        ("relevel(g, 'none')", "none of the levels"),
        ("I(a * T)", "write TRUE"),
        ("cut(a, seq(0, 9, 3))", "np.arange"),
        ("s(g, bs='re')", r"\(1 \| g\)"),
        ("s(a, g, bs='re')", r"a \|+ g\)"),
    ],
)
def test_what_cannot_have_rs_meaning_is_refused_with_advice(right, advice):
    with pytest.raises(BqregError, match=advice):
        build(f"y ~ {right}", DATA)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(a - a[1])", "counts from 0"),
        ("I(a - quantile(a)[2])", "counts from 0"),
        ("relevel(kids, 2)", "position"),
    ],
)
def test_what_may_be_meant_either_way_gets_a_warning(right, message):
    with pytest.warns(SpecificationWarning, match=message):
        build(f"y ~ {right}", DATA)


def test_a_condition_is_named_as_it_was_written():
    columns = build("y ~ I(kids>1&smoker) + I(a %in% c(1,2)  | !smoker)", DATA).design.terms.columns
    assert columns[1:] == ("I(kids > 1 & smoker)", "I(a %in% c(1,2) | !smoker)")
