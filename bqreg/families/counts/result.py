"""The result of a fit to a count."""

from collections.abc import Callable

import numpy as np

from bqreg.design import Design, Floats, Ints
from bqreg.results.latent_response import ResponseResult
from bqreg.results.prediction.link import LatentLink
from bqreg.results.prediction.predictor import Predictor
from bqreg.results.prediction.scales import Scale
from bqreg.results.summary import flagged_rows
from bqreg.results.tables.report import Report

LARGEST_LOG = 700.0  # exp() of a much larger number overflows


class _JitteredPredictor(Predictor):
    """The log of the jittered count's quantile, τ + exp(q). Unlike q, that must rise with the level."""

    is_linear = False

    def mean(self, design: Design, draw: int | None = None) -> Floats:
        return self._add_tau(super().mean(design, draw))

    def draws(self, design: Design, rows: Ints, level: int) -> Floats:
        return np.logaddexp(super().draws(design, rows, level), np.log(self.fit.tau[level]))

    def unseen_spread(self, design: Design) -> Floats:
        centre, spread = super().mean(design), super().unseen_spread(design)
        return (self._add_tau(centre + spread) - self._add_tau(centre - spread)) / 2

    def unseen_shift(self, design: Design, rows: Ints, normals: list[Floats], size: int) -> Floats:
        shift = super().unseen_shift(design, rows, normals, size)
        if not shift.any():
            return shift
        centre = super().mean(design)[rows, None]
        return self._add_tau(centre + shift) - self._add_tau(centre)

    def _add_tau(self, predictor: Floats) -> Floats:
        return np.logaddexp(predictor, np.log(self.fit.tau))


class _RoundedDown(LatentLink):
    """The predictor is the log of the jittered count, which is the count plus a uniform number under 1."""

    def latent_response(self, predictor: Floats, design: Design) -> Floats:
        return _jittered_count(predictor)

    def effect_scale(self, scale: Scale) -> Callable[[Floats], Floats]:
        return _jittered_count

    def observe(self, predictor: Floats, design: Design) -> Floats:
        return np.maximum(np.ceil(_jittered_count(predictor)) - 1, 0.0)

    def threshold(self, y: Floats, design: Design) -> Floats:
        return np.where(y < 0, -np.inf, np.log1p(np.floor(np.maximum(y, 0))))

    def above(self, design: Design, predictor: Floats) -> Floats:
        """The chance that the jitter takes each count above its latent quantile."""
        return np.clip(design.outcome[:, None] + 1 - _jittered_count(predictor), 0, 1)


def _jittered_count(predictor: Floats) -> Floats:
    return np.exp(np.minimum(predictor, LARGEST_LOG))


class CountResult(ResponseResult):
    """A fit to `count(y)`. The latent response is y plus a uniform jitter, with the quantile τ + exp(x'β).

    Predicted quantiles are whole numbers: the latent ones less 1, rounded up.

    Examples
    --------
    >>> import bqreg
    >>> mroz = bqreg.datasets.load("mroz")
    >>> result = bqreg.quantreg("count(oldkids) ~ age", mroz, tau=0.75).fit(seed=0)
    >>> result.predict({"age": [35, 58]}).tolist()
    [3.0, 1.0]
    """

    _link = _RoundedDown()

    def _predictor(self) -> Predictor:
        return _JitteredPredictor(self._fit)

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        report.facts["Zeros"] = flagged_rows(self._fitted, self._frame.design.outcome == 0)
        report.notes.append(
            "Coefficients are on the log scale: the jittered count's quantile is tau + exp(x'b)."
        )
        return report
