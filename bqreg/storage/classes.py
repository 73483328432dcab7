"""The classes that a file may hold, by the name under which they are stored.

A stored name never changes. When a class moves or is renamed, only its location here does. Modules are
imported when a file first needs them, so a file can choose among these and nothing else.
"""

import importlib

from bqreg.errors import StorageError

LOCATIONS = {
    "Design": "bqreg.design.Design",
    "Grouped": "bqreg.design.Grouped",
    "GroupTerm": "bqreg.design.GroupTerm",
    "IndexTerm": "bqreg.design.IndexTerm",
    "LinearTerm": "bqreg.design.LinearTerm",
    "LocalTerm": "bqreg.design.LocalTerm",
    "Shared": "bqreg.design.Shared",
    "SmoothTerm": "bqreg.design.SmoothTerm",
    "Terms": "bqreg.design.Terms",
    "Caution": "bqreg.errors.Caution",
    "Fit": "bqreg.fit.Fit",
    "GroupDraws": "bqreg.fit.GroupDraws",
    "Expression": "bqreg.formula.parsing.expressions.Expression",
    "Term": "bqreg.formula.parsing.expansion.Term",
    "Grouping": "bqreg.formula.terms.layout.Grouping",
    "Layout": "bqreg.formula.terms.layout.Layout",
    "Special": "bqreg.formula.terms.layout.Special",
    "Uses": "bqreg.formula.evaluation.binding.Uses",
    "ColumnType": "bqreg.formula.data.columns.ColumnType",
    "Levels": "bqreg.formula.terms.linear.Levels",
    "Groups": "bqreg.formula.terms.groups.Groups",
    "Smooth": "bqreg.formula.terms.smooths.Smooth",
    "Curve": "bqreg.formula.bases.penalised.Curve",
    "CubicSpline": "bqreg.formula.bases.transforms.CubicSpline",
    "Polynomial": "bqreg.formula.bases.transforms.Polynomial",
    "Scaling": "bqreg.formula.bases.transforms.Scaling",
    "Spline": "bqreg.formula.bases.transforms.Spline",
    "QuantileResult": "bqreg.results.quantile.QuantileResult",
    "BinaryResult": "bqreg.families.binary.result.BinaryResult",
    "CensoredResult": "bqreg.families.censored.result.CensoredResult",
    "CountResult": "bqreg.families.counts.result.CountResult",
    "IndexResult": "bqreg.families.index.result.IndexResult",
    "IndexDraws": "bqreg.families.index.predictor.IndexDraws",
    "EmpiricalFit": "bqreg.families.empirical.result.EmpiricalFit",
    "EmpiricalResult": "bqreg.families.empirical.result.EmpiricalResult",
    "RatioTest": "bqreg.families.empirical.result.RatioTest",
    "DirectionalResult": "bqreg.families.directional.result.DirectionalResult",
    "LocalResult": "bqreg.families.directional.local.LocalResult",
    "DirectionalFit": "bqreg.families.directional.geometry.hyperplanes.DirectionalFit",
    "Regressions": "bqreg.families.directional.geometry.hyperplanes.Regressions",
    "Rotations": "bqreg.families.directional.geometry.directions.Rotations",
    "Slices": "bqreg.families.directional.geometry.kernels.Slices",
    "LatentResult": "bqreg.families.latent.result.LatentResult",
    "FrontierResult": "bqreg.families.latent.frontier.FrontierResult",
    "LatentFit": "bqreg.families.latent.fit.LatentFit",
}
_NAMES = {location: name for name, location in LOCATIONS.items()}


def find(name: str) -> type:
    """Return the class that is stored as `name`."""
    if name not in LOCATIONS:
        raise unknown(f"the class {name!r}")
    module, _, attribute = LOCATIONS[name].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def stored_name(kind: type) -> str | None:
    """Return the name under which a class is stored, or None if it cannot be."""
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")


def unknown(what: str) -> StorageError:
    """The error for a class, field or kind of value that a later release may have added."""
    return StorageError(
        f"it holds {what}, which this release does not know. If a newer bqreg saved it, upgrade bqreg."
    )
