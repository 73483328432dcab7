"""How the intervals were made, as a table and in a summary's words."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bqreg.design import Floats
from bqreg.errors import names_in
from bqreg.fit import Inference
from bqreg.results.tables.report import Report

_UNKNOWN = "not recorded"
_PRIOR_NOTES = {
    "after": "The stated prior was combined with the corrected likelihood by Bayes' rule.",
    "within": (
        "The stated prior was combined with the uncorrected likelihood, because the data alone do not "
        "determine the model, or the draws are too few for a prior on so many coefficients."
    ),
}


def table(records: Sequence[Inference], tau: Floats) -> pd.DataFrame:
    """A row for each level."""
    rows: list[tuple[object, ...]] = [
        (_sampler(record), record.intervals, record.reason, record.bias_correction, record.distinct_draws)
        for record in records
    ]
    return pd.DataFrame(
        rows or [(_UNKNOWN, _UNKNOWN, _UNKNOWN, np.nan, np.nan)] * len(tau),
        pd.Index(tau.tolist(), name="tau"),
        ["sampler", "intervals", "reason", "bias_correction", "distinct_draws"],
    )


def _sampler(record: Inference) -> str:
    if not record.abandoned:
        return record.sampler
    return f"{record.sampler} (fall-back from {', '.join(record.abandoned)})"


def add_to(report: Report, records: Sequence[Inference], tau: Floats) -> None:
    """Name the methods among the facts, and say in the notes what was done at which level."""
    methods = list(dict.fromkeys(word for record in records for word in record.intervals.split(" and ")))
    report.facts["Intervals"] = " and ".join(methods) or _UNKNOWN
    if any(record.bias_correction for record in records):
        report.facts["Bias correction"] = "jackknife"
    if set(methods) & {"sandwich", "resampling"}:
        for text, where in _by_text((f"{record.intervals} ({record.reason})" for record in records), tau):
            report.notes.append(f"Intervals{where}: {text}.")
    for level, record in zip(tau.tolist(), records):
        if record.bias_correction:
            report.notes.append(
                f"Bias correction at tau={level:g}: the jackknife for short groups moved "
                f"{record.corrected_term} by {record.bias_correction:.2g} standard errors, "
                "and no slope by more" + (", before the prior was added." if record.prior == "after" else ".")
            )
    fall_backs = (
        f"{record.sampler}, because {record.abandoned[-1]} did not mix" if record.abandoned else ""
        for record in records
    )
    for text, where in _by_text(fall_backs, tau):
        report.notes.append(f"The sampler{where} fell back to {text}.")
    report.notes.extend(
        note for use, note in _PRIOR_NOTES.items() if any(record.prior == use for record in records)
    )


def _by_text(texts: Iterable[str], tau: Floats) -> list[tuple[str, str]]:
    """Each text that some levels have, with a phrase that names them."""
    levels: dict[str, list[float]] = {}
    for level, text in zip(tau.tolist(), texts):
        levels.setdefault(text, []).append(level)
    return [
        (text, " at every level" if 1 < len(group) == len(tau) else f" at tau={names_in(group, len(group))}")
        for text, group in levels.items()
        if text
    ]
