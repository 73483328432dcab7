"""One wild row, or very skewed errors, must not spoil a fit through its scale, in any family."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqreg


@pytest.mark.parametrize("formula", ["y ~ local(z, at=[0.5])", "censored(y, lower=-1) ~ z"])
def test_an_outlier_is_named_and_moves_nothing(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.uniform(size=300), "y": rng.normal(size=300).clip(-1)})
    data.loc[0] = 0.5, 5.0
    mild = bqreg.quantreg(formula, data, 0.8).fit(seed=0)
    data.loc[0, "y"] = 99_999
    with pytest.warns(bqreg.BqregWarning, match="extreme responses") as caught:
        wild = bqreg.quantreg(formula, data, 0.8).fit(seed=0)
    assert "not identified" not in str(caught[0].message)
    assert (np.abs(wild.params - mild.params) < 0.4 * mild.bse).all()


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
@pytest.mark.parametrize("formula", ["y ~ local(z, at=[0.5])", "y ~ s(z)", "y ~ (1 | g)"])
def test_very_skewed_errors_leave_no_bias(formula):
    rng, n, errors = np.random.default_rng(0), 1000, stats.lognorm(3)
    se, gaps = np.sqrt(0.25 * 0.75 / n) / errors.pdf(errors.ppf(0.25)), []
    for _ in range(4):
        data = pd.DataFrame(
            {"z": rng.uniform(size=n), "g": np.arange(n) % 10, "y": errors.rvs(n, random_state=rng)}
        )
        result = bqreg.quantreg(formula, data, 0.25).fit(seed=0, draws=200, chains=2)
        gaps.append(result.params.iloc[0] - data["y"].quantile(0.25))
    assert abs(np.mean(gaps)) < se


def test_a_count_category_of_one_row_is_as_uncertain_as_one_count():
    data = pd.DataFrame({"k": np.random.default_rng(3).poisson(10, 300), "rare": np.arange(300) == 0})
    result = bqreg.quantreg("count(k) ~ rare", data).fit(seed=0)
    assert 1 < result.bse.iloc[1] / np.log(data["k"]).std() < 2.5
