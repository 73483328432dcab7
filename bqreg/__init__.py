"""Bayesian quantile regression from a formula and a DataFrame."""

from bqreg import constraints, datasets, priors
from bqreg.errors import BqregError, BqregWarning

__version__ = "0.1.0"


def __getattr__(name):
    import importlib

    if name in ("quantreg", "load"):
        return getattr(
            importlib.import_module({"quantreg": "bqreg.api", "load": "bqreg.results.storage"}[name]), name
        )
    raise AttributeError(name)
