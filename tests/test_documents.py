"""The README, the manual and the vignettes run as written, and their links lead somewhere."""

import re
import textwrap
from pathlib import Path

import pytest

import bqreg
from vignettes import build

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MANUAL = [page for page in PAGES if page.parent != build.PAGES]


def python_blocks(page):
    """The page's Python blocks, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^ *```python\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1]) for block in blocks]


def name(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", list(filter(python_blocks, MANUAL)), ids=name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_exist(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [bqreg, bqreg.priors, bqreg.constraints, bqreg.errors, bqreg.datasets])
def test_the_reference_has_every_public_name(module):
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert [own for own in module.__all__ if not re.search(rf"[.`]{own}\b", text)] == []


@pytest.mark.parametrize("script", build.scripts(), ids=name)
def test_vignette_runs_and_draws(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert f"(figures/{script.stem}-1.png)" in build.render(script, tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize("script", build.scripts(), ids=name)
def test_rendered_vignette_has_the_cells_of_its_script(script):
    page = (build.PAGES / f"{script.stem}.md").read_text(encoding="utf-8")
    assert [text for _, _, text in build.cells(script) if text not in page] == [], "run `make vignettes`"


def test_rendering_shows_what_a_notebook_would(tmp_path):
    script = tmp_path / "sample.py"
    script.write_text(
        "# %% [markdown]\n# # Title\n#\n# Prose.\n\n"
        "# %%\nimport matplotlib.pyplot as plt\nfrom bqreg.errors import warn\n"
        "warn('other', 'Take care.')\nprint('printed')\n6 * 7\n\n"
        "# %%\nplt.plot([1, 2])\nplt.title('A line')\n"
    )
    page = build.render(script, tmp_path).read_text()
    assert "# Title\n\nProse.\n" in page
    assert "```text\nBqregWarning: Take care.\nprinted\n42\n```" in page
    assert page.endswith("plt.title('A line')\n```\n\n![A line](figures/sample-1.png)\n")
    assert (tmp_path / "figures" / "sample-1.png").read_bytes().startswith(b"\x89PNG")
