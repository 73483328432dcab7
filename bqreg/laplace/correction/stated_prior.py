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

_FENCE = 2.0  # widths of the 95% interval beyond its ends, where a normal draw is 10 sds out
_RANK = 1e-14
_CLUSTERS_PER_DF = 4  # with 25 clusters and seven tied levels, counting each in full left coverage at 88%
_BATCH_VALUES = 2**22
# A row is held this much closer than the data hold it, and than the posterior does.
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

    The prior's rows have the values `centre` and the sds `before` and `after`. The draws' doubt about them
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

    def add_doubt(self, draws: Floats) -> None:
        """Add that doubt to the `draws` (S, M) of a fit that held the rows at their centre."""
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
        level, levels = mapped.row // assembly.problem.width, np.zeros(assembly.problem.n_free, np.int64)
        levels[mapped.col] = level
        levels[mapped.col[levels[mapped.col] != level]] = -1
        firsts = stated.rows.indices[stated.rows.indptr[:-1]]
        blocks = [
            Block(
                own.free,
                np.flatnonzero(np.isin(firsts, own.free)),
                own.problem.prior.dense(),
                levels[own.free],
            )
            for own in assembly.changed(prior=stated).problem.split()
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
        free, prior, used = block.free, block.prior, np.flatnonzero(block.prior.rows.any(axis=0))
        rows = prior.rows[:, used]
        _draw_in(draws, centre, free, (draws[:, free[used]] - centre[free[used]]) @ rows.T)
        mean = column_means(draws[:, free[used]])
        deviations = draws[:, free[used]] - mean
        batches = np.array_split(free, 1 + len(draws) * len(free) // _BATCH_VALUES)
        covariance = np.hstack([deviations.T @ (draws[:, own] - centre[own]) for own in batches]) / (
            len(draws) - 1
        )
        covariance *= np.where(block.levels[used, None] == block.levels, 1, 1 / (1 + len(used) / self.df))
        sd = np.sqrt(np.maximum(np.diag(covariance[:, used]), 1e-300))
        factor = sd[:, None] * eigen_factor(covariance[:, used] / np.outer(sd, sd))
        axes, sizes, _ = np.linalg.svd(rows @ factor, full_matrices=False)
        kept = sizes > _RANK * max(sizes[0], 1.0)
        whitener, colour = rows.T @ axes[:, kept] / sizes[kept], axes[:, kept] * sizes[kept]
        white, start = deviations @ whitener, (centre[free[used]] - mean) @ whitener
        moved, end = posterior(
            white, start, StudentRows(colour, prior.centre - rows @ mean, prior.df), rng, noise
        )
        # Meier's allowance for estimated weights. An earlier fit's variance is taken to be as noisy.
        shares, middle = sizes[kept] ** 2 / (1 + sizes[kept] ** 2), column_means(moved)
        excess = (2 if noise is None else 4) / self.dependence_df * (1 - shares) * (shares + shares.sum())
        moved = middle + (moved - middle) * np.sqrt(1 + excess)
        before, loadings = (deviations @ rows.T).std(axis=0), whitener.T @ covariance
        gaps = np.abs(prior.centre - rows @ centre[free[used]]) / np.hypot(before, 1) * np.isinf(prior.df)
        _add(draws, free, moved - white, loadings)
        centre[free] += (end - start) @ loadings
        values, after = rows @ centre[free[used]], (moved @ colour.T).std(axis=0)
        return Update(block, values, before, after, moved - end, loadings, float(gaps.max()))


def holding(updates: list[Update], stated: PriorRows, default: PriorRows) -> PriorRows:
    """The `default` prior, with the `stated` rows held where the `updates` left them."""
    rows, centre = (
        np.concatenate([own.block.rows for own in updates]),
        np.hstack([own.centre for own in updates]),
    )
    sd = np.hstack(
        [np.minimum(own.before / _HELD_BY_DATA, own.after / _HELD_BY_POSTERIOR) for own in updates]
    )
    sd = np.maximum(sd, _LEAST_SD * np.abs(stated.rows[rows]).sum(axis=1))
    return PriorRows(
        sparse.vstack([default.rows, sparse.diags_array(1 / sd) @ stated.rows[rows]], format="csr"),
        np.append(default.centre, centre / sd),
        np.append(default.df, np.full(len(sd), np.inf)),
    )


def _add(draws: Floats, free: Ints, coordinates: Floats, loadings: Floats) -> None:
    for own in np.array_split(np.arange(len(free)), 1 + len(draws) * len(free) // _BATCH_VALUES):
        draws[:, free[own]] += coordinates @ loadings[:, own]


def _draw_in(draws: Floats, centre: Floats, free: Ints, values: Floats) -> None:
    """Move towards the centre the few draws that an outlier has carried far off in the `values` (S, ·).

    They decide no interval, but through their variance they would make the data seem to say nothing.
    """
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    fence = np.maximum(np.abs(low), np.abs(high)) + _FENCE * (high - low)
    excess = (np.abs(values) / np.maximum(fence, 1e-300)).max(axis=1)
    far = np.ix_(np.flatnonzero(excess > 1), free)
    draws[far] = centre[free] + (draws[far] - centre[free]) / excess[far[0]]
