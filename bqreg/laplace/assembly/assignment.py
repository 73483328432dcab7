"""Which terms and columns each of the caller's priors covers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bqreg.design import INTERCEPT, Ints, Terms
from bqreg.errors import BqregError
from bqreg.laplace.assembly.levels import ByName, names_of
from bqreg.priors import Prior

_EXAMPLES = {"sd": "HalfT", "covariance": "Wishart"}


@dataclass(frozen=True, eq=False)
class Assignment:
    """Which linear columns each prior covers, and the prior, if any, on each smooth and each group term."""

    linear: list[tuple[Prior, Ints]]
    smooths: list[Any]
    groups: list[Any]

    def covered(self, *kinds: str) -> Ints:
        """The columns whose own values have a prior of one of these kinds."""
        columns = [at for prior, at in self.linear if prior._on_values and prior._on_values._kind in kinds]
        return np.concatenate([np.empty(0, np.int64), *columns])


def assign(prior: Any, terms: Terms) -> Assignment:
    """Match the `prior=` argument to the terms."""
    if not isinstance(prior, Mapping):
        linear = (
            [] if prior is None else [(_for_coefficients(prior, "prior"), _default_columns(prior, terms))]
        )
        return Assignment(linear, [None] * len(terms.smooths), [None] * len(terms.groups))
    given, linear = ByName("prior", prior), []
    for term in terms.linear:
        by_column = {
            j: given.get(terms.columns[j])
            for j in range(term.start, term.stop)
            if terms.columns[j] != term.name
        }
        rest = [j for j in range(term.start, term.stop) if by_column.get(j) is None]
        for value, columns in [
            *((value, [j]) for j, value in by_column.items()),
            (given.get(term.name), rest),
        ]:
            if isinstance(value, Prior) and value._kind == "shrinkage" and term.name == INTERCEPT:
                raise BqregError(f"{type(value).__name__} is for slopes: the intercept cannot be shrunk.")
            if value is not None and columns:
                linear.append((_for_coefficients(value, f"The prior on {term.name}"), np.array(columns)))
    smooths = [_for_spread(given.get(*names_of(term)), term.name, "sd") for term in terms.smooths]
    groups = [_for_spread(given.get(*names_of(term)), term.name, "sd", "covariance") for term in terms.groups]
    given.check_all_used()
    return Assignment(linear, smooths, groups)


def _for_coefficients(prior: Any, what: str) -> Prior:
    if not isinstance(prior, Prior):
        raise BqregError(f"{what} must be an object from bqreg.priors, such as Normal(0, 1), not {prior!r}.")
    if prior._kind in _EXAMPLES:
        raise BqregError(
            f'{type(prior).__name__} is for a smooth or a group term: name one, as in prior={{"g": ...}}.'
        )
    return prior


def _for_spread(prior: Any, name: str, *kinds: str) -> Any:
    if prior is not None and getattr(prior, "_kind", None) not in kinds:
        raise BqregError(
            f"The prior on {name} must be {' or '.join(map(_EXAMPLES.__getitem__, kinds))}, not {prior!r}."
        )
    return prior


def _default_columns(prior: Prior, terms: Terms) -> Ints:
    """The slopes, and the intercept if the prior covers it too."""
    columns = np.arange(terms.has_intercept and not prior._covers_intercept(terms.n_linear), terms.n_linear)
    if not columns.size and prior._kind != "flat":
        raise BqregError(
            'A single prior covers the slopes, and this model has none. Use prior={"Intercept": ...}.'
        )
    return columns
