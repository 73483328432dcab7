"""The list of invariances. Each check changes what should not matter, refits, and measures what moved."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.invariances import movement
from benchmarks.invariances.cases import FITTED, VALUES, Case

_FACTORS = ("f", "many")
_GROUPINGS = ("g", "year", "stratum")
# The two columns of a single index change alike, since its direction is given in their own units.
_COVARIATE_UNITS = {"x1": 1000.0, "x2": 0.003, "z": 12.0, "z2": 12.0}
_RESPONSE_UNIT = 37.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """A case with the fit that all checks share. The check of seeds compares `seeds` fits from `seed` on."""

    case: Case
    seed: int = 0
    seeds: int = 2
    draws: int = 1000

    @functools.cached_property
    def fit(self):
        return self.refit(self.case)

    def refit(self, case):
        return case.fit(self.seed, self.draws)

    def compare(self, case, is_changed=lambda term: False):
        """Measure the move to another coding of the model, except in the coefficients that it changes."""
        return movement.between(self.case, [self.fit.without(is_changed), self.refit(case)])

    def generator(self):
        return np.random.default_rng(self.seed)


def another_seed(baseline):
    """Another seed gives the same plan, and the same answers within Monte Carlo error."""
    case, seeds = baseline.case, range(baseline.seed + 1, baseline.seed + baseline.seeds)
    fits = [baseline.fit, *(case.fit(seed, baseline.draws) for seed in seeds)]
    plan_changed = not all(fit.plan.equals(fits[0].plan) for fit in fits)
    return replace(movement.between(case, fits), plan_changed=plan_changed)


def row_order(baseline):
    """The rows may come in any order."""
    case = baseline.case
    return baseline.compare(replace(case, table=case.table.sample(frac=1, random_state=baseline.generator())))


def units(baseline):
    """Rescaling the columns and shifting the response change nothing but the units of the answers."""
    case, table = baseline.case, baseline.case.table
    unit = 1.0 if case.family.response in ("count", "binary") else _RESPONSE_UNIT
    # A hyperplane has responses on both sides, so a shift would mix its slopes into its intercept.
    shift = 0.0 if unit == 1 or case.family.has("cbind") else 5 * unit * table["y"].std()
    columns = {name: factor * table[name] for name, factor in _COVARIATE_UNITS.items() if name in table}
    if unit != 1:
        columns |= {name: unit * table[name] + shift for name in ("y", "y2", "limit") if name in table}
    rescaled = replace(
        case.assign(**columns),
        at=case.at * _COVARIATE_UNITS["z"],
        prior_sd=case.prior_sd * unit / _COVARIATE_UNITS["x1"],
    )
    return movement.between(case, [baseline.fit, _in_first_units(baseline.refit(rescaled), unit, shift)])


def _in_first_units(fit, unit, shift):
    factors, shifts = [], []
    for component, term, _ in fit.table.index:
        has_no_units = component == "index" or term.startswith("perp")
        covariate_unit = np.prod([_COVARIATE_UNITS.get(name, 1.0) for name in term.split(":")])
        factors.append(1.0 if has_no_units else covariate_unit / unit)
        is_location = component == FITTED or (component, term) == ("coefficients", "Intercept")
        shifts.append(shift if is_location else 0.0)
    values = fit.table[VALUES].sub(shifts, axis=0).mul(factors, axis=0)
    return replace(fit, table=values.assign(ess=fit.table["ess"], tail=fit.table["tail"] * factors))


def reference_category(baseline):
    """Another reference category changes only the intercept and the factor's own coefficients."""
    table = baseline.case.table
    factors = [name for name in _FACTORS if name in table]
    columns = {name: pd.Categorical(table[name], sorted(set(table[name]), reverse=True)) for name in factors}
    return baseline.compare(baseline.case.assign(**columns), _belongs_to("Intercept", *factors))


def shifted_covariate(baseline):
    """Shifting a covariate far from zero changes only the intercept."""
    x1 = baseline.case.table["x1"]
    return baseline.compare(baseline.case.assign(x1=x1 + 20 * x1.std()), _belongs_to("Intercept"))


def mixed_covariates(baseline):
    """Adding a multiple of `x2` to `x1` changes only the slope of `x2`."""
    x1, x2 = baseline.case.table["x1"], baseline.case.table["x2"]
    return baseline.compare(baseline.case.assign(x1=x1 + 2 * x1.std() / x2.std() * x2), _belongs_to("x2"))


def _belongs_to(*names):
    """Make a test of whether a coefficient is of these terms, or is a local fit's change in one of them."""

    def belongs(term):
        variable = term.partition(":")[0].partition("[")[0]
        return ("Intercept" if variable == "z" else variable) in names

    return belongs


def absorbed_trend(baseline):
    """The effects of the last absorbed factor, such as the years, take up a trend in a covariate."""
    case = baseline.case
    period, _ = pd.factorize(case.table[case.family.absorbed[-1]], sort=True)
    x1 = case.table["x1"]
    return baseline.compare(case.assign(x1=x1 + 3 * x1.std() / period.std() * period))


