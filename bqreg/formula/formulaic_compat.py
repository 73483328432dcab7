"""Every use of formulaic: its grammar, its products of terms, contrasts, and cubic regression splines.

The import waits for the first formula, so that `import bqreg` stays quick.
"""

import functools
import inspect
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bqreg.design import Floats
from bqreg.errors import FormulaError

CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
# `shared` is passed to formulaic as this operator, whose equal length keeps the positions in errors right.
SHARED = "%shrd%"

_SYMBOL = re.compile(r"\*\*|\|\||\S")

# One block of a term's columns: the position of each factor in it, and whether its coding is reduced.
Part = tuple[tuple[int, bool], ...]


def as_text(formula: Any) -> str:
    """Return formula text as it is, and a `formulaic.Formula` as text with the same terms."""
    if isinstance(formula, str):
        return formula
    from formulaic import Formula, SimpleFormula

    def written(terms: Any) -> list[str]:
        if not isinstance(terms, SimpleFormula):
            raise FormulaError("A formulaic.Formula must have one left side and one right side.")
        return [":".join(map(_factor_text, term.factors)) for term in terms]

    if not isinstance(formula, Formula):
        raise FormulaError(f"The formula must be text such as 'y ~ x', not a {type(formula).__name__}.")
    right = written(getattr(formula, "rhs", formula))
    left = written(formula.lhs) if hasattr(formula, "lhs") else []
    return f"{' + '.join(left)} ~ {' + '.join(right if '1' in right else ['0', *right])}".strip()


def _factor_text(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    is_call = re.fullmatch(r"[\w.]+\([^()]*\)", factor.expr)
    return factor.expr if is_call or factor.eval_method.value == "literal" else f"{{{factor.expr}}}"


def tokens(text: str) -> Iterator[Any]:
    """Split text without quotes or calls into words, brackets and single operators."""
    from formulaic.parser.algos.tokenize import tokenize

    for token in tokenize(re.sub("['\"]", "!", text)):
        if len(token.token) == 1 or token.kind.value != "operator" or token.token.isalpha():
            yield token
            continue
        for symbol in _SYMBOL.finditer(text, token.source_start, token.source_end + 1):
            yield token.copy_with_attrs(token=symbol[0], source_start=symbol.start())


@functools.cache
def _grammar() -> Any:
    """formulaic's operators, with bars and the options of `shared()` allowed inside parentheses."""
    from formulaic.parser import DefaultOperatorResolver
    from formulaic.parser.types import Operator

    grammar = DefaultOperatorResolver()
    for symbol, precedence in {"|": -50, "||": -50, ",": -60, "**": 500, "^": 500}.items():
        grammar.operator_table[symbol] = [
            Operator(symbol, arity=2, precedence=precedence, associativity="left")
        ]
    grammar.operator_table[SHARED.strip("%")] = [Operator("shared", arity=1, precedence=900, fixity="prefix")]
    return grammar


def syntax_tree(ordered: Sequence[Any]) -> Any:
    """Arrange tokens by the precedence of their operators."""
    from formulaic.parser.algos.tokens_to_ast import tokens_to_ast

    return tokens_to_ast(ordered, _grammar())


def operation(tree: Any) -> tuple[str, list[Any]]:
    """The symbol and the operands at the top of a syntax tree; a word has neither."""
    return (tree.operator.symbol, tree.args) if hasattr(tree, "operator") else ("", [])


def expand(symbol: str, left: Sequence[Any], right: Sequence[Any]) -> list[Any]:
    """Apply ":", "*", "/" or "in" to two lists of terms, which multiply with `*`."""
    from formulaic.parser.types import OrderedSet

    return list(_grammar().operator_table[symbol][0].to_terms(OrderedSet(left), OrderedSet(right)))


def is_stateful(function: Any) -> bool:
    """Whether a function is a stateful transform of formulaic, which keeps what it learns in `_state`."""
    return getattr(function, "__is_stateful_transform__", False) is True


def is_categorical(value: Any) -> bool:
    """Whether a transform has marked its values as categories."""
    return (
        hasattr(value, "__formulaic_metadata__") and value.__formulaic_metadata__.kind.value == "categorical"
    )


def contrast_builder(name: str) -> Any:
    """Return one of `CONTRASTS`."""
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def coding(contrasts: Any, labels: Sequence[Any], reduced: bool) -> tuple[list[str], Floats]:
    """Return the suffixes of a factor's column names, and the (labels, columns) matrix of their values."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    if inspect.isclass(contrasts) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    template = contrasts.get_factor_format(labels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(labels, reduced_rank=reduced)
    matrix = contrasts.get_coding_matrix(labels, reduced_rank=reduced)
    return [template.format(name="", field=field) for field in fields], np.array(matrix, dtype=float)


def full_rank_parts(terms: Sequence[Sequence[tuple[str, bool]]]) -> list[list[Part]]:
    """Code each term so that it adds only what the earlier ones do not span.

    A term lists its factors' names, each with whether its full coding spans the constant.
    """
    if not any(spans for term in terms for _, spans in term):
        return [[tuple((position, False) for position in range(len(term)))] for term in terms]
    from formulaic.materializers.base import FormulaMaterializer
    from formulaic.materializers.types import ScopedFactor, ScopedTerm

    spanned: set[frozenset[str]] = set()
    coded = []
    for term in terms:
        choices = [((name, True), None) if spans else ((name, False),) for name, spans in term]
        fresh = []
        for choice in itertools.product(*choices):
            factors: list[Any] = [factor for factor in choice if factor]
            key = frozenset(name for name, _ in factors)
            if key not in spanned:
                spanned.add(key)
                fresh.append(ScopedTerm([ScopedFactor(name, reduced=reduced) for name, reduced in factors]))
        positions: dict[Any, int] = {name: position for position, (name, _) in enumerate(term)}
        simplified = FormulaMaterializer._simplify_scoped_terms(fresh)
        coded.append([tuple((positions[f.factor], f.reduced) for f in part.factors) for part in simplified])
    return coded


def cubic_spline(x: Floats, cyclic: bool, state: dict[str, Any], **options: Any) -> Floats:
    """Return mgcv's cubic regression spline, filling `state` if it is empty."""
    from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline

    columns = (cyclic_cubic_spline if cyclic else natural_cubic_spline)(x, _state=state, **options)
    return np.column_stack(list(columns.values()))
