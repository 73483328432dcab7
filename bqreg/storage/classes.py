"""The classes that a file may hold, by the name under which they are stored.

A stored name never changes. When a class moves or is renamed, only its location here does. Modules are
imported when a file first needs them, so a file can choose among these and nothing else.
"""

import pkgutil

from bqreg.errors import too_new

LOCATIONS = {
    "BinaryResult": "bqreg.families.binary.result.BinaryResult",
    "Bins": "bqreg.formula.bases.bins.Bins",
    "Caution": "bqreg.errors.Caution",
    "CensoredResult": "bqreg.families.censored.result.CensoredResult",
    "ColumnType": "bqreg.formula.data.columns.ColumnType",
    "CountResult": "bqreg.families.counts.result.CountResult",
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
    "Special": "bqreg.formula.terms.layout.Special",
    "Spline": "bqreg.formula.bases.transforms.Spline",
    "Surface": "bqreg.formula.bases.tensor.Surface",
    "SurvivalResult": "bqreg.families.survival.result.SurvivalResult",
    "Tally": "bqreg.families.partitioned.result.Tally",
    "Term": "bqreg.formula.parsing.expansion.Term",
    "Terms": "bqreg.design.Terms",
    "Uses": "bqreg.formula.evaluation.binding.Uses",
}
# A frame holds the caller's table and functions, so it has a `describe` and a `restore` of its own.
FRAME_CODEC = "bqreg.formula.stored"
_NAMES = {location: name for name, location in LOCATIONS.items()}


def find(name: str) -> type:
    """Return the class that is stored as `name`."""
    if name not in LOCATIONS:
        raise too_new(f"the class {name!r}")
    return pkgutil.resolve_name(LOCATIONS[name])


def stored_name(kind: type) -> str | None:
    """Return the name under which a class is stored, or None if it cannot be."""
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")
