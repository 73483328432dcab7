"""Each coefficient's degrees of freedom on a Dask frame."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bqreg
from bqreg.errors import FewRowsWarning
from bqreg.families.partitioned import band, search, survey


def test_a_thinned_table_finds_the_coefficients_that_rest_on_few_clusters(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 1500)
    monkeypatch.setattr(band, "_SAMPLE_ROWS", 6000)
    monkeypatch.setattr(search, "_ALWAYS_KEPT", 1000)
    rng, g = np.random.default_rng(0), np.arange(60_000) % 50
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "chosen": 1.0 * (g < 3)})
    data["y"] = data.x + 0.1 * rng.normal(size=50)[g] + rng.normal(size=len(g))
    found = []
    for table in (dd.from_pandas(data, npartitions=3), data):
        with pytest.warns(FewRowsWarning, match="few clusters determine chosen"):
            found.append(bqreg.quantreg("y ~ chosen + x", table).fit(seed=0, groups="g")._fit.coefficient_df)
    assert_allclose(*found, rtol=0.3)
