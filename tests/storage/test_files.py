import dataclasses
import datetime
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bqreg import load
from bqreg.errors import Caution, StorageError
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.results.quantile import QuantileResult
from bqreg.storage import archive, classes

FORMULA = "y ~ log(w) + g + s(x, k=6) + shared(1 + z | h) + offset(z)"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.bqreg"


@pytest.fixture
def saved(make_result, rows, path):
    result = make_result("y ~ x", rows[:5], draws=10)
    result.save(path)
    return result


def edit(path, change):
    """Change the stored tree, and give the file a valid checksum again."""
    tree, arrays, _ = archive.read(path)
    change(tree["object"])
    archive.write(path, tree, arrays)


def test_saving_and_pickling_keep_every_number(make_result, rows, path):
    rows.loc[3, "x"] = np.nan
    rows.index = pd.date_range("2020", periods=120, tz="UTC")
    result = make_result(
        FORMULA, rows, [0.2, 0.7], draws=25, weights="w", cautions=(Caution("ties", "Take care."),)
    )
    result.save(path)
    new = rows.assign(h=rows["h"].replace(10, 11))
    for copy in (load(path), pickle.loads(pickle.dumps(result))):
        assert copy.summary().as_html() == result.summary().as_html()
        for table in (
            lambda r: r.get_prediction(new).summary_frame(),
            lambda r: r.resid,
            lambda r: r.group_effects["h"],
            lambda r: r.smooth_curve(),
            lambda r: r.exceedances(by="g"),
            lambda r: r.tidy(),
        ):
            assert_frame_equal(table(copy), table(result), check_exact=True)


def test_draws_in_any_memory_order_load_to_the_same_bits(make_result, rows, path):
    draws = np.random.default_rng(0).normal(size=(3, 2, 2000)).transpose(2, 0, 1)
    result = make_result("y ~ x", rows, [0.2, 0.5, 0.7], coefficients=draws)
    result.save(path)
    assert_frame_equal(load(path).predict(rows), result.predict(rows), check_exact=True)


def test_a_new_process_predicts_summarises_and_plots_the_same(make_result, rows, path, pyplot):
    result = make_result(FORMULA, rows, [0.2, 0.7], draws=25)
    result.save(path)
    report = (
        "[str(result.summary()), result.plot_quantiles('x').lines[1].get_ydata().tolist(), "
        "result.get_prediction"
        "({'w': [2], 'g': ['c'], 'x': [0.5], 'z': [1], 'h': [7]}).summary_frame().values.tolist()]"
    )
    script = f"import bqreg, json, sys; result = bqreg.load(sys.argv[1]); print(json.dumps({report}))"
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script, path], env=environment)
    assert json.loads(output) == eval(report)


def test_the_file_holds_only_json_and_plain_arrays(saved, path):
    with zipfile.ZipFile(path) as members:
        assert json.loads(members.read("result.json"))["format"] == archive.FORMAT
        for name in members.namelist()[1:]:
            assert not np.load(members.open(name), allow_pickle=False).dtype.hasobject


def test_any_cut_or_changed_byte_is_noticed(saved, path):
    intact = path.read_bytes()
    for position in [*range(60), *range(60, len(intact), 151), *range(len(intact) - 100, len(intact))]:
        changed = intact[:position] + bytes([intact[position] ^ 0x21]) + intact[position + 1 :]
        for content in (intact[:position], changed):
            path.write_bytes(content)
            with pytest.raises(StorageError, match="damaged"):
                load(path)
    path.write_bytes(intact + b"\n")
    with pytest.raises(StorageError, match="damaged"):
        load(path)


def test_a_newer_format_says_to_upgrade(saved, path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", 99)
        saved.save(path)
    with pytest.raises(StorageError, match="format 99 by a newer.*Upgrade"):
        load(path)


def test_a_file_from_before_a_field_was_added_loads_with_its_default(saved, path):
    edit(path, lambda node: node[1]["fit"]["object"][1].pop("cautions"))
    assert load(path)._fit.cautions == ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda node: node[1].update(later=1), "field 'later'.*newer"),
        (lambda node: node.__setitem__(0, "pathlib.Path"), "class 'pathlib.Path'"),
        (lambda node: node[1].update(fit={"pickle": ""}), "kind 'pickle'"),
        (lambda node: node[1].pop("fit"), "valid result"),
        (lambda node: node[1].update(fit={"array": 999}), "valid result"),
        (lambda node: node[1].update(fit=None), "valid result"),
    ],
)
def test_unknown_content_is_refused(saved, path, change, message):
    edit(path, change)
    with pytest.raises(StorageError, match=message):
        load(path)


def test_other_files_are_refused(saved, path, tmp_path):
    path.write_bytes(pickle.dumps(saved))
    with pytest.raises(StorageError, match="not a saved bqreg result"):
        load(path)
    for bad in (tmp_path / "absent", tmp_path, None):
        with pytest.raises(StorageError, match="Cannot read|path must"):
            load(bad)


def test_the_callers_functions_must_be_handed_back(make_result, rows, path):
    def double(values):
        return 2 * values

    result = make_result("y ~ double(x)", rows, context={"double": double})
    result.save(path)
    with pytest.raises(StorageError, match="'double'.*functions"):
        load(path)
    assert load(path, functions={"double": double}).predict(rows).equals(result.predict(rows))


def test_unknown_python_in_a_formula_needs_trust(make_result, rows, path):
    result = make_result("y ~ I(x.__abs__())", rows)
    result.save(path)
    with pytest.raises(StorageError, match="trusted=True"):
        load(path)
    with pytest.raises(ValueError, match="True or False"):
        load(path, trusted="no")
    assert load(path, trusted=True).predict(rows).equals(result.predict(rows))


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, path, monkeypatch, failure):
    def fail(*args, **kwargs):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises((StorageError, KeyboardInterrupt)):
        saved.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_paths_that_cannot_be_written(saved, tmp_path):
    for bad in (tmp_path, tmp_path / "absent" / "result.bqreg"):
        with pytest.raises(StorageError, match="Cannot write"):
            saved.save(bad)


def test_a_family_stores_its_own_values_by_listing_them(saved, path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Extra:
        values: dict

    class Extended(QuantileResult):
        def __init__(self, frame: Frame, fit: Fit, extra: Extra):
            super().__init__(frame, fit)
            self._extra = extra

    values = {(1, "a"): [None, True, -np.inf, 2**70], 0.5: (datetime.date(2020, 1, 2), pd.Timestamp("2021"))}
    result = Extended(saved._frame, saved._fit, Extra(values))
    with pytest.raises(StorageError, match="Extended cannot be saved"):
        result.save(path)
    listed = {"Extended": Extended, "Extra": Extra}
    find, stored_name = classes.find, classes.stored_name
    monkeypatch.setattr(classes, "find", lambda name: listed.get(name) or find(name))
    monkeypatch.setattr(
        classes, "stored_name", lambda c: c.__name__ if c in listed.values() else stored_name(c)
    )
    result.save(path)
    assert load(path)._extra == Extra(values)
