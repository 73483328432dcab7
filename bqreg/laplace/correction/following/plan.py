"""Which levels follow the loss, and the joint draws of those that do and those that do not."""

from dataclasses import dataclass

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.following.anchors import Anchors
from bqreg.laplace.correction.following.follower import Follower
from bqreg.laplace.correction.following.perturbations import sandwich_deviations
from bqreg.numerics.chains import Run

_KINKS = 30  # with fewer, the sandwich's standard errors are noisy by a fifth or more
_MOST_WORK = 3e7  # operations for one minimum, which take about a hundredth of a second
_LEAST_DISTINCT, _REPEATS = 1000, 4
_OUTWARD, _BLUR = 1e-9, 1e-11


def followers_for(centres: list[Centre], middle: Floats) -> list[Follower]:
    """Followers for the sets of levels whose sandwich is not to be trusted, unless they are too large.

    A single parameter always has one, since its interval is then exact and costs next to nothing.
    """
    anchors = {id(columns): Anchors(columns) for centre in centres for columns in centre.columns}
    found = []
    for centre in centres:
        own = middle[np.ix_(centre.part.free, centre.part.free)]
        if len(own) ** 3 <= _MOST_WORK and (len(own) == 1 or centre.kinks(own) < _KINKS):
            found.append(Follower(centre, [anchors[id(columns)] for columns in centre.columns], own))
    return [follower for follower in found if follower.work <= _MOST_WORK]


def distinct_draws(count: int) -> int:
    """How many minima are found to make `count` draws."""
    return min(count, max(_LEAST_DISTINCT, count // _REPEATS))


def repeats(distinct: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` positions among `distinct` draws, in a random order and each about equally often."""
    return rng.permutation(count) % distinct


@dataclass(frozen=True, eq=False)
class Following:
    """The posterior `mean` (M,), the `followers`, and the sandwich's `deviations` (R, M) from that mean."""

    mean: Floats
    followers: list[Follower]
    deviations: Floats

    @classmethod
    def of(
        cls,
        centres: list[Centre],
        followers: list[Follower],
        middle: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> "Following":
        """Perturb a gradient whose variance is `middle`, often enough for `count` draws."""
        mean = np.empty(len(middle))
        for centre in centres:
            mean[centre.part.free] = centre.mean
        return cls(
            mean, followers, sandwich_deviations(centres, followers, middle, distinct_draws(count), rng)
        )

    @property
    def levels(self) -> list[int]:
        """The levels that follow the loss."""
        return sorted(k for follower in self.followers for k in follower.centre.part.levels.tolist())

    def draws(self, deviations: Floats, run: Run) -> Floats:
        """A draw of θ for each of the sandwich's `deviations`.

        With ties many minima are one point, which may be the truth. They are moved apart and outwards by a
        little more than rounding error, so that an interval that ends there holds it.
        """
        draws, rng = self.mean + deviations, run.generator()
        for follower in self.followers:
            free = follower.centre.part.free
            minima = follower.minima(deviations[:, free], run)
            blur = _BLUR * rng.standard_normal(minima.shape)
            draws[:, free] = minima + _OUTWARD * (minima - follower.mode) + blur
        return draws
