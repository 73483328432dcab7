"""Cross-validation: at random, by whole groups, or forward in time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.errors import BqregError, DataError
from bqreg.formula import Frame, as_frame, build
from bqreg.formula.data.conversion import with_selectable_rows
from bqreg.formula.data.tables import Table
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.variables import Variable
from bqreg.laplace.dependent_rows import DependentRows, absorbed_factor
from bqreg.numerics.parallel import with_warnings
from bqreg.results.prediction.scoring import share
from bqreg.workflows.batch import Batch, Job, fit_settings, run_batch, run_settings
from bqreg.workflows.held_out import HeldOut, Scores
from bqreg.workflows.splits import Folds, make_folds


def cross_validate(
    formula: str,
    data: Any,
    tau: Any = 0.5,
    *,
    folds: Any = 5,
    groups: Any = None,
    time: Any = None,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> "CrossValidation":
    """Predict each row from a fit that has not seen it, and score the predictions by pinball loss.

    Knots, scalings, categories and default priors are learnt afresh from each fold's training rows.
    A row whose category is absent from them has no prediction: it is left out, with a warning. A row whose
    group is absent, in a term such as `(1 | g)`, gets the quantiles of `predict(marginal=True)`.

    Parameters
    ----------
    formula, data, tau
        As in `quantreg`, with one response.
    folds
        The number of folds; or a column name or an array that gives each row's fold.
    groups
        A column name or an array. Each group is held out whole, and standard errors are clustered by it.
        Of two columns, the first is held out whole.
    time
        A column name or an array. The distinct times are cut into `folds` + 1 periods, and each period
        but the first is predicted from those before it.
    seed
        Decides the split and the draws. Without one the split is that of `seed=0`, so that two calls on
        one table can be compared.
    n_jobs, progress
        As in `fit_by`.
    **options
        Any other argument of `quantreg` or of `fit`. `weights` also weight the scores. Each of the
        `strata` is spread over the folds, and standard errors allow for them. Only rows in the `subset` take
        part.

    Returns
    -------
    CrossValidation
        Read its `summary()`, or pass several to `compare`.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> validation = bqreg.cross_validate("foodexp ~ income", engel, tau=[0.25, 0.75], seed=0)
    >>> validation.nobs, validation.summary().columns.tolist()
    (235, ['loss', 'se', 'share_below'])
    """
    table, run = Table(with_selectable_rows(as_frame(data))), run_settings(seed, n_jobs, progress)
    periods = {"time": time} if options.get("cov_type") == "driscoll-kraay" else {}
    job = Job.checked(formula, table, tau, options | periods | {"groups": groups})
    missing, frame = options.get("missing", "drop"), _whole_frame(job)
    design, sampling = frame.design, _stated_design(job, frame)
    generator = np.random.default_rng(0) if seed is None else run.generator()
    split = make_folds(table, sampling, folds, time, generator, missing)
    splits = split.splits()
    for t in design.terms.absorbed:
        name = design.terms.groups[t].name
        folds_by_level = pd.Series(split.codes[design.rows]).groupby(design.groups[t].codes)
        if (folds_by_level.nunique() == 1).all():
            raise DataError(
                f"Each level of {name} is held out whole, so its absorbed effect is never known. Write (1 | "
                f"{name})."
            )
    # Clusters usually change only the intervals, which are not scored, so the folds are fitted without them.
    # With a stated prior they also change the estimates, by setting the data's weight against the prior's.
    has_prior = options.get("prior") is not None and options.get("likelihood", "laplace") == "laplace"
    needs_clusters = options.get("cov_type") == "cluster" or (has_prior and options.get("cov_type") is None)
    fold_options: dict[str, Any] = {} if needs_clusters else {"groups": None, "strata": None}
    if options.get("strata") is not None:
        fold_options["weight_type"] = job.weight_type
    tasks = {
        label: (
            job.take(training, **fold_options, **fit_settings(run, label, len(splits))),
            job.data.iloc[held],
        )
        for label, (training, held) in splits.items()
    }
    batch = run_batch(_score_fold, tasks, "fold", n_jobs, run)

    parts = [(splits[label][1][known], scores) for label, (known, scores) in batch.values.items()]
    unseen = np.sort(np.concatenate([splits[label][1][~known] for label, (known, _) in batch.values.items()]))
    scores = Scores.gathered(len(table), parts).pooled(design, checks.levels(tau))
    scores.outcome[np.delete(np.arange(len(table)), design.rows)] = np.nan
    held_out = HeldOut(
        job.formula, checks.levels(tau), _design_of_losses(sampling, frame, split), scores, split.codes
    )
    if (unseen := np.intersect1d(unseen, design.rows)).size:
        rows = f"{unseen.size:,} of the held-out rows, starting with {table.row(int(unseen[0]))},"
        message = (
            f"{rows} could not be scored: the training rows of their fold lack their category, or do not "
            "link it to their other ones. Merge rare categories, or give the column a group effect such as "
            "(1 | g)."
        )
        if not held_out.scored.any():
            raise DataError(message)
        errors.warn("data", message)
    if not held_out.scored.any():
        raise DataError("No held-out row has an outcome, all its covariates and a weight above zero.")
    return CrossValidation(held_out, checks.is_scalar(tau), split, batch)


def _whole_frame(job: Job) -> Frame:
    """The frame of all the rows. Faults of the whole table surface here, before any fit."""
    given = {
        name: job.options[name] for name in ("weights", "subset", "missing", "context") if name in job.options
    }
    frame = with_warnings(lambda: build(job.formula, job.data, weight_type=job.weight_type, **given))[0]
    if frame.design.terms.response_kind == "cbind" or frame.design.terms.local is not None:
        raise BqregError("cross_validate scores one response: it cannot take cbind() or local().")
    return frame


def _stated_design(job: Job, frame: Frame) -> SamplingDesign:
    assert frame.sampling is not None
    groups, strata = job.options["groups"], job.options.get("strata")
    if groups is None and strata is None:
        return frame.sampling
    found = DependentRows(groups, strata).added_to(frame.sampling, frame._table, "cluster")
    found.require_complete(
        np.union1d(frame.design.rows, found.outside), "which is part of the survey", ["strata"]
    )
    return found


def _design_of_losses(stated: SamplingDesign, frame: Frame, split: Folds) -> SamplingDesign:
    """The sampling design of the losses, clustered by batches of times or by the first absorbed factor."""
    if split.batches is not None:
        clusters = Variable.read(frame._table, split.batches, "groups")
    elif frame.design.terms.absorbed and not stated.of("groups"):
        clusters = absorbed_factor(frame)
    else:
        return stated
    return replace(stated.with_variables("groups", (clusters,)), kind="cluster")


def _score_fold(task: tuple[Job, pd.DataFrame]) -> tuple[np.ndarray, Scores]:
    """Flag the held-out rows whose categories the fit knows, and score those."""
    job, held = task
    result = job.fit()
    known = ~result._frame.recipe.unseen_rows(held)
    # Some fold always extrapolates. Its loss shows the cost, so the warning about it is dropped.
    return known, with_warnings(Scores.of, result, held[known])[0]


class CrossValidation:
    """What `cross_validate` returns. Tables by row are on the data's index, NaN where a row was not scored.

    Attributes
    ----------
    failures
        The error of each fold that could not be fitted, by label.
    warnings
        The warnings of each fold that gave any, by label.
    """

    def __init__(self, held_out: HeldOut, scalar_tau: bool, folds: Folds, batch: Batch) -> None:
        self._held_out, self._scalar_tau, self._folds = held_out, scalar_tau, folds
        self.failures, self.warnings = batch.failures, batch.warnings

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._held_out.formula

    @property
    def tau(self) -> float | list[float]:
        """The level, or the sorted list of levels."""
        return float(self._held_out.tau[0]) if self._scalar_tau else self._held_out.tau.tolist()

    @property
    def nobs(self) -> int:
        """The number of rows scored."""
        return int(self._held_out.scored.sum())

    @property
    def score(self) -> float | pd.Series:
        """The mean held-out pinball loss: a number, or a Series for a list of levels. Lower is better."""
        loss = self.summary()["loss"]
        return float(loss.iloc[0]) if self._scalar_tau else loss.rename("score")

    @property
    def folds(self) -> pd.Series:
        """Each row's fold, from 1. Forward in time, 0 is the first period, used only for training."""
        folds = pd.Categorical.from_codes(self._folds.codes, pd.Index(self._folds.labels))
        return pd.Series(np.asarray(folds), self._held_out.index, name="fold")

    @property
    def predictions(self) -> pd.Series | pd.DataFrame:
        """Each row's held-out quantiles, shaped like `predict()`."""
        return self._by_row(self._held_out.scores.quantiles)

    @property
    def losses(self) -> pd.Series | pd.DataFrame:
        """Each row's held-out pinball loss, shaped like `predictions`."""
        return self._by_row(self._held_out.scores.losses)

    def summary(self) -> pd.DataFrame:
        """By level: the mean `loss`, its standard error `se`, and the `share_below` of outcomes.

        That share counts outcomes at or below their predicted quantile, and should be near the level.
        """
        held_out, rows = self._held_out, self._held_out.scored
        scores = held_out.scores
        table = [
            (*held_out.average(losses, rows), 1 - share(above[rows, None], held_out.weights[rows]).item())
            for losses, above in zip(scores.losses.T, scores.above.T)
        ]
        return pd.DataFrame(table, pd.Index(held_out.tau, name="tau"), ["loss", "se", "share_below"])

    def _by_row(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        table = pd.DataFrame(
            values, self._held_out.index, pd.Index(self._held_out.tau, name="tau"), copy=True
        )
        return table.iloc[:, 0] if self._scalar_tau else table

    def __repr__(self) -> str:
        folds = len(self._folds.labels) - (1 if self._folds.forward else 0)
        scored = f"{self.nobs} of {len(self._held_out.index)} rows scored in {folds} folds"
        return f"Cross-validation of {self.formula}: {scored}\n{self.summary()}"
