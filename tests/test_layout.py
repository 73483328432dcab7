"""The folders of the tests mirror those of the package."""

from pathlib import Path

ROOT = Path(__file__).parents[1]


def folders(top, pattern):
    return {path.parent.relative_to(ROOT / top) for path in (ROOT / top).rglob(pattern)}


def test_each_package_has_a_folder_of_tests_and_no_other_folder_has_any():
    assert folders("tests", "test_*.py") == folders("bqreg", "__init__.py")
