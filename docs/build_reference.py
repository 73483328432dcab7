"""Write the reference's tables of members from the docstrings: `python docs/build_reference.py [PAGE ...]`.

To add an entry to a page, write the mkdocstrings directive `::: bqreg.name` and run this script. It moves the
directive into a comment and writes plain Markdown below it, which is what a code host shows. When MkDocs
builds the site, `on_page_markdown` puts the directive back in place of that Markdown, so that the site has
the whole docstrings and shows nothing twice.

A class's table is divided by the comments between its members, such as `# Predictions`.
"""

import argparse
import functools
import inspect
import itertools
import pkgutil
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

PAGES = Path(__file__).parent / "reference"
END = "<!-- End of what docs/build_reference.py writes. -->"
# A directive with its indented options, or a line that includes another file.
DIRECTIVE = r"(?:::: \S+(?:\n    .*)*|--8<-- .*)"
NEW_ENTRY = re.compile(rf"^{DIRECTIVE}", re.MULTILINE)
ENTRY = re.compile(
    rf"^<!-- (?P<directive>{DIRECTIVE})\n-->\n(?P<body>(?s:.*?)){re.escape(END)}", re.MULTILINE
)
# A longer class, unless comments divide it, is divided into attributes, methods and plots.
LONGEST_TABLE = 15
KINDS = ("Attributes", "Methods", "Plots")


class Member(NamedTuple):
    """A public attribute or method. `heading` is the comment that it stands under in its class, if any."""

    name: str
    docstring: str
    arguments: str | None = None
    heading: str = ""

    @property
    def kind(self):
        if self.arguments is None:
            return "Attributes"
        return "Plots" if self.name.startswith("plot_") else "Methods"


# Reading the code


def sections(docstring):
    """Split a NumPy docstring by its headings. The text before the first is under ""."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(["", *parts[1::2]], parts[::2]))


def definitions(section):
    """The names and meanings in a section such as "Parameters"."""
    found = re.findall(r"^(\S.*)\n((?:(?: +.*)?(?:\n|$))*)", section, re.MULTILINE)
    return [(names.split(" : ")[0].split(", "), meaning) for names, meaning in found]


def summary(docstring):
    return docstring.split("\n\n")[0]


def arguments_of(function):
    """The arguments and their defaults, without `self` and the types."""
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(plain))


def headings_of(owner):
    """For each method and property of a class, the last comment between members that comes before it."""
    heading, headings = "", {}
    source = inspect.getsource(owner)
    for comment, name in re.findall(r"(?<=\n\n)    # (.*)\n\n|^    def (\w+)", source, re.MULTILINE):
        heading = comment or heading
        headings[name] = heading
    return headings


def members_of(owner):
    """The public methods and properties that a class itself defines, in the order of its source."""
    headings = headings_of(owner)
    for name, value in vars(owner).items():
        is_attribute = isinstance(value, property | functools.cached_property)
        is_method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
        if name.startswith("_") or not (is_attribute or is_method):
            continue
        arguments = None if is_attribute else arguments_of(getattr(owner, name))
        docstring = inspect.getdoc(getattr(owner, name))
        if not docstring:
            raise ValueError(f"{owner.__name__}.{name} is public, so it needs a docstring.")
        yield Member(name, docstring, arguments, headings.get(name, ""))


def divided(members):
    """Group a class's members under headings. A short class has the one heading ""."""
    if any(member.heading for member in members):
        return {heading: list(group) for heading, group in itertools.groupby(members, lambda m: m.heading)}
    if len(members) <= LONGEST_TABLE:
        return {"": members}
    groups = {kind: [member for member in members if member.kind == kind] for kind in KINDS}
    return {kind: group for kind, group in groups.items() if group}


# Writing Markdown


def cell(text):
    """Put text on one line, and escape what a table would take for a border or for HTML."""
    text = re.sub(r"(`[^`]*`)|<(?=\w)", lambda found: found[1] or "&lt;", text.replace("|", "\\|"))
    items = re.split(r"^ *- ", text, flags=re.MULTILINE)
    return "<br>".join(" ".join(item.split()) for item in items if item.strip())


