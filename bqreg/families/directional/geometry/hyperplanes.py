"""The regressions behind a directional fit, its draws, and the hyperplanes that they describe.

Shapes use A for slices (one without `local`), D for directions, k for responses, p for the design's
columns, and q for a regression's coefficients: those p, then k - 1 for the orthogonal responses and,
in a local fit of degree 1, each of these again for its change along the covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from bqreg.design import Design, Floats, Terms
from bqreg.errors import Caution
from bqreg.families.directional.geometry.directions import Rotations, complement
from bqreg.families.directional.geometry.kernels import Slices
from bqreg.fit import Inference, ScaleRule


@dataclass(frozen=True, eq=False)
class Regressions:
    """One single-response regression for each slice and direction, on the responses `y` (n, k)."""

    y: Annotated[Floats, "n k"]
    rotations: Rotations
    slices: Slices | None

    @property
    def n_slices(self) -> int:
        """The number of slices, which is one without `local`."""
        return 1 if self.slices is None else len(self.slices.at)

    def kernel(self, design: Design, position: int) -> Floats | None:
        """One slice's kernel weights, if the fit is local."""
        if self.slices is None or design.local is None:
            return None
        return self.slices.weights(design.local, position)

    def weights(self, design: Design, position: int) -> Floats | None:
        """How much each row counts in one slice: its kernel weight times its weight in the design."""
        kernel = self.kernel(design, position)
        if kernel is None or design.weights is None:
            return design.weights if kernel is None else kernel
        return kernel * design.weights

    def arrays(
        self, design: Design, position: int, direction: int, rows: slice | np.ndarray = slice(None)
    ) -> tuple[Floats, Floats]:
        """The columns (rows, q) and the response (rows,) of one regression."""
        centred = self.y[rows] - self.rotations.centre
        X = np.column_stack([design.X[rows], centred @ self.rotations.others[direction]])
        if self.slices is not None and self.slices.degree and design.local is not None:
            X = np.column_stack([X, X * (design.local[rows] - self.slices.at[position])[:, None]])
        return X, centred @ self.rotations.response[direction]

    def planes(self, coefficients: Floats, p: int) -> tuple[Floats, Floats]:
        """Write coefficients (..., D, q) as d'(y - centre) = γ'x: d (..., D, k) and γ (..., D, p)."""
        rotations = self.rotations
        slopes = coefficients[..., p : p + self.y.shape[1] - 1]
        normals = rotations.response - np.einsum("dkj,...dj->...dk", rotations.others, slopes)
        return normals, coefficients[..., :p]

    def to_rotated_form(self, coefficients: Floats, p: int) -> Floats:
        """Turn fitted coefficients (..., D, q) into those of u'y = α + γ'x + β'Γ'y, as reported."""
        matrix, shift = self._rotated_form_map(p)
        by_direction = np.moveaxis(coefficients, -2, 0)
        mapped = by_direction.reshape(len(matrix), -1, matrix.shape[1]) @ matrix.transpose(0, 2, 1)
        return np.add(np.moveaxis(mapped.reshape(by_direction.shape), 0, -2), shift, order="C")

    def to_normal_form(self, coefficients: Floats, p: int) -> Floats:
        """Write coefficients (..., D, q) as d'y = γ'x: γ and then d, (..., D, p + k)."""
        return np.concatenate(
            [self.to_rotated_form(coefficients, p)[..., :p], self.planes(coefficients, p)[0]], axis=-1
        )

    def to_slope_form(self, coefficients: Floats, p: int) -> Floats:
        """Solve d'y = γ'x for the last response: its coefficients on x, then on the other responses."""
        form = self.to_normal_form(coefficients, p)
        form[..., p:-1] *= -1
        with np.errstate(divide="ignore", invalid="ignore"):
            return form[..., :-1] / form[..., -1:]

    def axes(self, tau: Floats | None, terms: Sequence[str] | None) -> dict[str, Any]:
        """The labels of the axes (K, A, D, q) in tables. Pass None to leave out the levels or the terms."""
        count, k = self.rotations.directions.shape
        axes = {
            "tau": tau,
            "at": None if self.slices is None else self.slices.at,
            "direction": np.arange(count) if k > 1 else None,
            "term": terms,
        }
        return {name: labels for name, labels in axes.items() if labels is not None}

    def _rotated_form_map(self, p: int) -> tuple[Floats, Floats]:
        """The map θ -> matrix @ θ + shift from fitted coefficients to (α, β): (D, q, q) and (D, q).

        A hyperplane with normal d has β = -Γ'd on the orthogonal responses, and α gains d'centre. The
        centre is zero unless column 0 is the intercept.
        """
        rotations = self.rotations
        count, k = rotations.directions.shape
        size = p + k - 1
        gammas = np.array([complement(u) for u in rotations.directions])
        matrix, shift = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, size))
        matrix[:, p:, p:] = gammas.transpose(0, 2, 1) @ rotations.others
        shift[:, p:] = -np.einsum("dkj,dk->dj", gammas, rotations.response)
        matrix[:, 0, p:] -= rotations.centre @ rotations.others
        shift[:, 0] += rotations.response @ rotations.centre
        if self.slices is None or not self.slices.degree:
            return matrix, shift
        # The changes along the covariate follow the same linear map, without the shift.
        matrix = np.array([np.kron(np.eye(2), block) for block in matrix])
        return matrix, np.hstack([shift, np.zeros_like(shift)])


def coefficient_names(terms: Terms) -> list[str]:
    """The names of a regression's q coefficients."""
    names = [*terms.columns, *(f"perp[{j}]" for j in range(1, len(terms.response)))]
    if terms.local is not None and terms.local.degree:
        column = terms.local.column
        names += [column if name == "Intercept" else f"{name}:{column}" for name in names]
    return names


@dataclass(frozen=True, eq=False)
class DirectionalFit:
    """The draws of every regression, in the coordinates that they were fitted in.

    Attributes
    ----------
    root
        A square root of the responses' scatter matrix given the covariates, from `shape.robust_shape`.
    jitter
        The width of the noise that was added to each response.
    posterior
        Raw draws.
    coefficients
        Draws after the correction `cov_type`, joint across levels, slices and directions.
    scale
        Draws of the Laplace scale.
    estimate
        The estimates, where they are not the mean of `coefficients`.
    inference
        A record for each level, over all its regressions.
    """

    tau: Annotated[Floats, "K"]
    scalar_tau: bool
    method: str
    cov_type: str
    weight_type: str
    regressions: Regressions
    root: Annotated[Floats, "k k"]
    jitter: Annotated[Floats, "k"]
    posterior: Annotated[Floats, "chains draws K A D q"]
    coefficients: Annotated[Floats, "S K A D q"]
    scale: Annotated[Floats, "chains draws K A D"]
    cautions: tuple[Caution, ...] = ()
    scale_rules: tuple[ScaleRule, ...] = ()
    estimate: Annotated[Floats, "K A D q"] | None = None
    inference: tuple[Inference, ...] = ()
