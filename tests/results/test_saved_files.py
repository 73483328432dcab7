"""Files saved by earlier releases load, and give the values that they gave then."""

import json
from pathlib import Path

import pytest

import bqreg
from tests.fixtures.saved.make import MODELS, snapshot

FILES = sorted((Path(__file__).parents[1] / "fixtures/saved").glob("v*/*.bqreg"))


def test_every_model_has_a_saved_file():
    assert {path.stem for path in FILES} >= set(MODELS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_file_gives_its_recorded_values(path):
    result = bqreg.load(path)
    for expression, expected in json.loads(path.with_suffix(".json").read_text()).items():
        found = snapshot(expression, result)
        for column, values in expected.items():
            close = [pytest.approx(v, rel=1e-7, abs=1e-10) if isinstance(v, float) else v for v in values]
            assert found[column] == close, (expression, column)
    assert "<table" in result.summary().as_html()
