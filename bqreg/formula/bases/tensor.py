"""Tensor products of two or three curves, in mixed-model form.

Each margin has a constant, perhaps a straight line, and penalised (or wiggly) columns. Products without a
penalised column are unpenalised. The others form one block for each set of margins whose penalised columns
they involve, and each block has its own variance, as in Wood, Scheipl and Faraway (2013). The fit then does
not depend on any margin's units.
"""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.errors import require
from bqreg.formula.bases.penalised import Curve
from bqreg.numerics.matrices import weighted_gram

_CHUNK = 2**12


@dataclass(frozen=True, eq=False)
class Surface:
    """Columns that are `mixing` times all products of the `margins`' constants and columns.

    After the `unpenalised` ones come the blocks that `splits` separates, as in `SmoothTerm`. `wiggling` lists
    for each block the margins whose penalised columns it involves.
    """

    margins: tuple[Curve, ...]
    mixing: Annotated[Floats, "products columns"]
    unpenalised: int
    splits: tuple[int, ...]
    wiggling: tuple[tuple[int, ...], ...]

    def _check(self) -> None:
        sizes = [1 + margin.mixing.shape[1] for margin in self.margins]
        require(len(sizes) in (2, 3) and len(self.mixing) == np.prod(sizes), "a surface's margins")
        require(len(self.wiggling) == len(self.splits) + 1, "a surface's penalties")
        require(all(0 <= m < len(sizes) for block in self.wiggling for m in block), "a surface's penalties")

    def columns(self, x: Floats) -> Floats:
        """Evaluate the basis at the points x (n, margins)."""
        columns = np.empty((len(x), self.mixing.shape[1]))
        for start in range(0, len(x), _CHUNK):
            columns[start : start + _CHUNK] = self.products(x[start : start + _CHUNK]) @ self.mixing
        return columns

    def products(self, x: Floats) -> Floats:
        """The products, (n, ·), in which the last margin varies fastest."""
        parts = (
            np.column_stack([np.ones(len(x)), margin.columns(x[:, m])])
            for m, margin in enumerate(self.margins)
        )
        return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), -1), parts)

    def banded(self, x: Floats) -> tuple[Ints, Floats, Floats] | None:
        """As `Curve.banded`: a run along the last margin for each combination of the others' B-splines."""
        first, values, to_products = np.zeros((1, len(x)), np.int64), np.ones((1, len(x))), np.ones((1, 1))
        for m, margin in enumerate(self.margins):
            if (banded := margin.banded(x[:, m])) is None:
                return None
            (start,), (splines,), mixing = banded
            first = (first[:, None] * len(mixing) + start + np.arange(splines.shape[1])[:, None]).reshape(
                -1, len(x)
            )
            values = (values[:, None] * splines.T).reshape(-1, len(x))
            to_products = np.kron(to_products, np.column_stack([np.ones(len(mixing)), mixing]))
        run = splines.shape[1]
        return first[::run], values.reshape(-1, run, len(x)).swapaxes(1, 2), to_products @ self.mixing


def learn_surface(
    margins: Sequence[Curve], x: Floats, weights: Floats, is_pure: bool, taken: Collection[frozenset[int]]
) -> Surface:
    """Build the surface for the points x (n, margins), which occur `weights` times.

    A pure interaction leaves out every product with a constant in it. An unpenalised product is also left out
    if the margins of its straight lines are among the sets `taken`.
    """
    surface = Surface(tuple(margins), np.empty((0, 0)), 0, (), ())
    sizes = [1 + margin.mixing.shape[1] for margin in margins]
    gram = np.zeros((math.prod(sizes),) * 2)
    for rows in (slice(start, start + _CHUNK) for start in range(0, len(x), _CHUNK)):
        gram += weighted_gram(surface.products(x[rows]), weights[rows] / weights.sum())
    factors = np.indices(sizes).reshape(len(sizes), -1)  # each product's column in each margin
    is_penalised = factors > np.array([margin.unpenalised for margin in margins])[:, None]
    is_wanted = (factors > 0).all(axis=0) if is_pure else (factors > 0).any(axis=0)

    straight = np.flatnonzero(is_wanted & ~is_penalised.any(axis=0)).tolist()
    free = [j for j in straight if frozenset(np.flatnonzero(factors[:, j]).tolist()) not in taken]
    fixed, identity = np.array([0, *free]), np.eye(len(gram))
    blocks = [identity[:, free] - np.outer(identity[0], gram[0, free])]  # the unpenalised products, centred
    wiggling = []
    residual = (
        identity
        - identity[:, fixed] @ np.linalg.pinv(gram[np.ix_(fixed, fixed)], hermitian=True) @ gram[fixed]
    )
    # The prior variance of a margin's column is its mean square.
    strides = np.array([math.prod(sizes[m + 1 :]) for m in range(len(sizes))])
    variances = np.maximum(np.diag(gram)[factors * strides[:, None]], 1e-100)
    for count in range(1, len(sizes) + 1):
        for wiggly in itertools.combinations(range(len(sizes)), count):
            chosen = is_wanted & (np.isin(range(len(sizes)), wiggly) == is_penalised.T).all(axis=1)
            if chosen.any():
                # Within a block the margins' penalties add, so a product is about as rough as its roughest
                # factor.
                parts = variances[list(wiggly)][:, chosen]
                block = residual[:, chosen] / np.sqrt((1 / parts).sum(axis=0) * parts.prod(axis=0))
                blocks.append(block / max(np.sqrt(np.vdot(block, gram @ block)), 1e-30))
                wiggling.append(wiggly)
    splits = tuple(np.cumsum([block.shape[1] for block in blocks[1:-1]]).tolist())
    return replace(
        surface, mixing=np.hstack(blocks), unpenalised=len(free), splits=splits, wiggling=tuple(wiggling)
    )
