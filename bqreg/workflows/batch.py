"""One model fitted to many subsets of a table, each of which may warn or fail on its own."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqreg import api, checks, errors
from bqreg.design import Ints, Label
from bqreg.errors import BqregError, suggest
from bqreg.formula import as_text, caller_context
from bqreg.formula.data import text
from bqreg.formula.data.tables import Table
from bqreg.formula.evaluation.binding import named_in
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.formula.sampling.subset import read_subset
from bqreg.formula.sampling.variables import Variable, sources
from bqreg.formula.training import PartOfTable, response_labels
from bqreg.laplace.dependent_rows import DependentRows, StrataOfPart
from bqreg.laplace.model import Model
from bqreg.numerics.chains import Run
from bqreg.numerics.parallel import run_many, with_warnings

_ROW_OPTIONS = ("weights", "groups", "strata", "time", "subset")
_MESSAGES_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Job:
    """A call of `quantreg` and one of `fit`, in a form that can travel to another process.

    `labels` are those of the response's coded columns in the whole table, of which `data` may be a part.
    """

    formula: str
    data: pd.DataFrame
    tau: Any
    options: dict[str, Any]
    labels: dict[str, list[Label]]

    @classmethod
    def checked(cls, formula: Any, table: Table, tau: Any, options: Mapping[str, Any]) -> "Job":
        """Check what does not depend on the rows, and keep only the caller's objects that are named."""
        formula = as_text(formula)
        known = sorted(_keywords(api.quantreg) | _keywords(Model.fit))
        for name in set(options).difference(known):
            raise BqregError(f"{name!r} is not an option of quantreg or of fit.{suggest(name, known)}")
        checks.levels(tau)
        visible = caller_context() if options.get("context") is None else options["context"]
        if options.get("subset") is not None:  # a condition such as x > mean(x) is about the whole table
            options = {**options, "subset": read_subset(table, options["subset"], visible)}
        by_row = {name: _by_row(table, options[name], name) for name in _ROW_OPTIONS if name in options}
        context = named_in([formula], table, visible)
        labels = response_labels(formula, table, context)
        return cls(formula, table.frame, tau, {**options, **by_row, "context": context}, labels)

    @property
    def weight_type(self) -> str:
        """As stated, or else as `fit` will take it."""
        return self.options.get("weight_type") or (
            "frequency" if self.options.get("strata") is None else "sampling"
        )

    @functools.cached_property
    def _stratum_sizes(self) -> Mapping[str, float]:
        table, given = Table(self.data), self.options.get("weights")
        weights = () if given is None else (Variable.read(table, given, "weights"),)
        design = SamplingDesign(table.index, self.weight_type, variables=weights)
        dependent = DependentRows(self.options.get("groups"), self.options["strata"])
        return dependent.added_to(design, table, "cluster").stratum_sizes

    def take(self, rows: Ints, **options: Any) -> "Job":
        """The job on the rows at these positions, with further `options`. They stay part of any survey."""
        by_row = {name: _taken(self.options[name], rows) for name in _ROW_OPTIONS if name in self.options}
        if by_row.get("strata") is not None:
            by_row["strata"] = StrataOfPart(by_row["strata"], self._stratum_sizes)
        return replace(self, data=self.data.iloc[rows], options=self.options | by_row | options)

    def model(self) -> Model[Any]:
        """Build the model."""
        data = PartOfTable(self.data, self.labels)
        return api.quantreg(self.formula, data, self.tau, **self._options_of(api.quantreg))

    def fit(self) -> Any:
        """Build the model and fit it."""
        return self.model().fit(**self._options_of(Model.fit))

    def _options_of(self, function: Callable[..., Any]) -> dict[str, Any]:
        return {name: self.options[name] for name in _keywords(function) & self.options.keys()}


