"""The weights of rows in the likelihood, and of groups in the prior of their effects."""

import numpy as np

from bqreg.design import Design, Floats
from bqreg.errors import DataError


def row_weights(
    design: Design, weight_type: str, importance: Floats | None
) -> tuple[Floats, Floats, tuple[Floats | None, ...]]:
    """Return likelihood weights (·, n), the copies (n,) that each row stands for, and the groups' weights.

    Sampling weights sum to Kish's effective size. Beside group effects they are split as in multilevel
    pseudo-likelihood: a group's weight is the mean of its rows', scaled to average 1 over groups, and it
    multiplies both those rows and the prior of the group's effects. Only what varies within groups is then
    scaled to Kish's size, so that a group's weight does not change how far its effects are shrunk.
    """
    copies, between = np.ones(len(design.X)), np.ones(1)
    group_weights: tuple[Floats | None, ...] = (None,) * len(design.groups)
    if design.weights is not None and weight_type == "frequency":
        copies = design.weights
    elif design.weights is not None:
        random = [
            rows for rows, term in zip(design.groups, design.terms.groups, strict=True) if term.is_random
        ]
        if random:
            means = [np.bincount(rows.codes, design.weights) / np.bincount(rows.codes) for rows in random]
            scaled = [mean / mean.mean() for mean in means]
            finest = np.argmax([len(mean) for mean in means])
            between = scaled[finest][random[finest].codes]
            group_weights = (*scaled, *group_weights[len(random) :])  # unpenalised terms come last
        importance = (design.weights / between)[None] * (1.0 if importance is None else importance)
    if importance is None:
        return copies[None], copies, group_weights
    if not (importance @ copies).all():
        raise DataError("Every row has weight zero.")
    importance = importance / importance.max(axis=1, keepdims=True)
    to_effective_size = (importance @ copies) / (importance**2 @ copies)
    return importance * copies * between * to_effective_size[:, None], copies, group_weights
