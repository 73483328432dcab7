"""Conformal intervals: the fit and the held-out scores for each new row, and the warnings about them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bqreg import errors
from bqreg.design import Floats
from bqreg.errors import Caution, DataError, names_in
from bqreg.sklearn import splits
from bqreg.sklearn.sample import Sample
from bqreg.sklearn.scores import Scores, mean_weights, units_needed
from bqreg.sklearn.splits import Mask, Membership, Units

# Fits a sample at some levels, and returns the result.
Fitter = Callable[[Sample, list[float]], Any]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fit of an interval's two ends, and the scores of rows that it has not seen.

    `noun` names their units, and `remedy` says how to get more of them.
    """

    result: Any
    scores: Scores
    noun: str
    remedy: str
    cautions: tuple[Caution, ...] = ()


@dataclass(eq=False)
class Intervals:
    """The prediction intervals of a fitted estimator, whose fits are made at first use and kept.

    `result` is its fit to all the `training` rows, and `supervised_steps` names the steps of a pipeline
    that may have seen their outcomes. `held_out` holds the rows given to `calibrate`.
    """

    training: Sample
    result: Any
    seed: int
    supervised_steps: tuple[str, ...] = ()
    held_out: Sample | None = None
    _whole_fits: dict[float, Any] = field(default_factory=dict)
    _calibrations: dict[tuple[float, float, tuple[str, ...]], Calibration] = field(default_factory=dict)

    def calibrate(self, held_out: Sample) -> None:
        """Use these rows from now on."""
        self.held_out, self._calibrations = held_out, {}

    def plain(self, fit: Fitter, rows: pd.DataFrame, alpha: float) -> Floats:
        """(n, 2) the model's own bounds."""
        return _bounds(self._fit_to_all_rows(fit, alpha), rows, alpha)

    def conformal(
        self, fit: Fitter, rows: pd.DataFrame, alpha: float, share: float, weights: Floats | None
    ) -> Floats:
        """(n, 2) calibrated bounds. Rows of known groups and of unseen ones are calibrated apart."""
        found, cautions = np.empty((len(rows), 2)), []
        for unseen, chosen in Membership.of(self.result, rows).by_unseen().items():
            if (key := (alpha, share, unseen)) not in self._calibrations:
                self._calibrations[key] = self._calibration(fit, alpha, share, unseen)
            calibration = self._calibrations[key]
            margins, margin_cautions = _margins(
                calibration, 1 - alpha, None if weights is None else weights[chosen]
            )
            lower, upper = _bounds(calibration.result, rows[chosen], alpha).T
            middle = (lower + upper) / 2  # a negative margin must not cross the bounds
            found[chosen, 0] = np.minimum(lower - margins, middle)
            found[chosen, 1] = np.maximum(upper + margins, middle)
            cautions += [*calibration.cautions, *margin_cautions]
        errors.issue([*cautions, *([_IN_TIME] if "time" in self.training.design else [])])
        return found

    def _fit_to_all_rows(self, fit: Fitter, alpha: float) -> Any:
        if alpha not in self._whole_fits:
            self._whole_fits[alpha] = fit(self.training, _levels(alpha))
        return self._whole_fits[alpha]

    def _calibration(self, fit: Fitter, alpha: float, share: float, unseen: tuple[str, ...]) -> Calibration:
        training, cautions = self.training.without_copies(), []
        membership = Membership.of(self.result, training.rows)
        clustered = splits.has_new_clusters(training, membership, unseen)
        if self.held_out is not None:
            sample, needed = self.held_out.without_copies(), units_needed(1 - alpha)
            alike = (
                Membership.of(self.result, sample.rows).by_unseen().get(unseen, np.zeros(len(sample), bool))
            )
            if alike.sum() >= needed or len(sample) < needed:
                sample = sample.take(alike) if alike.sum() >= needed else sample
                is_clustered = clustered or "groups" not in training.design
                units = splits.new_units(
                    sample, Membership.of(self.result, sample.rows), unseen, is_clustered
                )
                result = self._fit_to_all_rows(fit, alpha)
                scores = _scores(result, alpha, sample, np.ones(len(sample), bool), units[0])
                return Calibration(
                    result, scores, units[0].noun, "Give calibrate more of them, or raise alpha."
                )
            cautions.append(_none_alike(unseen, int(alike.sum())))
        if self.supervised_steps:
            cautions.append(_after_supervised_steps(self.supervised_steps))
        units = splits.new_units(training, membership, unseen, clustered)
        result, is_scored = self._split_fit(fit, alpha, share, training, units, is_known=not unseen)
        scores = _scores(result, alpha, training, is_scored, units[0])
        return Calibration(
            result, scores, units[0].noun, "Raise calibration_share or alpha.", tuple(cautions)
        )

    def _split_fit(
        self, fit: Fitter, alpha: float, share: float, sample: Sample, units: list[Units], is_known: bool
    ) -> tuple[Any, Mask]:
        """Hold out a share of each kind of unit, such as firms and years, and fit the rows that are left.

        Returns that fit, and a mask of the rows to score: those whose units of every kind are held out.
        """
        generator, strata = np.random.default_rng(self.seed), sample.codes("strata")
        if is_known and (times := sample.codes("time")) is not None:
            held = [splits.held_latest(times, share)]
        else:
            held = [splits.held_at_random(kind.codes, strata, share, generator) for kind in units]

        def fit_the_rest() -> Any:
            # The design changes only the coefficients' errors, which a conformal interval does not use.
            try:
                return fit(sample.take(~np.any(held, axis=0)).without_design(), _levels(alpha))
            except DataError as error:
                raise DataError(
                    f"A conformal interval holds out {share:.0%} of the {units[0].noun}, and the rest cannot "
                    f"be fitted. Lower calibration_share, or use calibrate. {error}"
                ) from error

        result = fit_the_rest()
        if (has_new_level := result._frame.recipe.unseen_rows(sample.rows)).any():
            held = [mask & ~np.isin(kind.codes, kind.codes[has_new_level]) for mask, kind in zip(held, units)]
            if not np.all(held, axis=0).any():
                raise DataError(
                    f"All the held-out {units[0].noun} have a category that the others lack, so none can "
                    "calibrate a conformal interval. Leave that column out, or make it a term (1 | g)."
                )
            result = fit_the_rest()
        return result, np.all(held, axis=0)


