import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def table():
    """Numbers x (positive) and z, text g and f, whole numbers h, a flag b and dates t."""
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(1, 3, n),
            "z": rng.normal(size=n),
            "g": rng.choice(["a", "b", "c"], n),
            "f": rng.choice(["u", "v"], n),
            "h": rng.integers(0, 6, n),
            "b": rng.random(n) < 0.5,
            "t": pd.date_range("2020-01-01", periods=n, freq="3D"),
        }
    )
