"""Updates that few models need. They are kept apart so that the other models need not compile them."""

from typing import NamedTuple

import numpy as np

from bqreg.design import Floats
from bqreg.numerics.compiler import kernel
from bqreg.numerics.dense import dot
from bqreg.numerics.densities import draw_precision
from bqreg.samplers.layout import gather
from bqreg.samplers.preconditioned.augmented import Augmented
from bqreg.samplers.preconditioned.loss import Loss
from bqreg.samplers.preconditioned.paths import Span
from bqreg.samplers.preconditioned.state import State
from bqreg.samplers.preconditioned.surrogate import Surrogate
from bqreg.samplers.problem import WISHART


class Extras(NamedTuple):
    """For Wishart priors, Student-t rows, a σ that is drawn, and variances whose moves are `augmented`.

    If σ is drawn there is one level, whose loss over the surrogate's σ is `constant` + `Loss.slope`'θ + the
    hinges.
    """

    prior_df: Floats  # of each prior row
    shape: float  # of σ's inverse gamma, or 0 if σ is fixed
    constant: float  # with the prior's rate
    scale: float  # the surrogate's σ
    augmented: Augmented


def extras_of(surrogate: Surrogate, loss: Loss, augmented: Augmented) -> Extras | None:
    """None, if the model needs none of them."""
    problem, scale = surrogate.problem, float(surrogate.scale[0])
    has_wishart = any(part.kind == WISHART and part.held is None for part in problem.components)
    has_draws = problem.scale is None or np.isfinite(problem.prior.df).any()
    if not (has_wishart or has_draws or len(augmented.rows)):
        return None
    constant = loss.at_centre - loss.slope @ surrogate.centre + problem.scale_prior[1] / scale
    shape = float(problem.scale_shape[0]) if problem.scale is None else 0.0
    return Extras(
        prior_df=np.array(problem.prior.df),
        shape=shape,
        constant=float(constant),
        scale=scale,
        augmented=augmented,
    )


@kernel
def draw_extras(
    extras: Extras, span: Span, slope: Floats, state: State, scale: Floats, rng: np.random.Generator
) -> None:
    """Draw the prior rows' precisions, and σ, which is also written to `scale`."""
    fitted = np.empty(len(extras.prior_df))
    gather(span.prior_rows, 0, state.theta, fitted)
    for row in range(len(fitted)):
        residual = fitted[row] - span.prior_centre[row]
        state.precisions[row - len(fitted)] = draw_precision(rng, residual, extras.prior_df[row])
    if extras.shape:
        loss = extras.constant + dot(slope, state.theta)
        for excess in state.excess[state.current[0]]:
            loss += np.float64(excess) if excess > 0 else 0.0
        state.scale_ratio[0] = rng.standard_gamma(extras.shape) / loss
        scale[0] = extras.scale / state.scale_ratio[0]
