import pytest

from bqreg import BqregError, datasets

SHAPES = {
    "engel": (235, 2),
    "gag_urine": (314, 2),
    "gbsg": (686, 11),
    "mcycle": (133, 2),
    "melbourne": (3650, 2),
    "mroz": (753, 21),
    "orthodont": (108, 4),
    "rice_farms": (1026, 20),
    "star": (6829, 7),
    "wagepan": (4360, 10),
}


@pytest.mark.parametrize("name", datasets.names())
def test_shape(name):
    assert datasets.load(name).shape == SHAPES[name]


def test_star_holds_the_sample_of_the_multiple_output_paper():
    star = datasets.load("star")
    assert list(star) == ["math", "read", "class_type", "experience", "school", "gender", "lunch"]
    assert len(star[star["class_type"].isin(["small", "regular"])].dropna(subset=["math", "read"])) == 4247


def test_changing_a_table_leaves_the_next_one_alone():
    engel = datasets.load("engel")
    engel.loc[0, "income"] = 0.0
    assert datasets.load("engel").loc[0, "income"] == pytest.approx(420.157651)


@pytest.mark.parametrize("name", ["engle", "../data/engel", None])
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(BqregError, match="'engel', 'gag_urine'"):
        datasets.load(name)
