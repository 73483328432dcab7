"""Labels at the ends of centile curves. Importing this module imports matplotlib.

The labels are placed whenever they are drawn or measured, since the room that they need in the data's units
changes with the figure's size, its layout and the axes' scales.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox, IdentityTransform
from scipy.optimize import isotonic_regression

from bqreg.design import Floats

_LARGEST_FONT, _SMALLEST_FONT = 9.0, 6.5  # points, as are the next two
_INDENT, _PADDING = 7.0, 1.0
_LINE_HEIGHT = 1.3  # font sizes, with some to spare for a later layout
_ENDINGS = {"1": "st", "2": "nd", "3": "rd"}


def label(ax: Axes, curves: Sequence[Line2D], tau: Floats) -> None:
    """Name the curve of each level at its right end, and widen the axes to make room."""
    points = 72 / ax.figure.dpi
    size = float(np.clip(ax.bbox.height * points / (_LINE_HEIGHT * len(tau)), _SMALLEST_FONT, _LARGEST_FONT))
    column = _Column(ax)
    for curve, level in zip(curves, tau, strict=True):
        column.labels.append(_Label(column, curve, _ordinal(level), size))
        ax.add_artist(column.labels[-1])
    widest = max(text.measure(None).width for text in column.labels)
    share = min((widest + (_INDENT + 3 * _PADDING) / points) / ax.bbox.width, 0.5)
    scale = ax.xaxis.get_transform()  # which may be logarithmic
    left, right = scale.transform(np.array(ax.get_xlim()))
    ax.set_xlim(*scale.inverted().transform(np.array([left, left + (right - left) / (1 - share)])))


def _ordinal(level: float) -> str:
    number = f"{100 * level:g}"
    return number + ("th" if "." in number or number[-2:-1] == "1" else _ENDINGS.get(number[-1], "th"))


class _Column:
    """The labels of one panel, which are placed together."""

    def __init__(self, ax: Axes) -> None:
        self.ax = ax
        self.labels: list[_Label] = []
        self._arranged_for: Any = None

    def arrange(self, renderer: Any) -> None:
        """Put each label as near to its curve's end as the others and the frame allow."""
        ax, frame = self.ax, self.ax.bbox
        fonts = [(text.get_text(), hash(text.get_fontproperties())) for text in self.labels]
        state = (frame.bounds, ax.viewLim.bounds, ax.get_xscale(), ax.get_yscale(), type(renderer), fonts)
        if state == self._arranged_for:
            return
        self._arranged_for = state
        indent, padding = (points * ax.figure.dpi / 72 for points in (_INDENT, _PADDING))
        boxes = [text.measure(renderer) for text in self.labels]
        pitch, width = max(box.height for box in boxes) + padding, max(box.width for box in boxes)
        ends = {text: end for text in self.labels if (end := _visible_end(text.curve, frame)) is not None}
        shown = sorted(ends, key=lambda text: ends[text][1])
        if len(shown) > (capacity := max(int((frame.height - 2 * padding) // pitch), 0)):
            shown = [shown[i] for i in _thinned(len(shown), capacity)]
        for text in self.labels:
            text.set_visible(text in shown)
        if not shown:
            return
        # The labels must be at least a pitch apart. Once i pitches are subtracted from the ith height, that
        # only means that the heights increase, so isotonic regression finds the nearest positions.
        stack, margin = pitch * np.arange(len(shown)), pitch / 2 + padding
        rising = isotonic_regression(np.array([ends[text][1] for text in shown]) - stack).x
        heights = stack + rising.clip(frame.y0 + margin, frame.y1 - margin - stack[-1])
        for text, height in zip(shown, heights, strict=True):
            x, y = ends[text]
            left = min(x + indent, frame.x1 - width - padding)
            text.set_position(((left - frame.x0) / frame.width, (height - frame.y0) / frame.height))
            is_displaced = abs(height - y) > pitch / 3 and left > x + 2 * padding
            text.leader = ([x + padding, left - padding], [y, height]) if is_displaced else None


def _visible_end(curve: Line2D, frame: Bbox) -> Floats | None:
    """The pixel of the rightmost point of a curve that lies in the frame."""
    with np.errstate(all="ignore"):
        points = curve.get_transform().transform(np.asarray(curve.get_xydata(), float))
    low, high = frame.padded(1).get_points()
    points = points[((points >= low) & (points <= high)).all(axis=1)]
    return points[points[:, 0].argmax()] if len(points) else None


def _thinned(count: int, capacity: int) -> list[int]:
    """At most `capacity` of `count` positions: every so many from the middle one, and the two outermost."""
    if capacity < 3:
        return [count // 2][:capacity]
    middle = count // 2
    choices = ({0, count - 1, *range(middle % stride, count, stride)} for stride in range(2, count + 1))
    return sorted(next(chosen for chosen in choices if len(chosen) <= capacity))


class _Label(Text):
    """The name of a `curve`. If it had to move, a thin `leader` joins it to the curve's end."""

    def __init__(self, column: _Column, curve: Line2D, text: str, size: float) -> None:
        super().__init__(
            text=text,
            color=curve.get_color(),
            fontsize=size,
            verticalalignment="center",
            transform=column.ax.transAxes,
            in_layout=False,
        )
        self.column, self.curve = column, curve
        self.leader: tuple[list[float], list[float]] | None = None

    def measure(self, renderer: Any) -> Bbox:
        """The extent of the text where it now stands. The next arrangement may hide it again."""
        self.set_visible(True)
        return super().get_window_extent(renderer)

    def get_window_extent(self, renderer: Any = None, dpi: Any = None) -> Bbox:
        if self.axes is not None:
            self.column.arrange(renderer)
        return super().get_window_extent(renderer, dpi)

    def draw(self, renderer: Any) -> None:
        self.column.arrange(renderer)
        if self.leader is not None and self.get_visible():
            Line2D(*self.leader, color=self.get_color(), linewidth=0.4, transform=IdentityTransform()).draw(
                renderer
            )
        super().draw(renderer)

    def remove(self) -> None:
        self.column.labels.remove(self)
        super().remove()
