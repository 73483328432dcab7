"""Every public member of the result of a fit to a Dask frame either works or says what to do instead."""

import inspect
import pickle
from dataclasses import replace

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bqreg
from bqreg.errors import BqregError, StorageError
from bqreg.families.partitioned.result import PartitionedResult

pytestmark = pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")

FORMULA, LEVELS = "log(y) ~ x * d + g", [0.1, 0.5, 0.9]
_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": _rng.normal(size=600), "d": _rng.integers(2, size=600), "g": list("abc") * 200})
DATA["y"] = np.exp(DATA.x * (1 + DATA.d) / 4 + DATA.d + _rng.normal(size=600) / 2)
FRAME = dd.from_pandas(DATA, npartitions=3)

PUBLIC = [name for name in dir(PartitionedResult) if not name.startswith("_")]
TAKE_TABLES = [
    name
    for name in PUBLIC
    if callable(member := getattr(PartitionedResult, name))
    and {"data", "baseline"} & set(inspect.signature(member).parameters)
]
TAKE_DASK_FRAMES = {"predict", "score", "exceedances", "plot_calibration"}
NEED_THE_FITTED_ROWS = {"resid", "fittedvalues", "prsquared", "plot_quantiles", *TAKE_TABLES}
NEED_OTHER_TERMS = {"get_group_effects", "plot_group_effects", "smooth_curve", "plot_smooth"}
NEED_OTHER_TERMS |= {"inclusion_probabilities"}
ARGUMENTS = {
    "contrast": ({"x": 1},),
    "test_zero": ("g",),
    "get_group_effects": ("g",),
    "counterfactual": ({"x": 0},),
    "plot_counterfactual": ({"x": 0},),
}


def fit(data, formula=FORMULA, tau=LEVELS):
    return bqreg.quantreg(formula, data, tau).fit(seed=0, n_jobs=1, chains=2, draws=200)


@pytest.fixture(scope="module")
def result():
    return fit(FRAME)


@pytest.fixture(scope="module")
def with_rows(result):
    """The same draws in a result that holds the rows, so that the answers must agree exactly."""
    in_memory = fit(DATA)
    return type(in_memory)(**in_memory._state() | {"fit": result._fit})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def on_table(result, name, table, **options):
    if "counterfactual" in name:
        return getattr(result, name)(table.assign(x=table.x + 1), baseline=table, **options)
    found = getattr(result, name)(data=table, **options, **({"seed": 0} if name == "simulate" else {}))
    return found.summary_frame() if name == "get_prediction" else found


@pytest.mark.parametrize("name", PUBLIC)
def test_without_a_table(result, name, tmp_path):
    def use():
        member = getattr(result, name)
        arguments = (tmp_path / "fit.bqreg",) if name == "save" else ARGUMENTS.get(name, ())
        return member(*arguments) if inspect.ismethod(member) else member

    if name in NEED_THE_FITTED_ROWS | NEED_OTHER_TERMS:
        with pytest.raises(
            BqregError, match=r"does not keep\. \w+" if name in NEED_THE_FITTED_ROWS else None
        ):
            use()
    else:
        use()


@pytest.mark.parametrize("name", TAKE_TABLES)
def test_a_pandas_table_gives_what_a_result_with_rows_gives(result, with_rows, name):
    has_scales = "original_scale" in inspect.signature(getattr(result, name)).parameters
    for options in [{}, {"original_scale": True}][: 1 + has_scales]:
        found = on_table(result, name, DATA[:100], **options)
        if not name.startswith("plot"):
            expected = on_table(with_rows, name, DATA[:100], **options)
            assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), rtol=1e-4)


