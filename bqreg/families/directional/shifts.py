"""Compare two depth regions, direction by direction."""

from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.errors import BqregError
from bqreg.families.directional.geometry import directions as sphere
from bqreg.families.directional.geometry.cross_section import simultaneous_multiplier
from bqreg.families.directional.regions import RegionsResult
from bqreg.results.tables.parameters import product_index

_SHARED_ROWS = 0.05  # two fits with a larger share of rows in common are not independent


def compare(
    first: RegionsResult, second: Any, tau: Any, at: Any, other_at: Any, directions: Any, alpha: float
) -> pd.DataFrame:
    """The table of `DirectionalResult.compare`."""
    alpha = checks.probability("alpha", alpha)
    _check_comparable(first, second)
    if second is first and other_at is None:
        raise BqregError("There is nothing to compare with: give another fit, or both at= and other_at=.")
    if other_at is None and second._frame.recipe.variables:
        other_at = at
    levels = first._fit.tau[first._levels(tau)]
    # Dividing each component of u by its response's spread gives the responses equal weight in u'y.
    vectors = sphere.resolve(directions, np.diag(1 / np.linalg.norm(first._fit.root, axis=1)), least=1)

    sides = []
    for result, where in ((first, at), (second, other_at)):
        section = result._section(where)
        edges = [section.edges(result._bounded(section, result._level(level)), vectors) for level in levels]
        sides.append([np.concatenate(part, axis=-1) for part in zip(*edges, strict=True)])
    (first_edge, first_errors), (second_edge, second_errors) = sides
    if second is not first:
        # Two fits from one seed have related draws; pairing them at random makes them independent.
        order = np.random.default_rng(0).permutation(max(len(first_errors), len(second_errors)))
        first_errors = first_errors[np.arange(len(order)) % len(first_errors)]
        second_errors = second_errors[order % len(second_errors)]
    shift, deviations = first_edge - second_edge, first_errors - second_errors
    se = deviations.std(axis=0, ddof=1)
    margin = simultaneous_multiplier(deviations, alpha) * se

    axes = {"tau": levels, "direction": np.arange(len(vectors))}
    is_one_level = first._fit.scalar_tau if tau is None else np.ndim(tau) == 0
    if is_one_level:
        del axes["tau"]
    table = pd.DataFrame(np.tile(vectors, (len(levels), 1)), product_index(axes), first._labels("u"))
    return table.assign(
        mean=shift,
        se=se,
        lower=shift - margin,
        upper=shift + margin,
        prob_positive=(shift + deviations > 0).mean(axis=0),
    )


def _check_comparable(first: RegionsResult, second: Any) -> None:
    if not isinstance(second, RegionsResult):
        raise BqregError(
            f"other must be the result of a cbind() fit, not {type(second).__name__}. "
            "To compare two covariate values of one fit, pass at= and other_at=."
        )
    if second._responses != first._responses:
        raise BqregError(f"The fits have different responses: {first._responses} and {second._responses}.")
    if "posterior" in (first.cov_type, second.cov_type):
        raise BqregError(
            'cov_type="posterior" treats the directions as independent, though they share their rows. '
            "Fit with the default cov_type to compare regions."
        )
    if second is not first:
        keys = [_row_keys(result) for result in (first, second)]
        common = int(np.isin(keys[0], keys[1]).sum())
        if common > _SHARED_ROWS * min(map(len, keys)):
            errors.warn(
                "data",
                f"The two fits seem to share {common} rows, but the comparison takes them to be independent. "
                "Fit them to separate rows, or fit one model with a covariate and use at= and other_at=.",
            )


def _row_keys(result: RegionsResult) -> np.ndarray:
    """A hash of each row's label and responses."""
    design = result._frame.design
    return pd.util.hash_pandas_object(pd.DataFrame(design.y, result._frame.index[design.rows])).to_numpy()