def table(first_column, rows):
    lines = [f"| {first_column} | Meaning |", "|---|---|"]
    lines += ["| " + " | ".join(map(cell, row)) + " |" for row in rows]
    return "\n".join(lines) if rows else ""


def defined_rows(docstring, section):
    found = definitions(sections(docstring).get(section, ""))
    return [(", ".join(f"`{name}`" for name in names), meaning) for names, meaning in found]


def member_tables(owner, is_inherited, level):
    """A class's members, and after each table the arguments of those of its methods that explain them."""
    owners = (
        [base for base in owner.__mro__ if base.__module__.startswith("bqreg.")] if is_inherited else [owner]
    )
    members = {member.name: member for base in reversed(owners) for member in members_of(base)}
    attributes = defined_rows(inspect.getdoc(owner), "Attributes")
    groups = divided(list(members.values()))
    if "" not in groups:
        yield table("Attribute", attributes)
    for heading, group in groups.items():
        rows = [(f"`{member.name}{member.arguments or ''}`", summary(member.docstring)) for member in group]
        if heading:
            yield f"{'#' * level} {heading}"
        yield table("Member", rows if heading else attributes + rows)
        for member in group:
            yield table(f"Argument of `{member.name}`", defined_rows(member.docstring, "Parameters"))


def options_of(directive):
    return dict(re.findall(r"^ +(\w+): (.+)", directive, re.MULTILINE))


def paragraphs(directive):
    """The Markdown that stands for a directive. Some of its paragraphs may be empty."""
    path, options = directive.split()[1], options_of(directive)
    if directive.startswith("--8<--"):
        included = path.strip('"')
        title = (PAGES.parents[1] / included).read_text(encoding="utf-8").splitlines()[0]
        yield from (title, f"[{included}](../../{included}) holds the text of this section.")
        return
    target, level = pkgutil.resolve_name(path), int(options.get("heading_level", 3))
    docstring = inspect.getdoc(target)
    if options.get("show_root_heading") != "false":
        yield f"{'#' * level} {options.get('heading', f'`{target.__name__}`')}"
        level += 1
    # Users call the names that a public module exports. The other classes only come back from such calls.
    module = pkgutil.resolve_name(path.rpartition(".")[0])
    if target.__name__ in getattr(module, "__all__", ()):
        call = textwrap.fill(
            path + arguments_of(target), 100, subsequent_indent="    ", break_on_hyphens=False
        )
        yield f"```text\n{call}\n```"
    yield sections(docstring)[""].strip()
    yield table("Argument", defined_rows(docstring, "Parameters"))
    if inspect.isclass(target):
        yield from member_tables(target, options.get("inherited_members") == "true", level)


def entry(directive):
    return "\n\n".join([f"<!-- {directive}\n-->", *filter(None, paragraphs(directive)), END])


def filled(page):
    """The text of a page, with every entry written afresh."""
    return NEW_ENTRY.sub(lambda found: entry(found[0]), ENTRY.sub(r"\g<directive>", page))


# The site


def for_the_site(found):
    """An entry's directive. A divided class keeps its headings, and has a directive for each member."""
    directive = found["directive"]
    parts = re.findall(r"^(#+) (.*)\n\n\| Member .*\n((?:\|.*\n)+)", found["body"], re.MULTILINE)
    if not parts:
        return directive
    lines = [directive + ("" if options_of(directive) else "\n    options:") + "\n      members: false"]
    for hashes, heading, rows in parts:
        lines.append(f"{hashes} {heading}")
        for name in re.findall(r"^\| `(\w+)", rows, re.MULTILINE):
            lines.append(
                f"::: {directive.split()[1]}.{name}\n    options:\n      heading_level: {len(hashes) + 1}"
            )
    return "\n\n".join(lines)


def on_page_markdown(markdown, **_):
    """MkDocs calls this with the text of each page. It reads only that text, and imports nothing of bqreg."""
    return ENTRY.sub(for_the_site, markdown)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(PAGES.glob("*.md")), metavar="PAGE")
    for page in parser.parse_args().pages:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
