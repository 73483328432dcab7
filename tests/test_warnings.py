"""Cautions have kinds, and warnings have classes that filters can tell apart."""

import pickle
import warnings

import pytest

import bqreg
from bqreg.errors import ConvergenceWarning, FewRowsWarning


def warnings_of(rows, *ignored):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in ignored:
            warnings.simplefilter("ignore", category)
        result = bqreg.quantreg("y ~ x", rows, 0.99).fit(seed=0, draws=20)
    assert [caution.kind for caution in result.cautions] == ["few_rows", "convergence"]
    return [item.message for item in caught]


def test_one_warning_belongs_to_the_class_of_each_of_its_cautions(rows):
    (warning,) = warnings_of(rows)
    assert all(isinstance(warning, kind) for kind in (FewRowsWarning, ConvergenceWarning, bqreg.BqregWarning))
    assert pickle.loads(pickle.dumps(warning)).args == warning.args


@pytest.mark.parametrize(
    ("ignored", "left"), [(FewRowsWarning, "The chains"), (ConvergenceWarning, "Few rows")]
)
def test_ignoring_one_class_hides_no_other_caution(rows, ignored, left):
    (warning,) = warnings_of(rows, ignored)
    assert str(warning).startswith(left) and not isinstance(warning, ignored)
    assert not warnings_of(rows, FewRowsWarning, ConvergenceWarning)
