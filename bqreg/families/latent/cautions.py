"""Signs that a latent quantile model does not suit its data."""

import numpy as np

from bqreg.errors import Caution, DataError, Kind
from bqreg.families.latent.sampling.problem import LatentDraws, LatentProblem

_FEW_GROUPS = 10
_DISTRIBUTION_TERMS = ("latent_params", "latent_sd")  # the tables that describe the effects' distribution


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
    group_X, group_y = problem.statistics[:2]
    within_X = problem.X - group_X[problem.codes]
    within_y = problem.y - group_y[problem.codes]
    if len(within_X) > len(group_y) + rank and np.abs(within_y - within_X @ slopes).max() < 1e-7:
        raise DataError(
            "Within each group the formula fits the response exactly, so there is no noise to estimate. "
            "If a group's rows repeat one measurement, keep one row a group and use quantreg()."
        )


def _signal_to_noise(problem: LatentProblem, draws: LatentDraws) -> float:
    """The effects' standard deviation, divided by the standard error of a group's mean."""
    return float(np.median(draws.spread / draws.noise) / np.sqrt(np.mean(1 / problem.counts)))


def collapsed(problem: LatentProblem, draws: LatentDraws) -> bool:
    """Whether the effects' standard deviation is negligible beside the noise in most draws."""
    return _signal_to_noise(problem, draws) < 0.03


def cautions(
    problem: LatentProblem, draws: LatentDraws, kind: str | None, power: float | None, levels: int
) -> tuple[Caution, ...]:
    """Reasons to doubt the draws, which are in the problem's units."""
    found = []

    def note(kind: Kind, message: str, *terms: str) -> None:
        found.append(Caution(kind, message, terms=terms))

    groups = len(problem.counts)
    has_one_row_each = problem.counts.max() == 1
    low, median = np.quantile(draws.spread, [0.025, 0.5])
    if power is not None and collapsed(problem, draws):
        note(
            "identification",
            f"The latent effects' standard deviation has collapsed: with likelihood_power={power:g} and "
            f"{levels} levels the pseudo-likelihood pulls every effect to one value, and the differences "
            "between groups are counted as noise. Raise likelihood_power, or use the default model.",
            *_DISTRIBUTION_TERMS,
            "noise_sd",
        )
    elif has_one_row_each and problem.event is None and (power is not None or not problem.positive):
        note(
            "identification",
            "Every group has one row, so the data cannot tell the latent effects from the noise, and the "
            "split of the variance comes from the prior. Use quantreg() for the quantiles of their sum.",
            *_DISTRIBUTION_TERMS,
            "noise_sd",
        )
    elif (low < median / 3 and _signal_to_noise(problem, draws) < 3) or collapsed(problem, draws):
        note(
            "identification",
            "The latent effects' standard deviation cannot be told from zero: given their covariates, the "
            "groups differ little more than noise would make them. The estimated differences between groups "
            "with the same covariates come mostly from the prior. Use more rows per group, or a model "
            "without the effects.",
            *_DISTRIBUTION_TERMS,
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
            f"With only {groups} groups, the shape of the effects' distribution comes mostly from the prior. "
            "Do not interpret it.",
            *_DISTRIBUTION_TERMS,
        )
    return tuple(found)


def _wrong_skew(problem: LatentProblem, draws: LatentDraws, kind: str | None) -> list[str]:
    """A positive effect should skew the groups' mean residuals to the right."""
    group_X, group_y = problem.statistics[:2]
    residual = group_y - group_X @ draws.coefficients.mean(axis=(0, 1))
    if not problem.absorbed and residual.mean() < -3 * residual.std() / np.sqrt(len(residual)):
        return [
            "Most groups lie on the side of the fit that would need a negative latent effect, but the "
            "effects must be positive. Add an intercept."
        ]
    residual -= problem.covariates @ (residual @ problem.covariates) / len(residual)
    # Weighting stops a few groups with one noisy row from deciding.
    residual /= np.sqrt(draws.spread.mean() ** 2 + draws.noise.mean() ** 2 / problem.counts)
    skewness = np.mean((residual - residual.mean()) ** 3) / residual.std() ** 3
    # Allow a negative skewness of up to one standard error, which for a normal sample is √(6/n).
    if skewness > -np.sqrt(6 / len(residual)):
        return []
    if kind is None:
        return [
            f"The groups' residuals are skewed to the left (skewness {skewness:.2f}), the wrong way for "
            'support="positive". Use support="real", or change the sign of the response.'
        ]
    other_kind, response_skewness = ("production", skewness) if kind == "cost" else ("cost", -skewness)
    return [
        f'The firms\' residuals are skewed the wrong way for kind="{kind}" (skewness '
        f"{response_skewness:.2f}), so the overall size of the efficiencies is unreliable. Check whether "
        f'kind="{other_kind}" is meant, and look for outlying firms or a missing covariate.'
    ]


def _one_row_dominates(problem: LatentProblem, draws: LatentDraws) -> bool:
    effects = draws.effects.mean(axis=(0, 1))[problem.codes]
    squares = (problem.y - problem.X @ draws.coefficients.mean(axis=(0, 1)) - effects) ** 2
    return bool(squares.max() > max(squares.sum() / 5, 25 * draws.noise.mean() ** 2))


def _separated(problem: LatentProblem, draws: LatentDraws) -> bool:
    """Whether the fitted linear predictor puts every 0 on one side of every 1."""
    assert problem.event is not None
    index = problem.y - problem.X @ draws.coefficients.mean(axis=(0, 1))
    return bool(index[problem.event == 0].max() < index[problem.event == 1].min())
