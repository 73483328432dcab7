"""Priors with fixed parameters on coefficients, and priors on the spread of smooths and groups."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from bqreg import checks
from bqreg.design import Ints
from bqreg.errors import BqregError


class Prior:
    """Base class of every prior."""

    # What the prior applies to. "flat", "fixed" (with fixed parameters) and "shrinkage" are for coefficients,
    # "sd" for the standard deviation of a smooth or of group effects, and "covariance" for the covariance of
    # group effects. A model refuses "other" unless it knows the class, as with `SphericalDepth`.
    _kind: ClassVar[Literal["flat", "fixed", "shrinkage", "sd", "covariance", "other"]] = "other"
    _joins_levels: ClassVar[bool] = False  # whether it makes the levels depend on each other

    @property
    def _on_values(self) -> "Prior | None":
        """The part that bears on the coefficients themselves, rather than on their differences."""
        return self

    def _covers_intercept(self, n_columns: int) -> bool:
        """Whether it applies to the intercept too, when it is the one prior of a model with `n_columns`."""
        return False

    def _add_rows(self, builder: Any, columns: Ints) -> None:
        """Add the prior on `columns` to a `RowBuilder`, as a row for each linear combination with a prior."""
        raise BqregError(f"This model cannot take the prior {type(self).__name__}.")


def _any_of_length(length: int, *values: Any) -> bool:
    return any(np.shape(value)[:1] == (length,) for value in values)


def _check_positive(name: str, values: ArrayLike) -> None:
    if (checks.finite(name, values) <= 0).any():
        raise BqregError(f"{name} must be positive, not {values!r}.")


def _check_covariance(name: str, values: ArrayLike) -> None:
    matrix = checks.finite(name, values)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise BqregError(f"{name} must be a square matrix; its shape is {matrix.shape}.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise BqregError(f"{name} must be positive definite.") from None
    sd = np.sqrt(np.diag(matrix))
    if np.abs((matrix - matrix.T) / np.outer(sd, sd)).max() > 1e-8:
        raise BqregError(f"{name} must be symmetric.")


@dataclass(frozen=True)
class Flat(Prior):
    """The improper uniform prior. Passed alone as `prior=`, it applies to the intercept too."""

    _kind = "flat"

    def _covers_intercept(self, n_columns: int) -> bool:
        return True

    def _add_rows(self, builder: Any, columns: Ints) -> None:
        """A flat prior has no rows."""


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """A normal prior, the same at each level.

    Parameters
    ----------
    mean, sd
        A number, or one value per column. Passed alone as `prior=`, it applies to the slopes, or to the
        intercept too if there is a value for every column. `sd` is 1 unless it or `cov` is given.
    cov
        A full covariance matrix, in place of `sd`.

    Examples
    --------
    >>> prior = {"income": Normal(mean=0.5, sd=0.1)}
    """

    _kind = "fixed"

    mean: ArrayLike = 0.0
    sd: ArrayLike | None = None
    cov: ArrayLike | None = None

    def __post_init__(self) -> None:
        checks.finite("Normal's mean", self.mean)
        if self.sd is not None and self.cov is not None:
            raise BqregError("Give Normal either sd or cov, not both.")
        if self.sd is not None:
            _check_positive("Normal's sd", self.sd)
        if self.cov is not None:
            _check_covariance("Normal's cov", self.cov)

    def _covers_intercept(self, n_columns: int) -> bool:
        return _any_of_length(n_columns, self.mean, self.sd, self.cov)

    def _add_rows(self, builder: Any, columns: Ints, first_level: bool = False) -> None:
        sd = 1.0 if self.sd is None else self.sd
        builder.add_location_scale(columns, self.mean, sd, self.cov, np.inf, first_level)


@dataclass(frozen=True, eq=False)
class StudentT(Prior):
    """Independent Student-t priors; `mean` and `scale` are shaped as for `Normal`.

    Examples
    --------
    >>> prior = StudentT(df=3, mean=0, scale=2.5)
    """

    _kind = "fixed"

    df: float = 3.0
    mean: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def __post_init__(self) -> None:
        checks.positive("StudentT's df", self.df)
        checks.finite("StudentT's mean", self.mean)
        _check_positive("StudentT's scale", self.scale)

    def _covers_intercept(self, n_columns: int) -> bool:
        return _any_of_length(n_columns, self.mean, self.scale)

    def _add_rows(self, builder: Any, columns: Ints, first_level: bool = False) -> None:
        builder.add_location_scale(columns, self.mean, self.scale, None, self.df, first_level)


@dataclass(frozen=True, eq=False)
class Differences(Prior):
    """Shrink a coefficient's values at different levels together.

    Parameters
    ----------
    scale
        The scale of a difference, in the coefficient's units: a number, one value for each level after
        the first, or a matrix of those levels by columns.
    df
        Degrees of freedom of a Student-t prior on the differences; None makes it normal.
    reference
        Whether each level is compared with the "previous" or with the "first".
    base
        A prior for the coefficients at the first level, in place of the weak default.

    Examples
    --------
    >>> prior = {"x": Differences([0.4, 1.0], reference="first"), "z": Differences(0.1, df=3)}
    """

    _kind = "fixed"
    _joins_levels = True

    scale: ArrayLike
    df: float | None = None
    reference: str = "previous"
    base: Flat | Normal | StudentT | None = None

    def __post_init__(self) -> None:
        _check_positive("Differences' scale", self.scale)
        if self.df is not None:
            checks.positive("Differences' df", self.df)
        checks.choice("reference", self.reference, ("previous", "first"))
        if not isinstance(self.base, Flat | Normal | StudentT | None):
            raise BqregError(f"Differences' base must be Flat, Normal or StudentT, not {self.base!r}.")

    @property
    def _on_values(self) -> Prior | None:
        return self.base

    def _add_rows(self, builder: Any, columns: Ints) -> None:
        builder.add_differences(columns, self.scale, self.df or np.inf, self.reference)
        if self.base is not None and not isinstance(self.base, Flat):
            self.base._add_rows(builder, columns, first_level=True)


@dataclass(frozen=True)
class HalfT(Prior):
    """A half-t prior on the standard deviation of a smooth or of group effects.

    `scale` is in the response's units; for a group slope, per standard deviation of the covariate.

    Examples
    --------
    >>> prior = {"school": HalfT(scale=20)}
    """

    _kind = "sd"

    scale: float
    df: float = 3.0

    def __post_init__(self) -> None:
        checks.positive("HalfT's scale", self.scale)
        checks.positive("HalfT's df", self.df)


@dataclass(frozen=True, eq=False)
class Wishart(Prior):
    """Correlate a group's effects across levels, with a Wishart prior on their joint precision.

    Parameters
    ----------
    df
        Degrees of freedom; by default two more than the dimension, which is levels × effects.
    cov
        The prior guess of the covariance, ordered by level and then by effect: the precision is
        Wishart(df, inverse of `cov`). By default it is diagonal and small beside the response's spread.

    Examples
    --------
    >>> prior = {"school": Wishart()}
    """

    _kind = "covariance"

    df: float | None = None
    cov: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            checks.positive("Wishart's df", self.df)
        if self.cov is not None:
            _check_covariance("Wishart's cov", self.cov)
