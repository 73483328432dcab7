"""Group terms in lme4's syntax."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bqreg.design import Shared
from bqreg.errors import IdentificationWarning
from bqreg.formula import build


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(1 | g)", [("g", "Intercept")]),
        ("(x | g)", [("g", "Intercept", "x")]),
        ("(1+x+f|h)", [("h", "Intercept", "x", "f[T.v]")]),
        ("(0 + x | g)", [("g", "x")]),
        ("(f - 1 | g)", [("g", "f[u]", "f[v]")]),
        ("(x || g)", [("g", "Intercept"), ("g", "x")]),
        ("(1 | g/f)", [("g", "Intercept"), ("g:f", "Intercept")]),
        ("(1 | g:f)", [("g:f", "Intercept")]),
        ("(1 | g) + (1 | h) + (0 + log(x) | g)", [("g", "Intercept"), ("h", "Intercept"), ("g", "log(x)")]),
    ],
)
def test_syntax(table, right, expected):
    terms = build(f"y ~ {right}", table).design.terms
    assert [(term.factor, *term.columns) for term in terms.groups] == expected
    assert terms.columns == ("Intercept",)


def test_codes_values_and_sharing(table):
    design = build("y ~ 0 + z + shared(x | g/h) + shared(b + (1 | f), tau=0.5)", table).design
    assert [term.shared for term in design.terms.groups] == [Shared(), Shared(), Shared((0.5,))]
    nested, rows = design.terms.groups[1], design.groups[1]
    assert nested.name == "(1 + x | g:h)"
    assert [nested.labels[code] for code in rows.codes] == [f"{g}:{h}" for g, h in zip(table.g, table.h)]
    assert_array_equal(rows.values, np.column_stack([np.ones(120), table.x]))


def test_unseen_groups_get_codes_of_their_own(table):
    recipe = build("y ~ (1 | g/h)", table[(table.g != "a") | (table.h != 0)]).recipe
    new = pd.DataFrame({"g": ["c", "new", "a", "other", "new", None], "h": [1.0, 1, 0, 1, 1, 1]})
    outer, inner = recipe.apply(new).design.groups
    labels = recipe.terms.groups[1].labels
    assert outer.codes.tolist() == [2, 3, 0, 4, 3]
    assert inner.codes.tolist() == [labels.index("c:1"), *(len(labels) + np.array([0, 1, 2, 0]))]


def test_the_population_needs_no_group_column(table):
    recipe = build("y ~ x + f + (z | g) + (1 | f)", table).recipe
    assert (recipe.variables, recipe.group_variables) == (("x", "f", "z", "g"), ("g",))
    assert recipe.apply({"x": [1], "f": "u"}, groups="none").design.groups == ()


def test_identifiers_beyond_float_precision_stay_apart(table):
    table["id"] = pd.array(2**60 + table.h, dtype="Int64")
    table.loc[0, "id"] = None
    assert build("y ~ (1 | id)", table).design.terms.groups[0].labels == tuple(2**60 + h for h in range(6))


@pytest.mark.filterwarnings("error::bqreg.BqregWarning")
def test_the_same_effect_for_the_same_groups_under_two_names_gets_a_warning():
    rows = np.arange(24)
    data = pd.DataFrame({"y": np.sin(rows), "x": np.cos(rows), "g": rows % 4, "h": rows // 6, "one": 1})
    data["name"] = np.array(list("dbca"))[data.g]
    for right, other in (("(1 | g) + (x | name)", "name"), ("(1 | g/one)", "g:one")):
        with pytest.warns(IdentificationWarning, match=f"g and {other} put the rows in the same groups"):
            build(f"y ~ {right}", data)
    for right in ("(1 | g) + (1 | h)", "(1 | g) + (0 + x | name)", "(1 | g) + shared(1 | name)"):
        assert len(build(f"y ~ {right}", data).design.groups) == 2
