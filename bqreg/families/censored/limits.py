"""Limits that look like a record of which rows were censored, as survival data have it."""

import numpy as np

from bqreg.design import Floats
from bqreg.errors import Caution
from bqreg.formula import Frame

SURVIVAL_ADVICE = "For times whose limit is seen only where it censors them, write Surv(time, event)."
_RARELY_BINDING = 0.05  # a real limit of 0 or 1 censors more than this share of the rows
_STEPS = 7  # limits that are unrelated to y rise with it so many times running once in 40,000 tables


def is_status(values: Floats) -> bool:
    """Whether a column has the codes of an event indicator: 0 and 1, R's 1 and 2, or all three."""
    return np.unique(values).tolist() in ([0, 1], [1, 2], [0, 1, 2])


def misread_limits(frame: Frame) -> list[Caution]:
    """Cautions on an event indicator given as a limit, and on limits known only where they bind."""
    design, response = frame.design, frame.recipe.layout.response
    assert response is not None
    found = []
    for side, sign in (("lower", -1), ("upper", 1)):
        if side not in response.options:
            continue
        limit = design.response_columns[side]
        name, is_named = response.options[side].name, f"{side}=" in response.source.text
        if is_status(limit) and (not is_named or np.mean(design.outcome == limit) < _RARELY_BINDING):
            confirm = "" if is_named else f" If it is a limit, write {side}={name}."
            found.append(f"{name} looks like an event indicator, but is taken as the {side} limit.{confirm}")
        elif _follows_outcome(sign * design.outcome, sign * limit):
            found.append(
                f"The {side} limit {name} seems to be known only on the rows that it censors. censored() "
                "needs the limit that would have applied to every row, and is biased without it."
            )
    return [Caution("specification", f"{finding} {SURVIVAL_ADVICE}") for finding in found]


def _follows_outcome(y: Floats, upper: Floats) -> bool:
    """Whether the uncensored rows' limits lie above all the censored rows', or rise in step with y."""
    censored = y == upper
    if censored.all() or not censored.any():
        return False
    free, binding = upper[~censored], upper[censored]
    pairs = np.unique(np.column_stack([y[~censored], free]), axis=0)
    rises, limit_rises = (pairs[1:] > pairs[:-1]).T
    is_in_step = len(rises) >= _STEPS and (rises & limit_rises).all()
    return bool(is_in_step or (free.min() >= binding.max() and free.min() > np.median(binding)))
