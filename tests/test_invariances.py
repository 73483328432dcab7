"""Every family keeps every invariance, within Monte Carlo error."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.invariances import movement
from benchmarks.invariances.cases import Case
from benchmarks.invariances.checks import CHECKS, Baseline
from benchmarks.invariances.families import FAMILIES

MONTE_CARLO_ERRORS = 5
# These families have levels in a tail, where few rows lie near the fit. The others have the one level 0.4.
LEVELS = {
    "linear": (0.1, 0.5, 0.9),
    "shared": (0.25, 0.75),
    "tied": (0.4, 0.9),
    **dict.fromkeys(["clustered", "smooth", "groups", "smooth-groups", "absorbed", "absorbed-years"], (0.8,)),
}
KNOWN_TO_DIFFER = {
    ("many-levels", "dask"): "A Dask frame keeps a wide factor's columns, and resamples them all together."
}


def simulate(family):
    """Make a panel of 40 groups over 6 years, with unequal spreads and the response that `family` takes."""
    generator = np.random.default_rng(0)
    count, years = (64, 8) if "many" in family.roles else (40, 6)
    group, year = np.divmod(np.arange(count * years), years)
    rows = len(group)
    x1, x2, z, z2, noise, y2 = generator.normal(size=(6, rows))
    x1 += 0.5 * generator.normal(size=count)[group]
    category = generator.integers(3, size=rows)
    y = 1 + x1 - 0.5 * x2 + 0.4 * category + np.exp(0.25 * x1) * noise
    if "z" in family.roles:
        y += 2 * np.tanh(z + 0.7 * z2 if "z2" in family.roles else z)
    if {"g", "many"} & set(family.roles):
        y += generator.exponential(size=count)[group]
    table = pd.DataFrame({"y": y, "y2": y2 + 0.3 * y, "x1": x1, "x2": x2, "z": z, "z2": z2}).assign(
        f=np.array(list("abc"))[category],
        many=[f"m{code:02}" for code in group],
        g=group,
        year=2000 + year,
        time=np.arange(rows),
        stratum=group % 4,
        weight=generator.lognormal(0, 0.5, rows),
    )
    if family.has("censored"):
        return table.assign(y=np.maximum(y, -0.5), limit=-0.5)
    if family.has("Surv"):
        follow_up = generator.uniform(0, 8, rows)
        return table.assign(y=np.minimum(y, follow_up), event=y <= follow_up)
    counts = generator.poisson(np.exp(1 + 0.3 * x1 - 0.2 * x2))
    return table.assign(
        y={"numeric": y, "tied": y.round(), "count": counts, "binary": 1 * (y > 1.4)}[family.response]
    )


@functools.cache
def baseline_of(name):
    family = FAMILIES[name]
    return Baseline(Case.of(family, simulate(family), LEVELS.get(name, (0.4,))), seed=0)


def pairs():
    """Yield every family with every check, of which those that cannot apply are marked with their reason."""
    for name in FAMILIES:
        for check in CHECKS.values():
            reason = check.reason_to_skip(baseline_of(name).case) or KNOWN_TO_DIFFER.get((name, check.name))
            marks = [pytest.mark.skip(reason=reason)] if reason else []
            yield pytest.param(name, check, id=f"{name}-{check.name}", marks=marks)


@pytest.mark.parametrize(("family", "check"), list(pairs()))
def test_invariance(family, check):
    found = check.run(baseline_of(family))
    assert not found.plan_changed, "The plan for the intervals depends on the seed."
    assert found.monte_carlo_error.max() < 0.3, "With so few effective draws, the check would show little."
    moved = found.beyond(MONTE_CARLO_ERRORS)
    assert moved.empty, (
        f"{check.run.__doc__} Yet these moved, in standard errors:\n{moved.round(2).to_string()}"
    )


def moved_copy(fit, term, distance):
    table = fit.table.copy()
    table.loc[("coefficients", term, "tau=0.4"), "upper"] += distance
    return replace(fit, table=table)


def test_a_move_of_one_standard_error_is_found():
    baseline = baseline_of("robust")
    slope = baseline.fit.table.loc[("coefficients", "x1", "tau=0.4")]
    other = moved_copy(baseline.fit, "x1", (slope["upper"] - slope["lower"]) / movement.WIDTH)
    found = movement.between(baseline.case, [baseline.fit, baseline.fit, other])
    assert found.largest() == pytest.approx(1)
    assert found.beyond(MONTE_CARLO_ERRORS).index.tolist() == [("coefficients", "x1", "tau=0.4")]


@pytest.mark.parametrize(("distance", "is_allowed"), [(1.0, True), (2.0, False), (np.nan, False)])
def test_a_tied_response_may_move_by_one_step_and_no_more(distance, is_allowed):
    baseline = baseline_of("tied")
    found = movement.between(baseline.case, [baseline.fit, moved_copy(baseline.fit, "f[T.b]", distance)])
    assert found.beyond(MONTE_CARLO_ERRORS).empty == is_allowed
