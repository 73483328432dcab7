"""What a latent quantile model hands to its result, and the distribution of the effects that it implies."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from bqreg import checks
from bqreg.design import Floats, Ints
from bqreg.errors import Caution
from bqreg.families.latent import distribution
from bqreg.families.latent.sampling.problem import effect_positions
from bqreg.fit import Inference
from bqreg.formula import Frame


@dataclass(frozen=True, eq=False)
class LatentFrames:
    """The main formula, the latent formula and the grouping, all on the same rows."""

    outcome: Frame
    latent: Frame
    grouping: Frame

    @property
    def name(self) -> str:
        """The grouping column."""
        return self.grouping.recipe.variables[0]

    @property
    def labels(self) -> tuple[Any, ...]:
        """The G groups."""
        return self.grouping.design.terms.groups[0].labels

    @property
    def codes(self) -> Ints:
        """Each row's group."""
        return self.grouping.design.groups[0].codes

    @functools.cached_property
    def first(self) -> Ints:
        """Each group's first row among those used."""
        return np.unique(self.codes, return_index=True)[1]

    @property
    def covariates(self) -> Floats:
        """The latent formula's columns by group, (G, c)."""
        return self.latent.design.X[self.first]


@dataclass(frozen=True, eq=False)
class LatentFit:
    """The model's settings, and the arrays of `sampling.problem.LatentDraws` in the data's units.

    Methods take the positions of some draws among all S = chains × draws, in chain order.
    """

    tau: Annotated[Floats, "K"]
    scalar_tau: bool
    family: str
    support: str
    kind: str | None
    likelihood_power: float | None
    coefficients: Annotated[Floats, "chains draws p"]
    noise: Annotated[Floats, "chains draws"]
    spread: Annotated[Floats, "chains draws"]
    mass: Annotated[Floats, "chains draws components"]
    grid: Annotated[Floats, "chains draws knots c"]
    effects: Annotated[Floats, "chains kept G"]
    cautions: tuple[Caution, ...] = ()
    inference: tuple[Inference, ...] = ()

    @property
    def effect_draws(self) -> Ints:
        """The positions of the draws whose effects were kept."""
        chains, draws = self.noise.shape
        return (draws * np.arange(chains)[:, None] + effect_positions(draws, self.effects.shape[1])).ravel()

    def mass_and_knots(self, draws: Ints, covariates: Floats) -> tuple[Floats, Floats]:
        """The mass and the knots of V's distribution at one row of covariates, sorted if they cross."""
        knots = flat(self.grid)[draws] @ covariates
        knots = np.sort(np.maximum(knots, 0) if self.support == "positive" else knots)
        if self.likelihood_power is None:
            return flat(self.mass)[draws], knots
        if self.support == "positive":
            return distribution.from_quantiles(np.pad(knots, ((0, 0), (1, 0))), np.append(0.0, self.tau))
        return distribution.from_quantiles(knots, self.tau)

    def quantiles(self, tau: Floats) -> Floats:
        """The coefficients (S, K, c) of V's quantiles. A pseudo-likelihood fit has only the fitted levels."""
        if self.likelihood_power is not None:
            return flat(self.grid)[:, [checks.level_position(level, self.tau) for level in tau]]
        return distribution.quantiles(flat(self.mass), flat(self.grid), tau)

    def mass_and_grid(self, draws: Ints) -> tuple[Floats, Floats]:
        """The mass, and the coefficients (S, knots, c) of the knots, with no rearrangement."""
        grid = flat(self.grid)[draws]
        if self.likelihood_power is None:
            return flat(self.mass)[draws], grid
        return distribution.from_quantiles(grid, self.tau)


def flat(draws: Floats) -> Floats:
    """Merge the axes of chains and draws."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
