"""Whether fits to different parts of a table have read its columns in the same way."""

import ast
from collections.abc import Mapping
from typing import Any

from bqreg.errors import Caution
from bqreg.formula import Recipe
from bqreg.formula.data import text
from bqreg.formula.evaluation.names import CONVERSIONS
from bqreg.formula.parsing.expressions import called


def disagreements(recipes: Mapping[Any, Recipe], noun: str) -> list[Caution]:
    """Cautions on whatever gives one name different meanings in the `recipes`, which are by part."""
    parts: dict[tuple[str, str], dict[str, list[Any]]] = {}
    for label, recipe in recipes.items():
        for subject, meaning, advice in _meanings(recipe):
            parts.setdefault((subject, advice), {}).setdefault(meaning, []).append(label)
    found = []
    for (subject, advice), by_meaning in parts.items():
        if len(by_meaning) > 1:
            cases = [
                f"{meaning} in {noun} {text.listed(labels, 3)}" for meaning, labels in by_meaning.items()
            ]
            found.append(Caution("data", f"{subject} differs: it is {', but '.join(cases[:2])}. {advice}"))
    return found


def _meanings(recipe: Recipe) -> list[tuple[str, str, str]]:
    """Each thing that was learnt from the rows and decides what a coefficient means, with advice on it."""
    found: list[tuple[str, str, str]] = [
        (f"The type of {name!r}", column.kind, "Convert the column to one type before comparing the fits.")
        for name, column in recipe.types.items()
    ]
    if recipe.outcomes:
        found.append(
            (
                f"The coding of {recipe.terms.response[0]}",
                f"{recipe.outcomes[1]!r} against {recipe.outcomes[0]!r}",
                "Say which outcome counts as 1, by a comparison with ==.",
            )
        )
    for expression in dict.fromkeys(factor for term in recipe.layout.linear for factor in term.factors):
        levels = recipe.memory.get(f"levels of {expression.text}")
        if levels is not None and (reference := _reference(recipe, expression.name, levels.labels)):
            advice = "Its coefficients cannot be compared. Name a reference that all have, with relevel()."
            found.append((f"The reference category of {expression.name}", reference, advice))
    for expression in recipe.layout.expressions():
        for node in (node for node in ast.walk(expression.tree) if called(node) in CONVERSIONS):
            if labels := recipe.memory.get(expression.key(node)):
                advice = "Make those numbers a column of the whole table first."
                found.append(
                    (f"The numbering in {expression.name}", f"that of {text.listed(labels, 20)}", advice)
                )
    return found


def _reference(recipe: Recipe, name: str, labels: tuple[Any, ...]) -> str:
    """The category that has no column under treatment contrasts, or an empty string under any other."""
    parts = " ".join(
        column for column in recipe.terms.columns + recipe.terms.omitted if f"{name}[T." in column
    )
    absent = [label for label in labels if f"{name}[T.{label}]" not in parts]
    return repr(absent[0]) if parts and len(absent) == 1 else ""
