"""Run the vignettes and render each as Markdown with its figures: `python vignettes/build.py [NAME ...]`.

A vignette is a script in percent-cell format. As in a notebook, a code cell shows what it prints, the
value of its last expression, bqreg's warnings and the figures that it opened.
"""

import ast
import contextlib
import io
import re
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist

from bqreg import BqregWarning

FOLDER = Path(__file__).parent
PAGES = FOLDER.parent / "docs" / "examples"


def scripts():
    return [path for path in sorted(FOLDER.glob("*.py")) if path.name != "build.py"]


def cells(script):
    """Yield (is_markdown, first line number, text) for each cell that is not empty."""
    source = script.read_text(encoding="utf-8")
    for cell in re.finditer(r"^# %%([^\n]*)\n+(.*?)(?=^# %%|\Z)", source, re.MULTILINE | re.DOTALL):
        is_markdown = "[markdown]" in cell[1]
        text = re.sub(r"^# ?", "", cell[2], flags=re.MULTILINE) if is_markdown else cell[2]
        if text.strip():
            yield is_markdown, source.count("\n", 0, cell.start(2)) + 1, text.rstrip()


def execute(script, line, code, namespace):
    """Run one cell and return the text that it shows."""
    tree = ast.parse("\n" * (line - 1) + code)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as shown, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BqregWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        exec(compile(tree, script, "exec"), namespace)
        value = eval(compile(ast.Expression(last.value), script, "eval"), namespace) if last else None
        if value is not None and not is_drawing(value):
            print(value)
    notes = []
    for warning in caught:
        if issubclass(warning.category, BqregWarning):
            notes.append(f"BqregWarning: {warning.message}\n")
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return ("".join(notes) + shown.getvalue()).strip("\n")


def is_drawing(value):
    if isinstance(value, list | tuple | np.ndarray):
        return any(map(is_drawing, value.flat if isinstance(value, np.ndarray) else value))
    return isinstance(value, Artist)


def render(script, folder):
    """Run `script`, and write its page and its figures into `folder`."""
    plt.switch_backend("Agg")
    parts = [f"<!-- Rendered from vignettes/{script.name} by `make vignettes`. -->"]
    namespace = {"__name__": "__main__"}
    images = {}
    with plt.rc_context(), pd.option_context("display.width", 110, "display.max_columns", 20):
        for is_markdown, line, text in cells(script):
            if is_markdown:
                parts.append(text)
                continue
            parts.append(f"```python\n{text}\n```")
            if shown := execute(script, line, text, namespace):
                parts.append(f"```text\n{shown}\n```")
            for figure in map(plt.figure, plt.get_fignums()):
                name = f"figures/{script.stem}-{len(images) + 1}.png"
                images[name] = io.BytesIO()
                figure.savefig(images[name], dpi=100, bbox_inches="tight", metadata={"Software": None})
                parts.append(f"![{describe(figure)}]({name})")
                plt.close(figure)

    (folder / "figures").mkdir(exist_ok=True)
    for stale in folder.glob(f"figures/{script.stem}-[0-9]*.png"):
        stale.unlink()
    for name, image in images.items():
        (folder / name).write_bytes(image.getvalue())
    page = folder / f"{script.stem}.md"
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page


def describe(figure):
    """Alternative text for a figure, from its title or its first axes."""
    text = figure.get_suptitle()
    if not text and figure.axes:
        ax = figure.axes[0]
        text = ax.get_title() or " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
    return re.sub(r"[\[\]\s]+", " ", text).strip() or "Figure"


if __name__ == "__main__":
    known = {script.stem: script for script in scripts()}
    chosen = [Path(name).stem for name in sys.argv[1:]] or list(known)
    if unknown := set(chosen) - set(known):
        sys.exit(f"No vignette is called {', '.join(sorted(unknown))}. There are: {', '.join(known)}.")
    for name in chosen:
        print(f"wrote {render(known[name], PAGES)}")
