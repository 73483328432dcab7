"""The README, the manual and the vignettes run as written, and their links lead somewhere."""

import importlib
import re
import runpy
import sys
import textwrap
from pathlib import Path

import pytest

import bqreg
from bqreg.results.base import Result
from docs import build_reference
from vignettes import build

ROOT = Path(__file__).parents[1]
READMES = [ROOT / folder / "README.md" for folder in (".", "data", "benchmarks")]
PAGES = [*READMES, *sorted(ROOT.glob("docs/**/*.md"))]
REFERENCE = sorted(build_reference.PAGES.glob("*.md"))
MANUAL = [page for page in PAGES if page.parent != build.PAGES]
BENCHMARKS = ["benchmarks/invariances"] + [
    f"benchmarks/{folder}/{script.stem}"
    for folder in ("coverage", "models", "papers", "speed")
    for script in sorted(ROOT.glob(f"benchmarks/{folder}/[a-z]*.py"))
]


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
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE)
    assert [public for public in module.__all__ if not re.search(rf"[.`]{public}\b", text)] == []


@pytest.mark.parametrize("page", REFERENCE, ids=name)
def test_the_reference_matches_the_docstrings(page):
    text = page.read_text(encoding="utf-8")
    assert text == build_reference.filled(text), "run `python docs/build_reference.py`"


def subclasses(base):
    return [base, *(found for child in base.__subclasses__() for found in subclasses(child))]


def test_the_reference_has_every_public_member_of_every_result():
    for module in ROOT.glob("bqreg/families/*/result.py"):
        importlib.import_module(f"bqreg.families.{module.parent.name}.result")
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE)
    tables = "".join(re.findall(r"^\| Member .*\n(?:\|.*\n)+", text, re.MULTILINE))
    listed = set(re.findall(r"^\| `(\w+)", tables, re.MULTILINE))
    results = [result for result in subclasses(Result) if result.__module__.startswith("bqreg.")]
    members = {member for result in results for member in dir(result) if not member.startswith("_")}
    assert members - listed == set()


def test_an_entry_is_a_table_in_the_repository_and_a_directive_on_the_site():
    page = "Before.\n\n::: bqreg.constraints.Polynomial\n    options:\n      heading_level: 2\n\nAfter.\n"
    filled = build_reference.filled(page)
    assert "\n## `Polynomial`\n" in filled
    assert "\n| `matrix(tau)` | " in filled
    assert build_reference.filled(filled.replace("matrix(tau)", "stale()")) == filled
    assert build_reference.on_page_markdown(filled) == page


def test_the_site_has_each_member_of_a_divided_class_once():
    path = "bqreg.results.base.Result"
    site = build_reference.on_page_markdown(build_reference.filled(f"::: {path}\n"))
    members = re.findall(rf"^::: {path}\.(\w+)", site, re.MULTILINE)
    assert sorted(members) == [member for member in dir(Result) if not member.startswith("_")]


def test_every_benchmark_that_a_page_names_exists():
    text = "".join(page.read_text(encoding="utf-8") for page in [*PAGES, *ROOT.glob("benchmarks/**/*.py")])
    paths = re.findall(r"\bbenchmarks/[\w/.]*\w", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    modules = [module.replace(".", "/") for module in re.findall(r"-m (benchmarks[\w.]*\w)", text)]
    assert {module for module in modules if module not in BENCHMARKS} == set()


@pytest.mark.parametrize("script", BENCHMARKS)
def test_benchmark_shows_its_help(script, monkeypatch, capsys):
    module = script.replace("/", ".")
    monkeypatch.setattr(sys, "argv", [module, "--help"])
    monkeypatch.delitem(sys.modules, module, raising=False)  # runpy warns if another test has imported it
    with pytest.raises(SystemExit) as stopped:
        runpy.run_module(module, run_name="__main__")
    assert stopped.value.code == 0
    assert capsys.readouterr().out.startswith("usage:")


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
