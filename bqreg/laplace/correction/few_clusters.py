"""Degrees of freedom for each linear coefficient, from the shares of its variance that the clusters supply.

Those shares come from the design, with smooths and group effects partialled out, under Imbens and Kolesár's
working model: the scores have one variance, and one correlation within clusters.

To widen each coefficient by its own Student's t would make the interval of a prediction depend on how the
model is coded. So the draws are widened along directions that no coding changes. They are uncorrelated under
the working model, and rotated so that each rests on as few clusters as it can.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg.dependence import Clusters, Dependence, Stratified, df_of_ratio, student_ratio
from bqreg.design import Floats, Ints
from bqreg.laplace.correction import scores
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.projection import following
from bqreg.numerics.matrices import symmetric_power, weighted_gram
from bqreg.samplers.problem import Problem

_ROTATIONS = 30  # the most iterations of the quartimax rotation
_TOLERANCE = 1e-4  # it stops when the reciprocals of the degrees of freedom change by less than this
_LONG_CLUSTER = 100  # a cluster with this many rows beyond twice the columns is replaced by a matrix factor
_BATCH_VALUES = 2**20  # numbers that are changed at once


@dataclass(frozen=True, eq=False)
class _Clustering:
    """One way of clustering, at one level.

    The working variance of a cluster's score is the sum of the outer products of its `rows`, whose clusters
    are the `codes`. Of that, the outer product of its entry in `means` (G, p) lies along its mean row, which
    has the `leverage` (G,).
    """

    rule: Clusters | Stratified
    means: Floats
    leverage: Floats
    rows: Floats
    codes: Ints
    members: sparse.csc_array

    def shares(self, forms: Floats) -> Floats:
        """(G, forms) each cluster's part in the variance of these `forms` (p, ·) of the score."""
        return np.asarray(self.members @ (self.rows @ forms) ** 2)

    def bias(self, forms: Floats) -> Floats:
        """By how much J is expected to overstate the unit variances of these `forms`.

        A cluster's observed score is too small, because it draws the fit towards itself. Like the jackknife,
        J over-corrects that along the cluster's mean row, and it does not correct other directions. A cluster
        with its own dummy has a mean score of zero, which no factor can restore.
        """
        shares = self.shares(forms)
        along = (self.means @ forms) ** 2
        leverage = self.leverage[:, None]
        shown = along * np.maximum((1 - leverage) / (1 - np.minimum(leverage, scores.MAX_LEVERAGE)) ** 2, 1)
        shown += (shares - along) * (1 - shares)
        return np.sum(shown * len(shares) / (len(shares) - 1) - shares, axis=0)


@dataclass(frozen=True, eq=False)
class _Level:
    """The `curvature` and the score's `variance` (p, p) of a level's linear terms, in the working model."""

    curvature: Floats
    variance: Floats
    ways: list[_Clustering]

    def _df(self, forms: Floats) -> Floats:
        """Of `forms` (p, ·) of the score that have unit variances."""
        return np.min([way.rule.df_of_shares(way.shares(forms)) for way in self.ways], axis=0)

    def _directions(self) -> Floats:
        """Uncorrelated forms (p, p) of the score, with unit variances.

        They maximise the sum of the clusters' squared shares, by the iteration of the quartimax rotation. It
        starts from the axes of the clusters' variances, each weighted by its own size.
        """
        whitener = symmetric_power(self.variance, -0.5)
        start = sum(weighted_gram(w.rows, w.shares(whitener).sum(axis=1)[w.codes]) for w in self.ways)
        directions = whitener @ np.linalg.eigh(whitener @ start @ whitener)[1]
        before = np.zeros(len(whitener))
        for _ in range(_ROTATIONS):
            gradient, squares = np.zeros(whitener.shape), np.zeros(len(whitener))
            for way in self.ways:
                along = way.rows @ directions
                shares = way.members @ along**2
                gradient += way.rows.T @ (along * shares[way.codes])
                squares += np.sum(shares**2, axis=0)
            if np.abs(squares - before).max() < _TOLERANCE:
                break
            left, _, right = np.linalg.svd(whitener @ gradient)
            directions, before = whitener @ left @ right, squares
        return directions

    def stretches(self, whole: float) -> Floats:
        """(2, p, p) maps for deviations of the coefficients that have the t of the `whole` fit's df.

        The first makes the variance unbiased, as Bell and McCaffrey's is. The second also
        gives each direction its own t.
        """
        directions = self._directions()
        bias = sum(way.bias(directions) for way in self.ways)
        unbiased = 1 / np.sqrt(np.maximum(1 + bias, 1 - scores.MAX_LEVERAGE))
        # A tail, whose rows lie in few clusters, adds the same noise to the variance in every direction.
        of_tail = max(1 / whole - 1 / min(way.rule.spare for way in self.ways), 0)
        df = np.clip(1 / (1 / self._df(directions) + of_tail), 1, whole)
        gains = student_ratio(df) / student_ratio(whole)
        # J's upward bias is removed only as far as a wider t replaces it. Otherwise tails under-cover.
        unbiased = np.maximum(unbiased, 1 / gains)
        back = np.linalg.solve(self.curvature, self.variance @ directions)
        return np.array(
            [(back * factor) @ directions.T @ self.curvature for factor in (unbiased, unbiased * gains)]
        )

    def marginal_df(self, forms: Floats) -> Floats:
        """The degrees of freedom of each of these `forms` (·, p) of the coefficients, taken alone."""
        of_score = np.linalg.solve(self.curvature, forms.T)
        return self._df(of_score / np.sqrt(np.sum(of_score * (self.variance @ of_score), axis=0)))


