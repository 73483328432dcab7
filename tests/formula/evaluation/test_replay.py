"""What is learnt, from which rows, and that new rows get exactly that."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bqreg.errors import DataError, DataWarning, FormulaError
from bqreg.formula import build, caller_context

LEARNING = "y ~ g + bs(x, df=6) + ns(z, df=3) + poly(h, 2) + scale(x*z) + I(z*z - z.std()) + s(x*x) + (1 | h)"


def test_dropped_and_weightless_rows_teach_nothing(table):
    clean = build(LEARNING, table).design
    wild = table.iloc[:3].assign(x=1e3, z=[-50, np.inf, 9], g="other", h=99, w=[1, 0, np.nan])
    wild.loc[0, "y"] = np.nan
    frame = build(LEARNING, pd.concat([wild, table.assign(w=1)]), weights="w")
    assert frame.design.terms == clean.terms
    assert_array_equal(frame.design.X, clean.X)
    assert_array_equal(frame.design.rows, 3 + np.arange(len(table)))
    assert frame.weightless == 1


@pytest.mark.parametrize(
    "formula", [LEARNING, "y ~ s(x, basis='truncated', by=f) + cr(z, df=3, constraints='center')"]
)
def test_frequency_weights_equal_repeated_rows(table, formula):
    weights = np.random.default_rng(1).integers(0, 5, len(table))
    weighted = build(formula, table, weights=weights).design
    repeated = build(formula, table.loc[table.index.repeat(weights)]).design
    assert_allclose(np.repeat(weighted.X, weighted.weights.astype(int), axis=0), repeated.X, atol=1e-8)


def test_the_scale_of_sampling_weights_is_immaterial(table):
    one, other = (
        build(LEARNING, table, weights=table.x * c, weight_type="sampling").design for c in (1e-3, 50)
    )
    assert_array_equal(one.X, other.X)
    assert_allclose(other.weights, table.x * 50)


def test_weights_in_a_series_follow_its_index(table):
    shuffled = table.sample(frac=1, random_state=0)
    assert_array_equal(build("y ~ z", shuffled, weights=table.x).design.weights, shuffled.x)
    repeated = table.set_axis([0, 1] * 60)
    assert_array_equal(build("y ~ z", repeated, weights=table.x).design.weights, table.x)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x / len(x) + x.iloc[0] * z)",
        "I(x - table.x.median())",
        "I(x > middle(x))",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "pd.cut(x, [0, 1.5, 2, 4])",
        "square(scale(x))",
        "both(x, z)",
        "g.map({'a': 1, 'b': 5, 'c': 2})",
    ],
)
def test_a_subset_of_rows_gets_that_subset_of_the_design(table, term):
    context = {"np": np, "pd": pd, "table": table, "middle": np.median, "square": lambda v: v**2}
    context["both"] = lambda a, b: pd.DataFrame({"sum": a + b, "product": a * b})
    frame = build(f"y ~ {term}", table, context=context)
    for rows in ([5], [90, 3, 3, 41]):
        assert_allclose(frame.recipe.apply(table.iloc[rows]).design.X, frame.design.X[rows])


@pytest.mark.parametrize(
    "term",
    ["zscore(x)", "winsorise(z)", "x.rank()", "pd.qcut(x, 3)", "lag(x)", "x.cumsum()", "table.x", "matrix"]
    + ["I(x - x.groupby(g).transform('mean'))", "s(zscore(x))", "offset(zscore(x))", "(zscore(x) | g)"],
)
def test_terms_that_depend_on_other_rows_fit_but_refuse_new_rows(table, term):
    context = {"pd": pd, "table": table, "matrix": table[["x", "z"]].to_numpy()}
    context["zscore"] = lambda v: (v - v.mean()) / v.std()
    context["winsorise"] = lambda v: v.clip(upper=v.quantile(0.99))
    recipe = build(f"y ~ {term}", table, context=context).recipe
    with pytest.raises(FormulaError, match="cannot be evaluated on new rows"):
        recipe.apply(table)


def test_lags_reach_across_dropped_rows(table):
    table.loc[4, "y"] = table.loc[8, "x"] = np.nan
    design = build("y ~ 0 + lag(x)", table).design
    assert set(range(120)) - set(design.rows) == {0, 4, 9}
    assert_array_equal(design.X[:, 0], table.x.to_numpy()[design.rows - 1])
    assert set(range(120)) - set(build("y ~ I(x > lag(x))", table).design.rows) == {0, 4, 8, 9}
    with pytest.raises(DataError, match="depends on the order of the rows"):
        build("y ~ running(z)", table, context={"running": np.cumsum})


def test_the_callers_objects_are_kept_as_they_were(table):
    def make():
        shift, chosen = 2.0, ["a"]

        def double(values):
            values *= 2
            return values

        frame = build("y ~ 0 + double(x) + I(z + shift) + g.isin(chosen)", table, context=caller_context())
        chosen.append("b")
        return frame, shift, double

    before = table.copy()
    frame = make()[0]
    new = frame.recipe.apply({"x": 1.0, "z": 1.0, "g": "b", "shift": 100.0})
    assert_array_equal(new.design.X, [[2, 3, 0]])
    pd.testing.assert_frame_equal(table, before)


def test_a_callers_vector_is_a_column_that_new_rows_must_bring(table):
    v = np.arange(120.0)
    v[2] = np.nan
    frame = build("y ~ 0 + v", table, context={"v": v})
    assert_array_equal(frame.design.X[:, 0], np.delete(v, 2))
    assert frame.recipe.apply({"v": [7]}).design.X.tolist() == [[7]]
    with pytest.raises(DataError, match="no column 'v'"):
        frame.recipe.apply(table)


def test_missing_inputs_drop_rows_unless_the_formula_handles_them(table):
    table.loc[1, "g"] = table.loc[2, "x"] = table.loc[3, "z"] = None
    frame = build("y ~ I(g == 'a') + x.fillna(x.median()) + x.isna()", table, require=["z"])
    assert set(range(120)) - set(frame.design.rows) == {1, 3}
    assert frame.design.X[1, 2:].tolist() == [table.x.drop([1, 3]).median(), 1]
    assert frame.recipe.apply(table.iloc[:4]).design.rows.tolist() == [0, 2, 3]
    with pytest.raises(DataError, match="'x' is missing in 1 of the rows, first in row 2"):
        build("y ~ x", table, missing="raise")


def test_new_rows_use_the_training_levels_whatever_their_dtype(table):
    frame = build("y ~ g + C(h) + b + x + t", table)
    rows = table.iloc[:9]
    for new in (
        rows.assign(g=pd.Categorical(rows.g, ["c", "new", "b", "a"]), h=rows.h.astype(float), b=rows.b * 1),
        rows.assign(g=" " + rows.g, h=rows.h.astype(str), x=rows.x.map(repr), t=rows.t.astype(str)),
        rows.assign(h=rows.h.astype("category"), t=rows.t.dt.date).iloc[:, ::-1],
    ):
        assert_array_equal(frame.recipe.apply(new).design.X, frame.design.X[:9])


def test_unseen_levels_are_refused_and_missing_ones_dropped(table):
    recipe = build("y ~ g + x + (1 | h)", table).recipe
    new = pd.DataFrame({"g": ["a", None, "bb"], "x": 1, "h": 99}, index=["p", "q", "r"])
    with pytest.raises(DataError, match=r"g has the level 'bb' in row 'r' \(position 2\)"):
        recipe.apply(new)
    assert recipe.unseen_rows(new).tolist() == [False, False, True]
    assert recipe.apply(new[:2]).design.rows.tolist() == [0]
    with pytest.raises(DataError, match="g has the level '1'"):
        recipe.apply(new.assign(g=1))
    with pytest.raises(DataError, match="'x' is infinite"):
        recipe.apply(new[:1].assign(x=np.inf))


def test_no_new_rows_or_none_complete(table):
    frame = build("y ~ g*bs(x) + s(z, by=f) + si(x, z) + (x | h:f) + t + offset(log(x)) + I(g + f)", table)
    for new in (table.iloc[:0], dict.fromkeys(table, [None])):
        assert frame.recipe.apply(new, response=True).design.X.shape == (0, frame.design.X.shape[1])


def test_other_columns_come_on_the_designs_rows(table):
    table.loc[0, "y"] = table.loc[0, "g"] = table.loc[1, "f"] = None
    frame = build("y ~ x", table)
    assert list(frame.data) == ["y", "x"]
    assert_array_equal(frame.column("z", "at"), table.z[1:])
    codes, labels = frame.codes(table.g.tolist(), "groups")
    assert np.array(labels)[codes].tolist() == table.g[1:].tolist()
    with pytest.raises(DataError, match="groups='f' is missing in row 1"):
        frame.codes("f", "groups")
    with pytest.raises(DataError, match="one value for each of the 120 rows"):
        frame.codes([1, 2], "groups")


@pytest.mark.parametrize("fitted", ["s", "us", "ns"])
@pytest.mark.parametrize("new", ["s", "ms", "ns", "text", "date"])
@pytest.mark.parametrize(
    "term", ["I(t.astype('int64'))", "I((t - t.min()).astype('int64'))", "as.numeric(t)"]
)
def test_dates_in_any_resolution_give_the_same_columns(table, fitted, new, term):
    frame = build(f"y ~ {term}", table.assign(t=table["t"].dt.as_unit(fitted)))
    other = {"text": table["t"].astype(str), "date": table["t"].dt.date}
    dates = other[new] if new in other else table["t"].dt.as_unit(new)
    assert_allclose(frame.recipe.apply(table.assign(t=dates)).design.X, frame.design.X)


@pytest.mark.parametrize("term", ["(1 | id)", "C(id)"])
def test_padded_ids_match_the_numbers_that_they_spell(table, term):
    padded, numbers = table.assign(id=table["h"].map("{:03d}".format)), table.assign(id=table["h"])
    for fitted, new in ((padded, numbers), (padded, numbers.astype({"id": float})), (numbers, padded)):
        frame = build(f"y ~ {term}", fitted)
        design = frame.recipe.apply(new).design
        assert_allclose(design.X, frame.design.X)
        assert [g.codes.tolist() for g in design.groups] == [g.codes.tolist() for g in frame.design.groups]


def test_ids_that_differ_only_by_padding_stay_apart_and_near_misses_are_named(table):
    frame = build("y ~ (1 | id)", table.assign(id=["01", "1", "Ann"] * 40))
    assert frame.recipe.apply({"id": ["1", "01"]}).design.groups[0].codes.tolist() == [1, 0]
    with pytest.warns(DataWarning, match="'ann' count as new groups.*'Ann'"):
        frame.recipe.apply({"id": ["ann"]})


def test_zoned_dates_as_text_may_span_a_change_of_clocks(table):
    table["t"] = table["t"].dt.tz_localize("America/New_York")
    frame = build("y ~ t + t.dt.day", table)
    assert_allclose(frame.recipe.apply(table.astype({"t": str})).design.X, frame.design.X)


def test_padding_lost_inside_an_interaction_is_noticed(table):
    frame = build("y ~ (1 | interaction(f, id))", table.assign(id=["001", "002", "003"] * 40))
    with pytest.warns(DataWarning, match="count as new groups"):
        frame.recipe.apply({"f": ["u"], "id": ["3"]})
