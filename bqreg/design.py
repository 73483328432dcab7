"""What a formula makes of a table: arrays, and the terms that own their columns.

Shapes use n for rows, p for dense columns, K for levels, G for groups and q for effects per group.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray

from bqreg.errors import DataError, require

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]

Label = str | int | float | bool

INTERCEPT = "Intercept"
RUN = 4  # the number of cubic B-splines that are not zero at any one point


@dataclass(frozen=True)
class Shared:
    """A term takes one value at the listed levels, or at all of them when `tau` is None."""

    tau: tuple[float, ...] | None = None


@dataclass(frozen=True)
class LinearTerm:
    """Unpenalised columns `start:stop` of `Design.X`, such as `x`, `g` or `bs(x)`."""

    name: str
    start: int
    stop: int
    shared: Shared | None = None


@dataclass(frozen=True)
class SmoothTerm:
    """A penalised curve or surface, in columns `start:stop` of `Design.X`; `by=` gives one per category.

    The first `unpenalised` columns span what the penalty leaves free. The others have coefficients
    that are independent N(0, s²), or N(0, s² exp(-jγ)) for j = 1, 2, ... when `decay` is set.
    With several penalties each has its own s, and `splits` says after how many of those columns it changes;
    `penalties` may name them. Terms of one `pool` have the same variances. A curve may have a `shape` to
    keep. Columns are free of the covariates' units, and most sum to zero over the rows that the curve covers.
    """

    name: str
    start: int
    stop: int
    unpenalised: int
    decay: bool = False
    shared: Shared | None = None
    splits: tuple[int, ...] = ()
    penalties: tuple[str, ...] = ()
    pool: str = ""
    shape: str = ""


@dataclass(frozen=True)
class GroupTerm:
    """Effects `columns` that vary over the `labels` of `factor`, jointly normal within a group.

    `(x || g)` gives one term per column, and `(1 | a/b)` gives terms for `a` and for `a:b`. Unless its
    `effects` are "random", they are unpenalised: "absorbed" ones follow the formula's bar, and "dummies" are
    the columns of a wide linear term.
    """

    name: str
    factor: str
    columns: tuple[str, ...]
    labels: tuple[Label, ...]
    shared: Shared | None = None
    effects: Literal["random", "absorbed", "dummies"] = "random"

    @property
    def is_random(self) -> bool:
        """Whether the effects come from a population, whose variance is learnt."""
        return self.effects == "random"


@dataclass(frozen=True)
class IndexTerm:
    """A single-index smooth of `columns`, with `k` basis functions and one curve per `by` label."""

    name: str
    columns: tuple[str, ...]
    k: int
    labels: tuple[Label, ...] = ()
    shared: Shared | None = None


@dataclass(frozen=True)
class LocalTerm:
    """Kernel-local slices at the values `at` of the covariate `column`."""

    name: str
    column: str
    at: tuple[float, ...]
    degree: int = 0
    bandwidth: float | None = None
    kernel: str = "gaussian"


@dataclass(frozen=True)
class Terms:
    """The layout of a design, which is the same for the training rows and for new ones.

    `columns` names the columns of `Design.X`: those of `linear` first, then those of `smooths`.
    `response_kind` is the function on the left side if that is a kind of response, or else "plain". `omitted`
    names the columns of the formula that are left out, because they are collinear with its absorbed factors.
    """

    response: tuple[str, ...]
    response_kind: str
    columns: tuple[str, ...]
    linear: tuple[LinearTerm, ...]
    smooths: tuple[SmoothTerm, ...] = ()
    groups: tuple[GroupTerm, ...] = ()
    indices: tuple[IndexTerm, ...] = ()
    local: LocalTerm | None = None
    omitted: tuple[str, ...] = ()

    def keeping(self, is_kept: NDArray[np.bool_]) -> "Terms":
        """The terms with only the flagged columns, among which are all those of the smooths."""
        place = [0, *np.cumsum(is_kept).tolist()]
        linear = (replace(term, start=place[term.start], stop=place[term.stop]) for term in self.linear)
        return replace(
            self,
            columns=tuple(name for name, kept in zip(self.columns, is_kept, strict=True) if kept),
            linear=tuple(term for term in linear if term.stop > term.start),
            smooths=tuple(replace(s, start=place[s.start], stop=place[s.stop]) for s in self.smooths),
        )

    @property
    def n_linear(self) -> int:
        """The number of unpenalised columns."""
        return self.linear[-1].stop if self.linear else 0

    @property
    def unpenalised(self) -> Ints:
        """The linear columns, and those of the smooths that their penalties leave free."""
        free = (term.start + np.arange(term.unpenalised) for term in self.smooths)
        return np.concatenate([np.arange(self.n_linear), *free])

    @property
    def absorbed(self) -> list[int]:
        """The positions among `groups` of the factors after the formula's bar."""
        return [t for t, term in enumerate(self.groups) if term.effects == "absorbed"]

    @property
    def first_reported(self) -> int:
        """The first column that is reported. With absorbed factors the intercept is not identified."""
        return 1 if self.absorbed else 0

    @property
    def curvature(self) -> str:
        """Which of "concave" and "convex" constrain a smooth that differs across levels, joined by "and"."""
        shapes = {term.shape for term in self.smooths if term.shared != Shared()}
        return " and ".join(sorted(shapes & {"convex", "concave"}))

    @property
    def has_intercept(self) -> bool:
        """Whether column 0 is the constant."""
        return bool(self.linear) and self.linear[0].name == INTERCEPT


