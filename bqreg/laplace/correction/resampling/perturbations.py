"""Normal perturbations of the score, joint across levels, for a fit in which some levels are resampled."""

import numpy as np
from scipy.special import ndtri

from bqreg.design import Floats
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.resampling.minimiser import Minimiser
from bqreg.laplace.correction.sandwich import whiten
from bqreg.numerics.matrices import symmetric_power
from bqreg.numerics.sequences import sobol

# Times the rows that cross as the fit moves by one sd: 0.8 for the noise that they add, and 0.45 because the
# posterior mean, which averages over that noise, differs less between levels than the minimum does.
_BETWEEN_LEVELS = 1.25


def sandwich_deviations(
    centres: list[Centre], minimisers: list[Minimiser], middle: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """How far the sandwich moves θ, (`count`, M), under perturbations with the variance `middle` (M, M).

    Resampling adds the noise of the rows that change sides, which is independent from level to level.
    So at those levels the perturbations are smaller by that much, and more alike across levels.
    """
    whitener, bread, independent_part = np.zeros((3, *middle.shape))
    for centre in centres:
        block = centre.block
        variance = centre.root.T @ middle[block] @ centre.root
        whitener[block] = symmetric_power(variance, -0.5) @ centre.root.T
        bread[block] = centre.root @ symmetric_power(variance, 0.5)
    for minimiser in minimisers:
        block = minimiser.centre.block
        every, across = (
            whitener[block] @ variance @ whitener[block].T for variance in minimiser.crossing_variances()
        )
        identity = np.eye(len(every))
        bread[block] = bread[block] @ symmetric_power(identity + across, -0.5)
        independent_part[block] = identity - np.linalg.inv(identity + _BETWEEN_LEVELS * every)
    root = symmetric_power(whitener @ middle @ whitener.T - independent_part, 0.5)
    for centre in centres:
        rows = root[centre.part.free]
        root[centre.part.free] = symmetric_power(rows @ rows.T, -0.5) @ rows
    return _sobol_normals(count, len(middle), rng) @ (bread @ root).T


def _sobol_normals(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Uncorrelated standard normal draws from a randomised Sobol sequence.

    In few dimensions their quantiles err far less than those of independent draws, which matters most where
    the minima have a long tail.
    """
    normal = ndtri(sobol(count, size, rng))
    return whiten(normal - normal.mean(axis=0))
