import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bqreg
from benchmarks.papers.depth_contours import COV, LEVELS, exact_depth
from benchmarks.papers.directional_quantiles import simulate

QUICK = {"draws": 300, "chains": 2, "seed": 0, "n_jobs": 1, "progress": False}
WHITEN = np.linalg.inv(np.linalg.cholesky(COV))
pytestmark = pytest.mark.filterwarnings("ignore:The chains may not have converged")


def fit(formula, data, tau=0.2, **options):
    return bqreg.quantreg(formula, data, tau, **options).fit(**QUICK)


@pytest.fixture(scope="module")
def normal():
    return fit("cbind(y1, y2) ~ 1", simulate(3, 20_000, np.random.default_rng(0)), LEVELS)


@pytest.fixture(scope="module")
def classes():
    star = bqreg.datasets.load("star").dropna(subset=["math", "read"])
    tables = [star[star.class_type == name] for name in ("small", "regular")]
    assert sum(map(len, tables)) == 4247
    return [(table, fit("cbind(math, read) ~ 1", table, LEVELS, jitter=True)) for table in tables]


@pytest.fixture(scope="module")
def tube():
    return fit("cbind(y1, y2) ~ x", simulate(4, 5000, np.random.default_rng(0)), directions=16)


@pytest.fixture(scope="module")
def sliced():
    data = simulate(4, 5000, np.random.default_rng(0))
    return fit("cbind(y1, y2) ~ local(x, at=[-1, 1], degree=1)", data, directions=8)


@pytest.mark.parametrize("tau", LEVELS)
def test_a_normal_contour_is_the_mahalanobis_ellipse(normal, tau):
    radius, vertices = stats.norm.isf(tau), normal.contour(tau)
    np.testing.assert_allclose(np.linalg.norm(vertices.to_numpy() @ WHITEN.T, axis=1), radius, atol=0.05)
    x, y = vertices.to_numpy().T
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(normal.area(tau))
    assert normal.area(tau) == pytest.approx(np.pi * radius**2 * np.linalg.det(COV) ** 0.5, rel=0.06)
    np.testing.assert_allclose(normal.depth(vertices), tau, atol=1e-6)
    assert normal.contains(vertices, tau).all() and not normal.contains(1.01 * vertices, tau).any()


def test_depth_between_and_beyond_the_levels(normal):
    points = np.random.default_rng(1).multivariate_normal([0, 0], COV, 500)
    depth = normal.depth(points)
    np.testing.assert_allclose(depth, stats.norm.sf(np.linalg.norm(points @ WHITEN.T, axis=1)), atol=0.015)
    for tau in LEVELS:
        assert normal.contains(points, tau).tolist() == (depth >= tau).tolist()
    assert np.linalg.norm(WHITEN @ normal.tukey_median()) < 0.04
    assert normal.depth(normal.tukey_median()).item() > 0.49


def test_points_keep_their_index_and_gaps(normal):
    points = pd.DataFrame({"y2": [0, 50, None], "y1": [0, 0, 1]}, index=list("aab"))
    np.testing.assert_allclose(normal.depth(points), [0.5, 0, np.nan], atol=0.02)
    assert normal.contains(points, 0.2).to_frame().to_dict("split")["data"] == [[True], [False], [None]]
    assert normal.depth(points).index.equals(points.index)


def test_credible_contours_surround_the_estimate_by_its_known_error(normal):
    inner, outer = normal.credible_contours(0.2)
    assert normal.contains(inner, 0.2).all() and not normal.contains(outer, 0.2).any()
    radii = [np.linalg.norm(table.to_numpy() @ WHITEN.T, axis=1).mean() for table in (inner, outer)]
    se = np.sqrt(0.2 * 0.8 / 20_000) / stats.norm.pdf(stats.norm.isf(0.2))
    assert 2.4 * se < (radii[1] - radii[0]) / 2 < 3.6 * se


def test_tables_agree_with_each_other(normal):
    planes, y = normal.hyperplanes.loc[0.2], normal._frame.design.y
    u, d = planes[["u[y1]", "u[y2]"]].to_numpy(), planes[["normal[y1]", "normal[y2]"]].to_numpy()
    np.testing.assert_allclose(d, u - planes[["perp[1]"]].to_numpy() * u[:, ::-1] * [1, -1], atol=1e-12)
    np.testing.assert_allclose(planes[["Intercept", "perp[1]"]].stack(), normal.params[0.2])
    check = normal.subgradients().loc[0.2]
    np.testing.assert_allclose(check.share_below, (y @ d.T <= planes.Intercept.to_numpy()).mean(axis=0))
    np.testing.assert_allclose(check, np.tile([0.2, 0], (32, 1)), atol=0.003)
    slope = normal.get_hyperplanes("slope").loc[0.2, "mean"].unstack()
    np.testing.assert_allclose(slope.y1, -d[:, 0] / d[:, 1])
    assert normal.conf_int().index.names == normal.diagnostics.index.names == ["tau", "direction", "term"]
    assert "8 of the 32 directions" in str(normal.summary())


