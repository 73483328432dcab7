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
    "Fit": "bqreg.fit.Fit",
    "GroupDraws": "bqreg.fit.GroupDraws",
    "Expression": "bqreg.formula.expressions.Expression",
    "Term": "bqreg.formula.expansion.Term",
    "Grouping": "bqreg.formula.layout.Grouping",
    "Layout": "bqreg.formula.layout.Layout",
    "Special": "bqreg.formula.layout.Special",
    "Uses": "bqreg.formula.binding.Uses",
    "ColumnType": "bqreg.formula.columns.ColumnType",
    "Levels": "bqreg.formula.linear.Levels",
    "Groups": "bqreg.formula.groups.Groups",
    "Smooth": "bqreg.formula.smooths.Smooth",
    "Curve": "bqreg.formula.bases.Curve",
    "CubicSpline": "bqreg.formula.transforms.CubicSpline",
    "Polynomial": "bqreg.formula.transforms.Polynomial",
    "Scaling": "bqreg.formula.transforms.Scaling",
    "Spline": "bqreg.formula.transforms.Spline",
    "QuantileResult": "bqreg.results.quantile.QuantileResult",
    "BinaryResult": "bqreg.results.responses.BinaryResult",
    "CensoredResult": "bqreg.results.responses.CensoredResult",
    "CountResult": "bqreg.results.responses.CountResult",
    "IndexResult": "bqreg.results.index.IndexResult",
    "IndexDraws": "bqreg.results.index_predictor.IndexDraws",
    "EmpiricalFit": "bqreg.results.empirical.EmpiricalFit",
    "EmpiricalResult": "bqreg.results.empirical.EmpiricalResult",
    "RatioTest": "bqreg.results.empirical.RatioTest",
    "DirectionalResult": "bqreg.results.directional.DirectionalResult",
    "LocalResult": "bqreg.results.local.LocalResult",
    "DirectionalFit": "bqreg.inference.hyperplanes.DirectionalFit",
    "Regressions": "bqreg.inference.hyperplanes.Regressions",
    "Rotations": "bqreg.inference.directions.Rotations",
    "Slices": "bqreg.inference.slices.Slices",
    "LatentResult": "bqreg.results.latent.LatentResult",
    "FrontierResult": "bqreg.results.frontier.FrontierResult",
    "LatentFit": "bqreg.results.latent_fit.LatentFit",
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
