"""Run the checks on one random model, and record what each of them found."""

import traceback
from dataclasses import replace

import bqreg
from benchmarks.invariances import movement, random_models
from benchmarks.invariances.cases import VALUES
from benchmarks.invariances.checks import CHECKS, Baseline

LIMIT = 0.5  # standard errors
TENFOLD = "seed, tenfold draws"
ENDS = ["lower", "upper"]
COLUMNS = [
    *("model", "family", "table", "rows", "formula", "columns", "tau", "step", "replaced", "check", "status"),
    *("plan_changed", "move", "coefficient_move", "estimate_move", "monte_carlo_error", "detail"),
]


def examine(number, checks, seeds, draws, tenfold=None):
    """Return a record for each check of one model.

    A record's `status` is "measured", "skipped", "refused" if bqreg took the model but not its variant, or
    "failed" after any other exception. `tenfold` repeats the check of seeds with ten times the draws, for
    "all" models or for the "unstable" ones.
    """
    about = {"model": number, "family": random_models.family_of(number).name, "replaced": 0}
    try:
        baseline = _first_accepted(number, seeds, draws, about)
    except Exception as error:
        return [about | {"check": "first fit"} | _failure(error)]
    records = {name: _record(CHECKS[name], baseline) for name in checks}
    by_seed = records.get("seed", {})
    is_unstable = by_seed.get("plan_changed") or by_seed.get("move", 0) > LIMIT
    if tenfold == "all" or (tenfold == "unstable" and is_unstable):
        records[TENFOLD] = _record(CHECKS["seed"], replace(baseline, draws=10 * draws))
    return [about | {"check": name} | record for name, record in records.items()]


def _first_accepted(number, seeds, draws, about):
    """Fit proposals until bqreg accepts one. `about` describes the latest, even if that one raises."""
    for model in random_models.proposals(number):
        case = model.case
        about.update(
            table=model.source,
            rows=len(case.table),
            formula=case.formula,
            step=movement.response_step(case),
            columns=", ".join(f"{role}={name}" for role, name in model.columns.items()),
            tau=", ".join(map(str, case.tau)),
        )
        baseline = Baseline(case, seeds=seeds, draws=draws)
        try:
            _ = baseline.fit
        except bqreg.BqregError:
            about["replaced"] += 1
        else:
            return baseline
    raise LookupError("No table gave a model that bqreg accepts.")


def _record(check, baseline):
    if reason := check.reason_to_skip(baseline.case):
        return {"status": "skipped", "detail": reason}
    try:
        found = check.run(baseline)
    except bqreg.BqregError as error:
        return {"status": "refused", "detail": " ".join(str(error).split())}
    except Exception as error:
        return _failure(error)
    values = ENDS if check.name == "seed" else VALUES
    return {
        "status": "measured",
        "plan_changed": found.plan_changed,
        "move": found.largest(values),
        "coefficient_move": found.largest(values, fitted=False),
        "estimate_move": found.largest(["mean"]),
        "monte_carlo_error": found.monte_carlo_error.max(),
        "detail": found.worst(values),
    }


def _failure(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    message = " ".join(str(error).split())
    return {
        "status": "failed",
        "detail": f"{type(error).__name__}: {message} ({place.filename}:{place.lineno})",
    }
