"""Fits to Dask frames, against the same fits in memory."""

import os
import pickle
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bqreg
from bqreg.errors import BqregError, DataError, FormulaError
from bqreg.families.partitioned import band, search, survey
from bqreg.families.partitioned.reduction import Reduction
from bqreg.samplers.problem import check_loss

LEVELS = [0.2, 0.5, 0.9]
SEEDED = {"seed": 0}


@pytest.fixture(autouse=True, scope="module")
def small_samples():
    """So that a table of some thousands of rows is thinned as one of many millions would be."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(survey, "SAMPLE_ROWS", 1500)
        patch.setattr(band, "_SAMPLE_ROWS", 6000)
        patch.setattr(search, "_ALWAYS_KEPT", 1000)
        yield


def table(rows=60_000, seed=0):
    """Sorted by x, with the category "c" only in the last rows."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": np.sort(rng.random(rows)), "z": rng.normal(size=rows), "w": rng.integers(0, 4, rows)}
    )
    data["g"] = np.where(data.x > 0.97, "c", rng.choice(["a", "b"], rows))
    data["cluster"] = rng.integers(200, size=rows)
    noise = (0.5 + data.x) * rng.normal(size=rows) + 0.1 * rng.normal(size=200)[data.cluster]
    return data.assign(y=data.x + data.z + (data.g == "c") + noise)


def from_parts(*parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0][:0], verify_meta=False)


def assert_agree(partitioned, in_memory, spread=0.12):
    assert (np.abs(partitioned.params - in_memory.params) < 0.15 * in_memory.bse).all(axis=None)
    assert_allclose(partitioned.bse, in_memory.bse, rtol=spread)
    assert_allclose(partitioned.scale, in_memory.scale, rtol=1e-3)
    assert partitioned.nobs == in_memory.nobs


@pytest.fixture(scope="module")
def result():
    return bqreg.quantreg("y ~ x + z + g", dd.from_pandas(table(), npartitions=5), LEVELS).fit(**SEEDED)


@pytest.mark.parametrize(
    ("formula", "partitions", "model", "options"),
    [
        ("y ~ x + z + g", 1, {}, {}),
        ("y ~ x*g + offset(z)", 20, {}, {"cov_type": "robust"}),
        ("y ~ bs(x, knots=[0.5]) + shared(z)", 7, {"weights": "w"}, {}),
        ("y ~ x + C(w) + z", 7, {"prior": {"z": bqreg.priors.Normal(0.9, 0.01)}}, {"groups": "cluster"}),
        ("y ~ x + z", 7, {"weights": "w", "weight_type": "sampling"}, {}),
        ("y ~ x + z", 3, {"weights": "w", "weight_type": "sampling"}, {"groups": "cluster"}),
    ],
)
def test_it_agrees_with_the_fit_in_memory(formula, partitions, model, options):
    frames = (dd.from_pandas(table(), npartitions=partitions), table())
    models = [bqreg.quantreg(formula, data, LEVELS, **model) for data in frames]
    # Two seeds' standard errors differ by 5% at the default number of draws, and by 1.5% at this one.
    assert_agree(*(model.fit(draws=10_000, **SEEDED, **options) for model in models), spread=0.06)


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 9]), st.integers(1, 6))
def test_the_reduced_loss_is_the_whole_tables_at_the_draws(seed, digits, partitions):
    data, seen, exact = table(20_000, seed).round({"y": digits, "z": digits}), [], Reduction.exact
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Reduction,
            "exact",
            lambda *arguments: seen.append((arguments[0], exact(*arguments))) or seen[-1][1],
        )
        fit = bqreg.quantreg("y ~ z", dd.from_pandas(data, npartitions=partitions), [0.3, 0.8]).fit(
            seed=0, draws=20
        )
    (reduction, problem), draw = seen[-1], fit.posterior.iloc[-1].to_numpy().reshape(2, 2)
    units = reduction.assembly.units
    for k, (intercept, slope) in enumerate(draw):
        X, y, weights = problem.level(k)
        working = (
            np.array([intercept + slope * units.means[1] - units.centre, slope * units.sds[1]]) / units.scale
        )
        whole = check_loss(data.y - intercept - slope * data.z, problem.tau[k]).sum()
        assert units.scale * weights @ check_loss(y - X @ working, problem.tau[k]) == pytest.approx(
            whole, rel=1e-10
        )
    assert problem.X.shape[1] < len(data) / 2


