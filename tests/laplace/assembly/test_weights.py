"""Survey weights: their type, and their effect beside group terms."""

import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg.errors import DataWarning


def test_fractional_weights_without_a_type_get_a_warning(rows):
    rows["survey"] = 100.5 * rows["w"]
    with pytest.warns(DataWarning, match='not whole numbers.*weight_type="sampling"'):
        result = bqreg.quantreg("y ~ x", rows, weights="survey").fit(seed=0)
    assert "not whole numbers" in str(result.summary())
    for options in ({"weights": "survey", "weight_type": "frequency"}, {"weights": "w"}):
        assert not bqreg.quantreg("y ~ x", rows, **options)._spec.cautions


def sampled_groups(seed, size=10):
    """Groups with a positive effect are sampled at five times the rate of the others."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=500)
    effects = effects[rng.random(500) < np.where(effects > 0, 1, 0.2)]
    g = np.repeat(np.arange(len(effects)), size)
    return pd.DataFrame(
        {"g": g, "w": np.where(effects > 0, 1, 5)[g], "y": effects[g] + rng.normal(size=len(g))}
    )


@pytest.mark.filterwarnings("ignore::bqreg.errors.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "vb"])
def test_weights_that_differ_between_groups_undo_informative_sampling(method):
    found = []
    for seed in range(6):
        model = bqreg.quantreg("y ~ (1 | g)", sampled_groups(seed), weights="w", weight_type="sampling")
        result = model.fit(method=method, seed=0, draws=200, chains=2)
        found.append([result.params.item(), result.group_sd["g"].item(), result.bse.item()])
    intercept, sd, se = np.mean(found, axis=0)
    # Unweighted, the intercept is 0.53 and the sd 0.85. The weighted mean's design error is 0.075.
    assert intercept == pytest.approx(0, abs=0.1) and sd == pytest.approx(1, abs=0.08)
    assert se == pytest.approx(0.08, rel=0.25)
