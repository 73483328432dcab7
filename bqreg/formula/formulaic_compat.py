"""Every use of formulaic: contrasts, the choice of full-rank codings, and cubic regression splines.

The import waits until one of them is needed, which a numeric formula never does.
"""

import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bqreg.design import Floats

CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")

# One block of a term's columns: the position of each factor in it, and whether its coding is reduced.
Part = tuple[tuple[int, bool], ...]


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