@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_rare_rows_that_no_sample_holds_are_found():
    data = table().assign(a=lambda d: 1.0 * (d.index % 200 == 7), b=lambda d: 1.0 * (d.index % 211 == 7))
    data.loc[[7, 42_207], ["a", "b"]] = 0
    data.loc[30_000:30_011, ["a", "b"]] = 1
    fits = [
        bqreg.quantreg("y ~ a*b + z", source).fit(**SEEDED)
        for source in (dd.from_pandas(data, npartitions=4), data)
    ]
    assert_agree(*fits, spread=0.25)


def test_a_few_huge_outliers_get_the_same_scale_and_warning():
    data = table().assign(y=lambda d: d.y.mask(d.index % 20_000 == 5, 1e8))
    with pytest.warns(bqreg.errors.OutlierWarning):
        fits = [
            bqreg.quantreg("y ~ x + z", source).fit(**SEEDED)
            for source in (dd.from_pandas(data, npartitions=4), data)
        ]
    assert (np.abs(fits[0].params - fits[1].params) < 0.2 * fits[1].bse).all()
    assert fits[0].scale == pytest.approx(fits[1].scale, rel=0.05)


def test_partitions_may_be_empty_missing_or_typed_differently():
    data = table(9000).astype({"g": object})
    parts = [
        data[:3000],
        data[:0],
        data[3000:4000].assign(z=None, g=None),
        data[4000:].astype({"w": float, "g": "category"}),
    ]
    fit = bqreg.quantreg("y ~ z + g + C(w)", from_parts(*parts)).fit(**SEEDED)
    assert_agree(fit, bqreg.quantreg("y ~ z + g + C(w)", data.drop(range(3000, 4000))).fit(**SEEDED), 0.2)
    assert "8,000 used, 1,000 dropped" in str(fit.summary())


def test_the_result_holds_no_rows_and_is_saved_whole(result, tmp_path):
    result.save(tmp_path / "fit.bqreg")
    new = {"x": [0.5], "z": [0.0], "g": ["c"]}
    for copy in (bqreg.load(tmp_path / "fit.bqreg"), pickle.loads(pickle.dumps(result))):
        assert str(copy.summary()) == str(result.summary())
        assert_frame_equal(
            copy.get_prediction(new).summary_frame(), result.get_prediction(new).summary_frame()
        )
    assert len(pickle.dumps(result)) < 2.2 * result.draws.to_numpy().nbytes + 100_000
    assert len(result.plot_coefficients()) == 5


@pytest.mark.parametrize(
    "member",
    [
        "resid",
        "fittedvalues",
        "prsquared",
        "score()",
        "crossing()",
        "plot_quantiles()",
        "plot_calibration()",
        "simulate()",
    ],
)
def test_a_member_that_needs_the_rows_says_what_to_do(result, member):
    with pytest.raises(BqregError, match=r"does not keep\. \w+"):
        eval(f"result.{member}")


