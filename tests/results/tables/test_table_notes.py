"""What `bqreg.table` says of the design and of the fit's doubts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import _CATEGORIES, Caution
from bqreg.results.tables.cautions import FOOTNOTES

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")

QUICK = {"seed": 0, "draws": 200, "chains": 2, "n_jobs": 1}
LEVELS = [0.1, 0.5, 0.9]


def notes(results, **options):
    return "\n".join(bqreg.table(results, **options).notes)


def where(result, kind):
    return {(caution.levels, caution.terms) for caution in result.cautions if caution.kind == kind}


@pytest.mark.parametrize(
    ("model", "fit", "expected"),
    [
        ({}, {}, "Rows are not weighted. Errors are not clustered."),
        ({"weights": "w"}, {"cov_type": "robust"}, "frequency weights (w). Errors are robust"),
        (
            {"weights": "w", "weight_type": "sampling"},
            {"groups": "g"},
            "weights (w). Errors are clustered by g (6).",
        ),
        ({"weights": np.arange(1, 121), "weight_type": "sampling"}, {}, "Rows have sampling weights. "),
        ({}, {"groups": ["g", "h"]}, "clustered by g (6) and h (3)."),
        ({}, {"groups": "g", "strata": "h"}, "the sampling of 18 clusters in 3 strata."),
        ({}, {"cov_type": "hac", "lags": 4}, "autocorrelation (HAC), with 4 lags."),
        ({}, {"cov_type": "posterior"}, "two-sided posterior tail probability"),
    ],
)
def test_the_design_is_stated_for_a_fit_and_for_its_effects(rows, model, fit, expected):
    result = bqreg.quantreg("y ~ x", rows, **model).fit(**QUICK, **fit)
    assert expected in notes(result, stars=True)
    assert expected in notes(result.marginal_effects(), stars=True)


def test_a_note_names_its_models_unless_it_holds_for_all(make_result, rows):
    plain = make_result("y ~ x", rows)
    clustered = make_result("y ~ x", rows, cov_type="cluster", dependence="state (51)")
    assert bqreg.table([plain, clustered, clustered]).notes[1:] == (
        "Rows are not weighted.",
        "Model (1): Errors are not clustered.",
        "Models (2), (3): Errors are clustered by state (51).",
    )


def test_each_caution_marks_its_own_cells_and_identification_takes_their_stars(make_result, rows):
    cautions = (
        Caution("identification", "", (0.1,), ("x",)),
        Caution("few_rows", "", (0.9,)),
        Caution("few_groups", "", terms=("z",)),
    )
    result = make_result("y ~ x + z", rows, LEVELS, cautions=cautions)
    table = bqreg.table(result, stars=True, digits=0)
    assert table.to_frame().iloc[:6:2].to_numpy().tolist() == [
        ["1***", "1***", "1***ᵃ"],
        ["1ᵇ", "1***", "1***ᵃ"],
        ["1***ᶜ", "1***ᶜ", "1***ᵃᶜ"],
    ]
    assert [note[:16] for note in table.notes[-3:]] == [
        "ᵃ Too few rows f",
        "ᵇ Not identified",
        "ᶜ Too few cluste",
    ]
    assert r"1***\textsuperscript{a}\textsuperscript{c}" in table.as_latex()
    assert "identified" not in notes(result, keep="z", stars=True)

    bare = bqreg.table(result, stars=True, digits=0, cautions=False)
    assert bare.to_frame().loc["x"].tolist() == ["1", "1***", "1***"]
    assert bare.notes[-1] == "An estimate that is not identified has no stars."


@pytest.mark.parametrize("levels", [(), tuple(LEVELS)])
@pytest.mark.parametrize("kind", _CATEGORIES)
def test_a_doubt_about_the_whole_fit_is_a_note(make_result, rows, kind, levels):
    doubted = make_result("y ~ x", rows, LEVELS, cautions=(Caution(kind, "", levels),))
    table = bqreg.table({"a": make_result("y ~ x", rows), "b": doubted}, stars=True, digits=0)
    assert table.to_frame().loc["x"].tolist() == ["1***", *["1" if kind == "identification" else "1***"] * 3]
    assert table.notes[-1] == f"Model b: Warning for all estimates: {FOOTNOTES[kind]}."


def test_a_file_whose_cautions_have_no_levels_gets_its_note():
    result = bqreg.load(Path(__file__).parents[2] / "fixtures/saved/v2/r_spellings.bqreg")
    assert f"Warning for all estimates: {FOOTNOTES['few_rows']}" in notes(result)


def test_long_notes_do_not_widen_the_table_and_names_in_them_stay_text(make_result, rows):
    name = "<b>_$" + " long" * 40
    table = bqreg.table(make_result("y ~ x", rows, cov_type="cluster", dependence=f"{name}\n(6)"))
    assert max(map(len, str(table).splitlines())) <= 60
    assert "&lt;b&gt;_$ long" in table.as_html()
    assert r"&lt;b>\_\$ long" in table.as_markdown()
    (note,) = (line for line in table.as_latex().splitlines() if "long" in line)
    assert note.startswith(r"\multicolumn{2}{p{") and r"\textless{}b\textgreater{}\_\$ long" in note


def categories(size=600):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"kind": np.resize(list("abc"), size), "x": rng.normal(size=size), "e": rng.normal(size=size)}
    )


def test_a_censored_fit_says_which_coefficients_are_open_at_which_levels(tmp_path):
    rows = categories()
    rows["y"] = np.maximum(rows.e + rows.kind.map({"a": 4, "b": -0.1, "c": -5}), 0)
    result = bqreg.quantreg("censored(y, lower=0) ~ kind", rows, [0.15, 0.85]).fit(**QUICK)
    assert where(result, "identification") == {
        ((0.15,), ("kind[T.b]", "kind[T.c]")),
        ((0.85,), ("kind[T.c]",)),
    }
    result.save(tmp_path / "fit.bqreg")
    for given in (bqreg.load(tmp_path / "fit.bqreg"), result.marginal_effects()):
        cells = bqreg.table(given, keep="kind", stars=True).to_frame().iloc[:4:2]
        assert cells.map(lambda cell: "*" in cell).to_numpy().tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize("left", ["censored(y, lower=0)", "count(y)"])
def test_the_intercept_is_open_when_the_reference_category_is(left):
    rows = categories()
    rows["y"] = np.round(6 + rows.e) * (rows.kind != "a")
    result = bqreg.quantreg(f"{left} ~ kind + I(x + 2000)", rows).fit(**QUICK)
    assert [terms for _, terms in where(result, "identification")] == [
        ("Intercept", "kind[T.b]", "kind[T.c]")
    ]


def test_rare_categories_and_thin_tails_name_their_levels():
    rows = categories().assign(kind=["b"] * 10 + ["c"] * 25 + ["a"] * 565)
    result = bqreg.quantreg("e ~ kind", rows, [0.005, 0.1, 0.25, 0.5]).fit(**QUICK)
    assert where(result, "few_rows") == {
        ((0.005,), ()),
        ((0.1,), ("kind[T.b]", "kind[T.c]")),
        ((0.25,), ("kind[T.b]",)),
    }


def test_ties_name_their_level():
    rows = categories().assign(y=lambda table: np.maximum(table.e, 0))
    assert where(bqreg.quantreg("y ~ x", rows, [0.2, 0.9]).fit(**QUICK), "ties") == {((0.2,), ())}


def test_a_blank_beyond_the_follow_up_has_its_footnote():
    rows = categories()
    time, end = rows.e + 10, np.where(rows.kind == "c", 10, 20)
    rows = rows.assign(time=np.minimum(time, end), event=time < end)
    result = bqreg.quantreg("Surv(time, event) ~ kind", rows, [0.2, 0.8]).fit(**QUICK)
    assert where(result, "identification") == {((0.8,), ("kind[T.c]",))}
    for given in (result, result.marginal_effects()):
        table = bqreg.table(given, keep="kind[T.c]", stars=True)
        assert table.to_frame().iloc[:2, 1].tolist() == ["ᵃ", ""]
        assert "ᵃ Not identified by the data." in table.notes


def test_a_coarse_smooth_is_marked_in_its_own_row_and_in_its_effect():
    rows = categories().assign(z=np.linspace(0, 1, 600))
    rows["y"] = 3 * np.sin(30 * rows.z) + 0.3 * rows.e
    result = bqreg.quantreg("y ~ x + s(z, k=5)", rows).fit("vb", seed=0, n_jobs=1)
    marked = [
        [name for name, cell in bqreg.table(given).to_frame().iloc[:, 0].items() if "ᵃ" in cell]
        for given in (result, result.marginal_effects())
    ]
    assert marked == [["Smooth s(z)"], ["z"]]


def test_cautions_about_the_latent_distribution_spare_the_coefficients(rows):
    result = bqreg.latent_quantreg("y ~ x", rows, group="g").fit(**QUICK)
    assert where(result, "few_groups") == {((), ("latent_params", "latent_sd"))}
    assert bqreg.table(result, stars=True).to_frame().loc["x"].item().endswith("***")
