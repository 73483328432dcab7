"""LaTeX for text in any script."""

import shutil
import subprocess
import unicodedata

import pytest

import bqreg
from bqreg.results.tables import escaping, latex


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("ó", "ó"),
        ("ż", r"\.{z}"),
        ("ę", r"{\fontencoding{T1}\selectfont\k{e}}"),
        ("ό", r"\ensuremath{\acute{o}}"),
        ("ệ", r"\d{\^{e}}"),
        ("O₂", r"O\textsubscript{2}"),
        ("Доход_1", r"\bqregtext{Доход}{Dokhod}\_1"),
        ("\ue000", "\\bqregtext{\ue000}{{}[U+E000]}"),
        ("［a", r"{}[a"),
    ],
)
def test_letters_are_written_alike_in_either_normal_form(text, code):
    assert latex.escape(text) == code
    assert latex.escape(unicodedata.normalize("NFD", text)) == latex.escape(text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_and_summaries_compile_whatever_the_names_hold(make_result, rows, tmp_path):
    name = "Εισόδημα miesięczny người kg⁻¹ Доход 收入"
    result = make_result(f"y ~ `{name}`", rows.rename(columns={"x": name}))
    letters = [chr(code) for code in [*range(0x530), *range(0x1D00, 0x2300), *range(0xFF00, 0xFF60)]]
    letters += [base + chr(mark) for base in "iβþ\\" for mark in range(0x300, 0x346)]
    every = "\n\n".join(latex.escape(escaping.printable(letter)) for letter in letters)
    parts = [result.summary().as_latex(), bqreg.table(result, title=name).as_latex(), every]
    page = [r"\documentclass{article}\usepackage{booktabs}\begin{document}", *parts, r"\end{document}"]
    (tmp_path / "page.tex").write_text("\n\n".join(page), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, [line for line in done.stdout.splitlines() if line.startswith("!")]
