"""Comparisons whose tolerances come from Monte Carlo errors, so that they hold for any seed.

Two fits with one seed are compared as if they were independent. Once their data or their processors round
differently, a single accepted proposal can part the chains for good.
"""

import numpy as np

from bqreg.numerics.diagnostics import diagnose

# In standard errors. A normal error passes it once in two million times, which leaves room for the hundreds
# of comparisons in a test and for standard errors that are themselves estimates.
LIMIT = 5.0
# The p-value below which a test of fit fails.
LEVEL = 1e-6


def by_chain(table):
    """A table of draws with rows by (chain, draw), as an array (chains, draws, m)."""
    return table.to_numpy().reshape(*table.index.levshape, -1)


def standard_error(draws):
    """The Monte Carlo errors (...) of the means of `draws`, (chains, draws, ...)."""
    return diagnose(draws.reshape(*draws.shape[:2], -1)).mcse.reshape(draws.shape[2:])


def prediction_error(result):
    """The Monte Carlo errors of the fitted values, if they mix as slowly as the slowest coefficient."""
    table = result.get_prediction().summary_frame(alpha=0.32)  # one standard deviation to each side
    return (table["upper"] - table["lower"]) / 2 / np.sqrt(result.diagnostics["ess_bulk"].min())


def assert_same_law(first, second, precision=0.06):
    """Two runs' draws (chains, draws, m) have the same means and the same mean absolute deviations.

    The errors must be under `precision` standard deviations, or chains that mix badly would agree with any.
    """
    centre = np.median(second, axis=(0, 1))
    for one, other in ((first, second), (np.abs(first - centre), np.abs(second - centre))):
        error = np.hypot(standard_error(one), standard_error(other))
        np.testing.assert_array_less(error, precision * second.std(axis=(0, 1)))
        np.testing.assert_array_less(np.abs(one.mean(axis=(0, 1)) - other.mean(axis=(0, 1))), LIMIT * error)
