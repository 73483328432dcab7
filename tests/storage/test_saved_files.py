"""Files saved by earlier releases load in a fresh process, and give the values that they gave then."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import bqreg
from bqreg.storage import archive, classes, codec
from tests.fixtures.saved.make import MODELS

FOLDER = Path(__file__).parents[1] / "fixtures/saved"
FILES = sorted(FOLDER.glob("v*/*.bqreg"))
SCRIPT = """
import json, runpy, sys, warnings, bqreg
snapshot = runpy.run_path(sys.argv.pop(1))["snapshot"]
warnings.simplefilter("ignore", bqreg.BqregWarning)
result = bqreg.load(sys.argv[1])
assert "<table" in result.summary().as_html()
print(json.dumps({expression: snapshot(expression, result) for expression in sys.argv[2:]}))
"""


def test_every_model_and_every_stored_class_has_a_saved_file():
    assert {path.stem for path in FILES} >= set(MODELS)
    text = "".join(zipfile.ZipFile(path).read("result.json").decode() for path in FILES)
    assert set(re.findall(r'\["(\w+)", \{', text)) >= set(classes.LOCATIONS) - {"Frame"}


@pytest.mark.parametrize("name", classes.LOCATIONS)
def test_a_stored_name_leads_to_its_class_and_back(name):
    assert classes.stored_name(classes.find(name)) == name


@pytest.mark.parametrize("function", classes.RESPONSES)
def test_the_result_of_each_response_has_a_stored_name_and_a_saved_file(function):
    result = classes.response(function).result
    name = classes.stored_name(result)
    assert classes.find(name) is result
    assert name in {archive.read(path)[0]["object"][0] for path in FILES}


@pytest.mark.parametrize(
    ("name", "columns"),
    [("v1/censored", {"lower", "upper"}), ("v1/count", set()), ("v2/survival", {"event"})],
)
def test_an_earlier_file_is_migrated_to_the_columns_that_its_response_declares(name, columns):
    result = bqreg.load(FOLDER / f"{name}.bqreg")
    assert set(result._frame.design.response_columns) == columns
    assert codec.encode(result, [])["object"][0] == archive.read(FOLDER / f"{name}.bqreg")[0]["object"][0]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_file_gives_its_recorded_values(path):
    recorded = json.loads(path.with_suffix(".json").read_text())
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", SCRIPT, FOLDER / "make.py", path, *recorded]
    output = subprocess.check_output(command, env=environment)
    for expression, found in json.loads(output).items():
        for column, values in recorded[expression].items():
            close = [pytest.approx(v, rel=1e-7, abs=1e-10) if isinstance(v, float) else v for v in values]
            assert found[column] == close, (expression, column)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::bqreg.BqregWarning")
def test_every_file_goes_into_a_table(path):
    result = bqreg.load(path)
    if result.params.index.nlevels == 1:  # `table` refuses coefficients by direction
        assert f"{result.nobs:,.0f}" in str(bqreg.table(result))


def test_an_old_fit_to_a_dask_frame_reads_single_precision_as_it_did():
    result = bqreg.load(FOLDER / "v2/partitioned.bqreg")
    rows = pd.DataFrame({"class_type": ["small"], "experience": [0.1]})
    narrow = rows.astype({"experience": "float32"})
    widened = narrow.astype(rows.dtypes)
    assert result.predict(narrow).equals(result.predict(widened))
    assert not result.predict(narrow).equals(result.predict(rows))