def test_predictions_are_lazy_and_scores_add_up_over_partitions(result):
    data, reads = table(3000, 1), []
    frame = from_parts(data[:1000], data[:0], data[1000:]).map_partitions(
        lambda part: reads.append(1) or part, meta=data[:0]
    )
    lazy = result.predict(frame)
    assert not reads
    assert_frame_equal(lazy.compute(), result.predict(data))
    assert_allclose(result.score(frame, weights="w"), result.score(data, weights="w"))
    options = {"by": "g", "weights": "w", "weight_type": "sampling"}
    assert_frame_equal(result.exceedances(frame, **options), result.exceedances(data, **options))
    with pytest.raises(DataError, match="map_partitions"):
        result.predict_interval(frame)


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("y ~ s(x)", {}, {}, r"ns\(x, df=10\)"),
        ("y ~ x + (1 | g)", {}, {}, r"Use C\(g\)"),
        ("y ~ x | g", {}, {}, r"Use C\(g\)"),
        ("count(w) ~ x", {}, {}, "plain numeric"),
        ("y ~ x.shift()", {}, {}, "neighbouring rows"),
        ("y ~ I(x / x.sum())", {}, {}, "totals or counts the rows"),
        ("y ~ xx", {}, {}, "Did you mean 'x'"),
        ("y ~ x", {"likelihood": "empirical"}, {}, "laplace"),
        ("y ~ x", {"prior": bqreg.priors.Horseshoe()}, {}, "Horseshoe"),
        ("y ~ x", {"weights": np.ones(10)}, {}, "name of a column"),
        ("y ~ x", {}, {"method": "gibbs"}, "method must be"),
        ("y ~ x", {}, {"time": "x"}, "time= is used only"),
        ("y ~ x", {}, {"groups": ["g", "w"]}, "one column"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_any_pass(formula, model, options, message):
    frame = dd.from_pandas(table(10), npartitions=2).map_partitions(lambda part: 1 / 0, meta=table(10)[:0])
    with pytest.raises(BqregError, match=message):
        bqreg.quantreg(formula, frame, **model).fit(**options)


@pytest.mark.parametrize(
    ("column", "value", "formula", "model", "message"),
    [
        ("z", np.inf, "y ~ z", {}, "'z' is infinite"),
        ("x", 0.0, "y ~ ns(log(x), df=2)", {}, r"log\(x\) is infinite"),
        ("z", "n/a", "y ~ z", {}, "'z'.*'n/a'"),
        ("w", -1, "y ~ z", {"weights": "w"}, "'w' is negative"),
        ("z", np.nan, "y ~ z", {"missing": "raise"}, "'z' is missing in row 4321"),
    ],
)
def test_a_bad_value_is_reported_with_its_column_and_partition(column, value, formula, model, message):
    data = table(6000)
    last = data[4000:].astype({column: object if isinstance(value, str) else float})
    last.loc[4321, column] = value
    with pytest.raises(DataError, match=f"In partition 2: .*{message}"):
        bqreg.quantreg(formula, from_parts(data[:2000], data[2000:4000], last), **model).fit()


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [("y ~ x + I(2*x)", DataError, "aliased"), ("y ~ x.rank()", FormulaError, "other rows")],
)
def test_faults_that_only_the_rows_show_are_named(formula, error, message):
    with pytest.raises(error, match=message):
        bqreg.quantreg(formula, dd.from_pandas(table(4000), npartitions=2)).fit()


def test_rows_that_change_between_passes_are_refused():
    rng, data = np.random.default_rng(0), table(4000)
    shuffled = dd.from_pandas(data, npartitions=2).map_partitions(
        lambda part: part.assign(y=rng.permutation(part.y)), meta=data[:0]
    )
    with pytest.raises(DataError, match=r"In partition \d: its rows have changed"):
        bqreg.quantreg("y ~ x", shuffled).fit()


def test_a_worker_that_is_killed_in_mid_fit_changes_nothing(tmp_path, capsys):
    from distributed import Client

    data, marks = table(1200), str(tmp_path)

    def read(number):
        """The fourth read falls in the second pass, and kills its own worker."""
        with open(os.path.join(marks, "reads"), "a") as log:
            log.write("x")
        if (
            os.path.getsize(os.path.join(marks, "reads")) > 3
            and number == 1
            and not os.path.exists(marks + "/killed")
        ):
            open(marks + "/killed", "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return data[400 * number : 400 * (number + 1)]

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50):
        model = bqreg.quantreg("y ~ x + z", dd.from_map(read, range(3), meta=data[:0]))
        disturbed = model.fit(**SEEDED, progress=True)
        assert (tmp_path / "killed").exists()
        assert_frame_equal(disturbed.draws, model.fit(**SEEDED).draws)
    assert "pass 2" in capsys.readouterr().err
