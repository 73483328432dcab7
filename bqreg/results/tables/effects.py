"""Tables of marginal effects and of counterfactuals."""

from typing import Any

import pandas as pd

from bqreg.design import Floats
from bqreg.results.tables.parameters import estimate_table


def effect_table(result: Any, draws: Floats, estimate: Floats, index: pd.Index, alpha: float) -> pd.DataFrame:
    """The `estimate_table` of effects (S, m) that come from a `result`."""
    return estimate_table(draws, estimate, index, alpha)
