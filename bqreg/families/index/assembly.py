"""From a design with single-index terms to a problem, in which each curve is a smooth of its index."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Design, Floats, Grouped, IndexTerm, Ints, SmoothTerm
from bqreg.errors import BqregError, DataError
from bqreg.families.index.curves import IndexBasis
from bqreg.families.index.sampler import Index
from bqreg.families.index.search import Found, Search
from bqreg.formula.bases.penalised import learn_curve
from bqreg.laplace.assembly.levels import sharing
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.assembly.units import check_identified
from bqreg.laplace.specification import Specification
from bqreg.numerics.matrices import inverse_factor
from bqreg.samplers.problem import PriorRows


@dataclass(frozen=True, eq=False)
class IndexAssembly:
    """The `assembly` with every index at the direction found for it, and each term's `indices`.

    `margins` runs parallel to `indices`, and holds each search's `Found.margin`.
    """

    assembly: Assembly
    indices: tuple[tuple[Index, ...], ...]
    margins: tuple[tuple[float, ...], ...]

    @property
    def every(self) -> list[Index]:
        """The indices of all terms."""
        return [index for term in self.indices for index in term]

    @property
    def n_tangents(self) -> int:
        """The number of angles at one level."""
        return sum(len(term[0].angles) for term in self.indices)

    def linearised(self, assembly: Assembly, theta: Floats) -> Assembly:
        """Add a column and a parameter for each angle's departure from its value in `theta`."""
        problem, added, size = assembly.problem, self.n_tangents, len(theta)
        (n_levels, n, p), width = problem.X.shape, problem.width
        X, mapped = np.concatenate([problem.X, np.empty((n_levels, n, added))], axis=2), problem.map.tocoo()
        level, column = np.divmod(mapped.row, width)
        rows, parameters, first = [level * (width + added) + column + added * (column >= p)], [mapped.col], p
        for term in self.indices:
            tangents = first + np.arange(len(term[0].angles))
            for index in term:
                at = (index.rows.values, index.rows.codes, theta[index.angles])
                X[index.levels, :, index.column : index.column + index.curves.size] = index.basis.columns(*at)
                X[index.levels, :, first : tangents[-1] + 1] = index.basis.tangents(*at, theta[index.curves])
                rows.append((index.levels[:, None] * (width + added) + tangents).ravel())
                parameters.append(np.tile(index.angles, len(index.levels)))
            first += len(tangents)
        values = np.concatenate([mapped.data, np.ones(n_levels * added)])
        # A normal prior about as wide as the uniform one on the hemisphere stands in for it.
        roots = np.concatenate([np.full(len(i.angles), np.sqrt(len(i.angles) + 0.2)) for i in self.every])
        prior = PriorRows(
            sparse.csr_array(sparse.block_diag([problem.prior.rows, sparse.diags_array(roots)])),
            np.concatenate([problem.prior.centre, 0 * roots]),
            np.concatenate([problem.prior.df, np.inf * roots]),
        )
        entries = (values, (np.concatenate(rows), np.concatenate(parameters)))
        level_map = sparse.csr_array(entries, (n_levels * (width + added), size))
        linear = replace(
            problem, X=X, map=level_map, prior=prior, group_columns=problem.group_columns + added
        )
        if (stated := assembly.stated) is not None:
            wider = sparse.hstack([stated.rows, sparse.csr_array((len(stated.df), len(roots)))], format="csr")
            stated = replace(stated, rows=wider)
        return replace(assembly, problem=linear, stated=stated)


def curve_names(term: IndexTerm) -> list[str]:
    """The name of each category's curve."""
    return [f"{term.name}[{label}]" for label in term.labels] or [term.name]


