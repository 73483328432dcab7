"""Absorbed factors that fall into unlinked sets, against the rank of their dummies and known effects."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bqreg
from bqreg.errors import IdentificationWarning
from bqreg.formula import build
from bqreg.formula.terms.estimability import NULL_VECTORS

pytestmark = pytest.mark.filterwarnings(
    "ignore::bqreg.errors.ConvergenceWarning", "ignore::bqreg.errors.FewRowsWarning"
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), max_size=10), st.sampled_from(["ab", "abc"]))
def test_a_row_is_estimable_just_when_it_leaves_the_rank_unchanged(cells, names):
    data = pd.DataFrame([*cells, (0, 0, 0), (1, 1, 1)] * 2, columns=list("abc"))[list(names)]
    new = pd.DataFrame(itertools.product(*(data[name].unique() for name in names)), columns=data.columns)
    dummies = pd.get_dummies(pd.concat([data, new]).astype(str)).to_numpy(float)
    fitted, rank = dummies[: len(data)], np.linalg.matrix_rank
    is_open = [rank(np.vstack([fitted, row])) > rank(fitted) for row in dummies[len(data) :]]
    frame = build(f"y ~ 1 | {' + '.join(names)}", data.assign(y=1.0))
    assert frame.recipe.unseen_rows(new).tolist() == is_open
    assert bool(frame.cautions) == any(is_open)


def test_a_long_chain_of_links_is_told_from_a_broken_one():
    links = np.arange(6000).repeat(2)
    data = pd.DataFrame({"a": links // 2, "b": (links + 1) // 2, "c": np.arange(12000) % 2, "y": 1.0})
    assert not build("y ~ 1 | a + b + c", data).cautions
    broken = build("y ~ 1 | a + b + c", data[links != 3001])
    assert broken.recipe.unseen_rows({"a": [0, 0], "b": [1500, 1501], "c": [0, 1]}).tolist() == [False, True]


@pytest.fixture(scope="module")
def workers():
    rng = np.random.default_rng(1)
    worker = np.arange(40).repeat(12)
    market = (worker >= 15) * 1
    data = pd.DataFrame({"worker": worker, "market": market, "x": rng.normal(size=480)})
    data["firm"] = rng.integers(0, 3, 480) + 3 * market
    return data.assign(y=data.x + 10 * market + data.firm % 3 + rng.normal(size=480) / 4)


@pytest.mark.parametrize("method", ["auto", "vb"])
def test_each_set_is_normalised_and_only_linked_rows_are_predicted(workers, method, tmp_path):
    with pytest.warns(IdentificationWarning, match="2 sets that no row links"):
        fit = bqreg.quantreg("y ~ x | worker + firm", workers, [0.4, 0.5]).fit(method, seed=0, n_jobs=1)
    fit.save(tmp_path / "fit.bqreg")
    fit = bqreg.load(tmp_path / "fit.bqreg")
    firms = fit.group_effects["firm"].loc[0.5]
    assert_allclose(firms["mean"].to_numpy().reshape(2, 3).sum(axis=1), 0, atol=1e-3)
    assert_allclose(firms["mean"], [-1, 0, 1] * 2, atol=0.15)
    assert (firms.upper - firms.lower).max() < 0.5
    assert fit.params.loc["x", 0.5] == pytest.approx(1, abs=0.06)
    new = {"x": [0, 0, 0, 0], "worker": [0, 0, 20, 20], "firm": [1, 4, 1, 4]}
    with pytest.warns(IdentificationWarning, match="not estimable"):
        assert_allclose(fit.predict(new)[0.5], [1, np.nan, np.nan, 11], atol=0.3)


def test_a_factor_that_an_earlier_one_is_nested_in_gets_effects_of_zero(workers):
    with pytest.warns(IdentificationWarning, match="worker is nested in market"):
        fit = bqreg.quantreg("y ~ x | worker + firm + market", workers.assign(firm=workers.firm % 3)).fit(
            seed=0, n_jobs=1
        )
    assert_allclose(fit.group_effects["market"], 0, atol=1e-3)
    assert_allclose(fit.group_effects["worker"]["mean"], 1 + 10 * (np.arange(40) >= 15), atol=0.4)


def test_dummies_that_are_unlinked_from_an_absorbed_factor_are_treated_alike(workers):
    frame = build("y ~ x + C(firm) | worker", workers)
    assert "arbitrary" in frame.cautions[0].message
    new = {"x": [0, 0, 0], "worker": [0, 0, 20], "firm": [1, 4, 5]}
    assert frame.recipe.unseen_rows(new).tolist() == [False, True, False]


def test_a_file_that_did_not_record_the_sets_finds_them_when_it_is_opened(workers, tmp_path):
    with pytest.warns(IdentificationWarning):
        fit = bqreg.quantreg("y ~ x | worker + firm", workers).fit("vb", seed=0)
    del fit._frame.recipe.memory[NULL_VECTORS]
    fit.save(tmp_path / "fit.bqreg")
    with pytest.warns(IdentificationWarning, match="not estimable"):
        assert bqreg.load(tmp_path / "fit.bqreg").predict({"x": [0], "worker": [0], "firm": [4]}).isna().all()