def _levels(alpha: float) -> list[float]:
    return [alpha / 2, 1 - alpha / 2]


def _bounds(result: Any, rows: pd.DataFrame, alpha: float) -> Floats:
    """(n, 2) the two quantiles, which for an unseen group allow for its unknown effects."""
    has_groups = any(term.is_random for term in result._frame.recipe.terms.groups)
    return np.array(result.predict_interval(rows, alpha) if has_groups else result.predict(rows))


def _scores(result: Any, alpha: float, sample: Sample, is_scored: Mask, units: Units) -> Scores:
    """The scores of Romano, Patterson and Candès (2019), on those of the rows that can be predicted."""
    lower, upper = _bounds(result, sample.rows, alpha).T
    values = np.maximum(lower - sample.y, sample.y - upper)
    kept = is_scored & ~np.isnan(values)
    heaviest = float(mean_weights(sample.weights, units.codes).max())
    return Scores(values[kept], sample.weights[kept], units.codes[kept], heaviest)


def _margins(
    calibration: Calibration, coverage: float, weights: Floats | None
) -> tuple[Floats, list[Caution]]:
    """The margins of new rows of these weights, or one for all if their weights are unknown."""
    scores, noun, needed = calibration.scores, calibration.noun, units_needed(coverage)
    interval = f"A conformal {100 * coverage:g}% interval"
    too_few = f"{interval} needs {needed} held-out {noun}, and there are {scores.unit_count}."
    if len(scores.values) < needed:
        raise DataError(f"{too_few} {calibration.remedy}")
    margins = scores.margins(coverage, np.array([scores.heaviest]) if weights is None else weights)
    if np.isfinite(margins).all():
        return margins, []
    cause, remedy = too_few, calibration.remedy
    if scores.unit_count >= needed:
        cause = (
            f"{interval} needs more than the {scores.unit_count:,} held-out {noun}, because their weights or "
            f"numbers of copies are so uneven."
        )
    if weights is None:
        margins = np.array([max(scores.values.max(), 0.0)])
        outcome = (
            f"The interval was made wide enough for all of them, which guarantees only "
            f"{np.floor(1000 * scores.highest_coverage) / 10:g}%."
        )
    else:
        outcome = f"The bounds are infinite in {np.isinf(margins).sum():,} of the new rows."
    return margins, [Caution("few_rows" if noun == "rows" else "few_groups", f"{cause} {outcome} {remedy}")]


def _none_alike(unseen: tuple[str, ...], count: int) -> Caution:
    kind = f"unseen groups of {names_in(unseen)}" if unseen else "groups that the fit has seen"
    message = (
        f"Some new rows are in {kind}, but calibrate was given only {count} such rows. Their intervals were "
        f"calibrated on a share of the training rows instead. Give calibrate more rows like them."
    )
    return Caution("few_rows", message)


def _after_supervised_steps(steps: tuple[str, ...]) -> Caution:
    message = (
        f"The conformal interval may hold too few outcomes, because earlier steps of the pipeline "
        f"({names_in(steps)}) may have learnt from the outcomes of the held-out rows. Keep some rows out of "
        f"the pipeline's fit, and call pipeline[-1].calibrate(pipeline[:-1].transform(X), y) with them."
    )
    return Caution("specification", message)


_IN_TIME = Caution(
    "specification",
    "With time=, a conformal interval holds its share only approximately, and only while the errors behave "
    "as they did in the held-out rows.",
)
