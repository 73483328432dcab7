"""Combine a prior that the caller stated with the corrected draws of a fit to the data alone."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bqreg.design import Floats, Ints
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.correction.prior_update import posterior
from bqreg.numerics.chains import Run
from bqreg.numerics.densities import StudentRows
from bqreg.numerics.matrices import column_means, eigen_factor
from bqreg.samplers.problem import PriorRows

_FENCE = 2.0  # a draw is an outlier this many widths beyond the 95% interval, or 10 sds out if normal
_RANK = 1e-14  # a singular value under this share of the largest counts as zero
# The clusters' degrees of freedom are divided by this. Without it, 25 clusters and seven tied levels had a
# coverage of 88%.
_CLUSTERS_PER_DF = 4
_BATCH_VALUES = 2**22  # numbers that are changed at once
# To hold a prior row fixed, its sd is the lesser of the data's over the first number and the posterior's over
# the second, but at least the third times the row's size.
_HELD_BY_DATA, _HELD_BY_POSTERIOR, _LEAST_SD = 200.0, 10.0, 1e-6


@dataclass(frozen=True, eq=False)
class Block:
    """The prior of the parameters `free`, which are its `rows` among all.

    `levels` gives each parameter's level, or -1 if it serves several.
    """

    free: Ints
    rows: Ints
    prior: StudentRows
    levels: Ints


@dataclass(frozen=True, eq=False)
class Update:
    """What a `block`'s prior did.

    The prior's rows have the values `centre` and the sds `before` and `after`. The uncertainty about them
    adds `coordinates` (S, k) @ `loadings` (k, free) to the parameters. `conflict` is the most standard errors
    by which a normal row and the data disagree.
    """

    block: Block
    centre: Floats
    before: Floats
    after: Floats
    coordinates: Floats
    loadings: Floats
    conflict: float

    def add_uncertainty(self, draws: Floats) -> None:
        """Add that uncertainty to the `draws` (S, M) of a fit that held the rows at their centre."""
        _add(draws, self.block.free, self.coordinates, self.loadings)


@dataclass(frozen=True, eq=False)
class StatedPrior:
    """A prior in `blocks`, and any draws (·, rows) of its own `errors`.

    Levels that no prior ties are updated apart, as they would be if each were fitted alone. Taken together,
    their separate priors would count once a level against what their estimates have in common.

    The draws' covariance is an estimate with `df` degrees of freedom. Weights from its inverse would exploit
    its noise between closely correlated levels, so for the weights those correlations are shrunk. The
    updated draws still have the true variance of the estimate that these weights give. With few clusters,
    which have `dependence_df`, the noise in the weights themselves adds to that variance.
    """

    blocks: list[Block]
    errors: Floats | None = None
    df: float = np.inf
    dependence_df: float = np.inf

    @classmethod
    def of(cls, assembly: Assembly, df: float = np.inf, dependence_df: float = np.inf) -> "StatedPrior":
        """The prior that an assembly's caller stated."""
        stated, mapped = assembly.stated, assembly.problem.map.tocoo()
        assert stated is not None
        level = mapped.row // assembly.problem.width
        levels = np.zeros(assembly.problem.n_free, np.int64)
        levels[mapped.col] = level
        levels[mapped.col[levels[mapped.col] != level]] = -1
        firsts = stated.rows.indices[stated.rows.indptr[:-1]]
        blocks = [
            Block(
                part.free,
                np.flatnonzero(np.isin(firsts, part.free)),
                part.problem.prior.dense(),
                levels[part.free],
            )
            for part in assembly.changed(prior=stated).problem.split()
        ]
        return cls(
            [block for block in blocks if len(block.rows)],
            assembly.stated_errors,
            min(df, dependence_df / _CLUSTERS_PER_DF),
            dependence_df,
        )

    @functools.cached_property
    def most_rows(self) -> int:
        """The most rows that a block has."""
        return max((len(block.rows) for block in self.blocks), default=0)

    def update(self, draws: Floats, centre: Floats, run: Run, shuffle: Run | None = None) -> list[Update]:
        """Combine the prior with `draws` (S, M) and their `centre` (M,), in place.

        Priors whose `errors` are joint keep their correlations if they are given the same `shuffle`.
        """
        rng, errors = run.generator(), self.errors
        if errors is not None:
            order = (shuffle or run).branch(0).generator().permutation(max(len(draws), len(errors)))
            errors = errors[order[: len(draws)] % len(errors)]
        return [
            self._update(block, draws, centre, rng, None if errors is None else errors[:, block.rows])
            for block in self.blocks
        ]

    def _update(
        self, block: Block, draws: Floats, centre: Floats, rng: np.random.Generator, noise: Floats | None
    ) -> Update:
        free = block.free
        prior = block.prior
        used = np.flatnonzero(block.prior.rows.any(axis=0))
        rows = prior.rows[:, used]
        _clip_outlying(draws, centre, free, (draws[:, free[used]] - centre[free[used]]) @ rows.T)
        mean = column_means(draws[:, free[used]])
        deviations = draws[:, free[used]] - mean
        batches = np.array_split(free, 1 + len(draws) * len(free) // _BATCH_VALUES)
        covariance = np.hstack([deviations.T @ (draws[:, batch] - centre[batch]) for batch in batches]) / (
            len(draws) - 1
        )
        covariance *= np.where(block.levels[used, None] == block.levels, 1, 1 / (1 + len(used) / self.df))
        sd = np.sqrt(np.maximum(np.diag(covariance[:, used]), 1e-300))
        factor = sd[:, None] * eigen_factor(covariance[:, used] / np.outer(sd, sd))
        axes, sizes, _ = np.linalg.svd(rows @ factor, full_matrices=False)
        kept = sizes > _RANK * max(sizes[0], 1.0)
        whitener, root = rows.T @ axes[:, kept] / sizes[kept], axes[:, kept] * sizes[kept]
        white, start = deviations @ whitener, (centre[free[used]] - mean) @ whitener
        moved, end = posterior(
            white, start, StudentRows(root, prior.centre - rows @ mean, prior.df), rng, noise
        )
        # Meier's allowance for estimated weights. An earlier fit's variance is taken to be as noisy.
        shares, middle = sizes[kept] ** 2 / (1 + sizes[kept] ** 2), column_means(moved)
        excess = (2 if noise is None else 4) / self.dependence_df * (1 - shares) * (shares + shares.sum())
        moved = middle + (moved - middle) * np.sqrt(1 + excess)
        before, loadings = (deviations @ rows.T).std(axis=0), whitener.T @ covariance
        gaps = np.abs(prior.centre - rows @ centre[free[used]]) / np.hypot(before, 1) * np.isinf(prior.df)
        _add(draws, free, moved - white, loadings)
        centre[free] += (end - start) @ loadings
        values, after = rows @ centre[free[used]], (moved @ root.T).std(axis=0)
        return Update(block, values, before, after, moved - end, loadings, float(gaps.max()))


def holding(updates: list[Update], stated: PriorRows, default: PriorRows) -> PriorRows:
    """The `default` prior, with the `stated` rows held where the `updates` left them."""
    rows = np.concatenate([update.block.rows for update in updates])
    centre = np.hstack([update.centre for update in updates])
    sd = np.hstack(
        [np.minimum(update.before / _HELD_BY_DATA, update.after / _HELD_BY_POSTERIOR) for update in updates]
    )
    sd = np.maximum(sd, _LEAST_SD * np.abs(stated.rows[rows]).sum(axis=1))
    return PriorRows(
        sparse.vstack([default.rows, sparse.diags_array(1 / sd) @ stated.rows[rows]], format="csr"),
        np.append(default.centre, centre / sd),
        np.append(default.df, np.full(len(sd), np.inf)),
    )


def _add(draws: Floats, free: Ints, coordinates: Floats, loadings: Floats) -> None:
    for batch in np.array_split(np.arange(len(free)), 1 + len(draws) * len(free) // _BATCH_VALUES):
        draws[:, free[batch]] += coordinates @ loadings[:, batch]


def _clip_outlying(draws: Floats, centre: Floats, free: Ints, values: Floats) -> None:
    """Move towards the centre the few draws that an outlier has carried far off in the `values` (S, ·).

    They decide no interval, but through their variance they would make the data seem to say nothing.
    """
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    fence = np.maximum(np.abs(low), np.abs(high)) + _FENCE * (high - low)
    excess = (np.abs(values) / np.maximum(fence, 1e-300)).max(axis=1)
    far = np.ix_(np.flatnonzero(excess > 1), free)
    draws[far] = centre[free] + (draws[far] - centre[free]) / excess[far[0]]