def test_star_contours_have_their_exact_depth_and_nest(classes):
    for table, result in classes:
        y = table[["math", "read"]].to_numpy(float)
        for tau in LEVELS:
            depths = [exact_depth(vertex, y) for vertex in result.contour(tau).to_numpy()]
            np.testing.assert_allclose(depths, tau, atol=0.015)
        assert (
            result.contains(result.contour(0.4), 0.2).all()
            and result.contains(result.contour(0.2), 0.05).all()
        )


def test_small_classes_lie_up_and_to_the_right(classes):
    (small_rows, small), (regular_rows, regular) = classes
    shifts = small.compare(regular, [0.2, 0.4], directions=[[1, 0], [1, 1], [0, 1]])
    assert (shifts.lower > 0).all() and (shifts.prob_positive > 0.99).all()
    totals = [(rows.math + rows.read).quantile(0.4) / 2**0.5 for rows in (small_rows, regular_rows)]
    assert shifts.loc[(0.4, 1), "mean"] == pytest.approx(totals[0] - totals[1], abs=1.5)


def test_a_shifts_error_is_that_of_two_independent_quantiles(normal):
    other = fit("cbind(y1, y2) ~ 1", simulate(3, 20_000, np.random.default_rng(1)) + [1, 0], LEVELS)
    table = other.compare(normal, 0.2)
    u = table[["u[y1]", "u[y2]"]].to_numpy()
    se = np.sqrt(2 * 0.16 / 20_000 * ((u @ COV) * u).sum(axis=1)) / stats.norm.pdf(stats.norm.isf(0.2))
    assert (table.se / se).mean() == pytest.approx(1, abs=0.1)
    assert (np.abs(table["mean"] - u[:, 0]) < 4.5 * se).all()
    assert 2.5 < ((table.upper - table["mean"]) / table.se).mean() < stats.norm.isf(0.025 / 32)


def test_tubes_move_with_the_covariate(tube, sliced):
    for result in (tube, sliced):
        table = result.compare(at=1, other_at={"x": -1}, directions=[[0, 1], [1, 0]])
        assert (np.abs(table["mean"] - [3, 0]) < 4 * table.se).all()
        np.testing.assert_allclose(result.tukey_median(at=1), [0, 1.5], atol=0.3)
        points = pd.DataFrame({"y1": 0.0, "y2": [3.0, 3.0], "x": [1, -1]})
        assert result.contains(points).tolist() == [True, False]
        assert result.contains(points, at=-1).tolist() == [False, False]
        np.testing.assert_allclose(
            result.depth(points), stats.norm.sf(np.array([1.5, 4.5]) / 5.75**0.5), atol=0.04
        )


def test_transformed_responses_are_read_from_raw_or_transformed_columns():
    data = np.exp(simulate(3, 500, np.random.default_rng(0)))
    result = fit("cbind(log(y1), log(y2)) ~ 1", data, directions=6)
    np.testing.assert_allclose(result.depth(data[:9]), result.depth(np.log(data[:9]).to_numpy()))
    np.testing.assert_allclose(result.depth()[:9], result.depth(data[:9]))
    np.testing.assert_allclose(result.depth(result.contour()), 0.2, atol=1e-6)


def test_three_responses_give_a_polyhedron():
    scales = np.array([1e-3, 1, 1e4])
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(8000, 3)) * scales, columns=list("abc"))
    result, radius = fit("cbind(a, b, c) ~ 1", data, directions=64), stats.norm.isf(0.2)
    np.testing.assert_allclose(np.linalg.norm(result.contour() / scales, axis=1), 1.03 * radius, atol=0.07)
    assert result.volume() == pytest.approx(10 * 4 / 3 * np.pi * radius**3, rel=0.1)
    assert result.plot_contours(responses=["c", "a"], ax=Figure().subplots()).get_xlabel() == "c"


def test_a_wild_row_leaves_the_contour_alone_or_is_named():
    data = simulate(4, 1000, np.random.default_rng(0))
    wild = data.assign(y1=data.y1.mask(data.index == 7, 1e12))
    with pytest.warns(bqreg.BqregWarning, match="row 7. They were moved"):
        area = fit("cbind(y1, y2) ~ 1", wild, directions=12).area()
    assert area == pytest.approx(fit("cbind(y1, y2) ~ 1", data, directions=12).area(), rel=0.03)
    with pytest.warns(bqreg.BqregWarning, match="row 7. Such rows tilt"):
        assert np.isfinite(fit("cbind(y1, y2) ~ x", wild, directions=5).draws).all(axis=None)