@dataclass(frozen=True, eq=False)
class Grouped:
    """Each row's category `codes` (n,), and its covariates `values` (n, q).

    A code indexes the term's labels. On new rows, a code of `len(labels)` or more stands for a group
    that the fit has not seen; rows of the same unseen group share a code.
    """

    codes: Annotated[Ints, "n"]
    values: Annotated[Floats, "n q"]

    def take(self, positions: Ints) -> "Grouped":
        """The categories and covariates of some of the rows."""
        return Grouped(self.codes[positions], self.values[positions])


@dataclass(frozen=True, eq=False)
class Band:
    """Spline columns `start:stop` of a design, as the few B-splines that are not zero in each row.

    Row i has B runs of `RUN` consecutive functions, which begin at `first[:, i]` (B, n) and have
    `values[:, i]` (B, n, RUN). Its columns are those functions times `mixing` (functions, stop - start).
    """

    start: int
    stop: int
    first: Ints
    values: Floats
    mixing: Floats

    def moved_left(self, columns: int) -> "Band":
        """The band in a design that has this many fewer linear columns."""
        return replace(self, start=self.start - columns, stop=self.stop - columns)

    def take(self, rows: Ints) -> "Band":
        """The band of these rows."""
        return Band(self.start, self.stop, self.first[:, rows], self.values[:, rows], self.mixing)


@dataclass(frozen=True, eq=False)
class Design:
    """The finite, float64, C-ordered arrays of the complete rows of a table.

    `rows` holds their positions in the table. `y` is (n,), or (n, k) for `cbind`, and None on new rows
    unless the response was asked for; the offset has not been taken off it. `response_columns` holds
    the further columns that the response declares, by name, and these may be infinite. `groups` and `indices`
    run parallel to those of `terms`.
    """

    terms: Terms
    rows: Annotated[Ints, "n"]
    X: Annotated[Floats, "n p"]
    y: Annotated[Floats, "n"] | Annotated[Floats, "n k"] | None = None
    offset: Annotated[Floats, "n"] | None = None
    weights: Annotated[Floats, "n"] | None = None
    groups: tuple[Grouped, ...] = ()
    indices: tuple[Grouped, ...] = ()
    local: Annotated[Floats, "n"] | None = None
    response_columns: dict[str, Annotated[Floats, "n"]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In the pickles of earlier releases, each of the response's columns is a field."""
        known = {declared.name for declared in fields(self)}
        columns = {name: value for name, value in state.items() if name not in known and value is not None}
        vars(self).update({"response_columns": columns}, **{name: state[name] for name in known & set(state)})

    def take(self, positions: Ints) -> "Design":
        """The design of some of its rows."""

        def taken(values: Floats | None) -> Floats | None:
            return None if values is None else values[positions]

        return replace(
            self,
            rows=self.rows[positions],
            X=self.X[positions],
            y=taken(self.y),
            offset=taken(self.offset),
            weights=taken(self.weights),
            groups=tuple(group.take(positions) for group in self.groups),
            indices=tuple(index.take(positions) for index in self.indices),
            local=taken(self.local),
            response_columns={name: values[positions] for name, values in self.response_columns.items()},
        )

    def response_column(self, name: str) -> Floats:
        """One of the response's columns, which new rows may lack."""
        if name not in self.response_columns:
            raise DataError(
                f"The new rows lack a column that {self.terms.response_kind}() needs for its {name!r}."
            )
        return self.response_columns[name]

    @property
    def outcome(self) -> Floats:
        """`y`, of a design that has it."""
        assert self.y is not None
        return self.y

    @property
    def row_weights(self) -> Floats:
        """`weights`, or 1 for each row."""
        return np.ones(len(self.rows)) if self.weights is None else self.weights

    def _check(self) -> None:
        terms, (n, p), k = self.terms, self.X.shape, len(self.terms.response)
        spans: list[LinearTerm | SmoothTerm] = [*terms.linear, *terms.smooths]
        edges = [0, *(edge for term in spans for edge in (term.start, term.stop)), p]
        require(p == len(terms.columns) and edges[::2] == edges[1::2] == sorted(edges[::2]), "the columns")
        require(np.shape(self.y) == ((n, k) if k > 1 else (n,) * k), "the response")  # type: ignore[arg-type]
        require((self.local is None) == (terms.local is None), "the covariate of local()")
        require(self.weights is None or ((self.weights > 0) & (self.weights < np.inf)).all(), "the weights")
        require(len(self.groups) == len(terms.groups) and len(self.indices) == len(terms.indices), "groups")
        grouped: list[GroupTerm | IndexTerm] = [*terms.groups, *terms.indices]
        for term, rows in zip(grouped, self.groups + self.indices):
            has_every_code = np.array_equal(np.unique(rows.codes), np.arange(max(len(term.labels), 1)))
            require(has_every_code and rows.values.shape == (n, len(term.columns)), term.name)
