import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="package")
def survey():
    """30 strata of 3 clusters, numbered afresh in each. Urban rows weigh nine times as much."""
    rng, unit = np.random.default_rng(0), np.arange(90).repeat(20)
    data = pd.DataFrame(
        {"stratum": unit // 3, "psu": unit % 3, "unit": unit, "urban": rng.integers(2, size=1800)}
    )
    data["x"] = rng.normal(size=90)[unit] + rng.normal(size=1800)
    noise = rng.normal(size=30)[unit // 3] + rng.normal(size=90)[unit] + rng.normal(size=1800)
    return data.assign(w=100 + 800 * data.urban, y=data.x * (1 + 2 * data.urban) + noise)
