"""formulaic's own formulas and stateful transforms."""

import formulaic
import numpy as np
import pytest
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.testing import assert_allclose

import bqreg
from bqreg.formula import build
from tests.formula.copies import reloaded


@stateful_transform
def unit_range(values, _state=None):
    if not _state:
        _state.update(low=values.min(), width=np.ptp(values))
    return (values - _state["low"]) / _state["width"]


@pytest.mark.parametrize(
    "text", ["y ~ x * g + np.log(x)", "y ~ 0 + g:z + {x + 1}", "np.exp(y) ~ (x + z + f)**2"]
)
def test_a_formula_object_gives_the_columns_of_its_text(table, text):
    expected = formulaic.Formula(text).get_model_matrix(table)
    result = bqreg.quantreg(formulaic.Formula(text), table).fit(seed=0)
    assert_allclose(result._frame.design.X, expected.rhs)
    assert_allclose(result.fittedvalues + result.resid, expected.lhs.iloc[:, 0])


def test_a_stateful_transform_keeps_what_it_learnt(table):
    frame = build("y ~ unit_range(x)", table, context={"unit_range": unit_range})
    expected = (np.array([2.0, 9.0]) - table["x"].min()) / np.ptp(table["x"])
    for copy in (frame, reloaded(frame, functions={"unit_range": unit_range})):
        assert_allclose(copy.recipe.apply({"x": [2.0, 9.0]}).design.X[:, 1], expected)


def test_a_stateful_transform_may_give_categories(table):
    @stateful_transform
    def thirds(values, _state=None):
        cuts = _state.setdefault("cuts", np.quantile(values, [1 / 3, 2 / 3]))
        return formulaic.FactorValues(np.digitize(values, cuts), kind="categorical")

    frame = build("y ~ thirds(x)", table, context={"thirds": thirds})
    assert_allclose(frame.recipe.apply({"x": [0, 2, 9]}).design.X, [[1, 0, 0], [1, 1, 0], [1, 0, 1]])
