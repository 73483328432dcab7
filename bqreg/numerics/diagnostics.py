"""Convergence diagnostics of Markov chains.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC".
"""

import functools
from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints

MAX_R_HAT = 1.01
MIN_ESS = 400.0

_BATCH_VALUES = 2**16
_FIRST_LAGS = 12
_TAILS = np.array([0.05, 0.95])


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Bulk and tail effective sample size, split R-hat and the standard error of the mean, each (m,)."""

    ess_bulk: Floats
    ess_tail: Floats
    r_hat: Floats
    mcse: Floats

    @property
    def ess(self) -> Floats:
        """The smaller of the two effective sample sizes."""
        return np.minimum(self.ess_bulk, self.ess_tail)


def diagnose(draws: Floats) -> Diagnostics:
    """Diagnose each of the m columns of `draws`, (chains, draws, m), from at least six draws a chain.

    A constant column is known exactly: its R-hat is 1, every draw counts and its error is 0.
    A column with a draw that is not finite gets NaN.
    """
    chains, length, m = draws.shape
    table = np.full((4, m), np.nan)
    step = max(1, _BATCH_VALUES // (chains * length))
    for start in range(0, m, step):
        batch = np.ascontiguousarray(draws[:, :, start : start + step].transpose(2, 0, 1), dtype=float)
        finite = np.flatnonzero(np.isfinite(batch).all(axis=(1, 2)))
        if finite.size:
            table[:, start + finite] = _diagnose(batch if finite.size == len(batch) else batch[finite])
    return Diagnostics(*table)


def _diagnose(series: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The four diagnostics of `series`, (m, chains, draws)."""
    m, size = len(series), series[0].size
    halves = _split(series)
    offsets = halves[0].size * np.arange(m)[:, None]
    order = np.argsort(halves.reshape(m, -1), axis=1) + offsets
    ranked = halves.take(order)
    ordered = ranked if halves.size == series.size else np.sort(series.reshape(m, -1), axis=1)
    median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2

    # One array holds every transform of the draws, so that each later step runs once for them all.
    transforms = np.empty((5, *halves.shape))
    folded, scores, lowest, highest, scaled = transforms
    _normal_scores(order, ranked, scores.ravel())

    # Sorted draws fold into one falling and one rising run, which a stable sort merges in linear time.
    distance = np.abs(ranked - median[:, None])
    merged = np.argsort(distance, axis=1, kind="stable") + offsets
    _normal_scores(order.take(merged), distance.take(merged), folded.ravel())

    # No draw lies between an interpolated quantile and the order statistic below it.
    low, high = ordered[:, (_TAILS * (size - 1)).astype(int)].T[:, :, None, None]
    lowest[:], highest[:] = halves <= low, halves <= high

    # Working in units of the range keeps the squares of very small or very large draws finite.
    span = ordered[:, -1] - ordered[:, 0]
    unit = np.where(span > 0, span, 1.0)
    deviation = unit * ((ordered - median[:, None]) / unit[:, None]).std(axis=1, ddof=1)
    np.divide(halves - median[:, None, None], unit[:, None, None], out=scaled)

    centred = transforms.reshape(5 * m, *halves.shape[1:])
    means = centred.mean(axis=2)
    centred -= means[:, :, None]
    between = means.var(axis=1, ddof=1)
    r_hat = _r_hat(centred[: 2 * m], between[: 2 * m]).reshape(2, m).max(axis=0)
    bulk, lower, upper, of_mean = _ess(centred[m:], between[m:]).reshape(4, m)
    return bulk, np.minimum(lower, upper), r_hat, deviation / np.sqrt(of_mean)


def _split(series: Floats) -> Floats:
    """Cut each chain in two, without the middle draw of an odd number."""
    m, chains, length = series.shape
    if length % 2:
        series = np.delete(series, length // 2, axis=2)
    return series.reshape(m, 2 * chains, length // 2)


@functools.lru_cache(maxsize=4)
def _score_table(size: int) -> Floats:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., `size`."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(order: Ints, ordered: Floats, scores: Floats) -> None:
    """Fill `scores` with the normal score of each draw's rank over all chains; ties get their mean rank.

    `ordered` (m, size) holds each column's sorted draws, and `order` their places in the flat `scores`.
    """
    size = ordered.shape[1]
    table = _score_table(size)
    for places in order:
        scores[places] = table[::2]

    column, rank = np.divmod(np.flatnonzero(ordered[:, 1:] == ordered[:, :-1]), size - 1)
    if rank.size:
        opens = np.diff(column * size + rank, prepend=-2) > 1
        first, last = rank[opens], rank[np.roll(opens, -1)] + 1
        tied = table[first + last][np.cumsum(opens) - 1]
        scores[order[column, rank]] = scores[order[column, rank + 1]] = tied


def _r_hat(centred: Floats, between: Floats) -> Floats:
    """R-hat from chains less their means, (m, chains, draws), and the variance of those means."""
    _, chains, length = centred.shape
    within = np.vecdot(centred, centred).sum(axis=1) / (chains * (length - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(between / within + (length - 1) / length)
    return np.where(within + between > 1e-20, ratio, 1.0)


def _ess(centred: Floats, between: Floats) -> Floats:
    """Effective sample size by Geyer's initial monotone sequence, from the arguments of `_r_hat`.

    Chains that mix well need only a few lags, which cost less by direct sums than by Fourier transform.
    """
    _, chains, length = centred.shape
    lags = 2 * max(1, (length - 2) // 2)

    products = [
        np.vecdot(centred[:, :, lag:], centred[:, :, : length - lag]).sum(axis=1)
        for lag in range(min(lags, _FIRST_LAGS))
    ]
    size = chains * length
    time, ended = _autocorrelation_time(np.transpose(products) / size, between, length)
    if lags > _FIRST_LAGS and not ended.all():
        padded = 1 << (2 * length - 1).bit_length()
        spectrum = np.fft.rfft(centred[~ended], padded)
        power = (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
        time[~ended] = _autocorrelation_time(np.fft.irfft(power)[:, :lags] / size, between[~ended], length)[0]
    return size / np.maximum(time, 1 / np.log10(size))


def _autocorrelation_time(covariance: Floats, between: Floats, length: int) -> tuple[Floats, np.ndarray]:
    """Sum the autocovariances (m, lags) in pairs up to the first that is not positive, if there is one."""
    total = covariance[:, 0] + between
    constant = total == 0
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / np.where(constant, 1.0, total)[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    ended = (pairs <= 0).any(axis=1)
    stop = np.where(ended, (pairs <= 0).argmax(axis=1), pairs.shape[1] - 1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < stop[:, None])
    rows = np.arange(len(stop))
    last = correlation[rows, 2 * stop]
    last = np.where(pairs[rows, stop] >= 0, last, np.maximum(last, 0))
    time = np.where(stop > 0, 2 * kept.sum(axis=1) - 1 + last, 2.0)
    return np.where(constant, 1.0, time), ended | constant
