"""Choose each level's correction, from the pilot fit and the caller's options. No draw is consulted."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from bqreg.dependence import Dependence, student_ratio
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.laplace.correction import short_groups, thresholds
from bqreg.laplace.correction.centre import Centre
from bqreg.laplace.correction.common_error import CommonError
from bqreg.laplace.correction.expansion import Expansion
from bqreg.laplace.correction.few_clusters import FewClusters
from bqreg.laplace.correction.resampling import categories, resampler
from bqreg.laplace.correction.resampling.resampler import Resampler
from bqreg.laplace.options import Options, is_as_published

_REQUESTED = "requested"
_MANY_ROWS, _FEW_ROWS, _TIES = "many rows near the fit", "few rows near the fit", "tied responses"
_ONE_PARAMETER = "exact for one coefficient"
_TOO_LARGE = "too large to resample"
_KEEP_SANDWICH = (_MANY_ROWS, _TOO_LARGE)


@dataclass(frozen=True, eq=False)
class Plan:
    """How the draws are to be corrected.

    Attributes
    ----------
    intervals, reasons
        Each level's method, and why it was chosen.
    variance
        J, the variance of the score; None if the draws stay as they are.
    df, widening
        With dependent rows, J's degrees of freedom (K,), and Student's t over the normal for each parameter.
    few_clusters, dummies
        For linear terms and a wide factor's dummies, which may rest on fewer clusters than the whole fit.
    common_error
        What group effects share, if J does not couple them.
    resampler
        Of the linear terms, if any level is resampled.
    factor
        The resampler of unpenalised effects.
    adjustment
        The bias correction.
    """

    cov_type: str
    intervals: list[str]
    reasons: list[str]
    variance: sparse.csr_array | None = None
    df: Floats | None = None
    widening: Floats = field(default_factory=lambda: np.ones(1))
    few_clusters: FewClusters | None = None
    dummies: categories.ClusteredDummies | None = None
    common_error: CommonError | None = None
    resampler: Resampler | None = None
    factor: categories.Factor | None = None
    adjustment: short_groups.Adjustment | None = None

    @property
    def resampled(self) -> np.ndarray:
        """(K,) whether each level's linear terms are resampled."""
        return np.equal(self.intervals, "resampling")


def choose(
    expansion: Expansion, options: Options, dependence: Dependence | None, share: short_groups.Share
) -> Plan:
    """The plan for a model. `share` spreads work over the threads."""
    n_levels, cov_type = len(expansion.problem.tau), options.cov_type
    variance = None if cov_type == "posterior" else expansion.score_variance(cov_type, dependence)
    if variance is None or is_as_published(cov_type):
        return Plan(cov_type, [cov_type] * n_levels, [_REQUESTED] * n_levels, variance)
    df = None if dependence is None else dependence.df(expansion.observed_scores)
    plan = Plan(
        cov_type, ["sandwich"] * n_levels, [_REQUESTED] * n_levels, variance, df, _widening(expansion, df)
    )
    if dependence is not None:
        plan = _with_dependence(plan, expansion, dependence, variance)
    if options.bias_correction:
        plan = replace(plan, adjustment=short_groups.adjustment(expansion, variance, plan.widening, share))
    if options.intervals == "sandwich":
        return plan
    if plan.common_error is not None:
        variance = plan.common_error.dense_variance
    plan = _with_resampler(plan, expansion, variance, options.intervals == "resampling")
    if not expansion.assembly.n_fixed_effects:
        return plan
    factor = categories.Factor.of(expansion, dependence.cells if dependence else None, plan.dummies)
    reasons = [f"{reason}; the effects of {factor.name} are resampled" for reason in plan.reasons]
    return replace(plan, factor=factor, reasons=reasons)


