"""The study's tables."""

from benchmarks.helpers.tables import print_table
from benchmarks.invariances.families import FAMILIES
from benchmarks.invariances.study import LIMIT, TENFOLD

_MODEL = ["model", "family", "table", "rows", "formula", "columns", "tau"]
_WORST = 25


def print_report(records, seeds, draws):
    """Print the tables of `records`, which has a row for each model and check."""
    models = records.drop_duplicates("model")
    tables = models["table"].dropna()
    print(
        f"{len(models)} models on {tables.nunique()} tables from "
        f"{len({table.partition('::')[0] for table in tables})} packages; "
        f"{models['replaced'].sum()} more were refused and replaced. Moves are in standard errors, "
        "less one step of the response where that is tied.\n"
    )
    measured = records[records["status"] == "measured"].astype({"plan_changed": bool})
    for check, count in (("seed", draws), (TENFOLD, 10 * draws)):
        if len(by_seed := measured[measured["check"] == check]):
            title = f"The range of intervals' ends over {seeds} seeds, with {count:,} draws a chain"
            print_table(_by_family(by_seed), title)
    if len(others := records[~records["check"].isin(["seed", TENFOLD, "first fit"])]):
        rows = [_by_check(check, part) for check, part in others.groupby("check", sort=False)]
        print_table(rows, "Moves of estimates and intervals' ends under the other checks")
    if len(moved := measured[~_is_steady(measured, "move")]):
        worst = moved.sort_values("move", ascending=False).drop_duplicates("model").head(_WORST)
        print_table(worst[["move", "check", "detail", *_MODEL]], "The worst models, each by its worst check")
    if len(changed := measured[measured["plan_changed"]]):
        print_table(changed[["move", "check", *_MODEL]], "Plans that changed with the seed")
    for status, title in (("refused", "Refused variants of accepted models"), ("failed", "Failures")):
        if len(part := records[records["status"] == status]):
            print_table(part[["check", "detail", *_MODEL]], title)
    print(
        f"Rerun: python -m benchmarks.invariances --seeds {seeds} --draws {draws} --only MODEL --checks CHECK"
    )


def _by_family(records):
    parts = {name: records[records["family"] == name] for name in FAMILIES} | {"all": records}
    return [
        {
            "family": name,
            "models": len(part),
            "tied": int((part["step"] > 0).sum()),
            "plan changed": int(part["plan_changed"].sum()),
            **_moves(part),
        }
        for name, part in parts.items()
        if len(part)
    ]


def _by_check(check, records):
    counts = {status: int((records["status"] == status).sum()) for status in ("skipped", "refused", "failed")}
    measured = records[records["status"] == "measured"]
    return {"check": check, "models": len(measured), **counts, **(_moves(measured) if len(measured) else {})}


def _moves(records):
    return {
        f"within {LIMIT}": f"{_is_steady(records, 'move').mean():.0%}",
        "coefficients alone": f"{_is_steady(records, 'coefficient_move').mean():.0%}",
        "median": records["move"].median(),
        "largest": records["move"].max(),
    }


def _is_steady(records, column):
    """An estimate may not lie outside its interval at all, and all else may move by the limit."""
    return records[column] <= LIMIT * (records["check"] != "inside")
