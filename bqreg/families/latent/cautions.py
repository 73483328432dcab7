"""Signs that a latent quantile model does not suit its data."""

import numpy as np

from bqreg.errors import Caution, DataError, Kind
from bqreg.families.latent.sampling.problem import LatentDraws, LatentProblem

_FEW_GROUPS = 10
_LAW = ("latent_params", "latent_sd")  # what describes the law of the effects


def check_identified(problem: LatentProblem) -> None:
    """Refuse columns that leave nothing unexplained between the groups, or within them."""
    slopes, rank = problem.within_fit
    if len(slopes) - rank >= len(problem.counts):
        raise DataError(
            "The formula can already fit one value for every group, which leaves nothing for the latent "
            "effects. Remove the grouping column from it, or some of the columns that are constant in groups."
        )
    if problem.event is not None:
        return
    between, means = problem.statistics[:2]
    inside, deviation = problem.X - between[problem.codes], problem.y - means[problem.codes]
    if len(inside) > len(means) + rank and np.abs(deviation - inside @ slopes).max() < 1e-7:
        raise DataError(
            "Within each group the formula fits the response exactly, so there is no noise to estimate. "
            "If a group's rows repeat one measurement, keep one row a group and use quantreg()."
        )


def _signal(problem: LatentProblem, draws: LatentDraws) -> float:
    """The effects' spread, in standard errors of a group's mean."""
    return float(np.median(draws.spread / draws.noise) / np.sqrt(np.mean(1 / problem.counts)))


def collapsed(problem: LatentProblem, draws: LatentDraws) -> bool:
    """Whether the effects' spread has fallen to a sliver of the noise, and stays there."""
    return _signal(problem, draws) < 0.03


def cautions(
    problem: LatentProblem, draws: LatentDraws, kind: str | None, power: float | None, levels: int
) -> tuple[Caution, ...]:
    """Reasons to doubt the draws, which are in the problem's units."""
    found = []

    def note(kind: Kind, message: str, *terms: str) -> None:
        found.append(Caution(kind, message, terms=terms))

    groups, singles = len(problem.counts), problem.counts.max() == 1
    low, middle = np.quantile(draws.spread, [0.025, 0.5])
    if power is not None and collapsed(problem, draws):
        note(
            "identification",
            f"The latent spread has collapsed: with likelihood_power={power:g} and {levels} levels the "
            "pseudo-density pulls every effect to one value, and the noise takes up the differences. "
            "Raise likelihood_power, or use the default model, which has no such pull.",
            *_LAW,
            "noise_sd",
        )
    elif singles and problem.event is None and (power is not None or not problem.positive):
        note(
            "identification",
            "Every group has one row, so the data cannot tell the latent spread from the noise, and the "
            "split between them comes from the prior. Use quantreg() for the quantiles of their sum.",
            *_LAW,
            "noise_sd",
        )
    elif (low < middle / 3 and _signal(problem, draws) < 3) or collapsed(problem, draws):
        note(
            "identification",
            "The latent spread has collapsed or cannot be told from zero: given their covariates, the groups "
            "differ little more than noise would make them, so differences between like groups come mostly "
            "from the prior. Use more rows a group, or a model without the effects.",
            *_LAW,
        )
    if problem.positive and problem.event is None:
        found += [Caution("specification", message) for message in _wrong_skew(problem, draws, kind)]
    if problem.event is None and _one_row_dominates(problem, draws):
        note(
            "outliers",
            "One row makes up over a fifth of the noise's variance, which normal noise would not do, and it "
            "distorts every estimate. Find it with resid.abs().idxmax(), and correct or drop it.",
        )
    if problem.event is not None and _separated(problem, draws):
        note(
            "identification",
            "The formula separates the zeros from the ones, so the size of the coefficients comes from their "
            "prior. Remove the separating column, or set prior=.",
        )
    if groups < _FEW_GROUPS:
        note(
            "few_groups",
            f"With {groups} groups the shape of the effects' law is mostly the prior's; do not read it.",
            *_LAW,
        )
    return tuple(found)


def _wrong_skew(problem: LatentProblem, draws: LatentDraws, kind: str | None) -> list[str]:
    """A positive effect should skew the groups' mean residuals to the right."""
    between, means = problem.statistics[:2]
    residual = means - between @ draws.coefficients.mean(axis=(0, 1))
    if not problem.absorbed and residual.mean() < -3 * residual.std() / np.sqrt(len(residual)):
        return [
            "Most groups lie on the side of the fit that a positive effect cannot reach. Add an intercept."
        ]
    residual -= problem.covariates @ (residual @ problem.covariates) / len(residual)
    # Weighting stops a few groups with one noisy row from deciding.
    residual /= np.sqrt(draws.spread.mean() ** 2 + draws.noise.mean() ** 2 / problem.counts)
    skewness = np.mean((residual - residual.mean()) ** 3) / residual.std() ** 3
    # One standard error of a normal sample's skewness.
    if skewness > -np.sqrt(6 / len(residual)):
        return []
    if kind is None:
        return [
            f"The groups' residuals are skewed to the left (skewness {skewness:.2f}), the wrong way for "
            'support="positive". Use support="real", or change the sign of the response.'
        ]
    other, shown = ("production", skewness) if kind == "cost" else ("cost", -skewness)
    return [
        f'The firms\' residuals are skewed the wrong way for kind="{kind}" (skewness {shown:.2f}), so the '
        f'level of efficiency is unreliable. Check whether kind="{other}" is meant, and look for '
        "outlying firms or a missing covariate."
    ]


def _one_row_dominates(problem: LatentProblem, draws: LatentDraws) -> bool:
    effects = draws.effects.mean(axis=(0, 1))[problem.codes]
    squares = (problem.y - problem.X @ draws.coefficients.mean(axis=(0, 1)) - effects) ** 2
    return bool(squares.max() > max(squares.sum() / 5, 25 * draws.noise.mean() ** 2))


def _separated(problem: LatentProblem, draws: LatentDraws) -> bool:
    assert problem.event is not None
    index = problem.y - problem.X @ draws.coefficients.mean(axis=(0, 1))
    return bool(index[problem.event == 0].max() < index[problem.event == 1].min())
