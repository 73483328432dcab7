"""What the names in a formula refer to: columns, the caller's objects, or built-in functions."""

import ast
import sys
from collections import ChainMap
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import suggest
from bqreg.formula import formulaic_compat
from bqreg.formula.bases import bins, transforms
from bqreg.formula.evaluation import factors, functions
from bqreg.formula.parsing.expressions import Expression, called, dotted, method

_PACKAGE = __name__.partition(".")[0]

# Functions whose value in a row depends on that row alone.
ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "abs", "sign", "floor", "trunc")},
    "ceiling": np.ceil,
    "exp10": lambda x: np.power(10.0, x),
    "log": functions.log,
    "round": functions.rounded,
    "pmin": functions.parallel(np.minimum, np.fmin),
    "pmax": functions.parallel(np.maximum, np.fmax),
    "ifelse": functions.ifelse,
    "is.na": pd.isna,
    "!": lambda x: x == 0,
    "I": lambda x: x,
    "interaction": factors.interaction,
}
CONSTANTS = {"np": np, "pi": np.pi, "inf": np.inf, "Inf": np.inf, "TRUE": True, "FALSE": False}
FLAGS = {"T": True, "F": False}  # known only as options, so that a missing column T is noticed
BUILT_IN: dict[str, Any] = {
    **ELEMENTWISE,
    **{kind.__name__: kind for kind in (bool, float, int, str, list, tuple, len)},
    "c": functions.combine,
    "%in%": functions.is_in,
    "min": functions.overall(min),
    "max": functions.overall(max),
    "sum": functions.total,
    "mean": functions.statistic("mean"),
    "median": functions.statistic("median"),
    "var": functions.statistic("var"),
    "sd": functions.statistic("std"),
    "quantile": functions.quantile,
    "range": functions.span,
    "lag": lambda x, k=1: pd.Series(x).shift(k),
    **CONSTANTS,
}
# What these names meant to the fits that files of format 1 hold.
FORMAT_1: dict[str, Any] = {
    "log": np.log,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "round": np.round,
    "c": lambda *values: list(values),
}
TRANSFORMS: dict[str, Callable[..., Any]] = {
    "bs": transforms.bs,
    "ns": transforms.ns,
    "poly": transforms.poly,
    "scale": transforms.scale,
    "center": transforms.center,
    "standardize": transforms.standardize,
    "cr": transforms.cubic(cyclic=False),
    "cs": transforms.cubic(cyclic=False),
    "cc": transforms.cubic(cyclic=True),
    "cut": bins.cut,
}
CONVERSIONS = ("as.numeric", "as.integer")
_LEARNING = frozenset([*TRANSFORMS, *factors.MARKS, *CONVERSIONS])
# The nodes whose value on the training rows may be kept, as that of x.mean() is.
SUMMARIES = (ast.Call, ast.Subscript, ast.Attribute)
KNOWN = frozenset([*BUILT_IN, *_LEARNING, *formulaic_compat.CONTRASTS])
# What to write in place of functions that bqreg lacks.
INSTEAD = {
    "i": "For an event study, write treated:C(year, Treatment(2002)), which names the reference year.",
    "t2": "For a surface, write te(x, z).",
    "strata": "For an effect of each stratum, write C(g). For the strata of a survey, pass strata= to fit.",
    "cluster": "For clustered intervals, pass groups= to fit.",
    "frailty": "For group effects, write (1 | g).",
    "ordered": "For the columns that R gives an ordered factor, write C(x, contr.poly).",
    "as.character": "For categories, write factor(x).",
    "length": "Write len(x).",
    "seq": "Write np.arange(start, stop, step), which leaves out stop, or np.linspace(start, stop, count).",
}
# These read neighbouring rows, so they see the whole table, as it was before any row was dropped.
SEQUENTIAL = frozenset(["lag", "shift", "diff", "pct_change", "cumsum", "cumprod", "cumcount"])
_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


def handles_missing(node: ast.AST) -> bool:
    """Whether the node is a call that deals with the missing values of its columns itself."""
    return method(node) in _HANDLE_MISSING or handles_missing_as_r(node)


def handles_missing_as_r(node: ast.AST) -> bool:
    """Whether it does so by one of R's spellings, around which a missing value is neither true nor false."""
    skips = (k.arg == "na_rm" and ast.unparse(k.value)[0] == "T" for k in getattr(node, "keywords", ()))
    return called(node) in ("is.na", "%in%") or any(skips)


def advice(name: str, known: Iterable[str]) -> str:
    """A sentence on what to write in place of an unknown name, or an empty string."""
    return f" {INSTEAD[name]}" if name in INSTEAD else suggest(name, known)


def caller_context() -> Mapping[str, Any]:
    """Return the names that are visible in the first frame outside the package."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] == _PACKAGE:
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def built_in(name: str) -> Any:
    """Return the built-in object called `name`."""
    return formulaic_compat.contrast_builder(name) if name in formulaic_compat.CONTRASTS else BUILT_IN[name]


def is_callers_function(name: str, context: Mapping[str, Any]) -> bool:
    """Whether `name(...)` calls the caller's object, rather than a built-in function.

    An import of the same name from NumPy, math, patsy, formulaic or scikit-learn does not hide a built-in.
    """
    if not callable(context.get(name)):
        return False
    library = str(getattr(context[name], "__module__", "")).partition(".")[0]
    is_numpys = name in ELEMENTWISE and context[name] is vars(np).get(name)
    return name not in KNOWN or not (is_numpys or library in ("math", "patsy", "formulaic", "sklearn"))


def learns(node: ast.AST, context: Mapping[str, Any]) -> bool:
    """Whether the node calls a built-in whose options, after its first argument, are read only once."""
    name = called(node)
    return name in _LEARNING and not is_callers_function(name, context)


def replayed(
    tree: ast.AST, columns: Container[str], context: Mapping[str, Any], settled: Container[ast.AST] = ()
) -> Iterator[tuple[str, Any]]:
    """Walk what is evaluated on new rows, which leaves out options and the nodes that are `settled`.

    Yields ("column", name), ("function", name) and ("value", name) for names, and ("node", node) for
    everything else.
    """
    stack: list[tuple[ast.AST, frozenset[str]]] = [(tree, frozenset())]
    while stack:
        node, bound = stack.pop()
        name = dotted(node)
        if name in bound or node in settled:
            continue
        if name and name in columns:
            yield "column", name
        elif name and not isinstance(node, ast.Attribute):
            yield "value", name
        else:
            yield "node", node
            children = list(ast.iter_child_nodes(node))
            if isinstance(node, ast.Call) and called(node) and called(node) not in bound:
                yield "function", called(node)
                children = [*node.args[:1]] if learns(node, context) else children[1:]
            if isinstance(node, ast.Lambda):
                bound |= {argument.arg for argument in ast.walk(node.args) if isinstance(argument, ast.arg)}
            for loop in getattr(node, "generators", ()):
                bound |= {target.id for target in ast.walk(loop.target) if isinstance(target, ast.Name)}
            stack.extend((child, bound) for child in reversed(children))


def still_evaluated(
    expression: Expression, columns: Container[str], context: Mapping[str, Any], memory: Container[str]
) -> Iterator[tuple[str, Any]]:
    """Like `replayed`, leaving out the parts whose value is in `memory`."""
    tree = expression.tree
    nodes = (node for node in ast.walk(tree) if isinstance(node, SUMMARIES) and not learns(node, context))
    return replayed(tree, columns, context, {node for node in nodes if expression.key(node) in memory})
