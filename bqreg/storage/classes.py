"""The responses that a formula may name, and the classes that a file may hold.

A stored name never changes. When a class moves or is renamed, only its location here does. Modules are
imported when they are first needed, so a file can choose among these and nothing else.
"""

import functools
import pkgutil
from typing import Any

from bqreg.errors import too_new

# Each response, or its location, by the function on the left side of the formula. Its result comes with it.
RESPONSES: dict[str, type | str] = {
    "plain": "bqreg.laplace.response.Response",
    "binary": "bqreg.families.binary.response.Binary",
    "censored": "bqreg.families.censored.response.Censored",
    "count": "bqreg.families.counts.response.Count",
    "Surv": "bqreg.families.survival.response.Survival",
}
RESULT_OF = "result of "  # and the response's function: the stored name of its result

# Every other class, or its location, by the name under which it is stored.
LOCATIONS: dict[str, type | str] = {
    "Bins": "bqreg.formula.bases.bins.Bins",
    "Caution": "bqreg.errors.Caution",
    "ColumnType": "bqreg.formula.data.columns.ColumnType",
    "CubicSpline": "bqreg.formula.bases.transforms.CubicSpline",
    "Curve": "bqreg.formula.bases.penalised.Curve",
    "Design": "bqreg.design.Design",
    "DirectionalFit": "bqreg.families.directional.geometry.hyperplanes.DirectionalFit",
    "DirectionalResult": "bqreg.families.directional.result.DirectionalResult",
    "EmpiricalFit": "bqreg.families.empirical.result.EmpiricalFit",
    "EmpiricalResult": "bqreg.families.empirical.result.EmpiricalResult",
    "Expression": "bqreg.formula.parsing.expressions.Expression",
    "Fit": "bqreg.fit.Fit",
    "Frame": "bqreg.formula.recipe.Frame",
    "FrontierResult": "bqreg.families.latent.frontier.FrontierResult",
    "GroupDraws": "bqreg.fit.GroupDraws",
    "GroupTerm": "bqreg.design.GroupTerm",
    "Grouped": "bqreg.design.Grouped",
    "Grouping": "bqreg.formula.terms.layout.Grouping",
    "Groups": "bqreg.formula.terms.groups.Groups",
    "IndexDraws": "bqreg.families.index.predictor.IndexDraws",
    "IndexResult": "bqreg.families.index.result.IndexResult",
    "IndexTerm": "bqreg.design.IndexTerm",
    "Inference": "bqreg.fit.Inference",
    "LatentFit": "bqreg.families.latent.fit.LatentFit",
    "LatentResult": "bqreg.families.latent.result.LatentResult",
    "Layout": "bqreg.formula.terms.layout.Layout",
    "Levels": "bqreg.formula.terms.linear.Levels",
    "LinearTerm": "bqreg.design.LinearTerm",
    "LocalResult": "bqreg.families.directional.local.LocalResult",
    "LocalTerm": "bqreg.design.LocalTerm",
    "PartitionedResult": "bqreg.families.partitioned.result.PartitionedResult",
    "Polynomial": "bqreg.formula.bases.transforms.Polynomial",
    "QuantileResult": "bqreg.results.quantile.QuantileResult",
    "RatioTest": "bqreg.families.empirical.result.RatioTest",
    "Recipe": "bqreg.formula.recipe.Recipe",
    "Regressions": "bqreg.families.directional.geometry.hyperplanes.Regressions",
    "Rotations": "bqreg.families.directional.geometry.directions.Rotations",
    "Scaling": "bqreg.formula.bases.transforms.Scaling",
    "Shared": "bqreg.design.Shared",
    "Slices": "bqreg.families.directional.geometry.kernels.Slices",
    "Smooth": "bqreg.formula.terms.smooths.Smooth",
    "SmoothTerm": "bqreg.design.SmoothTerm",
    "Special": "bqreg.formula.terms.special.Special",
    "Spline": "bqreg.formula.bases.transforms.Spline",
    "Surface": "bqreg.formula.bases.tensor.Surface",
    "Tally": "bqreg.families.partitioned.result.Tally",
    "Term": "bqreg.formula.parsing.expansion.Term",
    "Terms": "bqreg.design.Terms",
    "Uses": "bqreg.formula.evaluation.binding.Uses",
}
# A frame holds the caller's table and functions, so it has a `describe` and a `restore` of its own.
FRAME_CODEC = "bqreg.formula.stored"


def response(function: str) -> Any:
    """Return the class of a response. Only a file can name one that is not in the table."""
    if function not in RESPONSES:
        raise too_new(f"the response {function[:100]}()")
    return _resolved(RESPONSES[function])


def find(name: str) -> type:
    """Return the class that is stored as `name`."""
    if name.startswith(RESULT_OF):
        return response(name.removeprefix(RESULT_OF)).result
    if name not in LOCATIONS:
        raise too_new(f"the class {name!r}")
    return _resolved(LOCATIONS[name])


def stored_name(kind: type) -> str | None:
    """Return the name under which a class is stored, or None if it cannot be."""
    entries = (kind, f"{kind.__module__}.{kind.__qualname__}")
    listed = next((name for name, entry in LOCATIONS.items() if entry in entries), None)
    return listed or next((RESULT_OF + name for name in RESPONSES if response(name).result is kind), None)


@functools.cache
def _resolved(entry: type | str) -> type:
    return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry
