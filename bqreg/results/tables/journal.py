"""A table of estimates as a journal prints it, and its formats."""

import html
import itertools
import textwrap
from dataclasses import dataclass

import pandas as pd

from bqreg.results.tables import escaping, latex

_NOTE_WIDTH = 60  # characters, under a table that is narrower
_LETTER = 0.44  # ems, a little under the mean width of a character in LaTeX


@dataclass(frozen=True, eq=False)
class Table:
    """What `bqreg.table` returns. `print` shows it as text, and a notebook as HTML."""

    _title: str
    _header: list[list[str]]
    _body: list[list[str]]
    _footer: list[list[str]]
    _notes: list[str]

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes under the table, which `to_frame` leaves out."""
        return tuple(self._notes)

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, with a column for each model and level."""
        rows, names = self._body + self._footer, [line[1:] for line in self._header]
        columns = pd.MultiIndex.from_arrays(names) if len(names) > 1 else pd.Index(names[0])
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], columns)

    def _spans(self, line: list[str]) -> list[tuple[str, int]]:
        """A line of the header, in which a model's name stands once over all its levels."""
        if line is self._header[-1]:
            return [(cell, 1) for cell in line]
        return [("", 1), *((name, len(list(run))) for name, run in itertools.groupby(line[1:]))]

    def _unspanned(self) -> list[list[str]]:
        return [
            [cell for name, count in self._spans(line) for cell in [name] + [""] * (count - 1)]
            for line in self._header
        ]

    def _layout(self) -> tuple[list[int], int]:
        """The characters in each column, and across the table."""
        columns = zip(*self._unspanned(), *self._body, *self._footer, strict=True)
        widths = [max(map(escaping.width, column)) for column in columns]
        return widths, sum(widths) + 3 * (len(widths) - 1)

    def as_text(self) -> str:
        """Aligned text."""
        parts, (widths, total) = [self._unspanned(), self._body, self._footer], self._layout()
        lines = [self._title] if self._title else []
        for rule, part in zip("=--", parts, strict=True):
            if part:
                lines += [rule * total, *(escaping.aligned(row, widths, 3) for row in part)]
        wrapper = textwrap.TextWrapper(
            max(total, _NOTE_WIDTH), break_long_words=False, break_on_hyphens=False
        )
        return "\n".join([*lines, "=" * total, *map(wrapper.fill, self._notes)])

    def as_markdown(self) -> str:
        """A Markdown table. That has one line of header, so a model's name joins each of its levels."""
        header = [", ".join(filter(None, column)) for column in zip(*self._header, strict=True)]
        lines = [
            "| " + " | ".join(map(escaping.markdown, row)) + " |"
            for row in [header, *self._body, *self._footer]
        ]
        lines.insert(1, "|:---|" + "---:|" * (len(header) - 1))
        title = [f"**{escaping.markdown(self._title)}**"] if self._title else []
        return "\n\n".join([*title, "\n".join(lines), *map(escaping.markdown, self._notes)])

    def as_html(self) -> str:
        """An HTML table."""
        lines = [f'<table class="{escaping.NO_MATH}">']
        if self._title:
            lines.append(f"<caption>{html.escape(self._title)}</caption>")
        for line in self._header:
            cells = (
                f'<th colspan="{n}" style="text-align: center">{html.escape(name)}</th>'
                for name, n in self._spans(line)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        for part in (self._body, self._footer):
            lines.append('<tbody style="border-top: 1px solid">')
            for name, *values in part:
                cells = (f'<td style="text-align: center">{html.escape(value)}</td>' for value in values)
                lines.append(
                    f'<tr><th style="text-align: left">{html.escape(name)}</th>{"".join(cells)}</tr>'
                )
            lines.append("</tbody>")
        size = len(self._header[0])
        # With no width of its own, a note cannot widen the table, and min-width stretches it to fit.
        notes = [
            f'<tr><td colspan="{size}" style="text-align: left">'
            f'<div style="width: 0; min-width: 100%">{html.escape(note)}</div></td></tr>'
            for note in self._notes
        ]
        return "\n".join([*lines, "<tfoot>", *notes, "</tfoot>", "</table>"])

    def as_latex(self) -> str:
        """A LaTeX `tabular`, which needs the package booktabs; inside a `table` if there is a title."""
        size = len(self._header[0])
        lines = [r"\begin{tabular}{l" + "c" * (size - 1) + "}", r"\toprule"]
        for line in self._header:
            spans = ((latex.escape(name), count) for name, count in self._spans(line))
            lines.append(
                " & ".join(name if n == 1 else rf"\multicolumn{{{n}}}{{c}}{{{name}}}" for name, n in spans)
                + r" \\"
            )
        lines.append(r"\midrule")
        for name, *values in self._body:
            cells = (latex.escape(value).replace("-", "$-$") for value in values)
            lines.append(" & ".join([latex.escape(name), *cells]) + r" \\")
        if self._footer:
            lines.append(r"\midrule")
        lines += [" & ".join(map(latex.escape, row)) + r" \\" for row in self._footer]
        lines.append(r"\bottomrule")
        paragraph = rf"\multicolumn{{{size}}}{{p{{{_LETTER * self._layout()[1]:.0f}em}}}}"
        lines += [rf"{paragraph}{{\footnotesize {latex.escape(note)}}} \\" for note in self._notes]
        lines.append(r"\end{tabular}")
        if self._title:
            lines = [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{{latex.escape(self._title)}}}",
                *lines,
                r"\end{table}",
            ]
        return latex.with_definitions("\n".join(lines))

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
