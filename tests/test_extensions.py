"""A new basis, response or prior is one class, and at most one line in a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bqreg
from bqreg.errors import BqregError, Caution
from bqreg.formula.bases.smooth_basis import SmoothBasis
from bqreg.formula.bases.table import BASES
from bqreg.laplace.response import Response
from bqreg.priors.shrinkage import Shrinkage
from bqreg.storage.classes import RESPONSES


class Waves(SmoothBasis):
    """Sines and cosines, with a penalty for each of the two."""

    def functions(self, u, knots):
        angles = 2 * np.pi * np.outer(u, np.arange(1, self.k // 2 + 1))
        return np.hstack([np.sin(angles), np.cos(angles)])

    def end_slopes(self, u, knots):
        return (self.functions(u + 1e-7, knots) - self.functions(u, knots)) / 1e-7

    def penalties(self):
        return np.split(np.eye(self.k), 2)


def test_a_basis_with_two_penalties_is_fitted_saved_and_replayed(monkeypatch, tmp_path):
    monkeypatch.setitem(BASES, "waves", Waves)
    x = np.linspace(0, 1, 400)
    data = pd.DataFrame({"x": x, "y": np.sin(4 * np.pi * x) + np.random.default_rng(0).normal(0, 0.2, 400)})
    result = bqreg.quantreg("y ~ s(x, basis='waves', k=8)", data).fit(method="vb", seed=0)
    assert_allclose(result.fittedvalues, np.sin(4 * np.pi * x), atol=0.1)
    sines, cosines = result.variance_params.drop("scale")
    assert sines > 5 * cosines
    result.save(tmp_path / "waves")
    assert_allclose(bqreg.load(tmp_path / "waves").predict(data), result.fittedvalues)


def test_a_basis_with_a_shape_keeps_its_own_inequalities(monkeypatch, rows):
    class Rising(Waves):
        shape = "rising"

        def inequalities(self, knots):
            grid = np.linspace(0, 1, 30)
            return np.diff(np.column_stack([0 * grid, grid, self.functions(grid, knots)]), axis=0)

    monkeypatch.setitem(BASES, "rising", Rising)
    with pytest.warns(bqreg.errors.SpecificationWarning, match="clearly not rising"):
        result = bqreg.quantreg("I(-y) ~ s(x, shape='rising', k=4)", rows).fit(method="vb", seed=0)
    curve = result.smooth_curve(at=np.linspace(rows.x.min(), rows.x.max(), 30))
    assert (curve.diff().iloc[1:] > -1e-9).all(axis=None)


def test_a_response_supplies_its_rows_and_cautions(monkeypatch, rows):
    class Midpoints(Response):
        def rows(self, run):
            problem = self.assembly.problem
            return replace(
                self.assembly, problem=replace(problem, y=problem.y + 0.5 / self.assembly.units.scale)
            )

        def cautions(self, correction):
            return [Caution("ties", "Each value stands for an interval.")]

    plain = bqreg.quantreg("y ~ x", rows).fit(seed=0)
    monkeypatch.setitem(RESPONSES, "plain", Midpoints)
    with pytest.warns(bqreg.errors.TiesWarning, match="stands for an interval"):
        shifted = bqreg.quantreg("y ~ x", rows).fit(seed=0)
    assert_allclose(shifted.params - plain.params, [0.5, 0], atol=0.03)
    assert shifted.scale_rule == "sampled" and "Scale:" in str(shifted.summary())


def test_a_prior_adds_its_own_rows(rows):
    @dataclass(frozen=True)
    class Near(bqreg.priors.Prior):
        _kind = "fixed"
        value: float

        def _add_rows(self, builder, columns):
            bqreg.priors.Normal(self.value, 0.001)._add_rows(builder, columns)

    result = bqreg.quantreg("y ~ x", rows, prior={"x": Near(1.2)}).fit(seed=0)
    assert result.params["x"] == pytest.approx(1.2, abs=0.002)


@pytest.mark.parametrize("base", [Shrinkage, bqreg.priors.Prior])
def test_a_prior_that_declares_nothing_is_refused(rows, base):
    with pytest.raises(BqregError, match="Unknown"):
        bqreg.quantreg("y ~ x + z", rows, prior=type("Unknown", (base,), {})())
