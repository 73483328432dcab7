"""Bayesian quantile regression from a formula and a DataFrame."""

import importlib
from typing import Any

from bqreg import constraints, datasets, priors
from bqreg.api import quantreg
from bqreg.errors import BqregError, BqregWarning
from bqreg.families.latent.model import frontier, latent_quantreg
from bqreg.results.comparison import side_by_side
from bqreg.results.publication import table
from bqreg.storage.files import load
from bqreg.workflows import compare, cross_validate, fit_by

__version__ = "0.3.0"

__all__ = [
    "BqregError",
    "BqregWarning",
    "compare",
    "constraints",
    "cross_validate",
    "datasets",
    "fit_by",
    "frontier",
    "latent_quantreg",
    "load",
    "priors",
    "quantreg",
    "side_by_side",
    "table",
]


def __getattr__(name: str) -> Any:
    """`bqreg.sklearn` is imported at its first use, since it needs an extra."""
    if name != "sklearn":
        raise AttributeError(f"module 'bqreg' has no attribute {name!r}")
    return importlib.import_module("bqreg.sklearn")
