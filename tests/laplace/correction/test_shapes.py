"""A smooth's shape holds in every draw and prediction, and a projection is the nearest point with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import bqreg
from bqreg.laplace.correction.shapes import _multipliers

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
SHORT = {"seed": 0, "draws": 99, "chains": 2}
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
GRID = pd.DataFrame({"x": np.linspace(-0.5, 1.5, 161), "g": "a", "h": 0, "n": 2.0})


def table(truth=lambda x: 0 * x, rows=200, seed=0):
    rng = np.random.default_rng(seed)
    x, h = rng.random(rows), np.arange(rows) % 40
    y = truth(x) + 0.3 * rng.normal(size=rows)
    return pd.DataFrame(
        {"x": x, "y": y, "g": rng.choice(["a", "b"], rows), "h": h, "n": 1 + rng.random(rows)}
    )


def assert_has_shape(curves, shape):
    order, sign = SHAPES[shape]
    assert (sign * np.diff(curves, order, axis=0)).min() > -1e-10


def assert_every_draw_has_shape(result, shape):
    design = result._fitted.rows(GRID).design
    for level in range(np.size(result.tau)):
        assert_has_shape(result._fitted.predictor.draws(design, np.arange(len(GRID)), level), shape)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["auto", "gibbs", "vb"])
def test_the_shape_holds_in_draws_and_in_predictions_that_would_cross(shape, method):
    data = table(lambda x: 0.2 * np.sin(9 * x))
    result = bqreg.quantreg(f"y ~ s(x, shape='{shape}')", data, [0.48, 0.5, 0.52, 0.9]).fit(method, **SHORT)
    assert_every_draw_has_shape(result, shape)
    assert_has_shape(predicted := result.predict(GRID).to_numpy(), shape)
    assert (np.diff(predicted, axis=1) >= 0).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ shared(s(x, shape='increasing'))", {}),
        ("y ~ s(x, shape='increasing', by=g)", {"cov_type": "robust"}),
        ("y ~ s(x, shape='increasing', by=n)", {"cov_type": "posterior"}),
        ("y ~ s(x, shape='increasing') + n + (1 | h)", {"groups": "h"}),
        ("binary(y > 0) ~ s(x, shape='increasing', k=6)", {}),
        ("count(round(abs(9 * y))) ~ s(x, shape='increasing', k=6)", {}),
    ],
)
def test_the_shape_survives_other_terms_and_corrections(formula, options):
    assert_every_draw_has_shape(
        bqreg.quantreg(formula, table(), [0.3, 0.9]).fit(**SHORT, **options), "increasing"
    )


def test_a_monotone_fit_has_less_error_than_a_free_one():
    def truth(x):
        return np.tanh(10 * (x - 0.5))

    errors = np.zeros(2)
    for seed in range(12):
        data = table(truth, seed=seed)
        for j, option in enumerate([", shape='increasing'", ""]):
            fitted = bqreg.quantreg(f"y ~ s(x{option})", data).fit("vb", **SHORT).predict()
            errors[j] += np.mean((fitted - truth(data.x)) ** 2)
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.parametrize(
    ("shape", "truth", "is_contradicted"),
    [
        ("increasing", lambda x: np.sin(5 * x), True),
        ("convex", lambda x: np.sin(5 * x), True),
        ("decreasing", lambda x: x, True),
        ("increasing", lambda x: 0 * x, False),
        ("concave", lambda x: x, False),
    ],
)
def test_data_that_contradict_the_shape_get_a_warning(shape, truth, is_contradicted):
    result = bqreg.quantreg(f"y ~ s(x, shape='{shape}')", table(truth)).fit(seed=0)
    assert any(f"clearly not {shape}" in caution.message for caution in result.cautions) == is_contradicted


def test_convex_beside_concave_is_refused_where_levels_could_cross():
    with pytest.raises(bqreg.BqregError, match="not both"):
        bqreg.quantreg("y ~ s(x, shape='convex') + s(n, shape='concave')", table(), [0.3, 0.6])


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 5))
def test_the_projection_is_the_nearest_point_by_another_solver(seed, constraints, size):
    rng = np.random.default_rng(seed)
    forms, point = rng.normal(size=(constraints, size)), rng.normal(size=size)
    forms[:, 0] = np.abs(forms[:, 0]) + 0.1  # so that some points lie strictly inside
    found = point + _multipliers(forms @ forms.T, (forms @ point)[None])[0] @ forms
    inside = {"type": "ineq", "fun": lambda x: forms @ x}
    expected = minimize(lambda x: np.sum((x - point) ** 2), point, constraints=inside, tol=1e-12).x
    np.testing.assert_allclose(found, expected, atol=1e-4)
