"""A response with a second column is one class and one line, and no other module knows of any response."""

import ast
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bqreg
from bqreg.errors import DataError, FormulaError, StorageError
from bqreg.formula import build
from bqreg.formula.terms.responses import ResponseColumn
from bqreg.laplace.assembly.problem import assemble
from bqreg.laplace.response import Response
from bqreg.results.latent_response import ResponseResult
from bqreg.results.prediction.link import LatentLink
from bqreg.storage import archive, classes

SHORT = {"method": "vb", "seed": 0, "n_jobs": 1}
LEVELS = [0.25, 0.75]


class TimesExposure(LatentLink):
    def observe(self, predictor, design):
        return predictor * design.response_column("exposure")[:, None]

    def threshold(self, y, design):
        return y / design.response_column("exposure")[:, None]


class RateResult(ResponseResult):
    _link = TimesExposure()


class Rate(Response):
    """An amount, whose quantiles are those of a rate times the exposure."""

    columns = (ResponseColumn("exposure", may_be_constant=True, is_needed_to_predict=True),)
    result = RateResult

    @classmethod
    def assemble(cls, spec):
        design = spec.frame.design
        return assemble(spec, response=(design.outcome / design.response_column("exposure"))[None])


@pytest.fixture
def claims(monkeypatch):
    monkeypatch.setitem(classes.RESPONSES, "rate", Rate)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=300), "years": rng.uniform(1, 5, 300), "g": ["a", "b"] * 150})
    table["cost"] = table.years * (5 + table.x + rng.normal(size=300))
    table.loc[:9, "years"] = np.nan
    return table


@pytest.fixture
def result(claims):
    return bqreg.quantreg("rate(cost, years) ~ x", claims, LEVELS).fit(**SHORT)


def test_it_is_fitted_predicted_and_scored_on_the_rows_that_have_the_column(claims, result):
    plain = bqreg.quantreg("I(cost / years) ~ x", claims.dropna(), LEVELS).fit(**SHORT)
    assert isinstance(result, RateResult) and result.nobs == 290
    assert_allclose(result.params, plain.params)
    expected = plain.predict(claims).mul(claims.years, axis=0)
    assert_allclose(result.predict(claims[["x", "years"]]), expected)
    errors = claims.cost.to_numpy()[:, None] - expected.to_numpy()
    losses = np.nanmean(errors * (np.array(LEVELS) - (errors < 0)), axis=0)
    assert_allclose(result.score(claims.dropna()), losses)
    assert "rate(cost, years)" in str(result.summary())
    assert_allclose(result.predict(claims[["x"]], latent=True), plain.predict(claims))
    with pytest.raises(DataError, match="needs for its 'exposure'"):
        result.predict(claims[["x"]])


def test_it_goes_through_the_workflows(claims):
    found = bqreg.cross_validate("rate(cost, years) ~ x", claims, folds="g", **SHORT)
    plain = bqreg.cross_validate("I(cost / years) ~ x", claims, folds="g", **SHORT)
    assert found.nobs == 290
    assert_allclose(found.losses, plain.losses * claims.years)
    fits = bqreg.fit_by("rate(cost, exposure=years) ~ .", claims, by="g", **SHORT)
    plain = bqreg.fit_by("I(cost / years) ~ x", claims, by="g", **SHORT)
    assert_allclose(fits.tidy()["mean"], plain.tidy()["mean"])


def test_its_arguments_are_checked(claims):
    assert (build("rate(cost, 2) ~ x", claims).design.response_columns["exposure"] == 2).all()
    for formula, error, message in [
        ("rate(cost) ~ x", FormulaError, "needs the column exposure="),
        ("rate(cost, exposur=years) ~ x", FormulaError, "Did you mean 'exposure'"),
        ("cost ~ rate(x, years)", FormulaError, "must be the whole left side"),
        ("rate(cost, Inf) ~ x", DataError, "infinite"),
    ]:
        with pytest.raises(error, match=message):
            bqreg.quantreg(formula, claims)
    with pytest.raises(FormulaError, match=r"cannot take a rate\(\) response"):
        bqreg.latent_quantreg("rate(cost, years) ~ x", claims, group="g")


