"""The variance of a survival fit's score, and its intervals where few events lie near the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bqreg
from bqreg.families.survival.influence import influence
from bqreg.families.survival.redistribution import Redistribution

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
SHORT = {"draws": 250, "chains": 2, "n_jobs": 1}


def towns(seed):
    """Groups of unequal sizes, within which the response hardly varies."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(60), rng.geometric(0.2, 60))
    y = rng.normal(size=60)[g] + 0.002 * rng.normal(size=len(g))
    event, w = rng.random(len(g)) < 0.8, rng.integers(1, 4, len(g))
    return pd.DataFrame({"y": y, "g": g, "event": event, "w": w})


def rare_category(seed, size):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=200), "rare": (np.arange(200) < size) * 1})
    data["y"], end = data.x + data.rare / 2 + rng.normal(size=200), 2 + rng.normal(size=200)
    return data.assign(time=np.minimum(data.y, end), event=data.y < end)


def test_the_models_variance_is_greenwoods_at_and_between_levels():
    n, levels = 20_000, np.array([0.03, 0.3, 0.5])
    life, end = np.random.default_rng(0).exponential(size=(2, n))
    model = bqreg.quantreg("Surv(time, event) ~ 1", {"time": np.minimum(life, end), "event": life < end})
    grid = Redistribution(model._spec)
    grid.at(0.5)
    found = influence(grid, levels.tolist(), lambda k: np.tile(np.eye(3)[k], (n, 1)), 3).variance
    # A share 1 - τ escapes censoring, and the score is that share of the error in the distribution function.
    hazard = ((1 - np.minimum.outer(levels, levels)) ** -2 - 1) / 2
    assert_allclose(found / n, np.outer(1 - levels, 1 - levels) ** 2 * hazard, rtol=0.12)


@pytest.mark.parametrize("seed", [0, 1])
def test_groups_with_hardly_any_spread_get_the_intervals_of_a_plain_response(seed):
    data = towns(seed)
    repeated = data.loc[data.index.repeat(data.w)]
    weighted, copied, plain = (
        bqreg.quantreg(f"{left} ~ 1 + (1 | g)", rows, [0.1, 0.5, 0.9], weights=weights).fit(
            "vb", draws=1000, n_jobs=1, seed=seed
        )
        for left, rows, weights in [
            ("Surv(y, event)", data, "w"),
            ("Surv(y, event)", repeated, None),
            ("y", data, "w"),
        ]
    )
    assert (np.abs(weighted.predict()) < 2 * data.y.abs().max()).all(axis=None)
    assert (np.abs(weighted.params - copied.params) < plain.bse / 2).all(axis=None)
    assert_allclose(weighted.bse, copied.bse, rtol=0.25)
    assert_allclose(weighted.bse, plain.bse, rtol=0.5)


@pytest.mark.parametrize("size", [3, 8])
def test_a_small_category_in_a_tail_is_covered_by_an_interval_like_a_plain_responses(size):
    sets, formulas = 20, ("Surv(time, event) ~ x + rare", "y ~ x + rare")
    survival, plain = (
        np.array(
            [
                bqreg.quantreg(formula, rare_category(seed, size), 0.1)
                .fit(seed=seed, **SHORT)
                .conf_int()
                .loc["rare"]
                for seed in range(sets)
            ]
        )
        for formula in formulas
    )
    assert np.sum((survival[:, 0] < 0.5) & (survival[:, 1] > 0.5)) >= stats.binom.ppf(0.001, sets, 0.95)
    assert 0.7 < np.nanmedian(np.diff(survival) / np.diff(plain)) < 2.5


def test_a_formula_that_misfits_keeps_the_variance_that_the_rows_show():
    x, noise, end = np.random.default_rng(0).normal(size=(3, 1500))
    data = {"x": x, "time": np.minimum(noise, end + 2.5) - x**2, "event": noise < end + 2.5}
    model = bqreg.quantreg("Surv(time, event) ~ x", data, 0.1)
    sandwich, robust = (
        model.fit("vb", seed=0, cov_type=cov_type).bse["x"] for cov_type in ("sandwich", "robust")
    )
    assert sandwich == pytest.approx(robust, rel=0.2)