def assemble_indices(spec: Specification) -> IndexAssembly:
    """Check the single-index terms, search for their directions, and build the problem."""
    design, n_levels = spec.frame.design, len(spec.tau)
    _check(spec)
    wider, searched = replace(design, terms=replace(design.terms, indices=()), indices=()), []
    for t, (term, rows) in enumerate(zip(design.terms.indices, design.indices, strict=True)):
        searched.append(_search(spec, t, wider.X))
        wider = _with_curves(wider, term, _first_columns(searched[t][len(searched[t]) // 2][0], rows))
    assembly = assemble(replace(spec, prior=_by_curve(spec.prior, design.terms.indices)), wider)

    X, free, indices = np.repeat(assembly.problem.X, n_levels, axis=0), assembly.problem.n_free, []
    blocks = iter(assembly.smooths[len(design.terms.smooths) :])
    column = design.X.shape[1]
    for term, rows, directions in zip(design.terms.indices, design.indices, searched, strict=True):
        curves = np.array([np.r_[next(blocks).free].reshape(term.k - 1, -1) for _ in curve_names(term)])
        placed, count, width = [], len(term.columns) - 1, curves[..., 0].size
        for j, (basis, levels, _) in enumerate(directions):
            placed.append(Index(basis, rows, levels, column, curves[..., j], free + np.arange(count)))
            X[levels, :, column : column + width] = _first_columns(basis, rows)
            free += count
        indices.append(tuple(placed))
        column += width
    margins = tuple(tuple(margin for _, _, margin in directions) for directions in searched)
    return IndexAssembly(replace(assembly, problem=replace(assembly.problem, X=X)), tuple(indices), margins)


def _check(spec: Specification) -> None:
    n, p = spec.frame.design.X.shape
    for term in spec.frame.design.terms.indices:
        if term.name in (spec.constraints or {}):
            raise BqregError(
                f"constraints= cannot apply to {term.name}, whose index has unit norm. Use shared()."
            )
        p += len(curve_names(term)) * (term.k - 1)
        size = 8.0 * p * max(6 * n * len(spec.tau), 10 * p)
        checks.memory(size, f"The term {term.name}", "Use a lower k, or fewer levels or categories.")


def _search(spec: Specification, t: int, others: Floats) -> list[tuple[IndexBasis, Ints, float]]:
    """The basis, levels and margin of each direction of term t. Later terms enter as straight lines."""
    design = spec.frame.design
    term, rows, weights = design.terms.indices[t], design.indices[t], _weights(design, spec.weight_type)
    owners = np.eye(len(spec.tau)) if term.shared is None else sharing(term.shared, spec.tau).matrix
    level_sets = [np.flatnonzero(owner) for owner in owners.T]
    centres, whitener = _whiten(term, rows, weights, design)
    later = zip(design.terms.indices[t + 1 :], design.indices[t + 1 :], strict=True)
    lines = [data.values[:, ~np.isin(other.columns, term.columns)] for other, data in later]
    others = np.hstack([others, *lines])
    y = design.outcome if design.offset is None else design.outcome - design.offset
    search = Search((rows.values - centres[rows.codes]) @ whitener, rows.codes, term.k, others, y, weights)
    found = search.run(np.array([np.median(spec.tau[levels]) for levels in level_sets]))
    return [
        (_basis(best, rows, weights, centres, whitener, term.k), levels, best.margin)
        for best, levels in zip(found, level_sets, strict=True)
    ]


def _first_columns(basis: IndexBasis, rows: Grouped) -> Floats:
    return basis.columns(rows.values, rows.codes, np.zeros(len(basis.frame) - 1))


def _with_curves(design: Design, term: IndexTerm, columns: Floats) -> Design:
    """The design with a smooth for each category of `term`."""
    names, smooths = list(design.terms.columns), list(design.terms.smooths)
    for name in curve_names(term):
        smooths.append(SmoothTerm(name, len(names), len(names) + term.k - 1, 1, shared=term.shared))
        names += [f"the straight line of {name}", *(f"{name}[{j}]" for j in range(1, term.k - 1))]
    terms = replace(design.terms, columns=tuple(names), smooths=tuple(smooths))
    return replace(design, terms=terms, X=np.hstack([design.X, columns]))


def _weights(design: Design, weight_type: str) -> Floats:
    if design.weights is None:
        return np.ones(len(design.X))
    return design.weights if weight_type == "frequency" else design.weights / design.weights.mean()


def _by_curve(prior: Any, terms: tuple[IndexTerm, ...]) -> Any:
    """Let a prior on a term stand for the same prior on each of its curves."""
    if not isinstance(prior, Mapping):
        return prior
    curves = {term.name: curve_names(term) for term in terms}
    general = {name: value for key, value in prior.items() for name in curves.get(key, ())}
    return general | {key: value for key, value in prior.items() if key not in curves}


def _whiten(term: IndexTerm, rows: Grouped, weights: Floats, design: Design) -> tuple[Floats, Floats]:
    """Each category's mean covariates (C, d), and the matrix that whitens the centred ones."""
    totals = np.bincount(rows.codes, weights)
    centres = np.column_stack([np.bincount(rows.codes, weights * x) for x in rows.values.T]) / totals[:, None]
    centred, share = rows.values - centres[rows.codes], weights / weights.sum()
    sizes = np.abs(centred).max(axis=0)
    for a in np.flatnonzero(sizes <= 1e-13 * np.abs(centres).max(axis=0)):
        raise DataError(f"In {term.name}, {term.columns[a]} is constant within each category. Remove it.")
    standard = centred / sizes
    gram = (standard.T * share) @ standard
    check_identified(gram, len(standard), [f"{column} in {term.name}" for column in term.columns])
    whitener = inverse_factor(gram)
    linear = np.column_stack([np.ones(len(share)), design.X[:, design.terms.unpenalised]])
    linear[:, 1:] -= linear[:, 1:].mean(axis=0)
    linear /= np.maximum(np.abs(linear).max(axis=0), 1e-300)
    white = standard @ whitener
    if np.abs(white - linear @ np.linalg.lstsq(linear, white)[0]).max() < 1e-6:
        raise DataError(
            f"Other terms already hold a straight line in every column of {term.name}, so its own line "
            f"is not identified. Leave at least one of {', '.join(term.columns)} out of them."
        )
    return centres, whitener / sizes[:, None]


def _basis(
    found: Found, rows: Grouped, weights: Floats, centres: Floats, whitener: Floats, k: int
) -> IndexBasis:
    """P-splines over each category's range of the index at the direction found."""
    # The nudge keeps apart rows that an exact axis would merge, such as those of a dummy variable.
    direction = found.direction + 1e-4 * np.sqrt(np.arange(2, len(whitener) + 2))
    frame = whitener @ np.linalg.qr(direction[:, None], mode="complete")[0]
    index = (rows.values - centres[rows.codes]) @ frame[:, 0]
    ranges, mixing = [], []
    for c in range(len(centres)):
        members: Ints = np.flatnonzero(rows.codes == c)
        distinct, which = np.unique(index[members], return_inverse=True)
        curve = learn_curve(distinct, np.bincount(which, weights[members]).astype(float), "even", k, 1)
        # The constant and the line are splines too: their coefficients are 1 and the knots' averages.
        as_splines = np.column_stack([np.ones(k), (np.arange(k) - 1) / (k - 3), np.eye(k)])
        ranges.append((curve.lower, curve.upper))
        mixing.append((as_splines @ curve.mixing).T)
    return IndexBasis(frame, centres, np.array(ranges), np.array(mixing))
