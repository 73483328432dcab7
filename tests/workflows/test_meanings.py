"""Groups that read one column in different ways are pointed out."""

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import collecting


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ arm", "reference category of arm differs: it is 'a' in group 0, but 'b' in group 1"),
        ("binary(arm) ~ 1", "it is 'c' against 'a' in group 0, but 'c' against 'b' in group 1"),
        ("y ~ as.numeric(factor(arm))", "The numbering in"),
        ("y ~ doses", "type of 'doses' differs: it is number in group 0, but text in group 1"),
        ("y ~ relevel(arm, 'c')", None),
        ("binary(arm == 'c') ~ 1", None),
    ],
)
def test_a_meaning_that_differs_between_groups(formula, message):
    table = pd.DataFrame({"site": np.repeat([0, 1], 60), "arm": ["a", "c"] * 30 + ["b", "c"] * 30})
    table = table.assign(y=np.random.default_rng(0).normal(size=120), doses=[1, 2] * 30 + [1, 2, "3+"] * 20)
    with collecting() as cautions:
        bqreg.fit_by(formula, table, "site", seed=0, n_jobs=1, draws=100, chains=1)
    found = [caution.message for caution in cautions if " differs: " in caution.message]
    assert len(found) == (message is not None) and all(message in text for text in found)
