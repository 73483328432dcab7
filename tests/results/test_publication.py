"""Tables for papers, tests of whole terms, and the members that other packages' tables read."""

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import BqregError

HOSTILE = r"<b>&_%$x|*y*\z β≤"


def data():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"x": rng.normal(size=600), "z": rng.random(600), "u": rng.random(600), "g": list("abc") * 200}
    )
    return rows.assign(y=0.1 * rows.x + np.sin(6 * rows.z) + (rows.g == "b") + rng.normal(size=600))


@pytest.fixture(scope="module")
def fits():
    return {
        "plain": bqreg.quantreg("y ~ x + g", data()).fit(seed=0),
        "curved": bqreg.quantreg("y ~ g + s(z) + s(u)", data(), [0.25, 0.75]).fit("vb", seed=0),
    }


def test_cells_hold_the_estimates_over_their_errors_with_the_fit_below(fits):
    frame, plain = (
        bqreg.table(fits, keep=["x", "g"], digits=2, labels={"x": "Dose"}).to_frame(),
        fits["plain"],
    )
    assert list(frame.columns) == [("plain", "τ = 0.5"), ("curved", "τ = 0.25"), ("curved", "τ = 0.75")]
    assert list(frame.index[:7]) == ["Dose", "", "g[T.b]", "", "g[T.c]", "", "N"]
    assert frame.iloc[:2].to_numpy().tolist() == [
        [f"{plain.params['x']:.2f}", "", ""],
        [f"({plain.bse['x']:.2f})", "", ""],
    ]
    assert frame.loc["Pseudo R²"].iloc[2] == f"{fits['curved'].prsquared[0.75]:.3f}"


def test_intervals_and_stars_agree(fits):
    frame = (
        bqreg.table(fits["plain"], statistic="interval", alpha=0.1, stars=True, digits=3)
        .to_frame()
        .iloc[:8, 0]
    )
    ends = fits["plain"].conf_int(0.1)
    assert frame.iloc[1::2].tolist() == [f"[{low:.3f}, {high:.3f}]" for low, high in ends.to_numpy()]
    assert frame.iloc[::2].str.endswith("*").tolist() == (ends.lower * ends.upper > 0).tolist()


def test_the_users_text_stays_text(fits):
    table = bqreg.table({HOSTILE: fits["plain"]}, labels={"x": HOSTILE}, title=HOSTILE)
    assert str(table).count(HOSTILE) == 3
    assert table.as_html().count(r"&lt;b&gt;&amp;_%$x|*y*\z β≤") == 3
    assert table.as_markdown().count(r"&lt;b>&amp;\_%\$x\|\*y\*\\z β≤") == 3
    latex = r"\textless{}b\textgreater{}\&\_\%\$x\textbar{}*y*\textbackslash{}z "
    latex += r"\ensuremath{\beta}\ensuremath{\leq}"
    assert table.as_latex().count(latex) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "xx"}, "Did you mean 'x'"),
        ({"labels": {"q": "Q"}}, "no coefficient"),
        ({"statistic": "t"}, "statistic must be"),
    ],
)
def test_bad_options_are_refused(fits, options, message):
    with pytest.raises(BqregError, match=message):
        bqreg.table(fits, **options)


def test_a_smooths_test_tells_signal_from_none(fits):
    pvalues = fits["curved"].test_terms(["s(z)", "s( u )"]).pvalue.unstack()
    assert (pvalues["s(z)"] < 1e-6).all()
    assert (pvalues["s(u)"] > 0.01).all()


def test_pvalues_are_where_the_interval_meets_zero_and_statsmodels_reads_them(fits):
    from statsmodels.iolib.summary2 import summary_col

    plain = fits["plain"]
    assert plain.conf_int(plain.pvalues["g[T.c]"]).loc["g[T.c]"].abs().min() < 0.01 * plain.bse["g[T.c]"]
    assert summary_col([plain], stars=True).tables[0].loc["g[T.b]", "y"] == f"{plain.params['g[T.b]']:.4f}***"


def test_the_reference_line_is_least_squares(fits):
    import statsmodels.formula.api as smf

    line = fits["plain"].plot_coefficients("x", ols=True).lines[1]
    assert line.get_xdata()[0] == pytest.approx(smf.ols("y ~ x + g", data()).fit().params["x"])
    with pytest.raises(BqregError, match="no smooths"):
        fits["curved"].plot_coefficients(ols=True)


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_joint_tests_allow_for_the_number_of_clusters():
    def fit(seed, clusters):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"y": rng.normal(size=1000), "k": rng.integers(12, size=1000)})
        model = bqreg.quantreg("y ~ C(k)", rows)
        return model.fit(seed=0, groups=np.arange(1000) % clusters, draws=250, chains=2)

    assert sum(fit(seed, 30).test_terms().pvalue.item() < 0.05 for seed in range(40)) <= 6
    with pytest.warns(bqreg.errors.FewRowsWarning, match="to test 11 values"):
        assert np.isnan(fit(0, 8).test_terms().pvalue.item())


def test_models_of_different_responses_are_labelled():
    rows = data().assign(y=lambda table: np.exp(table.y))
    fits = [bqreg.quantreg(f"{left} ~ 1", rows).fit(seed=0) for left in ("y", "log(y)")]
    assert bqreg.table(fits).to_frame().loc["Response"].tolist() == ["y", "log(y)"]
