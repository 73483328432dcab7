"""A model on a table, and what is kept of its fit."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import bqreg
from benchmarks.invariances.families import Family

PLAN = ["intervals", "reason", "distinct_draws", "bias_correction"]
FITTED = "fitted quantile"
VALUES = ["mean", "lower", "upper"]
_COMPONENTS = ["coefficients", "index", "latent_params"]
_PREDICTED_ROWS = 3


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates and 95% intervals of one fit, and its plan for the intervals.

    `table` has the columns `mean`, `lower`, `upper`, `ess` and `tail`, which is the larger of the distances
    between the ends of the 93% and the 97% interval. Its index is (component, term, place), where the place
    gives the level, and the direction or the row if there is one.
    """

    table: pd.DataFrame
    plan: pd.DataFrame

    def without(self, is_changed):
        """Leave out the coefficients whose names satisfy `is_changed`."""
        keep = [kind != "coefficients" or not is_changed(term) for kind, term, _ in self.table.index]
        return replace(self, table=self.table[keep])


@dataclass(frozen=True, eq=False)
class Case:
    """A family on a table whose columns are named after their roles.

    `at` is where a local fit is made, and `prior_sd` is the sd of a stated prior on the slope of `x1`. Fitted
    quantiles are compared at the rows whose index labels are `predicted_rows`.
    """

    family: Family
    table: pd.DataFrame
    tau: tuple[float, ...]
    at: float
    prior_sd: float
    predicted_rows: tuple[int, ...]
    frequency_weights: str | None = None
    is_partitioned: bool = False

    @classmethod
    def of(cls, family, table, tau):
        """Make a case whose stated prior, if it has one, is about as informative as 40 rows."""
        columns = family.roles + [name for name in ("x2", "f") if name in table]
        table = table[columns].reset_index(drop=True)
        at = float(table["z"].median()) if "z" in table else np.nan
        rows = np.linspace(0, len(table) - 1, _PREDICTED_ROWS + 2).astype(int)[1:-1]
        return cls(family, table, tuple(tau), at, 0.2 * table["y"].std() / table["x1"].std(), tuple(rows))

    @property
    def formula(self):
        others = "".join(f" + {name}" for name in ("x2", "f") if name in self.table)
        return self.family.formula.format(others=others, at=self.at)

    def assign(self, **columns):
        """Return the same model on a table with these columns replaced."""
        return replace(self, table=self.table.assign(**columns))

    def result(self, seed, draws=1000):
        """Fit the model on one thread."""
        family, data = self.family, self.table
        arguments = dict(family.arguments)
        if family.has_normal_prior:
            arguments["prior"] = {"x1": bqreg.priors.Normal(0, self.prior_sd)}
        if self.frequency_weights:
            arguments |= {"weights": self.frequency_weights, "weight_type": "frequency"}
        if self.is_partitioned:
            import dask.dataframe

            data = dask.dataframe.from_pandas(data, npartitions=3)
        model = family.build(self.formula, data, tau=list(self.tau), **arguments)
        return model.fit(seed=seed, draws=draws, n_jobs=1, progress=False, **family.options)

    def fit(self, seed, draws=1000):
        """Fit the model without its warnings, and keep what the checks compare."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bqreg.BqregWarning)
            result = self.result(seed, draws)
            table, narrow, wide = (self._table(result, alpha) for alpha in (0.05, 0.07, 0.03))
        table["tail"] = np.abs(
            wide[["lower", "upper"]].to_numpy() - narrow[["lower", "upper"]].to_numpy()
        ).max(axis=1)
        plan = result.inference[PLAN]
        # Draws that repeat each other add nothing, however well the chains mixed.
        table["ess"] = table["ess"].clip(upper=plan["distinct_draws"].min())
        return Estimates(table.set_index(["component", "term", "place"])[[*VALUES, "ess", "tail"]], plan)

    def _table(self, result, alpha):
        tidy = result.tidy(alpha)
        tidy["ess"] = tidy[["ess_bulk", "ess_tail"]].min(axis=1)
        if not self._predicts:
            return _parameters(tidy)
        return pd.concat(
            [_parameters(tidy), self._fitted_quantiles(result, alpha).assign(ess=tidy["ess"].min())]
        )

    @property
    def _predicts(self):
        """Whether the model predicts one plain response, with intervals."""
        family = self.family
        return family.formula.startswith("y ~") and not family.is_latent and not family.has("local")

    def _fitted_quantiles(self, result, alpha):
        """The fitted quantiles are the same in every coding, and they show smooths and group effects."""
        rows = self.table[~self.table.index.duplicated()].loc[list(self.predicted_rows)]
        table = result.get_prediction(rows, monotone=False).summary_frame(alpha).reset_index()
        return table.assign(component=FITTED, term="y", place=_places(table, ["tau", "row"]))


def _parameters(tidy):
    """The rows of `tidy` that hold coefficients, each with the least effective sample size among them."""
    table = tidy[tidy["component"].isin(_COMPONENTS)]
    terms = table["term"].fillna(table["latent_term"]) if "latent_term" in table else table["term"]
    return table.assign(term=terms, place=_places(table, ["tau", "direction"]), ess=table["ess"].min())


def _places(table, labels):
    rows = table[[label for label in labels if label in table]].to_dict("records")
    return [
        ", ".join(f"{label}={value:g}" for label, value in row.items() if pd.notna(value)) for row in rows
    ]
