"""One chain of the preconditioned sampler."""

from typing import NamedTuple

from bqreg.design import Floats, Ints, Singles
from bqreg.samplers.layout import Matrix


class Chain(NamedTuple):
    """A chain's position, what follows from it, and room to work. Its rows are padded to whole lanes."""

    theta: Floats
    hyper: Floats
    excess: Singles  # (2, K × n), as in `loss`: at the position and at a proposal
    side: Ints  # (1,) which of the two is the position's
    tempering: Floats  # (1,) the surrogate's σ over the present one
    precisions: Floats  # each component's Σ⁻¹ in turn, and then the precision of each prior row
    prior: Matrix  # (M, M) the precision of θ under the components
    tuning: Floats  # (2,) the log step of a path, and its running mean
    carried: Ints  # (components, 2) how many moves that carry its effects were refused, and accepted
    raw: Floats  # (2, K × raw columns) a change of those coefficients, and a gradient
    root: Floats  # the factor of a path's Gaussian, as `strips` lays it out
    vectors: Floats  # (`paths.VECTORS`, directions)
    work: Floats  # enough for any one step