@pytest.mark.parametrize("name", TAKE_TABLES)
def test_a_dask_frame_is_taken_or_refused_clearly(result, name):
    if name not in TAKE_DASK_FRAMES:
        with pytest.raises(BqregError, match=r"data\.compute\(\)"):
            on_table(result, name, FRAME)
    elif not name.startswith("plot"):
        found = on_table(result, name, FRAME)
        assert_allclose(found.compute() if name == "predict" else found, on_table(result, name, DATA))
    else:
        assert on_table(result, name, FRAME).lines


def test_a_dummy_is_compared_with_zero_as_in_memory(result, with_rows):
    options = {"data": DATA[DATA.d == 1], "original_scale": True}
    assert_frame_equal(result.marginal_effects("d", **options), with_rows.marginal_effects("d", **options))


def test_the_original_scale_works_lazily_and_after_saving(result, tmp_path):
    result.save(tmp_path / "fit.bqreg")
    expected = np.exp(result.predict(DATA))
    for copy in (result, bqreg.load(tmp_path / "fit.bqreg"), pickle.loads(pickle.dumps(result))):
        assert_frame_equal(copy.predict(DATA, original_scale=True), expected)
        assert_frame_equal(copy.predict(FRAME, original_scale=True).compute(), expected)


def test_the_original_scale_is_refused_where_the_left_side_turns():
    skewed = dd.from_pandas(DATA.assign(y=DATA.y**8), npartitions=3)
    with pytest.raises(BqregError, match="not monotone"):
        fit(skewed, "I(log(y) ** 2) ~ x", 0.5).predict(skewed, original_scale=True)


def test_a_result_saved_without_the_responses_range_says_so(result):
    old = PartitionedResult(result._frame, result._fit, replace(result._tally, response_values=()))
    with pytest.raises(BqregError, match="Fit it again"):
        old.predict(DATA, original_scale=True)


@pytest.mark.parametrize("tau", [0.25, [0.25], [0.1, 0.7]])
@pytest.mark.parametrize("original_scale", [False, True])
def test_lazy_predictions_keep_their_labels_and_can_be_written(tau, original_scale, tmp_path):
    fitted = fit(FRAME, "I(1 / y) ~ x", tau)
    lazy, expected = (fitted.predict(table, original_scale=original_scale) for table in (FRAME, DATA))
    expected = pd.DataFrame(expected)
    assert_frame_equal(pd.DataFrame(lazy.compute()), expected)
    assert_frame_equal(pd.DataFrame(lazy._meta), expected[:0], check_index_type=False)

    lazy.to_parquet(tmp_path / "parquet")
    lazy.to_csv(str(tmp_path / "all.csv"), single_file=True)
    for written in (pd.read_parquet(tmp_path / "parquet"), pd.read_csv(tmp_path / "all.csv", index_col=0)):
        assert list(written.columns) == [str(level) for level in expected.columns]
        assert_allclose(written, expected)


@pytest.mark.parametrize("damage", [lambda coding: coding[:-1], lambda coding: [*coding[:-1], [[(9, True)]]]])
def test_a_damaged_formula_is_refused_on_loading(result, damage, tmp_path):
    recipe = result._frame.recipe
    memory = {
        key: damage(value) if key.startswith("coding of") else value for key, value in recipe.memory.items()
    }
    frame = replace(result._frame, recipe=replace(recipe, memory=memory))
    PartitionedResult(frame, result._fit, result._tally).save(tmp_path / "fit.bqreg")
    with pytest.raises(StorageError):
        bqreg.load(tmp_path / "fit.bqreg")


def test_a_saved_formula_with_the_callers_function_loads(tmp_path):
    def centred(values):
        if not len(values):
            raise RuntimeError("no values")
        return values - 1

    fitted = bqreg.quantreg("y ~ centred(x) + bs(x, df=4):d + cut(x, 3)", FRAME).fit(seed=0, draws=50)
    fitted.save(tmp_path / "fit.bqreg")
    loaded = bqreg.load(tmp_path / "fit.bqreg", functions={"centred": centred})
    assert_allclose(loaded.predict(DATA), fitted.predict(DATA))
