"""The Python inside a formula, such as `log(x)`: its syntax tree and the name it goes by."""

import ast
import functools
import keyword
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from bqreg.errors import FormulaError, LimitError
from bqreg.formula.parsing import r_operators
from bqreg.formula.parsing.source import NAMESPACE, QUOTED, WORD

MAX_HEIGHT = 150

_PIECES = re.compile(rf"{QUOTED}|{NAMESPACE}|{WORD}|%(?:/|in)?%|!=|&&|\|\||[&|!^]|\s+", re.DOTALL)
_POWERS = re.compile(rf"{QUOTED}| \*\* ", re.DOTALL)
_R_FUNCTION = re.compile(r"(as|is)\.\w+", re.ASCII)
_R_OPTIONS = ("Boundary.knots", "na.rm", "include.lowest", "dig.lab")
# Keywords with no use in an expression can only be meant as columns, as in C(class).
_IN_EXPRESSIONS = {"True", "False", "None", "and", "or", "not", "if", "else", "for", "in", "is", "lambda"}
_STATEMENTS = set(keyword.kwlist) - _IN_EXPRESSIONS


@dataclass(frozen=True)
class Expression:
    """Python `text` in a canonical spelling, first written at the character `start` of the formula.

    Code whose R syntax reads otherwise in Python keeps what was written as its `label`.
    """

    text: str
    start: int = field(default=0, compare=False)
    label: str = field(default="", compare=False)

    @classmethod
    def of_column(cls, name: str, start: int = 0) -> "Expression":
        """The expression that reads the column `name`."""
        return cls(_quote(name), start)

    @classmethod
    def of_code(cls, code: str, start: int = 0) -> "Expression":
        """The expression that evaluates `code`, in which operators have R's precedence."""
        bare = re.sub(QUOTED, "", code)
        text = spell(_parse(code, as_r=True), caret="^" in bare)
        if re.search("%(/|in)?%|!(?!=)|::", bare):
            return cls(text, start, " ".join(code.split()))
        written = spell(read(code), caret="^" in bare) if re.search("[&|]", bare) else text
        return cls(text, start, "" if written == text else written)

    def part(self, node: ast.expr) -> "Expression":
        """The expression of one `node` of this one's tree."""
        return Expression(spell(node, caret=" ^ " in self.text), self.start)

    def key(self, node: Any) -> str:
        """The name under which something learnt for `node` is kept."""
        return f"{self.text} @ {node.col_offset}:{node.end_col_offset}"

    @property
    def tree(self) -> ast.expr:
        """The syntax tree, which is shared and must not be changed."""
        return read(self.text)

    @property
    def name(self) -> str:
        """The label of the expression in terms, columns and messages."""
        return self.tree.id if isinstance(self.tree, ast.Name) else self.label or self.text

    @property
    def function(self) -> str:
        """The name of the outermost function called, or an empty string."""
        return called(self.tree)


def called(node: ast.AST) -> str:
    """Return `f` if the node is `f(...)`, and an empty string otherwise."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def method(node: ast.AST) -> str:
    """Return `f` if the node is `f(...)` or `anything.f(...)`, and an empty string otherwise."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return called(node)


def dotted(node: ast.AST) -> str:
    """Return the name that `a`, `a.b.c` or `Q("a b")` spells, and an empty string for other nodes."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and not isinstance(node.value, ast.Call):
        root = dotted(node.value)
        return root and f"{root}.{node.attr}"
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else ""
    return ""


@functools.lru_cache(maxsize=4096)
def read(code: str) -> ast.expr:
    """Parse Python in which backticks quote names and `^` is a power."""
    if code.isascii() and code.isidentifier() and not keyword.iskeyword(code):
        return ast.Name(code, ast.Load(), lineno=1, col_offset=0, end_lineno=1, end_col_offset=len(code))
    return _parse(code, as_r=False)


def _parse(code: str, as_r: bool) -> ast.expr:
    names: dict[str, str] = {}
    shown = code if len(code) < 80 else code[:77] + "..."

    def translate(match: re.Match[str]) -> str:
        piece = match.group()
        if piece in ("&&", "||"):
            raise FormulaError(f"In {shown}, {piece} takes single values. For columns, write {piece[0]}.")
        if piece[0] == "`" or piece in _STATEMENTS or _R_FUNCTION.fullmatch(piece):
            alias = f"_quoted_{len(names)}_"
            names[alias] = piece[1:-1].replace("\\x60", "`") if piece[0] == "`" else piece
            return f" {alias} "
        if piece in _R_OPTIONS and re.match(r"\s*=(?!=)", code[match.end() : match.end() + 9]):
            return piece.lower().replace(".", "_")
        if piece.isspace() or piece.endswith("::"):
            return " "
        return "**" if piece == "^" else r_operators.STAND_INS.get(piece, piece) if as_r else piece

    too_deep = LimitError(f"{shown} chains more than the limit of {MAX_HEIGHT} operations.")
    try:
        tree = ast.parse(_PIECES.sub(translate, code).strip(), mode="eval").body
        if as_r:
            tree = r_operators.Restorer("!" in _PIECES.findall(code)).visit(tree)
    except (RecursionError, MemoryError):
        raise too_deep from None
    except FormulaError:
        raise
    except (SyntaxError, ValueError) as error:
        raise FormulaError(
            f"Cannot read {shown!r}: {getattr(error, 'msg', error)}. The inside of a call is Python with R's "
            "operators, where a name with spaces or symbols needs backticks, 1:3 is c(1, 2, 3), and a == !b "
            "is a == (!b)."
        ) from None
    generation: list[ast.AST] = [tree]
    for _ in range(MAX_HEIGHT):
        for node in generation:
            if isinstance(node, ast.Name):
                node.id = names.get(node.id, node.id)
        generation = [child for node in generation for child in ast.iter_child_nodes(node)]
        if not generation:
            return tree
    raise too_deep


def spell(tree: ast.expr, caret: bool = False) -> str:
    """Write a tree with formulaic's spacing, and with `^` for powers if `caret` is set."""
    if isinstance(tree, ast.Name):
        return _quote(tree.id)
    text = ast.unparse(_Speller().visit(tree))
    return _POWERS.sub(lambda m: " ^ " if m.group() == " ** " else m.group(), text) if caret else text


class _Speller(ast.NodeTransformer):
    """Copy a tree, with backticks around the names that need them."""

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Name):
            return ast.Name(_quote(node.id), node.ctx)
        if _R_FUNCTION.fullmatch(called(node)) and isinstance(node, ast.Call):
            arguments: Any = [list(map(self.visit, part)) for part in (node.args, node.keywords)]
            return ast.Call(node.func, *arguments)
        fields = {
            key: list(value) if isinstance(value, list) else value for key, value in ast.iter_fields(node)
        }
        return self.generic_visit(type(node)(**fields))


def _quote(name: str) -> str:
    plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if plain else "`" + name.replace("`", "\\x60") + "`"
