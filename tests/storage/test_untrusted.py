"""A file that is not trusted runs no code, opens nothing and takes memory in proportion to its size."""

import contextlib
import json
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st

import bqreg
from bqreg.errors import BqregError, StorageError
from bqreg.storage import archive

SAVED = {
    path.stem: archive.read(path)
    for path in (Path(__file__).parents[1] / "fixtures/saved").glob("v*/*.bqreg")
}
_EFFECTS = ("open", "os.mkdir", "os.system", "subprocess.Popen", "socket.__new__")
_seen = []


def _audit(name, arguments):
    if _seen and name in _EFFECTS and "marker" in str(arguments):
        _seen.append((name, arguments))


sys.addaudithook(_audit)


@contextlib.contextmanager
def harmless(megabytes=60):
    """Fail on any attempt to reach something called "marker", and on much memory."""
    _seen[:] = [None]
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
        assert _seen == [None]
    finally:
        tracemalloc.stop()
        _seen.clear()


@pytest.fixture
def altered(make_result, rows, tmp_path, monkeypatch):
    """A function that saves a result with text replaced, under a valid checksum."""
    monkeypatch.chdir(tmp_path)
    rows = rows.assign(t=pd.date_range("2020", periods=len(rows), tz="Europe/Paris"))
    make_result("y ~ I(x + z * len(g) * t.dt.day * shift)", rows, draws=10, context={"shift": 0}).save("good")
    tree, arrays, _ = archive.read("good")

    def write(*replacements):
        text = json.dumps(tree)
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        archive.write("altered", json.loads(text), arrays)
        return "altered"

    return write


def with_code(code):
    return "z * len(g) * t.dt.day * shift", f"0 * ({code})"


def test_the_checks_of_this_file_pass_good_code_and_notice_bad(altered, rows):
    with harmless():
        assert bqreg.load(altered(with_code("z + len(g) + t.dt.day"))).nobs == len(rows)
    result = bqreg.load(
        altered(with_code("z + len(g) + t.dt.day + len(str(x.to_csv('marker')))")), trusted=True
    )
    with pytest.raises(AssertionError), harmless():
        result.predict(result._frame.data)
    with pytest.raises(AssertionError), harmless():
        np.ones(10**7)


@pytest.mark.parametrize(
    "code",
    [
        "open('marker', 'w').tell()",
        "__import__('os').mkdir('marker')",
        "Q('pi', k=x.to_csv('marker'))",
        "Q(x.to_csv('marker'))",
        "np.save('marker', x)",
        "I(np).save('marker', x)",
        "x.apply('to_csv', path_or_buf='marker')",
        "x.map(x.to_csv)",
        "x.values.tofile('marker')",
        "x.__class__",
        "x.map(lambda v: v)",
        "[v for v in x]",
        "log(*[x.to_csv('marker')])",
        "log(**{'x': x})",
        "f'{x.__class__}'",
        "'{0.__class__}'.format(x)",
        "lag(bs(x, df=x.to_csv('marker')))",
        "t.dt.tz_convert('dateutil/marker')",
        "t.astype('datetime64[ns, dateutil/marker]')",
        "t.dt.day_name('marker')",
        "np.add(x, x, out=z)",
        # Each of these would take gigabytes, or hours.
        "len([0] * 1000000000)",
        "len('a' * 1000000000)",
        "len(g * 100000000)",
        "len('%1000000000d' % 1)",
        "len(list(range(1000000000)))",
        "sum(range(1000000000000))",
        "len(c(range(1000000000)))",
        "np.array(range(1000000000)).sum()",
        "np.array([0], 'U900000000')",
        "x.astype('U9000000')",
        "np.add.outer(x, x)",
        "np.sum(x.values[:, None, None, None, None] + z.values[:, None, None, None] + x.values[:, None, "
        "None] + z.values[:, None])",
        "g.str.replace('', 'aaaaaaaaaa' * 1000).str.replace('', 'aaaaaaaaaa' * 1000)",
        "(g + 'aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa!').str.contains('(a+)+$')",
        "int(10.0 ** 300) ** 100000000",
        "1 << 100000000000",
        "np.left_shift([1, None], 8000000000)[0]",
        "np.power([9, np.log], 1000000000)[0]",
        "np.power(9, 1000000000, dtype='object')",
        "(g + 'a' * 40).str.contains('(a+) +!', True, 64)",
        "(g + 'a' * 40).str.contains('(?x)(a+) +!')",
        "(g + 'a' * 400).str.contains('a*a*a*a*!')",
        "round(1, -1000000000)",
        "np.round(1, -1000000000)",
    ],
)
def test_a_stored_formula_can_do_nothing_else(altered, code):
    path = altered(with_code(f"len(g) + t.dt.day + z + ({code})"))
    with harmless(), pytest.raises(StorageError):
        bqreg.load(path)


