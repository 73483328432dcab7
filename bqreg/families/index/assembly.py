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
from bqreg.families.index.search import Search, SearchResult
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

    A term has one index for each set of levels that share it. `margins` has the same layout as `indices`, and
    holds each search's `SearchResult.margin`.
    """

    assembly: Assembly
    indices: tuple[tuple[Index, ...], ...]
    margins: tuple[tuple[float, ...], ...]

    @property
    def all_indices(self) -> list[Index]:
        """The indices of all terms."""
        return [index for term in self.indices for index in term]

    @property
    def n_angles(self) -> int:
        """The number of angles at one level."""
        return sum(len(term[0].angles) for term in self.indices)

    def linearised(self, assembly: Assembly, theta: Floats) -> Assembly:
        """Linearise the curves in the angles, around `theta`.

        Each angle adds a parameter, its departure from `theta`, and a column, the curves' derivative in it.
        """
        problem = assembly.problem
        n_added = self.n_angles
        n_levels, n, p = problem.X.shape
        width = problem.width
        X = np.concatenate([problem.X, np.empty((n_levels, n, n_added))], axis=2)
        # The new columns go between the dense columns and the group effects, so the map's rows move down.
        old_map = problem.map.tocoo()
        level, column = np.divmod(old_map.row, width)
        map_rows = [level * (width + n_added) + column + n_added * (column >= p)]
        map_columns = [old_map.col]
        first = p
        for term in self.indices:
            angle_columns = first + np.arange(len(term[0].angles))
            for index in term:
                point = (index.rows.values, index.rows.codes, theta[index.angles])
                curve_columns = slice(index.column, index.column + index.curves.size)
                X[index.levels, :, curve_columns] = index.basis.columns(*point)
                derivatives = index.basis.derivatives(*point, theta[index.curves])
                X[index.levels, :, first : angle_columns[-1] + 1] = derivatives
                map_rows.append((index.levels[:, None] * (width + n_added) + angle_columns).ravel())
                map_columns.append(np.tile(index.angles, len(index.levels)))
            first += len(angle_columns)
        values = np.concatenate([old_map.data, np.ones(n_levels * n_added)])
        # The uniform prior on the hemisphere is approximated by a normal prior of about the same width.
        counts = [len(index.angles) for index in self.all_indices]
        root_precisions = np.concatenate([np.full(count, np.sqrt(count + 0.2)) for count in counts])
        prior = PriorRows(
            sparse.csr_array(sparse.block_diag([problem.prior.rows, sparse.diags_array(root_precisions)])),
            np.concatenate([problem.prior.centre, np.zeros(len(root_precisions))]),
            np.concatenate([problem.prior.df, np.full(len(root_precisions), np.inf)]),
        )
        entries = (values, (np.concatenate(map_rows), np.concatenate(map_columns)))
        level_map = sparse.csr_array(entries, (n_levels * (width + n_added), len(theta)))
        linear = replace(
            problem, X=X, map=level_map, prior=prior, group_columns=problem.group_columns + n_added
        )
        if (stated := assembly.stated) is not None:
            wider = sparse.hstack(
                [stated.rows, sparse.csr_array((len(stated.df), len(root_precisions)))], format="csr"
            )
            stated = replace(stated, rows=wider)
        return replace(assembly, problem=linear, stated=stated)


def curve_names(term: IndexTerm) -> list[str]:
    """The name of each category's curve."""
    return [f"{term.name}[{label}]" for label in term.labels] or [term.name]


def assemble_indices(spec: Specification) -> IndexAssembly:
    """Check the single-index terms, search for their directions, and build the problem."""
    design, n_levels = spec.frame.design, len(spec.tau)
    _check(spec)
    # Replace each index term by ordinary smooths of its index, at the direction found for the middle level.
    with_curves = replace(design, terms=replace(design.terms, indices=()), indices=())
    searched = []
    for t, (term, rows) in enumerate(zip(design.terms.indices, design.indices, strict=True)):
        directions = _search(spec, t, with_curves.X)
        searched.append(directions)
        middle_basis = directions[len(directions) // 2][0]
        with_curves = _with_curves(with_curves, term, _starting_columns(middle_basis, rows))
    assembly = assemble(replace(spec, prior=_prior_by_curve(spec.prior, design.terms.indices)), with_curves)

    # Then give each level the columns of its own direction. The angles follow all other parameters.
    X = np.repeat(assembly.problem.X, n_levels, axis=0)
    next_parameter = assembly.problem.n_free
    indices = []
    blocks = iter(assembly.smooths[len(design.terms.smooths) :])
    column = design.X.shape[1]
    for term, rows, directions in zip(design.terms.indices, design.indices, searched, strict=True):
        curves = np.array([np.r_[next(blocks).free].reshape(term.k - 1, -1) for _ in curve_names(term)])
        n_angles = len(term.columns) - 1
        width = curves[..., 0].size
        term_indices = []
        for j, (basis, levels, _) in enumerate(directions):
            term_indices.append(
                Index(basis, rows, levels, column, curves[..., j], next_parameter + np.arange(n_angles))
            )
            X[levels, :, column : column + width] = _starting_columns(basis, rows)
            next_parameter += n_angles
        indices.append(tuple(term_indices))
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
    """The basis, levels and margin of each direction of term t. Later index terms enter linearly."""
    design = spec.frame.design
    term, rows, weights = design.terms.indices[t], design.indices[t], _weights(design, spec.weight_type)
    level_map = np.eye(len(spec.tau)) if term.shared is None else sharing(term.shared, spec.tau).matrix
    level_sets = [np.flatnonzero(column) for column in level_map.T]
    centres, whitener = _whiten(term, rows, weights, design)
    later = zip(design.terms.indices[t + 1 :], design.indices[t + 1 :], strict=True)
    linear_columns = [data.values[:, ~np.isin(other.columns, term.columns)] for other, data in later]
    others = np.hstack([others, *linear_columns])
    y = design.outcome if design.offset is None else design.outcome - design.offset
    search = Search((rows.values - centres[rows.codes]) @ whitener, rows.codes, term.k, others, y, weights)
    found = search.run(np.array([np.median(spec.tau[levels]) for levels in level_sets]))
    return [
        (_basis(best, rows, weights, centres, whitener, term.k), levels, best.margin)
        for best, levels in zip(found, level_sets, strict=True)
    ]


def _starting_columns(basis: IndexBasis, rows: Grouped) -> Floats:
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


def _prior_by_curve(prior: Any, terms: tuple[IndexTerm, ...]) -> Any:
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
    whitened = standard @ whitener
    if np.abs(whitened - linear @ np.linalg.lstsq(linear, whitened)[0]).max() < 1e-6:
        raise DataError(
            f"Other terms are already linear in every column of {term.name}, so the linear part of its curve "
            f"is not identified. Leave at least one of {', '.join(term.columns)} out of them."
        )
    return centres, whitener / sizes[:, None]


def _basis(
    found: SearchResult, rows: Grouped, weights: Floats, centres: Floats, whitener: Floats, k: int
) -> IndexBasis:
    """P-splines over each category's range of the index at the direction found."""
    # Along an exact axis, such as a dummy variable's, the index could have too few distinct values for a
    # spline. A small perturbation separates them.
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
