"""Tests that terms are zero, or that slopes are the same at every level."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, names_in, suggest
from bqreg.numerics.matrices import lower_factor
from bqreg.results.coefficients import Coefficients
from bqreg.results.tables import contrasts, hypotheses
from bqreg.results.tables.hypotheses import Values, WaldTest
from bqreg.results.tables.names import find
from bqreg.results.tables.parameters import product_index


class Significance:
    """The tests of a model's `coefficients`. The methods of `QuantileResult` describe their arguments."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients, self._model = coefficients, coefficients.model
        self._smooths = {term.name: term for term in self._model.terms.smooths}

    def equal_slopes(self, terms: Any, tau: Any) -> WaldTest:
        """Test that slopes are the same at the levels `tau`."""
        levels, names = self._model.level_positions(tau), self._coefficients.names
        if len(levels) < 2:
            raise BqregError(
                "Slopes can be compared only across two or more levels, such as tau=[0.25, 0.75]."
            )
        chosen = contrasts.slopes(names) if terms is None else self._coefficients.positions(terms)

        def test(positions: Sequence[int]) -> hypotheses.Outcome:
            columns = np.add(positions, self._coefficients.reported.start)
            return hypotheses.equal([self._values(k, columns) for k in levels], self._model.tau[levels])

        each = {names[i]: test([i]) for i in chosen}
        each = {name: outcome for name, outcome in each.items() if outcome.df or not outcome.levels}
        if not each:
            raise BqregError(
                "There is nothing to test: no slope among these terms is free to differ between levels. "
                "Fit the model with a slope outside shared()."
            )
        # A slope that all levels share has no difference to add, and may be left out.
        if not (joint := test([i for i in chosen if names[i] in each])).levels:
            raise BqregError(
                "These slopes are not all determined at any two of the levels, as params shows by NaN. Test "
                "fewer terms, or fit lower levels."
            )
        by_term = hypotheses.table(list(each.values()), pd.Index(list(each), name="term"))
        return hypotheses.report("equal slopes", joint, by_term, self._model.tau[levels])

    def zero(self, terms: Any, across_levels: bool, tau: Any) -> WaldTest:
        """Test that some terms are all zero, at each of the levels `tau` or at all of them at once."""
        with self._coefficients.naming_omitted():
            names = self._testable(terms)
        levels = self._model.level_positions(tau)
        chosen, index = self._model.tau[levels], pd.Index(names, name="term")
        hypothesis = f"{' = '.join(names)} = 0"
        joint = [self._term_values(names, k) for k in levels]
        each = [[self._term_values([name], k) for k in levels] for name in names] if len(names) > 1 else []
        is_one = self._model.fit.scalar_tau if tau is None else checks.is_scalar(tau)
        if checks.flag("across_levels", across_levels) or is_one:
            outcome = hypotheses.zero_everywhere(joint)
            by_term = hypotheses.table(
                [hypotheses.zero_everywhere(term) for term in each] or [outcome], index
            )
            where = " at every level" if len(levels) > 1 else f" at tau={chosen[0]:g}"
            return hypotheses.report(hypothesis + where, outcome, by_term, chosen)
        outcomes = [hypotheses.zero(values) for values in joint]
        table = hypotheses.table(outcomes, self._model.levels[levels])
        alone = [hypotheses.zero(values) for level in zip(*each, strict=True) for values in level]
        return WaldTest(
            table["statistic"],
            table["df"],
            table["pvalue"],
            hypotheses.table(alone or outcomes, product_index({"tau": chosen, "term": names})),
            f"{hypothesis} at each level",
            max(outcome.method for outcome in outcomes) or "not determined",
            tuple(chosen.tolist()),
        )

    def each_term(self, terms: str | Sequence[str] | None) -> pd.DataFrame:
        """Test at each level that each of some terms is zero."""
        model = self._model
        known = [*(term.name for term in model.terms.linear[model.terms.has_intercept :]), *self._smooths]
        written = known if terms is None else [terms] if isinstance(terms, str) else terms
        names = [
            checks.choice("Each term", name, known)
            for text in written
            for name in model.frame.recipe.term_names(text) or [text]
        ]
        shaped = {name for name, term in self._smooths.items() if term.shape}
        outcomes = [
            hypotheses.Outcome() if name in shaped else hypotheses.zero(self._term_values([name], k))
            for k in range(len(model.tau))
            for name in names
        ]
        return hypotheses.table(outcomes, product_index(model.level_axis | {"term": names}))

    def _testable(self, terms: Any) -> list[str]:
        """The model's names for the terms, smooths and coefficients that a user wrote."""
        known = list(dict.fromkeys([*self._coefficients.spans, *self._smooths, *self._coefficients.names]))
        names: list[Any] = []
        recipe = self._model.frame.recipe
        for text in [terms] if isinstance(terms, str) or not np.iterable(terms) else terms:
            if not isinstance(text, str):
                raise BqregError(f"terms must be the names of terms or coefficients, not {text!r}.")
            name = find(text, known, recipe.variables)
            names += [name] if name else recipe.term_names(text) or [text]
        if not names:
            raise BqregError("terms must name at least one term or coefficient.")
        for name in names:
            if name in self._smooths and self._smooths[name].shape:
                raise BqregError(
                    f"{name} has no test, since zero is on the boundary of its shape constraint."
                )
            if name in [term.name for term in self._model.terms.indices]:
                raise BqregError(f"{name} has no test, since its index means nothing if its curve is zero.")
            if name not in known:
                hint = suggest(name, known) or f" They are {names_in(known)}."
                raise BqregError(f"The model has no term, smooth or coefficient {name!r} to test.{hint}")
        return list(dict.fromkeys(names))

    def _term_values(self, names: Sequence[str], k: int) -> Values:
        """What is zero at level k if these terms, smooths and coefficients are."""
        positions = self._coefficients.positions([name for name in names if name not in self._smooths])
        parts = [self._values(k, np.array(positions, int) + self._coefficients.reported.start)]
        for term in (self._smooths[name] for name in names if name in self._smooths):
            values, edf = self._values(k, np.arange(term.start, term.stop)), self._model.fit.edf[term.name][k]
            parts.append(hypotheses.leading(values, self._smooth_roots[term.name], math.ceil(edf)))
        return Values.joined(parts)

    def _values(self, k: int, columns: np.ndarray) -> Values:
        """Some of the design's columns at level k."""
        predictor, draws = self._model.predictor, self._model.fit.coefficients
        estimate = np.where(predictor.undetermined[k], np.nan, predictor.coefficients[k])
        return Values(draws[:, k, columns], estimate[columns], self._coefficients.df[k, columns])

    @functools.cached_property
    def _smooth_roots(self) -> dict[str, Floats]:
        """A factor of each smooth's cross-products, which measures it by its fitted values."""
        X = self._model.frame.design.X
        return {name: lower_factor(X[:, term.start : term.stop].T) for name, term in self._smooths.items()}
