"""ivreg's spelling of instruments, which bqreg reads as absorbed factors."""

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import DataError, SpecificationWarning
from bqreg.formula import build


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 600
    near, father = rng.integers(0, 2, n), rng.integers(6, 18, n)
    columns = {
        "near": near,
        "answer": np.where(near, "yes", "no"),
        "father": father,
        "distance": rng.exponential(size=n).round(1),
        "exper": rng.integers(0, 20, n),
        "educ": near + father / 2 + rng.normal(size=n),
        "g": np.arange(n) // 6,
        "h": rng.integers(0, 15, n),
        "year": np.arange(n) % 6,
        "late": np.arange(n) % 6 > 2,
    }
    return pd.DataFrame(columns).assign(y=rng.normal(size=n))


def is_suspected(right, data):
    return any("ivreg" in caution.message for caution in build(f"y ~ {right}", data).cautions)


@pytest.mark.parametrize(
    "right",
    [
        "educ | near",
        "educ | answer",
        "educ | distance",
        "educ | father",
        "educ | near + father",
        "educ + exper | near + exper",
        "educ + exper | h + exper",
    ],
)
def test_instruments_are_noticed(data, right):
    assert is_suspected(right, data)


@pytest.mark.parametrize(
    "right",
    [
        "educ | C(near)",
        "educ | g",
        "educ | h",
        "educ | g + late",
        "educ + year | g + year",
        "near * late | g + late",
        "educ | near^year",
    ],
)
def test_panels_are_not(data, right):
    assert not is_suspected(right, data)


def test_the_fit_warns_and_its_summary_says_so(data):
    with pytest.warns(SpecificationWarning, match="ivreg"):
        result = bqreg.quantreg("y ~ educ | near", data).fit("vb", seed=0)
    assert "ivreg" in str(result.summary())


def test_an_instrument_without_ties_is_refused(data):
    with pytest.raises(DataError, match="no instrumental variables"):
        bqreg.quantreg("y ~ exper | educ", data)