def relabelled_groups(baseline):
    """Groups, clusters and strata may have any labels, in any order."""
    table, generator, columns = baseline.case.table, baseline.generator(), {}
    for name in (name for name in _GROUPINGS if name in table):
        codes, labels = pd.factorize(table[name], sort=True)
        columns[name] = [f"label{code}" for code in generator.permutation(len(labels))[codes]]
    return baseline.compare(baseline.case.assign(**columns))


def frequency_weights(baseline):
    """A frequency weight counts as that many copies of its row."""
    case = baseline.case
    copies = baseline.generator().choice([1, 2, 3], len(case.table), p=[0.6, 0.3, 0.1])
    weighted = replace(case.assign(copies=copies), frequency_weights="copies")
    repeated = replace(case, table=case.table.loc[case.table.index.repeat(copies)])
    return movement.between(case, [baseline.refit(weighted), baseline.refit(repeated)])


def level_alone(baseline):
    """A level has the same answers alone as among others."""
    case = baseline.case
    if len(case.tau) > 1:
        fits = [baseline.refit(replace(case, tau=case.tau[-1:])), baseline.fit]
    else:
        lowest, highest = case.family.levels
        others = [
            level for level in (lowest, highest, round((lowest + highest) / 2, 2)) if level != case.tau[0]
        ]
        fits = [baseline.fit, baseline.refit(replace(case, tau=tuple(sorted([*case.tau, *others[:2]]))))]
    return movement.between(case, fits)


def dask_frame(baseline):
    """A Dask frame gives the answers of the same table in memory."""
    return baseline.compare(replace(baseline.case, is_partitioned=True))


def inside_interval(baseline):
    """Each estimate lies inside its own 95% interval."""
    return movement.outside_interval(baseline.fit)


@dataclass(frozen=True)
class Exemption:
    """A reason why a check cannot apply, and the test of the cases for which it holds."""

    reason: str
    holds: Callable[[Case], bool]


@dataclass(frozen=True)
class Check:
    """An invariance. `run` takes a `Baseline` and returns a `Movement`."""

    name: str
    run: Callable[[Baseline], movement.Movement]
    exemptions: tuple[Exemption, ...] = ()

    def reason_to_skip(self, case):
        """Say why the check cannot apply to `case`, or return None if it does apply."""
        return next((exemption.reason for exemption in self.exemptions if exemption.holds(case)), None)


def _lacks(*columns):
    return lambda case: not any(name in case.table for name in columns)


def _is_beyond_dask(case):
    family = case.family
    is_linear = family.formula.startswith("y ~") and "|" not in family.formula and "z" not in case.table
    return not is_linear or family.is_latent or family.has_shrinkage_prior or _is_empirical(case)


def _is_empirical(case):
    return case.family.arguments.get("likelihood") == "empirical"


_SHRINKS_COLUMNS = Exemption(
    "A shrinkage prior pulls each column's own coefficient to zero, so another coding is another model.",
    lambda case: case.family.has_shrinkage_prior,
)

CHECKS = {
    check.name: check
    for check in [
        Check("seed", another_seed),
        Check("row-order", row_order),
        Check("units", units),
        Check(
            "reference",
            reference_category,
            (Exemption("The model has no factor.", _lacks(*_FACTORS)), _SHRINKS_COLUMNS),
        ),
        Check("shift", shifted_covariate),
        Check(
            "mix",
            mixed_covariates,
            (Exemption("The model has only one numeric linear term.", _lacks("x2")), _SHRINKS_COLUMNS),
        ),
        Check(
            "trend",
            absorbed_trend,
            (Exemption("The model absorbs no factor.", lambda case: not case.family.absorbed),),
        ),
        Check("labels", relabelled_groups, (Exemption("The model has no groups.", _lacks(*_GROUPINGS)),)),
        Check(
            "weights",
            frequency_weights,
            (
                Exemption("Latent quantile models take no weights.", lambda case: case.family.is_latent),
                Exemption("The model has sampling weights already.", lambda case: "weight" in case.table),
                Exemption(
                    "Lags count rows, so copies make another series.", lambda case: "time" in case.table
                ),
            ),
        ),
        Check(
            "level-alone",
            level_alone,
            (
                Exemption("A shared term joins the levels.", lambda case: case.family.has("shared")),
                Exemption("The empirical likelihood fits its levels jointly.", _is_empirical),
            ),
        ),
        Check(
            "dask",
            dask_frame,
            (
                Exemption("Dask frames take only plain linear Laplace models.", _is_beyond_dask),
                Exemption(
                    "Dask frames take no two-way clusters, strata or time series.",
                    lambda case: any(name in case.table for name in ("year", "stratum", "time")),
                ),
            ),
        ),
        Check("inside", inside_interval),
    ]
}
