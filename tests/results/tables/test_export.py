import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@pytest.fixture
def arviz():
    return pytest.importorskip("arviz")


def test_draws_have_named_coordinates(arviz, make_result, rows):
    result = make_result(
        "y ~ x + (1 + x | g) + shared(1 | h)", rows, [0.25, 0.75], np.array([[0, 1], [2, 3]])
    )
    data = result.to_arviz()
    coefficients = data.posterior["coefficients"]
    assert coefficients.dims == ("chain", "draw", "tau", "term")
    assert_allclose(coefficients.sel(tau=0.75, term="x", chain=2), result.draws.loc[2, (0.75, "x")])
    varying, shared = (data.posterior[term.name] for term in result._fitted.terms.groups)
    mean = result.group_effects["g"].loc[(0.75, "x", "c"), "mean"]
    assert float(varying.sel(tau=0.75, g="c", term="x").mean()) == pytest.approx(mean, abs=1e-5)
    assert shared.dims[:3] == ("chain", "draw", "h")
    ess = arviz.ess(data.raw_posterior["coefficients"].to_dataset())["coefficients"]
    assert_allclose(np.ravel(ess), result.diagnostics["ess_bulk"], rtol=0.01)
    assert len(arviz.summary(data, var_names=["coefficients"])) == 4


def test_a_factor_may_have_the_name_of_a_dimension(arviz, make_result, rows):
    result = make_result("y ~ x + (1 | chain/term)", rows.rename(columns={"h": "chain", "g": "term"}))
    posterior = result.to_arviz().posterior
    assert posterior["chain"].values.tolist() == [0, 1, 2, 3]
    assert [posterior[term.name].shape[2] for term in result._fitted.terms.groups] == [3, 18]


def test_without_arviz(make_result, rows, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"bqreg\[arviz\]"):
        make_result("y ~ x", rows).to_arviz()


def test_the_warning_filters_are_left_alone(arviz, make_result, rows, monkeypatch):
    result, callers, original = make_result("y ~ x", rows), [], warnings.filterwarnings

    def spy(*arguments, **options):
        callers.append(sys._getframe(1).f_globals["__name__"])
        original(*arguments, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        monkeypatch.setattr(warnings, "filterwarnings", spy)
        assert "raw_posterior" in result.to_arviz()
    assert not [name for name in callers if name.startswith("bqreg")]
