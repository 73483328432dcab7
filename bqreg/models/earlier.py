"""An earlier result as the next fit's prior."""

from typing import Any

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.formula import Frame
from bqreg.models.linear import Earlier
from bqreg.results.quantile import QuantileResult


def as_prior(prior: Any, frame: Frame, tau: Floats) -> Any:
    """Turn a single-response result into a prior, if its coefficients mean what this model's do."""
    if not isinstance(prior, QuantileResult):
        return prior
    old, new = prior._frame.design.terms, frame.design.terms
    if old.smooths or old.groups or old.indices:
        raise BqregError(
            "Only a linear model's result can serve as a prior; this one has smooths or group effects."
        )
    if old.columns != new.columns[: new.n_linear] or old.response_kind != new.response_kind:
        raise BqregError(
            f"The earlier result has the columns {list(old.columns)} and a {old.response_kind} response, but this "
            f"model has {list(new.columns[: new.n_linear])} and a {new.response_kind} one. A result is a prior only for the same model."
        )
    replayed = prior._frame.recipe.apply(frame.data.iloc[frame.design.rows]).design.X
    if replayed.shape != (len(frame.design.X), new.n_linear) or not np.allclose(
        replayed, frame.design.X[:, : new.n_linear], rtol=1e-9, atol=0
    ):
        raise BqregError(
            "The earlier result's coefficients mean something else: a transform such as bs() or scale() learnt "
            "other values from its data. Give such transforms fixed knots or centres in both formulas."
        )
    levels = [checks.level_position(level, prior._fit.tau) for level in tau]
    return Earlier(prior._fit.coefficients[:, levels])
