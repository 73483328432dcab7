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


def hard_centres(centres: list[Centre], middle: Floats) -> list[Centre]:
    """The sets of levels whose sandwich, with this `middle` (M, M), is not to be trusted.

    A single parameter always counts, since following the loss then gives an exact interval for next to
    nothing.
    """
    return [
        centre
        for centre in centres
        if len(centre.mean) ** 3 <= _MOST_WORK
        and (len(centre.mean) == 1 or centre.kinks(middle[centre.block]) < _KINKS)
    ]


def followers_for(centres: list[Centre], middle: Floats) -> list[Follower]:
    """Followers for those of the `centres` that are not too large."""
    anchors = {id(columns): Anchors(columns) for centre in centres for columns in centre.columns}
    found = [Follower(own, [anchors[id(c)] for c in own.columns], middle[own.block]) for own in centres]
    return [follower for follower in found if follower.work <= _MOST_WORK]


def distinct_draws(count: int) -> int:
    """How many minima are found to make `count` draws."""
    return min(count, max(_LEAST_DISTINCT, count // _REPEATS))


def repeats(distinct: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` positions among `distinct` draws, in a random order and each about equally often."""
    return rng.permutation(count) % distinct


@dataclass(frozen=True, eq=False)
class Following:
    """The posterior `mean` (M,), the `followers`, and the sandwich's `deviations` (R, M) from that mean.

    The draws of each parameter are finally stretched by its `widening` (M,).
    """

    mean: Floats
    followers: list[Follower]
    deviations: Floats
    widening: Floats

    @classmethod
    def of(
        cls,
        centres: list[Centre],
        followers: list[Follower],
        middle: Floats,
        widening: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> "Following":
        """Perturb a gradient whose variance is `middle`, often enough for `count` draws."""
        mean = np.empty(len(middle))
        for centre in centres:
            mean[centre.part.free] = centre.mean
        deviations = sandwich_deviations(centres, followers, middle, distinct_draws(count), rng)
        return cls(mean, followers, deviations, widening)

    @property
    def levels(self) -> list[int]:
        """The levels that follow the loss."""
        return sorted(k for follower in self.followers for k in follower.centre.part.levels.tolist())

    def draws(self, deviations: Floats, run: Run) -> Floats:
        """A draw of θ for each of the sandwich's `deviations`.

        With ties many minima are one point, which may be the truth. They are moved apart and outwards by a
        little more than rounding error, so that an interval that ends there holds it.
        """
        draws, rng = self.mean + deviations * self.widening, run.generator()
        for follower in self.followers:
            free = follower.centre.part.free
            minima = follower.minima(deviations[:, free], run)
            blur = _BLUR * rng.standard_normal(minima.shape)
            draws[:, free] = (
                follower.mode + (minima - follower.mode) * (self.widening[free] + _OUTWARD) + blur
            )
        return draws
