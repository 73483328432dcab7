"""Predicted quantiles, intervals and simulated outcomes, on the index of the rows that they are for."""

from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.formula import Membership
from bqreg.numerics.chains import Run
from bqreg.results.fitted import FittedModel
from bqreg.results.prediction.bands import Prediction, on_index
from bqreg.results.prediction.distribution import CHUNK_VALUES
from bqreg.results.prediction.marginal import MarginalPredictor


def prediction(
    model: FittedModel, data: Any, monotone: bool, groups: Membership, is_original: bool, latent: bool = False
) -> Prediction:
    """The quantiles of the outcome, or of the `latent` response, with their uncertainty."""
    scale = model.scale(is_original)
    scale.note_levels(model.tau)
    frame, predictor = model.rows(data, groups), model.predictor
    if groups == "new" and model.terms.groups:
        predictor = MarginalPredictor(predictor, frame.design, model.marginal_predictor)
    observe = model.link.latent_response if latent else model.link.observe
    return Prediction(predictor, frame, checks.flag("monotone", monotone), observe, scale)


def crossing(model: FittedModel, data: Any, groups: Membership) -> pd.DataFrame:
    """How often, and by how much, the quantiles of neighbouring levels cross."""
    model.need_levels("crossing")
    frame = model.rows(data, groups)
    overlap, weights = model.overlap(frame.design), frame.design.row_weights
    if model.sampling.has_weights(frame._table):
        weights = model.sampling.weighted(frame._table).weights[frame.design.rows]
    pairs = pd.MultiIndex.from_arrays([model.tau[:-1], model.tau[1:]], names=["tau", "next_tau"])
    share = weights @ (overlap > 0) / weights.sum() if weights.any() else np.nan
    table = {"rows": (overlap > 0).sum(axis=0), "share": share, "largest": overlap.max(axis=0, initial=0)}
    return pd.DataFrame(table, index=pairs)


def interval(
    model: FittedModel, data: Any, alpha: float, groups: Membership, is_original: bool
) -> pd.DataFrame:
    """The central interval that holds each row's outcome with probability 1 - `alpha`."""
    model.need_levels("predict_interval")
    tau, tail = model.tau, checks.probability("alpha", alpha) / 2
    frame, scale = model.rows(data, groups), model.scale(is_original)
    if tail < tau[0] - 1e-9 or 1 - tail > tau[-1] + 1e-9:
        errors.warn(
            "extrapolation",
            f"The interval runs from level {tail:g} to {1 - tail:g}, beyond the fitted {tau[0]:g} to "
            f"{tau[-1]:g}, so it rests on assumed exponential tails. Add those levels to tau, "
            "or raise alpha.",
        )
    ends = np.broadcast_to([tail, 1 - tail], (len(frame.design.rows), 2))
    distribution = scale.distribution(model.distribution(frame.design))
    return on_index(frame, distribution.quantile(ends), ["lower", "upper"])


def simulate(
    model: FittedModel, data: Any, size: int, seed: Any, groups: Membership, is_original: bool
) -> pd.DataFrame:
    """`size` outcomes for each row. In each simulation the rows of an unseen group share its new effects."""
    interpolation, predictor, tau = model.link.interpolation, model.predictor, model.tau
    model.need_levels("simulate", interpolation.fewest_levels)
    frame, size = model.rows(data, groups), checks.integer("size", size, 1)
    design, scale = frame.design, model.scale(is_original)
    checks.memory(24 * len(frame.index) * size, f"Simulating {size:,} outcomes a row", "Lower size.")
    generator = Run.checked(seed=seed).generator()
    values = np.maximum(generator.random((len(design.rows), size)), 2.0**-54)  # levels, then their quantiles
    centre, normals = model.centre(design), predictor.unseen_effects(design, size, generator)
    step = max(1, CHUNK_VALUES // (size * len(tau)))
    for start in range(0, len(centre), step):
        rows = np.arange(start, min(start + step, len(centre)))
        quantiles = np.sort(centre[rows, None] + predictor.unseen_shift(design, rows, normals, size))
        distribution = interpolation(quantiles.reshape(-1, len(tau)), tau)
        values[rows] = distribution.quantile(values[rows].reshape(-1, 1)).reshape(-1, size)
    outcomes = scale.values(model.link.observe(values, design))
    return on_index(frame, outcomes, pd.RangeIndex(size, name="simulation"))
