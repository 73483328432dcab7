"""A period that merges the last step of a cycle with the first gets a warning."""

import numpy as np
import pytest

import bqreg
from bqreg.errors import SpecificationWarning
from bqreg.formula import build

pytestmark = pytest.mark.filterwarnings("error")


def design(term, first, last, step=1):
    x = np.tile(np.arange(first, last + step / 2, step), 8)
    columns = {
        "x": x,
        "z": np.sin(np.arange(len(x))),
        "g": np.where(np.arange(len(x)) < len(x) / 2, "a", "b"),
    }
    return build(f"~ {term}", columns, one_sided=True).design


@pytest.mark.parametrize(
    ("first", "last", "step"),
    [(1, 12, 1), (0, 23, 1), (1, 7, 1), (0, 6, 1), (1, 365, 1), (1, 31, 1), (0, 23.5, 0.5), (0, 350, 10)],
)
def test_a_period_one_step_short_is_mended_by_the_advice(first, last, step):
    advice = f"{first - step / 2:g}, {last + step / 2:g}"
    with pytest.warns(SpecificationWarning, match=rf"the same point.*period=\({advice}\)"):
        design(f"s(x, period=({first}, {last}))", first, last, step)
    design(f"s(x, period=({advice}))", first, last, step)


@pytest.mark.parametrize(
    "term",
    ["te(x, z, k=4, bs=('cc', 'ps'), period=(1, 12))", "s(x, by=g, period=range(x))", "0 + cc(x, df=4)"],
)
def test_every_cyclic_term_warns_once(term):
    with pytest.warns(SpecificationWarning, match="makes 12 the same point as 1") as caught:
        design(term, 1, 12)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("first", "last", "step"),
    [(0, 360, 10), (0, 24, 1), (-180, 180, 1), (0, 365, 1), (0, 1, 0.1), (1, 13, 1)],
)
def test_data_may_hold_both_ends_of_a_whole_cycle(first, last, step):
    X = design(f"s(x, period=({first}, {last}))", first, last, step).X
    np.testing.assert_allclose(X[0], X[-1], atol=1e-9)


def test_the_misfit_is_blamed_on_the_period_and_not_on_k():
    month = np.tile(np.arange(1, 13), 150)
    data = {"month": month, "y": 3.0 * (month == 12) + np.random.default_rng(0).normal(0, 0.3, len(month))}
    with pytest.warns(SpecificationWarning) as caught:
        bqreg.quantreg("y ~ s(month, period=(1, 12), k=8)", data).fit("vb", seed=0)
    assert "Widen the period" in str(caught[-1].message) and "k may be" not in str(caught[-1].message)
