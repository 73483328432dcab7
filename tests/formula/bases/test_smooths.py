"""Penalised bases against their textbook forms, and the terms si() and local()."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from bqreg.design import LocalTerm, Shared
from bqreg.errors import BqregWarning, DataError
from bqreg.formula import build
from bqreg.results.tables.smooths import columns_at


def unit(x):
    return ((x - x.min()) / (x.max() - x.min())).to_numpy()


def hat(columns, penalty, freedom):
    """The smoother matrix whose trace is `freedom`, which fixes a penalty whatever its scaling."""
    low, high = -30.0, 30.0
    for _ in range(60):
        middle = (low + high) / 2
        matrix = columns @ np.linalg.solve(columns.T @ columns + np.exp(middle) * penalty, columns.T)
        low, high = (middle, high) if np.trace(matrix) > freedom else (low, middle)
    return matrix


@pytest.mark.parametrize(("basis", "degree"), [("even", 1), ("truncated", 1), ("truncated", 2)])
def test_mixed_model_form_smooths_as_the_textbook_penalty_does(table, basis, degree):
    u, k = unit(table.x), 9
    if basis == "even":
        columns = BSpline.design_matrix(u, np.linspace(-0.5, 1.5, 13), 3, extrapolate=True).toarray()
        differences = np.diff(np.eye(k), 2, axis=0)
        penalty, options = differences.T @ differences, ""
    else:
        knots = np.quantile(u, np.arange(1, k + 1) / (k + 1))
        columns = np.hstack([np.vander(u, degree + 1), np.maximum(u[:, None] - knots, 0) ** degree])
        penalty, options = np.diag([0] * (degree + 1) + [1] * k), f", degree={degree}"
    design = build(f"y ~ s(x, k={k}, basis='{basis}'{options})", table).design
    (term,) = design.terms.smooths
    assert (term.name, term.unpenalised, term.decay) == ("s(x)", degree, False)
    free = 1 + degree
    ridge = np.diag(np.arange(term.stop) >= free).astype(float)
    assert_allclose(hat(design.X, ridge, 5.5), hat(columns, penalty, 5.5), atol=1e-8)

    gram = design.X.T @ design.X / len(table)
    assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-10)
    assert_allclose(np.diag(gram)[:free], 1)
    assert_allclose(np.diag(gram)[free:].sum(), 1)


def test_cosines(table):
    design = build("y ~ 0 + s(x, k=7, basis='cosine')", table).design
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(unit(table.x), np.arange(1, 8)))
    assert_allclose(design.X, cosines - cosines.mean(axis=0), atol=1e-12)
    assert (design.terms.smooths[0].unpenalised, design.terms.smooths[0].decay) == (0, True)


@pytest.mark.parametrize("basis", ["'ps'", "'cosine'", "'truncated'", "'truncated', degree=3"])
def test_units_do_not_matter_and_curves_continue_straight(table, basis):
    frame = build(f"y ~ s(x, k=8, basis={basis})", table)
    assert_allclose(
        build(f"y ~ s(1e9 * x + 5e9, k=8, basis={basis})", table).design.X, frame.design.X, atol=1e-7
    )
    for end, step in ((table.x.max(), 1e-7), (table.x.min(), -1e-7)):
        with pytest.warns(BqregWarning, match="straight line"):
            inside, edge, far = columns_at(
                frame.recipe.smooth("s(x)"), np.c_[[end - step, end, end + step * 1e7]]
            )
        assert_allclose(far - edge, (edge - inside) * 1e7, atol=2e-3)


def test_by_gives_each_category_its_own_centred_curve_and_mean(table):
    frame = build("y ~ shared(s(log(x), k=6, by=g))", table)
    terms, X = frame.design.terms, frame.design.X
    assert [(term.name, term.shared) for term in terms.linear] == [("Intercept", None), ("g", Shared())]
    assert np.linalg.matrix_rank(X) == X.shape[1]
    for term, label in zip(terms.smooths, "abc", strict=True):
        curve, rows = X[:, term.start : term.stop], table.g == label
        assert (term.name, term.shared) == (f"s(log(x)):g[{label}]", Shared())
        assert not curve[~rows].any()
        assert_allclose(curve[rows], build("y ~ 0 + s(log(x), k=6)", table[rows]).design.X, atol=1e-12)
        assert_allclose(
            columns_at(frame.recipe.smooth(term.name), np.c_[np.log(table.x[rows])]), curve[rows], atol=1e-12
        )
        assert frame.recipe.smooth(term.name).variables == ("log(x)",)


@pytest.mark.parametrize(
    ("right", "linear"),
    [
        ("s(x, k=5, by=h)", ["C(h)"]),
        ("factor(h) + s(x, k=5, by=h)", ["factor(h)"]),
        ("s(x, k=5, by='g') + s(z, k=5, by=g)", ["g"]),
        ("s(x, k=5, by=b)", ["b"]),
        ("x + s(x, k=5)", ["x"]),
        ("x + s(x, k=5, basis='cosine')", ["x"]),
        ("x*g + s(x, k=5, by=g)", ["x", "g", "x:g"]),
    ],
)
def test_linear_terms_beside_smooths_keep_full_rank(table, right, linear):
    design = build(f"y ~ {right}", table).design
    assert [term.name for term in design.terms.linear[1:]] == linear
    assert np.linalg.matrix_rank(design.X) == design.X.shape[1]


@pytest.mark.parametrize("basis", ["ps", "cosine", "truncated"])
def test_default_k_shrinks_to_the_distinct_values(table, basis):
    assert build(f"y ~ s(h, basis='{basis}')", table).design.X.shape[1] == table.h.nunique()
    with pytest.raises(DataError, match=r"distinct values of h, but has 6. Use k=\d or less"):
        build(f"y ~ s(h, k=10, basis='{basis}')", table)
    with pytest.raises(DataError, match="needs at least 4 distinct values"):
        build(f"y ~ s(h % 3, basis='{basis}')", table)


@pytest.mark.parametrize("basis", ["even", "cosine"])
def test_a_far_value_is_reported_where_it_stretches_the_basis(table, basis):
    table.loc[0, "x"] = 1e4
    with pytest.warns(BqregWarning, match="Most values of x lie within"):
        build(f"y ~ s(x, basis='{basis}')", table)


def test_a_range_too_wide_to_tell_values_apart_is_refused(table):
    table.loc[0, "x"] = 1e15
    with pytest.raises(DataError, match="too wide"):
        build("y ~ s(x, basis='even')", table)


def test_on_evenly_spaced_values_the_default_knots_are_even():
    data = {"x": np.linspace(2, 5, 60), "y": np.arange(60.0)}
    default, even = (build(f"y ~ s(x, basis='{basis}')", data).design.X for basis in ("ps", "even"))
    assert_allclose(default @ default.T, even @ even.T, atol=1e-8)


def test_single_index(table):
    design = build("y ~ si(x, log(x + h), by=g, k=7) + si(x, z)", table).design
    (by, plain), (by_rows, plain_rows) = design.terms.indices, design.indices
    assert (by.columns, by.k, by.labels, plain.labels) == (("x", "log(x + h)"), 7, ("a", "b", "c"), ())
    assert np.array(by.labels)[by_rows.codes].tolist() == table.g.tolist()
    assert not plain_rows.codes.any()
    assert_array_equal(plain_rows.values, table[["x", "z"]])
    assert design.terms.columns == ("Intercept", "g[T.b]", "g[T.c]")


def test_local(table):
    design = build("cbind(y, z) ~ local(x, at=[2.5, 1.5], degree=1, bandwidth=.3)", table).design
    assert design.terms.local == LocalTerm("local(x)", "x", (2.5, 1.5), 1, 0.3, "gaussian")
    assert_array_equal(design.local, table.x)
    assert build("y ~ local(x, at=x.median())", table).design.terms.local.at == (table.x.median(),)
    assert build("y ~ local(t, at=['2020-01-02'])", table).design.terms.local.at == (18263,)