def _with_dependence(
    plan: Plan, expansion: Expansion, dependence: Dependence, variance: sparse.csr_array
) -> Plan:
    assert plan.df is not None
    dummies, groups = None, expansion.assembly.design.terms.groups
    if groups and groups[-1].effects == "dummies" and dependence.cells is not None:
        dummies = categories.ClusteredDummies.of(expansion, dependence.cells, plan.df)
    return replace(
        plan,
        few_clusters=FewClusters.of(expansion, dependence, variance, plan.df),
        dummies=dummies,
        common_error=CommonError.of(expansion, dependence, variance, plan.df),
    )


def _with_resampler(plan: Plan, expansion: Expansion, variance: sparse.csr_array, is_requested: bool) -> Plan:
    """Resample the sets of levels whose sandwich is not to be trusted, or all if that `is_requested`."""
    if obstacle := _obstacle(expansion, is_requested):
        if is_requested:
            raise BqregError(
                f'intervals="resampling" cannot be used for this model ({obstacle}). Use "auto".'
            )
        return replace(plan, reasons=[obstacle] * len(plan.reasons))
    free, centres = resampler.linear_terms(expansion)
    middle = (variance + expansion.row_precision)[free][:, free].toarray()
    why = {centre: _REQUESTED if is_requested else _reason(centre, middle, expansion) for centre in centres}
    wanted, minimisers = [centre for centre in centres if why[centre] not in _KEEP_SANDWICH], []
    for minimiser in resampler.minimisers(wanted, middle, expansion.is_observed):
        if is_requested or minimiser.work <= thresholds.MOST_WORK:
            minimisers.append(minimiser)
        else:
            why[minimiser.centre] = _TOO_LARGE
    by_level = {k: reason for centre, reason in why.items() for k in centre.part.levels.tolist()}
    reasons = [by_level[k] for k in range(len(by_level))]
    intervals = ["sandwich" if reason in _KEEP_SANDWICH else "resampling" for reason in reasons]
    found = Resampler(expansion, free, centres, minimisers, middle, plan.widening) if minimisers else None
    return replace(plan, intervals=intervals, reasons=reasons, resampler=found)


def _obstacle(expansion: Expansion, is_requested: bool) -> str:
    """What rules out resampling at every level, if anything does."""
    problem, assembly = expansion.problem, expansion.assembly
    if expansion.resampling_obstacle:
        return expansion.resampling_obstacle
    columns = resampler.linear_columns(assembly)
    if len(columns) >= len(assembly.design.X) and (assembly.regularised or not problem.is_linear):
        return "at least as many columns as rows"
    if problem.is_linear:
        return "" if expansion.centres else _TOO_LARGE
    if not len(columns):
        return "no linear term to resample"
    most = thresholds.MOST_DENSE_PARAMETERS if is_requested else thresholds.MOST_PARAMETERS_BESIDE_OTHERS
    return _TOO_LARGE if sum(assembly.maps.columns[j].size for j in columns) > most else ""


def _reason(centre: Centre, middle: Floats, expansion: Expansion) -> str:
    is_linear, size = expansion.problem.is_linear, len(centre.mean)
    if size**3 > thresholds.MOST_WORK:
        return _TOO_LARGE
    if is_linear and expansion.is_on_ties[centre.part.levels].any():
        return _TIES
    least = thresholds.EFFECTIVE_ROWS if is_linear else thresholds.EFFECTIVE_ROWS_BESIDE_OTHERS
    if centre.effective_rows(middle[centre.block]) < least:
        return _TIES if expansion.is_tied[centre.part.levels].any() else _FEW_ROWS
    return _ONE_PARAMETER if is_linear and size == 1 else _MANY_ROWS


def _widening(expansion: Expansion, df: Floats | None) -> Floats:
    """Student's t over the normal, at 95%, for each parameter: few clusters give a noisy variance."""
    problem = expansion.problem
    if df is None:
        return np.ones(problem.n_free)
    mapped, each = problem.map.tocoo(), np.ones(problem.n_free)
    np.maximum.at(each, mapped.col, df[mapped.row // problem.width])
    return student_ratio(each)
