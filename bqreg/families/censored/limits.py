"""Limits that look like a record of which rows were censored, as survival data have it."""

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.formula import Frame
from bqreg.formula.evaluation.binding import SURVIVAL_ADVICE
from bqreg.formula.terms.responses import is_status

_RARELY_BINDING = 0.05  # of the rows: a limit of 0 or 1 that is meant censors more than this


def misread_limits(frame: Frame) -> list[Caution]:
    """Cautions on an event indicator given as a limit, and on limits known only where they bind."""
    design, response = frame.design, frame.recipe.layout.response
    assert response is not None
    found = []
    for side, limit, sign in (("lower", design.lower, -1), ("upper", design.upper, 1)):
        if limit is None or side not in response.options:
            continue
        name, is_named = response.options[side].name, f"{side}=" in response.source.text
        if is_status(limit) and (not is_named or np.mean(design.outcome == limit) < _RARELY_BINDING):
            found.append(f"{name} looks like an event indicator, but is taken as the {side} limit.")
        elif _follows_outcome(sign * design.outcome, sign * limit):
            found.append(
                f"The {side} limit {name} seems to be known only on the rows that it censors. censored() "
                "needs the limit that would have applied to every row, and is biased without it."
            )
    return [Caution("specification", f"{finding} {SURVIVAL_ADVICE}") for finding in found]


def _follows_outcome(y: Floats, upper: Floats) -> bool:
    """Whether the uncensored rows' limits all exceed the censored rows', or are a fixed step above y."""
    censored = y == upper
    if not censored.any():
        return False
    gaps = (upper - y)[~censored]
    is_fixed_step = len(np.unique(y[~censored])) > 2 and np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
    return bool(is_fixed_step or upper[~censored].min() > upper[censored].max())
