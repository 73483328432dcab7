"""Which columns of a real table can play which role in a model."""

import re

import numpy as np
import pandas as pd

_IDENTIFIER = re.compile(
    r"(?i:^(rownames|x|nr|no|.*num|number|obs|case|index|unnamed.*|.*code|zip|fips)$|(^|[._])id($|[._]))|I[Dd]$"
)
_UNIT = re.compile(
    r"(?i)^(.*id|nr|subject|patient|person|school|class|firm|farm|state|county|country|city|district|site|"
    r"family|litter|cluster|group|plot|block|team)$"
)
_PERIOD = re.compile(r"(?i)^(year|yr|period|wave|quarter|month|week|day|time|date|visit|season)$")


def candidates(table):
    """Map each kind of column to the names of those that are of that kind, given how they look."""
    kinds = {
        kind: [] for kind in ("numeric", "tied", "count", "binary", "covariate", "f", "g", "many", "year")
    }
    for name, column in table.items():
        if name != "rownames" and column.notna().mean() >= 0.8:
            for kind in _kinds(str(name), column.dropna()):
                kinds[kind].append(name)
    return kinds


def _kinds(name, column):
    sizes = column.value_counts()
    distinct, rows = len(sizes), len(column)
    is_number = column.dtype.kind in "iuf" and np.isfinite(column).all()
    is_whole = is_number and (column % 1 == 0).all()
    is_unit, is_period = bool(_UNIT.search(name)), bool(_PERIOD.search(name))
    is_row_number = is_whole and distinct == rows and np.ptp(column) < 2 * rows
    is_measured = is_number and not (is_unit or is_row_number or _IDENTIFIER.search(name))
    is_response = is_measured and not is_period
    is_label = not is_number or (is_whole and is_unit)
    tests = {
        "numeric": is_response and distinct >= 30 and sizes.max() <= 0.2 * rows,
        "tied": is_response and 4 <= distinct <= min(30, rows / 5) and sizes.max() <= 0.7 * rows,
        "count": is_response
        and is_whole
        and distinct >= 5
        and 0 <= column.min() <= 1
        and column.max() <= 500,
        "binary": distinct == 2 and sizes.min() >= 0.15 * rows,
        "covariate": is_measured and distinct >= 6 and sizes.max() <= 0.7 * rows,
        "f": (distinct == 2 or (not is_number and 2 < distinct <= 6)) and sizes.min() >= 0.05 * rows,
        "g": is_label and 20 <= distinct <= rows / 3,
        "many": is_label and 65 <= distinct <= rows / 4,
        "year": (is_period or not is_number) and 5 <= distinct <= min(60, rows / 10),
    }
    return [kind for kind, holds in tests.items() if holds]


def is_degenerate(table):
    """Whether the other columns determine a response or a covariate, in a table whose columns have roles."""
    numbers = table[[name for name in ("y", "y2", "x1", "x2", "z", "z2") if name in table]].astype(float)
    if (numbers.nunique() < 2).any():
        return True
    # Ranks show a column that is a monotone function of another, such as its logarithm.
    if (np.triu(numbers.corr("spearman").abs(), 1) > 0.995).any():
        return True
    return _is_determined(numbers, table) or _is_separated(numbers)


def _is_determined(numbers, table):
    """Whether some mixture of `numbers` is all but constant given the factors and the groups."""
    numbers = (numbers - numbers.mean()) / numbers.std()
    factors = table[[name for name in ("f", "year") if name in table]]
    columns = numbers.join(pd.get_dummies(factors, drop_first=True, dtype=float)) if factors.size else numbers
    groups = next((table[name] for name in ("g", "many") if name in table), np.zeros(len(table)))
    within = (columns - columns.groupby(groups).transform("mean")).to_numpy()
    return np.linalg.eigvalsh(within.T @ within / len(table))[0] < 1e-3


def _is_separated(numbers):
    """Whether one covariate tells the two values of a binary response apart."""
    by_outcome = numbers.groupby("y")
    return by_outcome.ngroups == 2 and (by_outcome.min().max() >= by_outcome.max().min()).any()