def test_handing_over_pandas_allows_only_its_conversions(altered):
    entry = json.dumps(["pd", {"dict": [["module", "pandas"], ["name", ""]]}])
    context = ('["context", {"dict": [', f'["context", {{"dict": [{entry}, ')
    bqreg.load(altered(context, with_code("len(g) + t.dt.day + pd.to_numeric(z)")), functions={"pd": pd})
    path = altered(context, with_code("len(g) + t.dt.day + z + pd.to_pickle(1, 'marker')"))
    with harmless(), pytest.raises(StorageError, match="to_pickle"):
        bqreg.load(path, functions={"pd": pd})


def test_a_file_cannot_redefine_true(altered):
    with pytest.raises(StorageError, match="'TRUE'"):
        bqreg.load(altered(('["shift", {"dict"', '["TRUE", {"dict"'), ("* shift", "* TRUE")))


@pytest.mark.parametrize(
    "term",
    [
        "name.str[0]",
        "I(z / 100000000000000000000 * 1e20)",
        "name.str[:3]",
        "name.str.contains('^(?:a|b)_(?:u|v) .*x.*')",
        "g.str.contains('(?:a|b)+')",
        "name.str.replace('a_', 'b_')",
        "np.interp(z, xp=[-1, 0, 1], fp=[0, 2, 3])",
        "np.interp(z, [-1, 0, 1], [0, 2, 3], 0, 1)",
        "np.isin(w, test_elements=[1, 2])",
        "np.select([z > 1, z < 0], [1, 2], default=0)",
        "np.power(z, 2) + np.maximum(x, 0) + I(w ** 2)",
        "g.map({'a': 1, 'b': 2}).fillna(0)",
    ],
)
def test_ordinary_formulas_load_without_trust(make_result, rows, tmp_path, term):
    rows = rows.assign(name=rows["g"] + "_u and then x")
    result = make_result(f"y ~ {term}", rows, draws=10)
    result.save(tmp_path / "file")
    assert bqreg.load(tmp_path / "file").predict(rows).equals(result.predict(rows))


@pytest.mark.parametrize("name", ["Q", "I", "log", "len", "C", "bs", "s", "np"])
def test_a_file_cannot_rebind_a_built_in_name(altered, name):
    entry = json.dumps([name, {"dict": [["module", "numpy"], ["name", "exp"]]}])
    with pytest.raises(StorageError, match=f"uses '{name}'"):
        bqreg.load(altered(('["context", {"dict": [', f'["context", {{"dict": [{entry}, ')))


@pytest.mark.parametrize(
    "change",
    [
        ("[0, 120, 1]", "[0, 3000000000, 1]"),
        ("Europe/Paris", "dateutil/marker"),
        ("Europe/Paris", "../../marker"),
        ('"stop": 2', '"stop": 2000000000'),
    ],
)
def test_a_stored_size_or_zone_is_checked(altered, change):
    path = altered(change)
    with harmless(), pytest.raises(StorageError):
        bqreg.load(path)


def places(node):
    """Every list and dict in a tree, with each of its keys."""
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(item, dict | list):
            yield from places(item)


ODD_VALUES = [
    *(None, True, 0, 1, -1, 2, 10**9, 10**30, 0.5, -1e300, "", "marker", "dateutil/marker", [], [[]]),
    *("x.to_csv('marker')", {"float": "nan"}, {"tuple": []}, {"dict": []}, {"array": 0}, {"array": -1}),
]
ARRAY_CHANGES = [
    *(
        lambda a: a[:0],
        lambda a: a[1:],
        lambda a: a[..., 1:],
        lambda a: a[None],
        lambda a: a.ravel(),
        lambda a: a.T,
    ),
    *(
        lambda a: a.astype(np.int8),
        lambda a: a.astype(float),
        lambda a: a + 10**9,
        lambda a: a - 10**9,
        lambda a: a * 0,
    ),
]


def mutated(name, choose):
    """A saved tree and its arrays, with one value replaced, copied from elsewhere, removed or reshaped."""
    tree, arrays = json.loads(json.dumps(SAVED[name][0])), list(SAVED[name][1])
    everywhere = list(places(tree))
    (owner, key), (other, other_key) = choose(everywhere), choose(everywhere)
    match choose(["odd", "odd", "copy", "remove", "array", "array"]):
        case "odd":
            owner[key] = choose(ODD_VALUES)
        case "copy":
            owner[key] = json.loads(json.dumps(other[other_key]))
        case "remove":
            del owner[key]
        case "array":
            position = choose(range(len(arrays)))
            with np.errstate(all="ignore"), contextlib.suppress(OverflowError):
                arrays[position] = choose(ARRAY_CHANGES)(arrays[position])
    return tree, arrays


def use(result):
    result.tidy(), str(result.summary())
    if hasattr(result, "predict"):
        result.predict(result._frame.data[:3])


@settings(
    max_examples=400, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from(sorted(SAVED)), st.randoms(use_true_random=True))
def test_a_mutated_file_is_refused_or_gives_a_result_that_works(tmp_path, name, random):
    archive.write(tmp_path / "file", *mutated(name, random.choice))
    with harmless():
        try:
            result = bqreg.load(tmp_path / "file")
        except StorageError:
            return event("refused")
        with contextlib.suppress(BqregError):
            use(result)
