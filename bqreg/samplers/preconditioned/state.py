"""One chain of the preconditioned sampler: its state, its tuning and its workspace."""

from typing import NamedTuple

import numpy as np

from bqreg.design import Floats, Ints, Singles
from bqreg.numerics.hamiltonian import StepSizes
from bqreg.numerics.lanes import padded
from bqreg.samplers.layout import Matrix


class State(NamedTuple):
    """A chain's position, and what follows from it. θ and the rows are padded to whole SIMD vectors."""

    theta: Floats
    hyper: Floats  # the hyperparameters of each component in turn
    excess: Singles  # (2, K × n), as in `loss`: one copy is the position's and the other a proposal's
    current: Ints  # (1,) which copy is the position's, so that accepting a proposal copies nothing
    scale_ratio: Floats  # (1,) the surrogate's σ over the present one
    precisions: Floats  # each component's Σ⁻¹ in turn, and then the precision of each prior row
    prior: Matrix  # (M, M) the precision of θ under the components


class Tuning(NamedTuple):
    """What warm-up learns from."""

    step_size: StepSizes  # of this one chain's Hamiltonian paths
    proposed: Ints  # (components,) how many non-centred updates were proposed
    accepted: Ints  # (components,) and how many of them were accepted


class Workspace(NamedTuple):
    """Arrays that any step may overwrite."""

    change: Floats  # (K × raw columns,) a proposed change of those coefficients
    gradient: Floats  # (K × raw columns,) of the hinges, after that change
    by_row: Floats  # (`rows.CHUNK`,) a value for each row of a chunk
    scratch: Floats  # from which a step cuts its other temporary arrays


class PathWorkspace(NamedTuple):
    """Arrays that a Hamiltonian path overwrites. Each vector has an entry for every direction of its span."""

    factor: Floats  # (m, m) the Gaussian's precision along the coupled directions, and then its factor
    flat_factor: Floats  # the same memory, flat
    sds: Floats  # the Gaussian's standard deviations along the other directions
    start: Floats  # the whitened position at the start of the path
    position: Floats  # and now
    momentum: Floats
    force: Floats  # in whitened coordinates
    move: Floats  # from the start, along the directions
    initial_gradient: Floats  # of the surrogate, at the start
    gradient_change: Floats  # of the surrogate, over the move

    @classmethod
    def empty(cls, coupled: int, size: int) -> "PathWorkspace":
        """For `size` directions, of which the first so many are `coupled`."""
        factor = np.zeros((coupled, coupled))
        vectors = {name: padded(np.zeros(size)) for name in cls._fields if not name.endswith("factor")}
        return cls(factor=factor, flat_factor=factor.reshape(-1), **vectors)


class Chain(NamedTuple):
    """All that belongs to one chain, but for its random numbers."""

    state: State
    tuning: Tuning
    workspace: Workspace
    path_workspace: PathWorkspace
