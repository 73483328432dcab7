"""Bayesian quantile regression from a formula and a DataFrame."""

from bqreg.errors import BqregError, BqregWarning

__version__ = "0.1.0"
