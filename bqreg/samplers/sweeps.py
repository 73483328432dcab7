"""Run chains whose kernels write straight into the draws."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bqreg.design import Floats
from bqreg.numerics.chains import WARM_UP, Run
from bqreg.samplers.problem import Draws


class Parameters(NamedTuple):
    """One chain's parameters, or with a further first axis the arrays that keep its draws."""

    theta: Floats  # (M,) the free parameters
    scale: Floats  # (K,) σ at each level
    hyper: Floats  # the hyperparameters


class Stage(NamedTuple):
    """What one chain is to do during warm-up, or during sampling."""

    kept: Parameters  # where its draws go
    thin: int  # iterations for each draw
    adapt: bool  # whether it tunes its proposals


def run_sweeps(
    run: Run, chains: Sequence[Callable[..., None]], draws: Draws, first: int, thin: int, stage: str
) -> None:
    """Fill `draws` from position `first` on. Each of `chains` takes a `Stage`, a start and a stop."""
    calls = []
    for c, chain in enumerate(chains):
        kept = Parameters(
            theta=draws.theta[c, first:], scale=draws.scale[c, first:], hyper=draws.hyper[c, first:]
        )
        calls.append(functools.partial(chain, Stage(kept=kept, thin=thin, adapt=stage == WARM_UP)))
    run.advance(calls, (draws.theta.shape[1] - first) * thin, stage)
