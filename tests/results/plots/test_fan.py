"""The labels and the title of a fan of quantiles."""

import io
import itertools

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("pyplot")


def assert_readable(ax, least):
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert len(boxes) >= least
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("count", [7, 99])
@pytest.mark.parametrize("gap", [0, 30])
def test_centile_labels_stay_apart_and_inside(make_result, rows, pyplot, count, gap):
    tau = np.arange(1, count + 1) / (count + 1)
    mean = np.column_stack([20 + gap * tau, np.ones(count), np.zeros(count)])
    result = make_result(
        "y ~ x + d", rows.assign(x=rows.x + 3, y=rows.y + 20, d=rows.h > 10), tau, mean, draws=10
    )
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 4))
    result.plot_quantiles("x", by="d", alpha=None, centiles=True, ax=panels)
    changes = [
        lambda: None,
        figure.tight_layout,
        lambda: panels[0].set(xscale="log", yscale="log", xlim=(1, 4), ylim=(10, 60)),
        lambda: figure.savefig(io.BytesIO(), format="pdf"),
        lambda: figure.set_size_inches(4, 2),
        lambda: figure.set_dpi(200),
    ]
    for change in changes:
        change()
        figure.draw_without_rendering()
        for ax in panels:
            assert_readable(ax, 7)


@pytest.mark.parametrize(
    ("formula", "at", "title"),
    [
        ("y ~ x + (1 | g)", None, "within a typical group of g\n(group effects of zero)"),
        ("y ~ x + (1 | g)", {"g": "c"}, "within the group g = c"),
        ("y ~ x + z | g", {"z": 0}, "within a typical group of g\n(the average effects)\nat z = 0"),
        ("y ~ x + g", {"g": "c"}, "at g = c"),
    ],
)
def test_the_title_says_within_which_group_the_curves_lie(make_result, rows, formula, at, title):
    assert make_result(formula, rows).plot_quantiles("x", at).get_title() == title


def test_a_curve_that_shoots_off_does_not_flatten_the_data(make_result, rows):
    data = rows.assign(y=2 + rows.y.rank(pct=True))
    result = make_result("I(1 / y) ~ x", data, 0.5, [0.4001, 0.2 * 2 / -data.x.min()], sd=1e-9)
    ax = result.plot_quantiles(original_scale=True)
    assert ax.lines[0].get_ydata().max() > 1000 and 3 < ax.get_ylim()[1] < 30