def test_cauchy_contours_are_circles_of_the_known_radius():
    y = stats.multivariate_t(shape=np.eye(2), df=1, seed=0).rvs(5000)
    with pytest.warns(bqreg.BqregWarning, match="moved towards the centre"):
        contour = fit("cbind(a, b) ~ 1", pd.DataFrame(y, columns=["a", "b"])).contour()
    np.testing.assert_allclose(np.linalg.norm(contour, axis=1), stats.cauchy.isf(0.2), rtol=0.15)


def test_slices_of_an_expression_are_named_by_it():
    data = simulate(4, 3000, np.random.default_rng(0)).assign(w=lambda table: np.exp(table.x))
    result = fit("cbind(y1, y2) ~ local(log(w), at=[-1, 1], degree=1)", data, directions=6)
    np.testing.assert_allclose(result.tukey_median(at=-1), [0, -1.5], atol=0.3)
    assert result.contour(at={"log(w)": 1}).equals(result.contour(at=1))


def test_a_coarse_region_in_many_dimensions_is_flagged():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 4)), columns=list("abcd"))
    with pytest.warns(bqreg.BqregWarning, match="coarsely"):
        assert fit("cbind(a, b, c, d) ~ 1", data, directions=8).contour().shape[1] == 4


def test_empty_and_unbounded_regions_say_so():
    y = np.random.default_rng(0).dirichlet(np.ones(3), 3000)
    data = pd.DataFrame({"a": y[:, 0], "b": y[:, 1]})
    # No point of a triangle is deeper than 4/9.
    result = fit("cbind(a, b) ~ 1", data, 0.49, directions=12)
    with pytest.warns(bqreg.BqregWarning, match="empty"):
        assert result.contour().shape == (0, 2)
    assert result.area() == 0 and "empty" in str(result.summary())
    assert result.depth(result.tukey_median()).item() == pytest.approx(4 / 9, abs=0.025)
    result = fit("cbind(a, b) ~ 1", data, directions=np.eye(2))
    assert result.area() == np.inf and "unbounded" in str(result.summary())
    for call in (result.contour, result.credible_contours, result.depth, result.tukey_median):
        with pytest.raises(bqreg.BqregError, match="do not enclose"):
            call()


def test_bad_arguments(normal, tube, sliced):
    for call, message in [
        (lambda: normal.contour(0.5), "only for tau below 0.5"),
        (lambda: normal.contour(0.3), "not one of the model's levels"),
        (lambda: normal.contour(), "Give tau"),
        (lambda: normal.contour(0.2, at=1), "no covariates"),
        (lambda: normal.depth([[1, 2, 3]]), "one column for each"),
        (lambda: normal.depth([[1, np.inf]]), "infinite y2"),
        (lambda: normal.depth(pd.DataFrame({"y1": [0.0]})), "y2"),
        (lambda: normal.compare(), "nothing to compare"),
        (lambda: normal.compare(0.2), "result of a cbind"),
        (lambda: normal.plot_hyperplanes([1, 7]), "was not fitted"),
        (lambda: tube.contour(), "depend on x"),
        (lambda: tube.contour(at=100), "too far outside"),
        (lambda: tube.contour(at={"z": 1}), "'z'"),
        (lambda: tube.contour(at=[0, 1]), "one value"),
        (lambda: sliced.contour(at=0), "not one of the fitted slices"),
    ]:
        with pytest.raises(bqreg.BqregError, match=message):
            call()
    with pytest.warns(bqreg.BqregWarning, match="share 20000 rows"):
        normal.compare(pickle.loads(pickle.dumps(normal)), 0.2, directions=4)


def test_saved_and_pickled_results_are_the_same(sliced, tmp_path):
    sliced.save(tmp_path / "fit.bqreg")
    for copy in (bqreg.load(tmp_path / "fit.bqreg"), pickle.loads(pickle.dumps(sliced))):
        assert copy.contour(at=1).equals(sliced.contour(at=1)) and copy.tidy().equals(sliced.tidy())
        assert str(copy.summary()) == str(sliced.summary())


def test_plots_draw_what_the_tables_hold(normal, sliced):
    ax = normal.plot_contours(alpha=0.05, ax=Figure().subplots())
    assert (len(ax.lines), len(ax.patches), ax.get_ylabel()) == (3, 3, "y2")
    assert set(map(tuple, ax.lines[1].get_xydata())) == set(map(tuple, normal.contour(0.2).to_numpy()))
    ax = sliced.plot_slices(ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["x = -1", "x = 1"]
    line, plane = normal.plot_hyperplanes(3, ax=Figure().subplots()).lines[0], normal.hyperplanes.iloc[3]
    ends = np.array([line.get_xy1(), line.get_xy2()])
    np.testing.assert_allclose(ends @ plane[["normal[y1]", "normal[y2]"]], plane.Intercept)
