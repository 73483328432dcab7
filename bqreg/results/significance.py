"""The part of a single-response result that tests its coefficients."""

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
from bqreg.results.coefficients import CoefficientResult
from bqreg.results.tables import contrasts, hypotheses
from bqreg.results.tables.hypotheses import Values, WaldTest
from bqreg.results.tables.parameters import product_index


class SignificanceResult(CoefficientResult):
    """Tests that terms are zero, or that slopes are the same at every level."""

    def test_equal_slopes(self, terms: Any = None, tau: Any = None) -> WaldTest:
        """Test that slopes are the same at every level, as they are when covariates only shift the outcome.

        For two levels this is Wald's test of their difference, which for one slope agrees with `contrast`.
        For more, it tests their linear, quadratic and cubic trends, so that a finer grid loses no power.

        Parameters
        ----------
        terms
            One or more terms or coefficients; by default, every unpenalised one but the intercept.
            Differences that `shared()` or a constraint fixes count for no degree of freedom.
        tau
            Two or more of the fitted levels; by default, all. Those at which a slope is NaN are left out.

        Returns
        -------
        WaldTest
            With `statistic`, `df`, `pvalue`, and a table `by_term` that has a row for each coefficient.
        """
        levels = self._level_positions(tau)
        if len(levels) < 2:
            raise BqregError(
                "Slopes can be compared only across two or more levels, such as tau=[0.25, 0.75]."
            )
        chosen = contrasts.slopes(self._names) if terms is None else self._coefficient_positions(terms)

        def test(positions: Sequence[int]) -> hypotheses.Outcome:
            columns = np.add(positions, self._reported.start)
            return hypotheses.equal([self._values(k, columns) for k in levels], self._fit.tau[levels])

        each = {self._names[i]: test([i]) for i in chosen}
        each = {name: own for name, own in each.items() if own.df or not own.levels}
        if not each:
            raise BqregError(
                "There is nothing to test: no slope among these terms is free to differ between levels. "
                "Fit the model with a slope outside shared()."
            )
        # A slope that all levels share has no difference to add, and may be left out.
        if not (joint := test([i for i in chosen if self._names[i] in each])).levels:
            raise BqregError(
                "These slopes are not all determined at any two of the levels, as params shows by NaN. Test "
                "fewer terms, or fit lower levels."
            )
        by_term = hypotheses.table(list(each.values()), pd.Index(list(each), name="term"))
        return hypotheses.report("equal slopes", joint, by_term, self._fit.tau[levels])

    def test_zero(self, terms: str | Sequence[str], across_levels: bool = False, tau: Any = None) -> WaldTest:
        """Test that some terms or coefficients are all zero, at each level or at all levels at once.

        For one coefficient the p-value at each level is that of `pvalues`, and the one across levels is the
        least `alpha` at which `conf_int(uniform=True)` leaves out zero somewhere.

        Parameters
        ----------
        terms
            One or more terms, smooths or single coefficients. Smooths are tested as in `test_terms`.
        across_levels
            Make one test, which rejects if they differ from zero at any level. It leaves out the levels at
            which a coefficient is NaN.
        tau
            One or more of the fitted levels; by default, all.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`, which for a test at each of a list of levels are Series by
            `tau`. The table `by_term` tests each of the `terms` alone.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.25, 0.75]).fit(seed=0)
        >>> result.test_zero("income").pvalue.round(3).to_dict()
        {0.25: 0.0, 0.75: 0.0}
        >>> result.test_zero("income", across_levels=True).pvalue < 0.001
        True
        """
        names, levels = self._testable(terms), self._level_positions(tau)
        chosen, index = self._fit.tau[levels], pd.Index(names, name="term")
        hypothesis = f"{' = '.join(names)} = 0"
        joint = [self._term_values(names, k) for k in levels]
        each = [[self._term_values([name], k) for k in levels] for name in names] if len(names) > 1 else []
        is_one = self._fit.scalar_tau if tau is None else checks.is_scalar(tau)
        if checks.flag("across_levels", across_levels) or is_one:
            outcome = hypotheses.zero_everywhere(joint)
            by_term = hypotheses.table([hypotheses.zero_everywhere(own) for own in each] or [outcome], index)
            where = " at every level" if len(levels) > 1 else f" at tau={chosen[0]:g}"
            return hypotheses.report(hypothesis + where, outcome, by_term, chosen)
        outcomes = [hypotheses.zero(own) for own in joint]
        table = hypotheses.table(outcomes, self._levels[levels])
        alone = [hypotheses.zero(own) for level in zip(*each, strict=True) for own in level]
        return WaldTest(
            table["statistic"],
            table["df"],
            table["pvalue"],
            hypotheses.table(alone or outcomes, product_index({"tau": chosen, "term": names})),
            f"{hypothesis} at each level",
            max(own.method for own in outcomes) or "not determined",
            tuple(chosen.tolist()),
        )

    def test_terms(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Test at each level that a whole term is zero: all the dummies of a factor, or a smooth.

        Each row is what `test_zero` gives for that term. A smooth is tested in as many directions of its
        fitted values as it has effective degrees of freedom, rounded up, after Wood (2013); that test is
        conservative. One with a shape has no test, since zero lies on the edge of that shape.

        Parameters
        ----------
        terms
            One or more terms; by default, all but the intercept.

        Returns
        -------
        DataFrame
            Wald's `statistic`, `df` and `pvalue`, with rows by term, or by (tau, term).
        """
        known = [term.name for term in self._terms.linear[self._terms.has_intercept :]]
        known += [term.name for term in self._terms.smooths]
        written = known if terms is None else [terms] if isinstance(terms, str) else terms
        names = [
            checks.choice("Each term", own, known)
            for text in written
            for own in self._frame.recipe.term_names(text) or [text]
        ]
        shaped = {term.name for term in self._terms.smooths if term.shape}
        outcomes = [
            hypotheses.Outcome() if name in shaped else hypotheses.zero(self._term_values([name], k))
            for k in range(len(self._fit.tau))
            for name in names
        ]
        return hypotheses.table(outcomes, product_index(self._level_axis | {"term": names}))

    def _testable(self, terms: Any) -> list[str]:
        """The model's own names for the terms, smooths and coefficients that a user wrote."""
        smooths = {term.name: term for term in self._terms.smooths}
        known = list(dict.fromkeys([*self._spans, *smooths, *self._names]))
        names: list[Any] = []
        for text in [terms] if isinstance(terms, str) or not np.iterable(terms) else terms:
            if not isinstance(text, str):
                raise BqregError(f"terms must be the names of terms or coefficients, not {text!r}.")
            names += [text] if text in known else self._frame.recipe.term_names(text) or [text]
        if not names:
            raise BqregError("terms must name at least one term or coefficient.")
        for name in names:
            if name in smooths and smooths[name].shape:
                raise BqregError(f"{name} has no test, since zero lies on the edge of its shape.")
            if name in [term.name for term in self._terms.indices]:
                raise BqregError(f"{name} has no test, since its index means nothing if its curve is zero.")
            if name not in known:
                hint = suggest(name, known) or f" They are {names_in(known)}."
                raise BqregError(f"The model has no term, smooth or coefficient {name!r} to test.{hint}")
        return list(dict.fromkeys(names))

    def _term_values(self, names: Sequence[str], k: int) -> Values:
        """What is zero at level k if these terms, smooths and coefficients are."""
        smooths = {term.name: term for term in self._terms.smooths}
        positions = self._coefficient_positions([name for name in names if name not in smooths])
        parts = [self._values(k, np.array(positions, int) + self._reported.start)]
        for name in filter(smooths.__contains__, names):
            own = self._values(k, np.arange(smooths[name].start, smooths[name].stop))
            parts.append(hypotheses.leading(own, self._smooth_roots[name], math.ceil(self._fit.edf[name][k])))
        return Values.joined(parts)

    def _values(self, k: int, columns: np.ndarray) -> Values:
        """Some of the design's columns at level k."""
        estimate = np.where(self._undetermined[k], np.nan, self._predictor.coefficients[k])
        return Values(self._fit.coefficients[:, k, columns], estimate[columns], self._df[k, columns])

    @functools.cached_property
    def _smooth_roots(self) -> dict[str, Floats]:
        """A factor of each smooth's cross-products, which measures it by its fitted values."""
        X = self._frame.design.X
        return {term.name: lower_factor(X[:, term.start : term.stop].T) for term in self._terms.smooths}

    @functools.cached_property
    def _undetermined(self) -> np.ndarray:
        """Hook: (K, p) the coefficients of which the data say nothing."""
        return np.zeros(self._fit.coefficients.shape[1:], bool)
