"""Directions on the sphere, their orthogonal complements, and the coordinates a direction is fitted in.

Shapes use k for responses and D for directions.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, LimitError
from bqreg.families.directional.geometry.shape import inverse_root

MAX_DIRECTIONS = 10_000
_MAX_REPELLED = 1024


def default_count(k: int) -> int:
    """The default number of directions for a contour of k responses."""
    return {2: 32, 3: 128}.get(k, 256)


def resolve(directions: Any, stretch: Floats, least: int) -> Floats:
    """Return unit vectors (D, k) for a `directions` argument.

    An array is only normalised. A count, of at least `least`, is spread evenly and then multiplied by
    `stretch` (k, k).
    """
    k = len(stretch)
    if directions is None or checks.is_scalar(directions):
        count = checks.integer("directions", default_count(k) if directions is None else directions, least)
        if count > MAX_DIRECTIONS:
            raise LimitError(f"directions={count:,} is over the limit of {MAX_DIRECTIONS:,}.")
        return unit(spread(count, k) @ stretch.T)
    vectors = np.atleast_2d(checks.finite("directions", directions))
    if vectors.ndim != 2 or vectors.shape[1] != k or not len(vectors):
        raise BqregError(
            "directions must be a count, or an array with a row for each direction and a column for each of "
            f"the {k} responses; its shape is {np.shape(directions)}."
        )
    for row in np.flatnonzero(~vectors.any(axis=1))[:1]:
        raise BqregError(f"Row {row} of directions is the zero vector, which points nowhere.")
    return unit(vectors)


def unit(vectors: Floats) -> Floats:
    """Scale each row to length one, without overflow."""
    scaled = vectors / np.abs(vectors).max(axis=-1, keepdims=True)
    return scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)


def spread(count: int, k: int) -> Floats:
    """Return `count` unit vectors spread evenly over the sphere, the same at every call.

    In the plane they run anticlockwise from (1, 0). In more dimensions they repel each other from a fixed
    start, which in three is a Fibonacci lattice.
    """
    if k == 2:
        angle = 2 * np.pi * np.arange(count) / count
        points = np.column_stack([np.cos(angle), np.sin(angle)])
        return np.where(np.abs(points) < 1e-12, 0.0, points)
    if k == 3:
        height = 1 - (2 * np.arange(count) + 1) / count
        angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
        ring = np.sqrt(1 - height**2)
        points = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    else:
        points = unit(np.random.default_rng(0).standard_normal((count, k)))
    return _repel(points) if count <= _MAX_REPELLED else points


def _repel(points: Floats, steps: int = 60) -> Floats:
    """Even out unit vectors by moving each away from its nearest neighbours, in ever smaller steps."""
    for step in range(steps):
        squared_distances = np.maximum(2 - 2 * points @ points.T, 1e-12)
        np.fill_diagonal(squared_distances, np.inf)
        nearest = squared_distances.min(axis=1, keepdims=True)
        weights = (nearest / squared_distances) ** 4
        away = points - weights @ points / weights.sum(axis=1, keepdims=True)
        points = unit(points + 0.6 * (1 - step / steps) * away)
    return points


def complement(direction: Floats) -> Floats:
    """Return Γ (k, k - 1): the first k - 1 axes, turned by the rotation that takes the last axis to u.

    In the plane this is (u₂, -u₁), a quarter turn clockwise from u.
    """
    leading, last = direction[:-1], direction[-1]
    if not leading.size:
        return np.zeros((1, 0))
    axis = unit(leading) if leading.any() else np.eye(leading.size)[-1]
    projection = np.outer(axis, axis)
    return np.vstack([np.eye(leading.size) - projection + last * projection, -leading]) + 0.0


@dataclass(frozen=True, eq=False)
class Rotations:
    """The regression that each direction stands for.

    Direction j regresses `response[j] @ (y - centre)` on the covariates and on `(y - centre) @ others[j]`.
    Coefficients θ on the latter give the hyperplane the normal d = response[j] - others[j] @ θ, and
    d'u = 1 whatever θ is. Every choice with that property spans the same hyperplanes as Guggisberg's,
    in which `response` is u and `others` is Γ.
    """

    directions: Annotated[Floats, "D k"]
    response: Annotated[Floats, "D k"]
    others: Annotated[Floats, "D k others"]
    centre: Annotated[Floats, "k"]

    @classmethod
    def plain(cls, directions: Floats, centre: Floats) -> "Rotations":
        """Guggisberg's coordinates u'y and Γ'y, in which priors are stated."""
        return cls(directions, directions, np.array([complement(u) for u in directions]), centre)

    @classmethod
    def whitened(cls, directions: Floats, centre: Floats, root: Floats) -> "Rotations":
        """Coordinates that stay well conditioned, and the same whatever the responses' units."""
        whiten = inverse_root(root)
        images = directions @ whiten.T
        spherical = unit(images)
        response = spherical @ whiten / (images * spherical).sum(axis=1, keepdims=True)
        return cls(directions, response, np.array([whiten.T @ complement(v) for v in spherical]), centre)
