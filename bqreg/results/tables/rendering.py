"""A report as statsmodels' `Summary`. Importing this module imports statsmodels, which is slow.

Each format escapes names and levels, which statsmodels does not.
"""

import csv
import html
import io
import re
import textwrap
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from bqreg.results.tables import escaping, latex
from bqreg.results.tables.report import Report

_WIDTH = 78
_NUMBER = re.compile(r"-(\d+\.?\d*(e[+-]?\d+)?%?|inf)")


def render(report: Report) -> Summary:
    """Lay out `report`: the facts are `tables[0]`, and each section is a further table."""
    summary = _Summary()
    facts = [[f"{name}:", value] for name, value in report.facts.items()]
    summary.tables.append(_Table(report.title, None, facts))
    summary.tables.extend(_Table(part.title, part.header, part.rows) for part in report.sections if part.rows)
    summary.extra_txt = "\n".join(map(escaping.printable, report.notes)) or None
    return summary


def _csv(rows: list[list[str]]) -> str:
    def inert(cell: str) -> str:
        formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return "'" + cell if formula else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
    return buffer.getvalue()


class _Table(SimpleTable):
    """A table of text. Without a header it lists facts, and is aligned to the left."""

    def __init__(self, title: str, header: list[str] | None, rows: list[list[str]]) -> None:
        rows = [[escaping.printable(cell) for cell in row] for row in ([header] if header else []) + rows]
        super().__init__(rows, title=escaping.printable(title))
        self._has_header = bool(header)

    def _cells(self) -> list[list[str]]:
        return [[str(cell) for cell in row] for row in self.data]

    def _widths(self) -> list[int]:
        return [max(map(escaping.width, column)) for column in zip(*self._cells(), strict=True)]

    def _width(self) -> int:
        return max(_WIDTH, sum(self._widths()) + 2 * len(self[0]) - 2) if self._has_header else _WIDTH

    def as_text(self, width: int = 0, **options: Any) -> str:
        widths, width = self._widths(), max(width, self._width())
        if not self._has_header:
            indent = widths[0] + 2
            lines = [
                name.ljust(indent) + ("\n" + " " * indent).join(textwrap.wrap(value, max(20, width - indent)))
                for name, value in self._cells()
            ]
            return "\n".join([self.title.center(width).rstrip(), "=" * width, *lines])
        gap = min(6, (width - sum(widths)) // max(1, len(widths) - 1))
        widths[0] = width - sum(widths[1:]) - gap * (len(widths) - 1)
        lines = [escaping.aligned(row, widths, gap) for row in self._cells()]
        return "\n".join(["=" * width, *filter(None, [self.title]), lines[0], "-" * width, *lines[1:]])

    def as_html(self, **options: Any) -> str:
        left = ' style="text-align: left"'
        lines = [
            f'<table class="simpletable {escaping.NO_MATH}">',
            f"<caption>{html.escape(self.title)}</caption>",
        ]
        for position, (name, *values) in enumerate(self._cells()):
            tag = "th" if self._has_header and position == 0 else "td"
            style = "" if self._has_header else left
            cells = "".join(f"<{tag}{style}>{html.escape(value)}</{tag}>" for value in values)
            lines.append(f"<tr><th{left}>{html.escape(name)}</th>{cells}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        rows = [" & ".join(map(latex.escape, row)) + r" \\" for row in self._cells()]
        size = len(self[0])
        if self._has_header:
            rows.insert(1, r"\midrule")
        lines = [
            r"\begin{tabular}{l" + ("r" * (size - 1) if self._has_header else r"p{0.6\linewidth}") + "}",
            rf"\multicolumn{{{size}}}{{l}}{{\textbf{{{latex.escape(self.title)}}}}} \\",
            r"\toprule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return latex.with_definitions(
            "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)
        )

    def as_csv(self, **options: Any) -> str:
        return _csv([[self.title], *self._cells()])


class _Summary(Summary):
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The summary as aligned text."""
        width = max(table._width() for table in self.tables)
        notes = [textwrap.fill(note, width, break_on_hyphens=False) for note in self._notes()]
        return "\n".join([*(table.as_text(width) for table in self.tables), "=" * width, *notes])

    def as_html(self) -> str:
        """The summary as HTML tables."""
        notes = [f'<p class="{escaping.NO_MATH}">{html.escape(note)}</p>' for note in self._notes()]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        """The summary as LaTeX tables, which need the package booktabs."""
        notes = (latex.with_definitions(latex.escape(note)) for note in self._notes())
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """The summary as comma-separated values. Text that a spreadsheet would run gets a leading quote."""
        return "\n".join([*(t.as_csv() for t in self.tables), _csv([[note] for note in self._notes()])])
