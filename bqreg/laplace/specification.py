"""What every model is asked for, and the `fit` that every model offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bqreg import checks
from bqreg.design import Floats
from bqreg.formula import Frame
from bqreg.numerics.chains import Run, single_threaded_blas
from bqreg.results.base import Result

R = TypeVar("R", bound=Result)


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked arguments of `quantreg`. Constraint matrices have their rows in the order of `tau`."""

    frame: Frame
    tau: Floats
    scalar_tau: bool
    prior: Any = None
    scale: Floats | None = None
    constraints: Mapping[str, Any] | None = None
    weight_type: str = "frequency"


class Model(ABC, Generic[R]):
    """A checked model, ready to fit any number of times."""

    # What a family accepts; the first of each is its default.
    _methods: ClassVar[tuple[str, ...]] = ("auto",)
    _cov_types: tuple[str, ...] = ("posterior",)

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
            How intervals are corrected: "sandwich", "robust", "cluster", "slba", "slqr" or "posterior";
            for the empirical likelihood, "posterior" or "unshrunk".
        groups
            Clusters for `cov_type="cluster"`, which it implies: a column name or an array.
        n_jobs
            Threads; by default one per core.
        progress
            Whether to show a bar; by default it appears once a fit has taken two seconds.
        """
        checks.choice("method", method, self._methods)
        cov_type = checks.cov_type(cov_type, groups is not None, self._cov_types)
        run = Run.checked(draws, warmup, chains, seed, n_jobs, progress)
        with single_threaded_blas():
            result = self._fit(method, run, cov_type, groups)
        result._warn_if_weak()
        return result

    @abstractmethod
    def _fit(self, method: str, run: Run, cov_type: str, groups: Any) -> R:
        """Fit with checked arguments."""
