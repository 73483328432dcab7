"""The tables that `cbind` and `local` results share. There is a regression for each slice and direction."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import BqregError, require
from bqreg.families.directional.geometry.directions import Rotations
from bqreg.families.directional.geometry.hyperplanes import DirectionalFit, Regressions, coefficient_names
from bqreg.families.directional.geometry.kernels import KERNELS
from bqreg.fit import SCALE_RULES, estimate_of
from bqreg.formula import Frame
from bqreg.results.base import Result
from bqreg.results.tables import report
from bqreg.results.tables.parameters import Parameters, product_index, wide_table


class RegressionsResult(Result):
    """What `cbind` and `local` results share.

    Tables are shaped as for one response, with the levels `at` (for `local`) and `direction` (for
    `cbind`) in front of `term`. The regressions are independent in `posterior`, and joint in `draws`.
    """

    _fit: DirectionalFit

    def __init__(self, frame: Frame, fit: DirectionalFit) -> None:
        # The rounding of a sum depends on the memory layout. Use that of a loaded result, so that both agree.
        arrays: dict[str, Any] = {
            name: np.ascontiguousarray(getattr(fit, name)) for name in ("posterior", "coefficients", "scale")
        }
        self._frame, self._fit = frame, replace(fit, **arrays)

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of `local`, in its covariate's units."""
        slices = self._fit.regressions.slices
        return None if slices is None else slices.bandwidth

    @property
    def scale(self) -> pd.Series | pd.DataFrame:
        """The posterior mean of each regression's Laplace scale."""
        return wide_table(self._fit.scale.mean(axis=(0, 1)), self._axes(), self._scalar_level)

    @property
    def scale_rule(self) -> str | None:
        """The rules that chose σ, joined by "and" where the regressions differ."""
        return " and ".join(self._fit.scale_rules) or None

    def subgradients(self) -> pd.DataFrame:
        """Check the conditions that define each regression's quantile, at the posterior mean.

        Returns
        -------
        DataFrame
            A row for each regression. `share_below` should be near τ. The other columns should be near
            zero: each is the mean over rows of a standardised column times (below - τ), which vanishes when
            the rows below have the same mean as all rows. A strong prior or heavy ties move them away.
        """
        design, regressions = self._frame.design, self._fit.regressions
        first_slope = int(design.terms.has_intercept)
        table = np.empty((*self._estimate.shape[:3], 1 + len(self._terms) - first_slope))
        rotated = Regressions(
            regressions.y, Rotations.plain(regressions.rotations.directions, self._origin), regressions.slices
        )
        for position, direction, residuals in self._residuals():
            weights = regressions.weights(design, position)
            X = rotated.arrays(design, position, direction)[0][:, first_slope:]
            X -= np.average(X, axis=0, weights=weights)
            sd = np.sqrt(np.average(X**2, axis=0, weights=weights))
            columns = np.column_stack([np.ones(len(X)), X / np.where(sd > 0, sd, 1.0)])
            below = (residuals <= 0) * (1.0 if weights is None else weights)
            table[:, position, direction] = below @ columns / (len(X) if weights is None else weights.sum())
        return self._per_regression(table, ["share_below", *self._terms[first_slope:]])

    @functools.cached_property
    def _estimate(self) -> Floats:
        """The estimates (K, A, D, q), in the coordinates that they were fitted in."""
        return estimate_of(self._fit.coefficients, self._fit.estimate)

    @functools.cached_property
    def _origin(self) -> Floats:
        return np.median(self._fit.regressions.y, axis=0)

    @property
    def _responses(self) -> list[str]:
        return list(self._frame.design.terms.response)

    @property
    def _terms(self) -> list[str]:
        return coefficient_names(self._frame.design.terms)

    def _residuals(self, positions: Sequence[int] | None = None) -> Iterator[tuple[int, int, Floats]]:
        """Each regression's slice, direction and residuals (K, n)."""
        for position in range(self._estimate.shape[1]) if positions is None else positions:
            for direction in range(self._estimate.shape[2]):
                X, y = self._fit.regressions.arrays(self._frame.design, position, direction)
                yield position, direction, y - self._estimate[:, position, direction] @ X.T

    @property
    def _scalar_level(self) -> float | None:
        return float(self._fit.tau[0]) if self._fit.scalar_tau else None

    def _axes(self, terms: Sequence[str] | None = None) -> dict[str, Any]:
        return self._fit.regressions.axes(None if self._fit.scalar_tau else self._fit.tau, terms)

    def _per_regression(self, values: Floats, columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(
            values.reshape(-1, len(columns)), index=product_index(self._axes()), columns=columns
        )

    def _slice_positions(self, values: Floats) -> np.ndarray:
        """Which slice each value of the local covariate is."""
        slices, local = self._fit.regressions.slices, self._frame.design.terms.local
        assert slices is not None and local is not None
        gaps = np.abs(values[:, None] - slices.at)
        for value in values[gaps.min(axis=1) > 1e-7 * slices.bandwidth][:1]:
            raise BqregError(
                f"{local.column} = {value:g} is not one of the fitted slices {slices.at.tolist()}. "
                "To get it, add it to `at` in local() and fit again."
            )
        return gaps.argmin(axis=1)

    def _parameters(self) -> Sequence[Parameters]:
        fit, width = self._fit, self._frame.design.X.shape[1]
        raw, corrected = (
            fit.regressions.to_rotated_form(draws, width) for draws in (fit.posterior, fit.coefficients)
        )
        axes, per_regression = self._axes(self._terms), self._axes()
        raw = raw.reshape(*raw.shape[:2], *map(len, axes.values()))
        changed = None if fit.cov_type == "posterior" else corrected
        centre = None if fit.estimate is None else fit.regressions.to_rotated_form(fit.estimate, width)
        blocks = [
            Parameters("coefficients", axes, raw, changed, self._scalar_level, centre, self._distinct_draws)
        ]
        if (fit.scale != fit.scale[0, 0]).any():
            scale = fit.scale.reshape(*raw.shape[:2], *map(len, per_regression.values()))
            blocks.append(Parameters("scale", per_regression, scale))
        return blocks

    def _check(self) -> None:
        super()._check()
        fit, design, k = self._fit, self._frame.design, len(self._responses)
        regressions = fit.regressions
        chains, draws, _, n_slices, n_directions, q = fit.posterior.shape
        require(regressions.y.shape == (len(design.X), k) and len(fit.root) == k, "the responses")
        others = regressions.rotations.others
        require(others.shape == (n_directions, k, k - 1) and n_directions, "the directions")
        sizes = (chains * draws, regressions.n_slices, len(self._terms))
        require((len(fit.coefficients), n_slices, q) == sizes, "the draws")
        slices, local = regressions.slices, design.terms.local
        require((slices and slices.degree) == (local and local.degree) and fit.posterior.size, "the slices")
        require(slices is None or (slices.kernel in KERNELS and slices.bandwidth > 0), "the kernel")
        require((k > 1) == hasattr(self, "contour") and (slices or k > 1), "the kind of result")

    def _facts(self) -> dict[str, str]:
        fit, design = self._fit, self._frame.design
        facts = {
            "Formula": self.formula,
            "Rows used": report.count(len(design.rows)),
            "Rows dropped": report.count(len(self._frame.index) - len(design.rows)),
            "Levels": ", ".join(f"{level:g}" for level in fit.tau),
            "Method": fit.method,
            "Covariance type": fit.cov_type,
            "Chains x draws": " x ".join(map(str, fit.posterior.shape[:2])),
            "Smallest ESS": f"{min(block.shown_diagnostics.ess.min() for block in self._blocks):.0f}",
            "Largest R-hat": f"{max(block.diagnostics.r_hat.max() for block in self._blocks):.3f}",
        }
        if fit.scale_rules:
            facts["Scale"] = "; ".join(SCALE_RULES[rule] for rule in fit.scale_rules)
        if design.weights is not None:
            facts["Weights"] = f"{fit.weight_type}, sum {report.count(design.weights.sum())}"
        if (slices := fit.regressions.slices) is not None:
            facts["Kernel"] = f"{slices.kernel}, degree {slices.degree}"
            facts["Bandwidth"] = report.number(slices.bandwidth)
        if fit.jitter.any():
            facts["Jitter"] = ", ".join(f"{width:g}" for width in fit.jitter)
        return facts
