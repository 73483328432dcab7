"""Survival data passed to censored(), which needs a limit for every row."""

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import BqregError


@pytest.fixture
def patients():
    life, follow_up = np.random.default_rng(0).exponential(1000, (2, 300)) + 3
    table = pd.DataFrame(
        {"time": np.minimum(life, follow_up), "end": follow_up, "status": 1 * (life < follow_up)}
    )
    table["sparse"] = table["time"].where(table["status"] == 0, np.inf)
    table["longest"] = table["sparse"].clip(upper=table["time"].max())
    return table.assign(big=table["sparse"].clip(upper=1e6), step=table["time"] + table["status"])


@pytest.mark.parametrize(
    "arguments",
    [
        "status",
        "status + 1",
        "lower=status",
        "upper=sparse",
        "upper=big",
        "upper=longest",
        "upper=time * (1 + status)",
        "status * (1 + (time > 500))",
        "upper=step",
    ],
)
def test_a_status_or_a_limit_known_only_where_it_binds_points_to_surv(patients, arguments):
    with pytest.warns(bqreg.errors.SpecificationWarning, match=r"Surv\(time, event\)"):
        bqreg.quantreg(f"censored(time, {arguments}) ~ 1", patients, 0.25).fit(seed=0)


def test_what_cannot_be_fitted_says_the_same(patients):
    with pytest.raises(BqregError, match=r"Surv\(time, event\)"):
        bqreg.quantreg("censored(time, upper=status) ~ 1", patients)


@pytest.mark.parametrize("left", ["censored(time, upper=end)", "censored(pmin(time, 500), upper=500)"])
def test_a_limit_for_every_row_gets_no_such_caution(patients, left):
    assert not bqreg.quantreg(f"{left} ~ 1", patients, 0.25).fit(seed=0).cautions
