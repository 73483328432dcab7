import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.iolib.summary import Summary

import bqreg
from bqreg.errors import Caution
from bqreg.results.tables.rendering import render
from bqreg.results.tables.report import Report, Section, number


def test_the_summary_reports_the_fit(make_result, rows):
    rows.loc[:2, "x"] = np.nan
    rows.loc[3, "w"] = 0
    result = make_result("y ~ x", rows, [0.25, 0.75], np.array([[0.0, 1], [2, 1]]), weights="w")
    summary = result.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    assert "116 used, 4 dropped (1 for zero weight)" in str(summary)
    header, intercept, _ = summary.tables[1].data
    assert header == ["", "estimate", "std err", "[0.05", "0.95]", "P(>0)", "ESS", "R-hat"]
    draws, found = result.draws[0.25, "Intercept"], result.diagnostics.iloc[0]
    expected = [0, draws.std(), *draws.quantile([0.05, 0.95]), (draws > 0).mean()]
    expected += [min(found["ess_bulk"], found["ess_tail"]), found["r_hat"]]
    assert list(map(float, intercept[1:])) == pytest.approx(expected, rel=2e-3)
    used = rows[4:]
    share = np.average(used["y"] <= 2 + used["x"], weights=used["w"])
    assert summary.tables[-1].data[2][:2] == ["tau = 0.75", f"{share:.3f}"]
    assert result._repr_html_() == result.summary().as_html()


def test_inclusion_probabilities(make_result, rows):
    result = make_result("y ~ x + z", rows, [0.25, 0.75], inclusion={"z": np.array([0.1, 0.9])})
    assert result.inclusion_probabilities.to_dict("index") == {"z": {0.25: 0.1, 0.75: 0.9}}
    assert [row[-1] for row in result.summary().tables[2].data] == ["inclusion", "", "", "0.900"]
    with pytest.raises(ValueError, match="SpikeSlab"):
        _ = make_result("y ~ x", rows).inclusion_probabilities


def test_shared_variances_and_smooths_get_one_row(make_result, rows):
    draws = np.random.default_rng(0).gamma(5, size=(4, 500, 2))
    variances = {"sd(Intercept | g)": draws[..., [0, 0]], "sd(s(x))": draws}
    result = make_result(
        "y ~ s(x)", rows, [0.25, 0.75], variances=variances, edf={"s(x)": np.array([3.5, 6])}
    )
    tables = {table.title: table.data[1:] for table in result.summary().tables}
    labels = ["sd(Intercept | g)", "sd(s(x)), tau = 0.25", "sd(s(x)), tau = 0.75"]
    assert [row[0] for row in tables["Variance parameters"]] == labels
    assert float(tables["Variance parameters"][2][1]) == pytest.approx(draws[..., 1].mean(), rel=1e-3)
    assert tables["Smooths"] == [["s(x), tau = 0.25", "3.50"], ["s(x), tau = 0.75", "6.00"]]


@pytest.mark.parametrize(("mean", "sd"), [(1e-9, 1e-10), (1e12, 1e11), (1e12, 1), (-5, 1e-6)])
def test_extreme_estimates_stay_readable(make_result, rows, mean, sd):
    cells = make_result("y ~ 1", rows, mean=mean, sd=sd).summary().tables[1].data[1]
    estimate, se, lower, upper = map(float, cells[1:5])
    assert se == pytest.approx(sd, rel=0.1)
    assert (upper - lower) / sd == pytest.approx(3.92, rel=0.1)
    assert lower < estimate < upper


@settings(derandomize=True)
@given(st.floats(-1e300, 1e300))
def test_numbers_are_short_and_keep_four_digits(value):
    assert len(number(value)) <= 11
    assert float(number(value)) == pytest.approx(value, rel=6e-4, abs=0)


def test_markup_in_the_data_stays_text(make_result, rows):
    rows = rows.rename(columns={"x": "=1+1"}).assign(k=np.tile(["0", "<b>&", r"\input{a_b}$%"], 40))
    summary = make_result("y ~ `=1+1` + k", rows, cautions=(Caution("other", "=<b>_"),)).summary()
    assert "<b>" not in summary.as_html() and "k[T.&lt;b&gt;&amp;]" in summary.as_html()
    assert r"k[T.\textbackslash{}input\{a\_b\}\$\%]" in summary.as_latex()
    assert "'=1+1" in [row[0] for row in csv.reader(io.StringIO(summary.as_csv())) if row]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text("ab1 <>&\"'\\{}$%#_^~|[*=+-@,;\t\r\n\x1bé中", min_size=1, max_size=8))
def test_no_text_escapes_its_cell(text):
    summary = render(Report(text, {text: text}, [Section(text, ["", text], [[text, "-1.5e-07"]])], [text]))
    page = ElementTree.fromstring(f"<div>{summary.as_html()}</div>")
    assert {element.tag for element in page.iter()} == {"div", "table", "caption", "tr", "th", "td", "p"}
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert [cell for cell in cells if re.match(r"\s*[=+@-]", cell) and not re.fullmatch(r"-1+", cell)] == [
        "-1.5e-07"
    ]
    row = summary.as_latex().split("\\midrule\n")[1].split("\n")[0]
    row = re.sub(r"\\bqregtext\{中+\}\{[A-Za-z]+\}", "", row)
    unescaped = re.sub(r"\\text[a-z]+\{\}|\\[#$%&_{}]|^\{\}", "", row)
    assert re.findall(r"[\\{}$%#_^~&]", unescaped) == ["&", "\\", "\\"]
    assert not re.search("[\t\r\x1b]", summary.as_text())


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_a_factor_with_very_many_levels_is_counted_and_not_printed():
    rng, rows = np.random.default_rng(0), np.arange(800)
    data = {"y": rng.normal(size=800), "id": rows % 80, "year": rows // 200}
    result = bqreg.quantreg("y ~ C(year) + C(id)", data).fit("vb", seed=0, draws=50, cov_type="posterior")
    text = result.summary().as_text()
    assert "C(year)[T.3]" in text
    assert "C(id)[" not in text
    assert "The 79 coefficients of C(id) are not shown" in text
    assert len(result.params) == 83
