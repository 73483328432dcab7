"""Marginal effects and counterfactuals in `bqreg.table`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bqreg
from bqreg.errors import BqregError, Caution
from bqreg.results.prediction.scales import Scale
from bqreg.results.tables.effects import effect_table

LEVELS = [0.1, 0.5, 0.9]
GRID = np.arange(1, 10) / 10


@pytest.fixture
def result(make_result, rows):
    """x has stars at two levels, and z has the same draws at all three, of which one is doubted."""
    means = np.array([[1, 0.0, 0.21], [1, 0.18, 0.21], [1, 0.5, 0.21]])
    draws = make_result("y ~ x + z", rows, LEVELS, means)._fit.coefficients.copy()
    draws[:, :, 2] = draws[:, :1, 2]
    doubt = Caution("identification", "", (0.1,), ("z",))
    return make_result("y ~ x + z", rows, LEVELS, coefficients=draws, cautions=(doubt,))


def cells(given, **options):
    return bqreg.table(given, **options).to_frame()


def test_a_linear_models_effects_read_as_its_coefficients(result):
    for statistic in ("se", "interval"):
        both = cells(
            {"b": result, "e": result.marginal_effects()},
            keep=["x", "z"],
            stars=True,
            statistic=statistic,
            digits=2,
        )
        pd.testing.assert_frame_equal(both["b"].iloc[:5], both["e"].iloc[:5])
    assert both["e"].loc["z"].tolist() == ["0.21ᵃ", "0.21**", "0.21**"]
    assert both["e"].loc["N"].tolist() == ["120"] * 3


def test_rows_are_labelled_by_at_and_by(make_result, rows):
    effects = make_result("y ~ x * z + g", rows).marginal_effects(["x", "g"], at={"z": [0, 0.5]}, by="h")
    frame = cells(effects, keep=["g[T.c]", "x"], labels={"x": "Dose", "x, z = 0, h = 10": "First"}, digits=2)
    assert list(frame.columns) == ["τ = 0.5"]
    assert list(frame.index[[0, 12, 14]]) == ["g[T.c], z = 0, h = 10", "First", "Dose, z = 0, h = 20"]
    assert frame.loc["Dose, z = 0.5, h = 30"].item() == "1.50"


@pytest.mark.parametrize(("alpha", "count"), [(0.1, 1), (0.05, 2), (0.01, 3)])
def test_stars_agree_with_the_intervals_even_on_few_skewed_draws(make_result, rows, alpha, count):
    draws = np.random.default_rng(0).exponential(size=(100, 300)) - np.linspace(-1, 0.1, 300)
    index = pd.Index([f"v{j}" for j in range(300)], name="variable")
    effects = effect_table(
        make_result("y ~ x", rows), draws, draws.mean(axis=0), index, alpha, None, False, Scale(), []
    )
    starred = cells(effects, stars=True).iloc[:600:2, 0].str.count(r"\*") >= count
    assert starred.tolist() == (effects.lower > 0).tolist()
    assert 0 < starred.sum() < 300


def test_intervals_keep_the_probability_that_they_were_made_with(result):
    effects = result.marginal_effects(alpha=0.2)
    notes = bqreg.table([result, effects], statistic="interval").notes
    assert notes[:2] == (
        "Model (1): Estimates are coefficients. 95% intervals in brackets.",
        "Model (2): Estimates are average marginal effects. 80% intervals in brackets.",
    )
    with pytest.raises(BqregError, match=r"made with alpha=0\.2"):
        bqreg.table(effects, statistic="interval", alpha=0.05)


@settings(max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(order=st.permutations(range(6)), size=st.integers(1, 6), power=st.floats(-6, 6), flat=st.booleans())
def test_stars_and_marks_follow_rows_that_are_sliced_renamed_and_rescaled(result, order, size, power, flat):
    effects = result.marginal_effects()
    signs = cells(effects, stars=True).map(lambda cell: cell.lstrip("-0123456789."))
    changed = (effects.iloc[order[:size]] * 10**power).rename(index={"x": "z", "z": "x"})
    shown = cells(changed.reset_index() if flat else changed, stars=True, digits=9)
    for (level, name), mean in changed["mean"].items():
        column, was = f"τ = {level}", {"x": "z", "z": "x"}[name]
        assert shown.loc[name, column] == f"{round(mean, 9) + 0.0:.9f}" + signs.loc[was, column]


def test_one_level_cut_from_the_table_keeps_its_heading(result):
    frame = cells(result.marginal_effects().loc[0.9], stars=True, digits=2)
    assert frame.loc[["x", "z"]].to_dict() == {"τ = 0.9": {"x": "0.50***", "z": "0.21**"}}


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(mean=table["mean"] + 1),
        lambda table: table.assign(se=2 * table["se"]),
        lambda table: table.round(2),
        lambda table: pd.DataFrame(table.to_numpy(), table.index, table.columns),
    ],
)
def test_other_numbers_are_shown_as_they_are_with_nothing_from_the_record(result, change):
    changed = change(result.marginal_effects())
    table = bqreg.table(changed, digits=3)
    assert table.to_frame().iloc[:, 2].tolist() == [
        text
        for mean, se in changed.loc[0.9, ["mean", "se"]].to_numpy()
        for text in (f"{mean:.3f}", f"({se:.3f})")
    ]
    assert table.notes[1:] == ("The design and the cautions behind these estimates are not known.",)
    with pytest.raises(BqregError, match="Stars need the draws"):
        bqreg.table(changed, stars=True)


def test_the_record_survives_parquet_and_does_not_upset_concat(result, tmp_path):
    effects = result.marginal_effects()
    assert list(effects) == ["mean", "se", "lower", "upper", "prob_positive"]
    effects.to_parquet(tmp_path / "effects.parquet")
    for same in (pd.read_parquet(tmp_path / "effects.parquet"), pd.concat([effects[:2], effects[2:]])):
        assert str(bqreg.table(same, stars=True)) == str(bqreg.table(effects, stars=True))
    joined = pd.concat([result.marginal_effects("x", alpha=0.5), result.marginal_effects("z")])
    assert bqreg.table(joined, statistic="interval").notes[0] == "Intervals in brackets."


def test_an_effect_has_the_doubts_of_the_coefficients_that_it_rests_on(make_result, rows):
    def marked(formula, term):
        result = make_result(formula, rows, cautions=(Caution("few_rows", "", terms=(term,)),))
        return [name for name, cell in cells(result.marginal_effects()).iloc[:, 0].items() if "ᵃ" in cell]

    assert marked("y ~ x + I(x**2) + z", "I(x ** 2)") == ["x"]
    assert marked("y ~ x * z + w", "x:z") == ["x", "z"]
    assert marked("y ~ x + C(h)", "C(h)[T.30]") == ["h[T.30]"]
    assert marked("y ~ 0 + x + C(h)", "C(h)[10]") == ["h[T.20]", "h[T.30]"]


def test_a_falling_left_side_mirrors_the_doubted_levels(make_result, rows):
    doubt = Caution("few_rows", "", (0.1,))
    result = make_result("I(-y) ~ x", rows, LEVELS, cautions=(doubt,))
    effects = result.marginal_effects(original_scale=True)
    frame = cells([effects, result], digits=0)
    assert frame.loc["x"].tolist() == ["-1", "-1", "-1ᵃ", "1ᵃ", "1", "1"]
    assert frame.loc["Response"].iloc[0] == "y"


def test_a_counterfactual_has_its_own_levels_and_every_doubt_of_the_fit(make_result, rows):
    means = np.column_stack([GRID, np.ones(9)])
    result = make_result("y ~ x", rows, GRID, means, 0.01, cautions=(Caution("ties", "", (0.1,)),))
    change = result.counterfactual({"x": rows.x + 2}, tau=[0.25, 0.75])
    table = bqreg.table(change, stars=True, digits=0)
    assert table.to_frame().loc["Change"].to_dict() == {"τ = 0.25": "2***", "τ = 0.75": "2***"}
    assert table.notes[-1] == "Warning for all estimates: tied responses make the interval unreliable."


def test_contrasts_make_a_table(result):
    frame = cells(result.contrast("x", tau=(0.9, 0.1)), digits=1)
    assert frame.iloc[:1, 0].to_dict() == {"x at 0.9 minus at 0.1": "0.5"}
    by_level = cells(result.contrast("x + z"), stars=True, digits=1)
    assert by_level.loc["x + z"].tolist() == ["0.2ᵃ", "0.4***", "0.7***"]
    assert cells(result.contrast("z", tau=(0.9, 0.1)), digits=1).iloc[0].item() == "0.0ᵃ"
    assert cells(result.contrast("x", tau=(0.9, 0.1)), stars=True, digits=1).iloc[0].item() == "0.5***"


def test_a_level_that_did_not_converge_is_marked_alone(make_result, rows):
    raw = make_result("y ~ x", rows, LEVELS)._fit.posterior.copy()
    raw[0, :, 2] += 1
    frame = cells(make_result("y ~ x", rows, LEVELS, posterior=raw), digits=0)
    assert frame.loc["x"].tolist() == ["1", "1", "1ᵃ"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="se"), "needs one column 'se'"),
        (lambda table: table[:0], "has no rows"),
        (lambda table: -table, "negative standard error"),
        (lambda table: table.assign(mean="a"), "must hold numbers"),
        (lambda table: pd.concat([table, table]), "twice at one level"),
        (lambda table: table.iloc[0], "Select rows with a list"),
    ],
)
def test_a_frame_that_is_no_table_of_effects_is_refused(result, change, message):
    with pytest.raises(BqregError, match=message):
        bqreg.table(change(result.marginal_effects()))