def _by_row(table: Table, option: Any, role: str) -> Any:
    """An option as a column's name, a Series on the table's index, or a list of those."""
    if isinstance(option, str | None):
        return option
    if role in ("groups", "strata") and (several := sources(option, len(table)))[0] is not option:
        return [_by_row(table, source, "labels") for source in several]
    return pd.Series(table.vector(option, role).values.array, table.index, name=getattr(option, "name", None))


def _taken(option: Any, rows: Ints) -> Any:
    if isinstance(option, list):
        return [_taken(source, rows) for source in option]
    return option.iloc[rows] if isinstance(option, pd.Series) else option


@functools.cache
def _keywords(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters) - {"self", "formula", "data", "tau"}


def run_settings(seed: Any, n_jobs: Any, progress: Any) -> Run:
    """Check the arguments that belong to a batch as a whole."""
    return Run.checked(seed=seed, n_jobs=n_jobs, progress=progress)


def fit_settings(run: Run, label: Any, n_fits: int) -> dict[str, Any]:
    """One fit's options: its share of the cores, and a seed made from the batch's and from `label`."""
    key = np.frombuffer(hashlib.sha256(repr(label).encode()).digest()[:16], dtype="<u4").tolist()
    return {"seed": run.branch(*key).seed, "n_jobs": max(1, run.n_jobs // n_fits), "progress": False}


@dataclass(frozen=True, eq=False)
class Batch:
    """By label: the `values` of the items that succeeded, the errors of the others, and any warnings."""

    values: dict[Any, Any]
    failures: dict[Any, Exception]
    warnings: dict[Any, list[str]]


def run_batch(
    function: Callable[[Any], Any], items: Mapping[Any, Any], noun: str, n_jobs: int | None, run: Run
) -> Batch:
    """Apply `function` to every item, and warn once of failures and once of all cautions.

    If every item fails, the cause is in the call rather than in one subset, so the first error is raised.
    """
    outcomes = run_many(
        functools.partial(with_warnings, _attempt, function), items.values(), n_jobs, run.progress
    )
    batch = Batch({}, {}, {})
    by_kind: dict[errors.Kind, dict[Any, list[str]]] = {}
    for label, (value, cautions) in zip(items, outcomes):
        (batch.failures if isinstance(value, Exception) else batch.values)[label] = value
        for caution in cautions:
            batch.warnings.setdefault(label, []).append(caution.message)
            by_kind.setdefault(caution.kind, {}).setdefault(label, []).append(caution.message)
    if not batch.values:
        label, error = next(iter(batch.failures.items()))
        error.add_note(f"Every {noun} failed; this is the error of {noun} {label!r}.")
        raise error
    if causes := {label: [cause(error)] for label, error in batch.failures.items()}:
        what = "failed, and the result leaves them out (see its `failures`)"
        errors.warn("other", _digest(causes, len(items), noun, what))
    what = "gave warnings (see its `warnings`)"
    digests = [
        errors.Caution(kind, _digest(messages, len(items), noun, what)) for kind, messages in by_kind.items()
    ]
    errors.warn_together(digests, "\n")
    return batch


def cause(error: Exception) -> str:
    """An error's message, with its class unless it is one of bqreg's."""
    return str(error) if isinstance(error, BqregError) else f"{type(error).__name__}: {error}"


def _attempt(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return function(item)
    except Exception as error:
        return error


def _digest(messages_by_label: Mapping[Any, list[str]], total: int, noun: str, what: str) -> str:
    """A heading, and the first few distinct messages, each after the labels that gave it."""
    labels: dict[str, list[Any]] = {}
    for label, messages in messages_by_label.items():
        for message in dict.fromkeys(messages):
            labels.setdefault(message, []).append(label)
    lines = [f"- {noun} {text.listed(given)}: {message}" for message, given in labels.items()]
    hidden = len(lines) - _MESSAGES_SHOWN
    heading = f"{len(messages_by_label):,} of {total:,} {noun}s {what}."
    rest = [f"- and {hidden:,} more."] if hidden > 0 else []
    return "\n".join([heading, *lines[:_MESSAGES_SHOWN], *rest])