@dataclass(frozen=True, eq=False)
class _Stretch:
    """The parameters at `places` gain `moves` (places, linear) times the deviations of the `linear` ones."""

    places: Ints
    linear: Ints
    moves: Floats


@dataclass(frozen=True, eq=False)
class FewClusters:
    """The `stretches` that widen the draws of each independent set of levels, beyond the whole fit's t.

    `df` (K, n_linear) are the degrees of freedom of the Student's t by which each coefficient ends up
    widened, and `marginal_df` those that the design gives it alone.
    """

    stretches: list[_Stretch]
    df: Floats
    marginal_df: Floats

    @classmethod
    def of(
        cls, expansion: Expansion, dependence: Dependence, variance: sparse.csr_array, whole: Floats
    ) -> "FewClusters":
        """For a fit whose score has this `variance`, with the degrees of freedom `whole` (K,)."""
        assembly, (observed, rows) = expansion.assembly, expansion.observed
        terms, problem = assembly.design.terms, expansion.problem
        df = np.outer(whole, np.ones(terms.n_linear))
        marginal_df = np.full((len(whole), terms.n_linear), np.inf)
        # Beside unpenalised effects, the intercept is one of them.
        first = int(terms.has_intercept and assembly.n_fixed_effects > 0)
        columns = np.setdiff1d(np.arange(first, terms.n_linear), assembly.shrunk_columns)
        if not (len(columns) and dependence.ways):
            return cls([], df, marginal_df)
        forms = assembly.units.forms(np.eye(terms.n_linear)[columns])[0][:, columns]
        priors, stretches = [expansion.prior_matrix(power) for power in (1, 2)], []
        middle = variance + priors[1]
        for part in problem.split():
            maps = part.problem.column_map(columns)
            linear = np.unique(maps.indices)
            maps = maps[:, linear].toarray().reshape(len(part.levels), len(columns), -1)
            metric = np.zeros((len(linear),) * 2)
            mapped = np.zeros((2, len(linear), len(linear)))
            for k, level_map in zip(part.levels.tolist(), maps, strict=True):
                level = _level(observed, rows, k, columns, priors, dependence)
                marginal_df[k, columns] = level.marginal_df(forms)
                weighted = level_map.T @ level.curvature
                metric += weighted @ level_map
                mapped += weighted @ level.stretches(whole[k]) @ level_map
            # Levels that share parameters get the nearest change that keeps them shared.
            both = np.linalg.solve(metric, mapped)
            precision = _block(expansion.precision, part.free)
            moves = following(precision, linear)
            stretches.append(_Stretch(part.free, part.free[linear], moves @ both[1] - moves))
            bread = moves @ np.linalg.pinv(moves.T @ (precision @ moves), hermitian=True)
            covariance = bread.T @ (_block(middle, part.free) @ bread)
            old, new = (np.sum(form @ covariance * form, axis=2) for form in forms @ maps @ both[:, None])
            gains = np.sqrt(np.divide(new, old, out=np.ones(old.shape), where=old > 0))
            fit_df = whole[part.levels, None]
            df[np.ix_(part.levels, columns)] = np.minimum(df_of_ratio(gains * student_ratio(fit_df)), fit_df)
        return cls(stretches, df, marginal_df)

    def apply(self, draws: Floats, centre: Floats) -> None:
        """Widen `draws` (S, M) about their `centre`, in place."""
        for stretch in self.stretches:
            deviations = draws[:, stretch.linear] - centre[stretch.linear]
            places = stretch.places if len(stretch.places) < len(centre) else slice(None)
            step = max(1, _BATCH_VALUES // len(stretch.places))
            for start in range(0, len(draws), step):
                draws[start : start + step, places] += deviations[start : start + step] @ stretch.moves.T


def _block(matrix: sparse.csr_array, places: Ints) -> sparse.csr_array:
    return matrix if len(places) == matrix.shape[0] else matrix[places][:, places]


def _level(
    problem: Problem,
    rows: scores.RowScores,
    k: int,
    columns: Ints,
    priors: list[sparse.csr_array],
    dependence: Dependence,
) -> _Level:
    """The working model of these `columns`, given the prior's precision and the variance of its gradient.

    Every row has the same curvature for its weight. That is the variance of its score, as σ is chosen to make
    it wherever the prior matters.
    """
    weights = problem.level(k)[2]
    copies = np.maximum(rows.copies, 1e-300)
    level_map = problem.level_map(k)
    squares = weights**2 / copies
    score_variance = max(float((rows.score[k] ** 2 + rows.sd[k] ** 2) @ (1 / copies) / squares.sum()), 1e-100)
    if len(columns) == problem.width:
        moves, X = np.eye(len(columns)), problem.level(k)[0]
    else:
        precision = (
            scores.cross_products(problem, k, k, score_variance * weights)
            + level_map @ priors[0] @ level_map.T
        )
        moves = following(sparse.csr_array(precision), columns)
        X = problem.fitted(k, moves)
    free = level_map.T @ moves
    curvature, variance = (free.T @ (prior @ free) for prior in priors)
    curvature += weighted_gram(X, score_variance * weights)
    correlations = [
        _correlation(way, rows.score[k], weights, copies, score_variance) for way in dependence.ways
    ]
    shared = np.array(correlations) / max(sum(correlations), 1)
    independent_variance = score_variance * max(1 - shared.sum(), 0) * squares
    independent_rows = X * np.sqrt(independent_variance)[:, None]
    variance += independent_rows.T @ independent_rows
    ways = []
    for way, correlation in zip(dependence.ways, shared, strict=True):
        assert way.cells is not None
        sizes = np.maximum(np.bincount(way.cells, weights), 1e-100)
        means = _members(way.cells, weights) @ X / sizes[:, None]
        leverage = score_variance * sizes * np.sum(means * np.linalg.solve(curvature, means.T).T, axis=1)
        common_rows = means * (np.sqrt(score_variance * correlation) * sizes)[:, None]
        means *= np.sqrt(
            np.bincount(way.cells, independent_variance) + score_variance * correlation * sizes**2
        )[:, None]
        variance += common_rows.T @ common_rows
        compressed, codes = _compressed(independent_rows, way.cells)
        codes = np.append(codes, np.arange(len(common_rows)))
        ways.append(
            _Clustering(
                way,
                means,
                leverage,
                np.vstack([compressed, common_rows]),
                codes,
                _members(codes, np.ones(len(codes))),
            )
        )
    return _Level(curvature, variance, ways)


def _members(codes: Ints, weights: Floats) -> sparse.csc_array:
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)))


