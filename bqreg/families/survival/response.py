"""`Surv(time, event)`: times that are censored on the right, independently of them given the covariates."""

import math
from dataclasses import replace

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import Caution, names_in
from bqreg.families.survival import follow_up
from bqreg.families.survival.influence import SurvivalExpansion
from bqreg.families.survival.reading import TimesAndEvents
from bqreg.families.survival.redistribution import Level, Redistribution
from bqreg.families.survival.result import SurvivalResult
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.laplace import cautions
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.calibration.overcounting import Calibration, count_rows_once
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.pilot_fit import PilotFit
from bqreg.laplace.response import Response
from bqreg.laplace.specification import Specification
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import level_covariance

# The fit warns if fewer events than this lie above it: in all, or for each coefficient.
_LEAST_EVENTS, _EVENTS_PER_COLUMN = 5, 2
_EXTRAPOLATED = 0.05  # it also warns if over this share of the rows have a quantile beyond the longest time
_MOST_CELLS = 100  # the number of grid cells that the estimate of memory assumes


class Survival(TimesAndEvents, Response):
    """Each censored row is split between both sides of the fit. With none, it is a plain response."""

    cov_types = ("sandwich", "robust", "cluster", "hac", "driscoll-kraay", "posterior")
    result = SurvivalResult
    ties_advice = "If the times are rounded, spread each over the interval that it stands for."
    _grid: Redistribution | None = None

    @classmethod
    def assemble(cls, spec: Specification) -> Assembly:
        return assemble(spec)

    def rows(self, run: Run) -> Assembly:
        original, event = self.assembly, self.assembly.design.response_columns["event"]
        if event.all():
            return original
        checks.memory(64.0 * _MOST_CELLS * len(event), "The fits at all lower levels", "Use fewer rows.")
        self._grid = grid = Redistribution(self.spec)
        self._levels = [grid.at(tau) for tau in self.spec.tau.tolist()]
        rows = original.problem.take(grid.source)
        shares = np.array([level.shares for level in self._levels])
        y = np.array([grid.responses(level, original) for level in self._levels])
        rows = replace(rows, y=y, weights=rows.weights * shares)
        return replace(original, problem=rows, copies=original.copies[grid.source])

    def calibrate(self, rows: Assembly, pilot: Pilot) -> Calibration:
        """The maximum likelihood estimate of σ would mostly reflect where the pseudo-responses were put."""
        if self._grid is None:
            return super().calibrate(rows, pilot)
        scale = (
            np.array([level.scale for level in self._levels])
            * self._grid.assembly.units.scale
            / rows.units.scale
        )
        covariance = level_covariance(rows.problem.tau, scale)
        return count_rows_once(
            Calibration(rows.changed(scale=scale), "events"), covariance, np.diag(covariance)
        )

    @property
    def _is_reached(self) -> np.ndarray:
        return np.array([not len(level.unreached) for level in self._levels])

    def expand(self, calibration: Calibration, fit: PilotFit) -> Expansion:
        if self._grid is None:
            return super().expand(calibration, fit)
        return SurvivalExpansion(calibration, fit, self.assembly, self._grid, self._is_reached)

    def cautions(self, expansion: Expansion) -> list[Caution]:
        if self._grid is None:
            return super().cautions(expansion)
        few = cautions.few_rows(self.assembly, expansion.scale) or self._few_events(expansion)
        return self._beyond_follow_up() + self._extrapolated(expansion) + few

    def _few_events(self, expansion: Expansion) -> list[Caution]:
        assert self._grid is not None
        above = (expansion.residuals > 0) @ (self._grid.is_event * expansion.assembly.copies)
        few = self._is_reached & (above < max(_LEAST_EVENTS, _EVENTS_PER_COLUMN * self.assembly.n_unshrunk))
        if not few.any():
            return []
        message = (
            f"Few events ({above[few].max():.0f}) lie above the fit at tau={names_in(self.spec.tau[few])}, "
            f"where the follow-up is about to end, so the intervals there are unreliable. Use a lower level."
        )
        return cautions.at_levels("few_rows", message, self.spec.tau[few])

    def _extrapolated(self, expansion: Expansion) -> list[Caution]:
        """Past the longest time, a smooth or a group effect rests on its prior."""
        assert self._grid is not None
        rows, design = self.assembly, self.assembly.design
        if rows.problem.is_linear:
            return []
        quantiles = (rows.problem.y - rows.problem.residuals(expansion.mean)) * rows.units.scale + rows.shift
        is_known = [~follow_up.depends_on(design.X, self._directions(level)) for level in self._levels]
        shares = np.average((quantiles > design.outcome.max()) & is_known, axis=1, weights=design.weights)
        message = (
            f"At tau={names_in(self.spec.tau[shares > _EXTRAPOLATED])}, the quantile of up to "
            f"{shares.max():.0%} of the rows lies beyond the longest follow-up, where the prior determines "
            "it and it may be far off. Use a lower level."
        )
        return cautions.at_levels("extrapolation", message, self.spec.tau[shares > _EXTRAPOLATED])

    def _beyond_follow_up(self) -> list[Caution]:
        assert self._grid is not None
        if not (levels := [level for level in self._levels if len(level.unreached)]):
            return []
        design, highest = self.assembly.design, self._grid.highest_reached(levels[0])
        involved = (follow_up.involved(design.X, self._directions(level)) for level in self._levels)

        def finding(names: tuple[str, ...], tau: tuple[float, ...]) -> str:
            is_partial = len(names) < len(design.terms.unpenalised)
            whose = f" in the rows that determine {names_in(names)}" * is_partial
            return (
                f"The follow-up ends before the quantile at tau={names_in(tau)}{whose}, so the estimates and "
                "predictions that need it are NaN."
            )

        advice = (
            f"The highest level that can be estimated is about {math.floor(100 * highest) / 100:g}."
            if highest
            else "It reaches no level there: merge a category that has no events with another."
        )
        columns = ([design.terms.columns[j] for j in np.flatnonzero(flags)] for flags in involved)
        return cautions.on_terms("identification", self.spec.tau, columns, finding, advice)

    def _directions(self, level: Level) -> Floats:
        """A level's unreached directions, for the coefficients in the data's units."""
        assert self._grid is not None
        units = self._grid.assembly.units
        return replace(units, centre=0.0, scale=1.0).coefficients(level.unreached)

    def finish(self, frame: Frame, fit: Fit) -> SurvivalResult:
        found = [] if self._grid is None else [self._directions(level) for level in self._levels]
        unreached = np.zeros((len(fit.tau), max(map(len, found), default=0), fit.coefficients.shape[2]))
        for padded, directions in zip(unreached, found):
            padded[: len(directions)] = directions
        return SurvivalResult(frame, fit, unreached)
