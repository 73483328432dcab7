"""The `fit` that every model offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from bqreg import checks, errors
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.laplace import row_order
from bqreg.laplace.assembly import levels
from bqreg.laplace.assembly.problem import Assembly
from bqreg.laplace.dependent_rows import DependentRows
from bqreg.laplace.options import Options
from bqreg.laplace.specification import Specification
from bqreg.numerics.blas import single_threaded_blas
from bqreg.numerics.chains import Run
from bqreg.results.base import Result

R = TypeVar("R", bound=Result)


class Model(ABC, Generic[R]):
    """A checked model, ready to fit any number of times."""

    # What a family accepts; the first of each is its default.
    _methods: tuple[str, ...] = ("auto",)
    _cov_types: tuple[str, ...] = ("posterior",)
    _has_absorbed = False
    _spec: Specification
    # The same model under sampling weights, if it has weights whose type was not stated.
    _as_survey: "Callable[[], Model[R]] | None" = None

    def __init__(self, spec: Specification) -> None:
        self._spec = spec

    def fit(
        self,
        method: str = "auto",
        *,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int = 4,
        seed: int | np.random.Generator | np.random.SeedSequence | None = None,
        cov_type: str | None = None,
        groups: Any = None,
        strata: Any = None,
        time: Any = None,
        lags: int | None = None,
        intervals: str = "auto",
        bias_correction: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> R:
        """Draw from the posterior.

        Parameters
        ----------
        method
            "auto" is the fastest exact sampler for the model, "gibbs" the data-augmentation sampler and
            "vb" variational Bayes.
        draws
            Draws kept per chain. A chain that mixes slowly runs for longer and is thinned to this number.
        warmup
            Iterations discarded first; by default as many as the sampler needs.
        chains
            The number of chains.
        seed
            The same seed gives the same draws, whatever `n_jobs` is.
        cov_type
            How intervals are corrected: "sandwich", "robust", "cluster", "hac", "driscoll-kraay", "slba",
            "slqr" or "posterior"; for the empirical likelihood, "posterior" or "unshrunk".
        groups
            Clusters for `cov_type="cluster"`, which it implies: a column name or an array, or a list of two
            for two-way clusters. With "hac", the series of a panel. By default, the first absorbed factor.
        strata
            The strata of a survey, within which `groups`, or else the rows, were sampled: one column, or a
            list of them. They make the weights sampling weights, unless `weight_type` was given.
        time
            What orders the rows of each series for `cov_type="hac"`, which it implies; by default, the table.
            With "driscoll-kraay", the period of each row of a panel whose series share shocks.
        lags
            How many rows or periods apart dependence still counts; by default it is chosen from the data.
        intervals
            "sandwich" or "resampling" at every level. "auto" resamples where few rows lie near the fit or
            responses are tied. `result.inference` records the choice.
        bias_correction
            Whether a jackknife corrects the slopes beside the effects of short groups, where they need it.
        n_jobs
            Threads; by default one per core.
        progress
            Whether to show a bar; by default it appears after two seconds, on a terminal or in a notebook.
        """
        checks.choice("method", method, self._methods)
        dependent = DependentRows(groups, strata, time, lags)
        cov_type = dependent.cov_type(cov_type, self._cov_types, self._has_absorbed)
        options = Options(method, cov_type, intervals, bias_correction)
        run = Run.checked(draws, warmup, chains, seed, n_jobs, progress)
        with single_threaded_blas(), checks.out_of_memory("The fit", "Use fewer levels, terms or draws."):
            model = self._as_survey() if self._as_survey and strata is not None else self
            sampling = model._sampling(dependent, cov_type)
            result = model._fit(options, run, sampling)
        frame = replace(result._frame, sampling=sampling)
        cautions = (*row_order.cautions(frame, sampling), *result._fit.cautions)
        result = result._replaced(frame=frame, fit=replace(result._fit, cautions=cautions))
        errors.warn_together(result.cautions)
        return result

    def _sampling(self, dependent: DependentRows, cov_type: str) -> SamplingDesign:
        """Hook: the sampling design of one fit."""
        return dependent.read(self._spec.frame, cov_type)

    @abstractmethod
    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> R:
        """Fit with checked arguments."""


class AssembledModel(Model[R]):
    """A model of one response, whose coefficients at all levels follow from one set of free parameters."""

    _assembly: Assembly

    @property
    def constraint_map(self) -> pd.DataFrame:
        """The matrix that takes free parameters (columns) to each term's value at each level (rows).

        A smooth or a group term has one row a level, which holds for each of its coefficients.
        """
        return levels.table(self._assembly.design, self._spec.tau, self._assembly.maps)
