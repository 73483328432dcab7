"""The content of a single-response model's summary."""

from typing import Any

import numpy as np
import pandas as pd

from bqreg.errors import names_in
from bqreg.fit import SCALE_RULES
from bqreg.results.assessment import Assessment
from bqreg.results.coefficients import Coefficients
from bqreg.results.fitted import FittedModel
from bqreg.results.prediction import scoring
from bqreg.results.tables.report import Report, count, number, section

_SHOWN_PER_TERM = 60  # a summary leaves out a term with more coefficients


def report(
    coefficients: Coefficients, about_rows: dict[str, str], by_level: pd.DataFrame, alpha: float
) -> Report:
    """The summary, given the facts `about_rows` and the table of how well each level fits."""
    model, fit = coefficients.model, coefficients.model.fit
    chains, draws = fit.posterior.shape[:2]
    sample = f"{chains * draws} independent draws" if fit.method == "vb" else f"{chains} x {draws} draws"
    facts = {
        "Formula": " ".join(model.frame.recipe.formula.split()),
        "Rows": about_rows["Rows"],
        "Likelihood": fit.likelihood,
        "Method": f"{fit.method}, {sample}",
        "Covariance": f"{fit.cov_type}: {fit.dependence}" if fit.dependence else fit.cov_type,
    }
    if fit.scale_rule is not None:
        facts["Scale"] = SCALE_RULES[fit.scale_rule]

    found = Report("Bayesian quantile regression", facts | about_rows)
    if shapes := [f"{term.name} is {term.shape}" for term in model.terms.smooths if term.shape]:
        found.notes.append(f"In every draw, {'; '.join(shapes)}.")
    table, size = coefficients.linear.table(alpha), len(coefficients.names)
    shown = np.ones(size, bool)
    for name, span in coefficients.spans.items():
        if len(span) > _SHOWN_PER_TERM:
            shown[span] = False
            hidden = f"The {len(span)} coefficients of {name} are not shown"
            found.notes.append(f"{hidden}; params and tidy() have them.")
    for k, level in enumerate(fit.tau):
        part = table.iloc[k * size : (k + 1) * size].set_axis(coefficients.names)[shown]
        if fit.dependence_df is not None:
            part = part.assign(df=[number(df, 3) for df in coefficients.reported_df[k][shown]])
        if fit.inclusion:
            part = part.assign(inclusion=pd.Series({n: f"{p[k]:.3f}" for n, p in fit.inclusion.items()}))
        found.sections.append(section(f"tau = {level}", part, alpha))
    found.sections.append(section("Variance parameters", _variance_table(coefficients, alpha), alpha))
    if fit.edf:
        found.sections.append(section("Smooths", _edf_table(model)))
    found.sections.append(section("Fit", by_level))
    return found


def row_facts(coefficients: Coefficients) -> dict[str, str]:
    """What the summary says of the rows fitted."""
    model, groups = coefficients.model, coefficients.groups
    frame, design, sampling = model.frame, model.frame.design, model.sampling.design
    causes = {
        "outside the subset": len(sampling.outside),
        "for zero weight": frame.weightless,
        "as singletons": frame.singletons,
    }
    why = ", ".join(f"{rows} {cause}" for cause, rows in causes.items() if rows)
    dropped = len(frame.index) - len(design.rows)
    facts = {"Rows": f"{len(design.rows)} used, {dropped} dropped" + (f" ({why})" if why else "")}
    if design.weights is not None:
        facts["Weights"] = weights_fact(model.fit.weight_type, float(design.weights.sum()))
    if sampling.subset:
        facts["Subset"] = sampling.subset
    absorbed = [model.terms.groups[t].factor for t in model.terms.absorbed]
    for name, factors in {"Groups": groups.random, "Absorbed": absorbed}.items():
        if factors:
            facts[name] = ", ".join(f"{factor} ({len(groups.labels(factor))})" for factor in factors)
    if model.terms.omitted:
        facts["Left out"] = f"{names_in(model.terms.omitted, 40)} (collinear with the absorbed factors)"
    if len(model.tau) > 1:
        crossed = model.overlap(design).any(axis=1)
        share = np.average(crossed, weights=design.weights)
        facts["Crossing"] = f"{crossed.sum()} rows ({share:.1%}) before rearrangement"
    return facts


def weights_fact(weight_type: str, total: float) -> str:
    """The type of the weights, with their sum if they count rows."""
    return f"frequency, summing to {count(total)}" if weight_type == "frequency" else weight_type


def level_table(coefficients: Coefficients, assessment: Assessment) -> pd.DataFrame:
    """How well each level fits."""
    model, design = coefficients.model, coefficients.model.frame.design
    columns: dict[str, Any] = {
        "share below": shares(1 - scoring.share(assessment.shares_above(design), design.row_weights)),
        "pseudo R-squared": shares(assessment.pseudo_r_squared()),
    }
    if coefficients.scale is not None:
        columns["scale"] = coefficients.scale
    return pd.DataFrame(columns, index=model.levels)


def shares(values: np.ndarray) -> list[str]:
    """Shares to three places, with a blank for NaN."""
    return ["" if np.isnan(value) else f"{value:.3f}" for value in values]


def flagged_rows(model: FittedModel, flags: np.ndarray) -> str:
    """How many of the rows fitted are flagged, and their share."""
    weights = model.frame.design.row_weights
    rows = weights @ flags if model.fit.weight_type == "frequency" else flags.sum()
    return f"{count(rows)} ({np.average(flags, weights=weights):.1%})"


def _variance_table(coefficients: Coefficients, alpha: float) -> pd.DataFrame:
    """Variance parameters but the scale, with one row for a parameter that all levels share."""
    fit, variances = coefficients.model.fit, coefficients.variances
    table = variances.table(alpha).drop(columns="prob_positive")
    names, rows = list(variances.axes["term"]), {}
    for name, draws in fit.variances.items():
        if (draws == draws[..., :1]).all():
            rows[name] = names.index(name)
        else:
            rows |= {f"{name}, tau = {t}": k * len(names) + names.index(name) for k, t in enumerate(fit.tau)}
    return table.iloc[list(rows.values())].set_axis(list(rows))


def _edf_table(model: FittedModel) -> pd.DataFrame:
    rows = {}
    for name, edf in model.fit.edf.items():
        if np.allclose(edf, edf[0], rtol=1e-9):
            rows[name] = edf[0]
        else:
            rows |= {f"{name}, tau = {level}": value for level, value in zip(model.tau, edf)}
    return pd.DataFrame({"edf": {name: number(value, 3) for name, value in rows.items()}})