def test_dask_refuses_it_by_name(claims):
    partitioned = pytest.importorskip("dask.dataframe").from_pandas(claims, 2)
    with pytest.raises(bqreg.BqregError, match=r"A rate\(\) response cannot be fitted on a Dask frame"):
        bqreg.quantreg("rate(cost, years) ~ x", partitioned)


def test_it_loads_in_a_fresh_process_that_has_the_line(claims, result, tmp_path):
    result.save(tmp_path / "rate")
    script = (
        "import sys, bqreg; bqreg.storage.classes.RESPONSES['rate'] = 'test_new_response.Rate';"
        "result = bqreg.load(sys.argv[1]);"
        "print(type(result).__name__, *result.predict({'x': [1], 'years': [2]}).iloc[0])"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([*sys.path, str(Path(__file__).parent)])}
    name, *found = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "rate"], env=environment, text=True
    ).split()
    assert name == "RateResult"
    assert_allclose(np.array(found, float), result.predict({"x": [1], "years": [2]}).iloc[0])


def test_a_file_can_name_only_a_response_in_the_table(result, tmp_path, monkeypatch):
    result.save(tmp_path / "rate")
    monkeypatch.delitem(classes.RESPONSES, "rate")
    with pytest.raises(StorageError, match=r"the response rate\(\), which this release does not know"):
        bqreg.load(tmp_path / "rate")
    tree, arrays, _ = archive.read(tmp_path / "rate")
    for name, message in [("QuantileResult", r"rate\(\)"), ("result of this.s", r"this.s\(\)")]:
        archive.write(tmp_path / "altered", {"object": [name, tree["object"][1]]}, arrays)
        with pytest.raises(StorageError, match=f"the response {message}"):
            bqreg.load(tmp_path / "altered", trusted=True)
    assert "this" not in sys.modules


def test_taking_rows_of_a_design_takes_them_from_every_array(claims):
    frame = build("rate(cost, years) ~ x + offset(x) + (x | g)", claims)
    taken = frame.design.take(np.array([3, 8]))
    expected = frame.recipe.apply(claims.iloc[taken.rows], response=True).design
    for read in (
        lambda design: (design.y, design.offset, design.response_columns["exposure"], design.groups[0].codes),
        lambda design: (design.X, design.groups[0].values),
    ):
        assert_array_equal(read(taken), read(expected))


def test_an_earlier_pickle_held_the_columns_as_fields(claims):
    design = build("rate(cost, years) ~ x", claims).design
    columns = vars(design).pop("response_columns")
    vars(design).update(columns, unused=None)
    restored = pickle.loads(pickle.dumps(design)).response_columns
    assert list(restored) == ["exposure"]
    assert_array_equal(restored["exposure"], columns["exposure"])


CARRIERS = ("design", "terms", "layout", "recipe", "frame", "response", "spec")
# Where the same word means something else.
HOMONYMS = {
    "binary": (
        "compile.py",
        "families/latent/",
    ),  # latent_quantreg's own argument, family="binary"
    "count": ("families/partitioned/support.py", "formula/evaluation/guard.py"),  # pandas' method
}


@pytest.mark.parametrize("function", [name for name in classes.RESPONSES if name != "plain"])
def test_no_module_outside_its_folder_names_a_response(function):
    package, response = Path(bqreg.__file__).parent, classes.response(function)
    folder = Path(sys.modules[response.__module__].__file__).parent
    words, found = {function, response.__name__, response.result.__name__}, []
    for path in (path for path in package.rglob("*.py") if folder not in path.parents):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        named = [node.value for node in nodes if isinstance(node, ast.Constant)]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        # Other objects have attributes such as `count`, which have nothing to do with a response.
        carried = [node.attr for node in attributes if ast.unparse(node.value).endswith(CARRIERS)]
        assert not {column.name for column in response.columns} & set(carried), path
        named += carried
        named += [node.name for node in nodes if isinstance(node, ast.alias) and node.name != function]
        place = path.relative_to(package).as_posix()
        if not place.startswith(HOMONYMS.get(function, ())):
            found += [(place, word) for word in named if word in words]
    # The migration from format 2 must know the name under which that format stored the result.
    assert sorted(found) == [
        ("storage/classes.py", function),
        ("storage/migrations.py", response.result.__name__),
    ]
