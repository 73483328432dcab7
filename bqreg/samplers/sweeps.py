"""Run chains whose kernels write straight into the draws."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bqreg.design import Floats
from bqreg.numerics.chains import Run
from bqreg.samplers.problem import Draws


class State(NamedTuple):
    """One chain's parameters, or the arrays that keep its draws."""

    theta: Floats
    scale: Floats
    hyper: Floats


def run_sweeps(
    run: Run, chains: Sequence[Callable[..., None]], draws: Draws, first: int, thin: int, stage: str
) -> None:
    """Fill `draws` from position `first` on. Each of `chains` takes `thin`, a `State`, a start and a stop."""
    kept = map(State, draws.theta[:, first:], draws.scale[:, first:], draws.hyper[:, first:])
    calls = [functools.partial(chain, thin, room) for chain, room in zip(chains, kept, strict=True)]
    run.advance(calls, (draws.theta.shape[1] - first) * thin, stage)
