"""The geometry of a region {z : normal @ z >= offset for every half-space}.

Callers pass coordinates in which the data are centred and roughly spherical with spread one, so that
absolute tolerances make sense. Shapes use m for half-spaces and k for dimensions.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bqreg.design import Floats
from bqreg.errors import BqregError, LimitError

MAX_DIMENSIONS = 6
_EXACT_VOLUME_DIMENSIONS = 4
_TOLERANCE = 1e-8

Status = Literal["bounded", "empty", "unbounded"]


@dataclass(frozen=True, eq=False)
class Region:
    """An intersection of half-spaces with unit `normals` (m, k).

    A bounded region has `vertices`, anticlockwise in the plane and in lexical order above it, and a
    point `inside`. One without an interior counts as empty.
    """

    status: Status
    normals: Floats
    offsets: Floats
    vertices: Floats
    inside: Floats

    def volume(self) -> float:
        """The area or volume: exact up to four dimensions, and by integration along rays above."""
        from scipy.spatial import ConvexHull, QhullError

        k = self.normals.shape[1]
        if self.status != "bounded":
            return 0.0 if self.status == "empty" else np.inf
        if k <= _EXACT_VOLUME_DIMENSIONS:
            try:
                return float(ConvexHull(self.vertices - self.inside).volume)
            except QhullError:  # many vertices share each face, which can defeat the merging of facets
                return float(ConvexHull(self.vertices - self.inside, qhull_options="QJ").volume)
        # The volume is that of the unit ball times the mean k-th power of the distance to the boundary.
        rays = np.random.default_rng(0).standard_normal((8, 4096, k))
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        polar = self.normals.T / (self.normals @ self.inside - self.offsets)
        mean_power = np.mean([(block @ polar).max(axis=1) ** -float(k) for block in rays])
        return float(mean_power * np.pi ** (k / 2) / math.gamma(k / 2 + 1))

    def contact_points(self) -> Floats:
        """For each half-space, the middle of the part of the region nearest to its boundary, (m, k)."""
        points = np.empty_like(self.normals)
        for row, normal in enumerate(self.normals):
            height = self.vertices @ normal
            points[row] = self.vertices[height <= height.min() + _TOLERANCE].mean(axis=0)
        return points

    def lowest_vertex(self, direction: Floats) -> tuple[Floats, Floats]:
        """Return the vertex that minimises `direction @ z`, and the half-spaces' Lagrange multipliers (m,).

        Raising half-space j by δ at that vertex raises the minimum by δ times multiplier j.
        """
        from scipy.optimize import nnls

        vertex = self.vertices[np.argmin(self.vertices @ direction)]
        slack = self.normals @ vertex - self.offsets
        active = np.flatnonzero(slack <= max(_TOLERANCE, np.sort(slack)[len(vertex) - 1]))
        multipliers = np.zeros(len(slack))
        multipliers[active] = nnls(self.normals[active].T, direction)[0]
        return vertex, multipliers


def intersect(normals: Floats, offsets: Floats) -> Region:
    """Intersect the half-spaces `normals @ z >= offsets`."""
    from scipy.spatial import HalfspaceIntersection, QhullError

    k = normals.shape[1]
    if k > MAX_DIMENSIONS:
        raise LimitError(
            f"A contour of {k} responses has too many vertices to list; the limit is {MAX_DIMENSIONS} "
            "responses. hyperplanes, depth() and contains() work for any number."
        )
    lengths = np.linalg.norm(normals, axis=1)
    normals, offsets = normals / lengths[:, None], offsets / lengths
    inside, radius = chebyshev_centre(normals, offsets)
    if radius <= _TOLERANCE:
        return Region("empty", normals, offsets, np.empty((0, k)), inside)
    if not is_bounding(normals):
        return Region("unbounded", normals, offsets, np.empty((0, k)), inside)
    halfspaces = np.column_stack([-normals, (offsets - normals @ inside) / radius])
    try:
        vertices = HalfspaceIntersection(halfspaces, np.zeros(k)).intersections
    except QhullError:
        vertices = HalfspaceIntersection(halfspaces, np.zeros(k), qhull_options="QJ").intersections
    vertices = vertices[np.unique(vertices.round(9) + 0.0, axis=0, return_index=True)[1]]
    if k == 2:
        vertices = vertices[np.argsort(np.arctan2(vertices[:, 1], vertices[:, 0]) % (2 * np.pi))]
    return Region("bounded", normals, offsets, inside + radius * vertices, inside)


def overshoot(normals: Floats) -> float:
    """How far the vertices lie outside a unit sphere, if hyperplanes with these normals are tangent to it."""
    vertices = intersect(normals, -np.linalg.norm(normals, axis=1)).vertices
    return float(np.linalg.norm(vertices, axis=1).max() - 1) if len(vertices) else np.inf


def chebyshev_centre(normals: Floats, offsets: Floats) -> tuple[Floats, float]:
    """Return the centre and radius of the largest ball inside half-spaces with unit normals.

    The radius is negative when they have no common point, and is capped when they hold balls of any size.
    """
    from scipy.optimize import linprog

    m, k = normals.shape
    solution = linprog(
        np.append(np.zeros(k), -1.0),
        A_ub=np.column_stack([-normals, np.ones(m)]),
        b_ub=-offsets,
        bounds=[(None, None)] * k + [(None, 1e6 * (1 + np.abs(offsets).max()))],
    )
    if solution.x is None:
        raise BqregError(f"The half-spaces could not be intersected: {solution.message}")
    point = solution.x[:k]
    return point, float((normals @ point - offsets).min())


def is_bounding(normals: Floats) -> bool:
    """Whether half-spaces with these normals have a bounded intersection, whatever their offsets.

    That holds when the normals span the space and some strictly positive combination of them is zero.
    """
    from scipy.optimize import nnls

    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    if np.linalg.matrix_rank(normals, tol=_TOLERANCE) < normals.shape[1]:
        return False
    extra = nnls(normals.T, -normals.sum(axis=0))[0]
    return bool(np.linalg.norm((1 + extra) @ normals) < _TOLERANCE and extra.max() < 1 / _TOLERANCE)