def _correlation(
    way: Dependence, score: Floats, weights: Floats, copies: Floats, score_variance: float
) -> float:
    """The correlation of the scores within clusters, from how far it raises the variance of their total."""
    cells = way.cells
    assert cells is not None
    total = way.variance(lambda _: np.bincount(cells, score).astype(float)[:, None]).item()
    excess = total - score**2 @ (1 / copies)
    pairs = np.sum(np.bincount(cells, weights) ** 2) - weights**2 @ (1 / copies)
    return (
        float(np.clip(excess / (score_variance * pairs), 0, 1)) if pairs > 1e-9 * weights @ weights else 0.0
    )


def _compressed(rows: Floats, codes: Ints) -> tuple[Floats, Ints]:
    """Rows and their clusters, with the same cross-products in each cluster but no long one."""
    sizes, width = np.bincount(codes), rows.shape[1]
    is_long = sizes > 2 * width + _LONG_CLUSTER
    if not is_long.any():
        return rows, codes
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(sizes)
    long = np.flatnonzero(is_long)
    blocks = (rows.take(order[ends[g] - sizes[g] : ends[g]], axis=0) for g in long)
    values, axes = np.linalg.eigh([block.T @ block for block in blocks])
    factors = (axes * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(1, 2)
    kept = ~is_long[codes]
    return np.vstack([rows[kept], factors.reshape(-1, width)]), np.append(codes[kept], long.repeat(width))
