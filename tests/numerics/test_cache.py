"""The cache of machine code is never stale, and no trouble with its files stops a kernel."""

import enum
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import event

import bqreg
from bqreg.numerics import cache_key

SOURCES = {
    "toy_constants": "OFFSET = 1.0\nFACTOR = 2.0\n",
    "toy_records": (
        "from typing import NamedTuple\n"
        "class Inner(NamedTuple):\n    low: float\n    high: float\n"
        "class Outer(NamedTuple):\n    inner: Inner\n"
    ),
    "toy_callee": (
        "import toy_constants\nfrom bqreg.numerics.compiler import kernel\n"
        "@kernel\ndef scaled(x):\n    return toy_constants.FACTOR * x\n"
    ),
    "toy_caller": (
        "import toy_callee\nfrom toy_constants import OFFSET\nfrom toy_records import Outer\n"
        "from bqreg.numerics.compiler import kernel\n"
        "@kernel\ndef top(record: Outer | None):\n    return toy_callee.scaled(record.inner.high) + OFFSET\n"
    ),
}


class Toy:
    """Modules whose kernel can be imported afresh, as a new process would import it."""

    def __init__(self, folder):
        self.folder = folder
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def forget(self):
        for name in SOURCES:
            sys.modules.pop(name, None)

    def call(self, high=10.0):
        records = importlib.import_module("toy_records")
        with event.install_recorder("numba:compile") as compilations:
            record = records.Outer(records.Inner(low=3.0, high=high))
            return importlib.import_module("toy_caller").top(record), bool(compilations.buffer)

    def run(self):
        """The kernel's value, and whether it had to be compiled."""
        self.forget()
        return self.call()

    def files(self, pattern="*"):
        return sorted((self.folder / "cache").glob(f"*/{pattern}"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    modules = Toy(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    assert modules.run() == (21, True)
    yield modules
    modules.forget()


@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [
        ("toy_constants", "OFFSET = 1.0", "OFFSET = 5.0", 25),
        ("toy_constants", "FACTOR = 2.0", "FACTOR = 3.0", 31),
        ("toy_callee", "* x", "+ x", 13),
        ("toy_records", "low: float\n    high: float", "high: float\n    low: float", 21),
        ("toy_caller", "@kernel", "\n@kernel", 21),
    ],
)
def test_a_change_to_anything_that_a_kernel_uses_replaces_its_files(toy, module, old, new, expected):
    assert toy.run() == (21, False)
    before = toy.files()
    toy.edit(module, old, new)
    assert [toy.run(), toy.run()] == [(expected, True), (expected, False)]
    assert len(toy.files()) == len(before) and not set(toy.files()) & set(before)


def test_files_for_other_settings_are_kept_apart(toy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "LOOP_VECTORIZE", 0)
        assert toy.run() == (21, True)
    assert toy.run() == (21, False)


def test_the_key_covers_the_options():
    assert cache_key.code_key(Toy.run, {"fastmath": {"nsz"}}) != cache_key.code_key(
        Toy.run, {"fastmath": {"nnan"}}
    )


def test_the_key_covers_the_members_of_an_enumeration():
    first, second = (list(cache_key.describe(enum.IntEnum("Kind", names), {})) for names in ("a b", "b a"))
    assert repr(first) != repr(second)


def zero_the_middle(content):
    third = len(content) // 3
    return content[:third] + bytes(third) + content[2 * third :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*checksum"])
@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9], zero_the_middle])
def test_a_damaged_file_is_replaced(toy, pattern, damage):
    (path,) = toy.files(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [toy.run(), toy.run()] == [(21, True), (21, False)]


def test_damage_during_a_session_stops_nothing(toy):
    toy.files("*.nbi")[0].write_bytes(b"")
    assert toy.call(high=10) == (21, True)  # an integer makes numba read the index again


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*checksum"])
def test_a_file_that_can_be_neither_read_nor_replaced_stops_nothing(toy, pattern):
    (path,) = toy.files(pattern)
    path.unlink()
    path.mkdir()  # permissions would not stop root
    assert toy.run() == (21, True)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.parametrize("limit", [0, 4096])
def test_a_full_disk_stops_nothing(toy, limit):
    import resource

    toy.edit("toy_constants", "OFFSET = 1.0", "OFFSET = 5.0")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        found = toy.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [found, toy.run(), toy.run()] == [(25, True), (25, True), (25, False)]


def test_a_release_that_changes_only_the_translation_compiles_again(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(bqreg.__file__).parent, tmp_path / "bqreg", ignore=ignored)
    code = "import numpy; from bqreg.numerics.dense import dot; dot(numpy.ones(5), numpy.ones(5))"

    def compiles():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return b"compiling" in done.stderr

    assert [compiles(), compiles()] == [True, False]
    with (package / "numerics/translation/lowering.py").open("a") as source:
        source.write("# changed\n")
    assert compiles()
