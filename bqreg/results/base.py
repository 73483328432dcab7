"""What the results of every model family share."""

import abc
import functools
import inspect
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.errors import Caution, require
from bqreg.fit import Fit, fewest_distinct_draws
from bqreg.formula import Frame
from bqreg.numerics.convergence import clearly_converged
from bqreg.numerics.diagnostics import MAX_R_HAT, MIN_ESS
from bqreg.results.tables import inference
from bqreg.results.tables.parameters import Parameters
from bqreg.results.tables.report import Report
from bqreg.storage import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class Names(NamedTuple):
    """The name of the response, and those of the coefficients."""

    endog_names: str
    exog_names: list[Any]


class Result(abc.ABC):
    """A fitted model. Each argument `x` of the constructor is kept as `self._x`, and is what is saved."""

    _frame: Frame
    _fit: Any

    def __init__(self, frame: Frame, fit: Fit) -> None:
        self._frame, self._fit = frame, fit

    @abc.abstractmethod
    def _parameters(self) -> Sequence[Parameters]:
        """The arrays to report and to check for convergence, with the coefficients first."""

    @abc.abstractmethod
    def _report(self, alpha: float) -> Report:
        """The content of the summary. The warning is added to its notes."""

    def _from_chains(self) -> bool:
        """Whether the draws come from Markov chains, which may have failed to converge."""
        return True

    def _checked(self) -> Sequence[Parameters]:
        """The arrays whose convergence matters."""
        return self._blocks

    def _group_parameters(self) -> Sequence[Parameters]:
        """Arrays with an entry per group, which go to ArviZ but into no table and no check."""
        return ()

    def _single_level(self) -> float | None:
        """The level, if the caller gave only one and the parameters therefore have no `tau` axis."""
        return None

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._frame.recipe.formula

    @property
    def tau(self) -> float | list[float]:
        """The level, or the sorted list of levels."""
        return float(self._fit.tau[0]) if self._fit.scalar_tau else self._fit.tau.tolist()

    @property
    def method(self) -> str:
        """The algorithm that made the draws."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The covariance correction that was applied to `draws`."""
        return self._fit.cov_type

    @property
    def inference(self) -> pd.DataFrame:
        """How the intervals were made, with a row for each level.

        The columns are the `sampler`; the method of the `intervals`, and the `reason` for it; the
        `bias_correction`, as the largest change that it made to a slope, in standard errors; and the number
        of `distinct_draws`. A file from a release that kept no record says "not recorded".

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> bqreg.quantreg("foodexp ~ income", engel, 0.9).fit(seed=0).inference.loc[0.9, "intervals"]
        'resampling'
        """
        return inference.table(self._fit.inference, self._fit.tau)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """Estimates of the unpenalised coefficients: by term, or terms × levels."""
        return self._blocks[0].wide(self._blocks[0].estimate)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """Standard errors, shaped like `params`."""
        return self._blocks[0].wide(self._blocks[0].draws.std(axis=0, ddof=1))

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """Each estimate divided by its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values, shaped like `params`: the least `alpha` at which `conf_int` leaves out zero."""
        return self._blocks[0].wide(self._blocks[0].pvalues)

    @property
    def model(self) -> Names:
        """The names of the response and the coefficients, as statsmodels' `endog_names` and `exog_names`."""
        return Names(", ".join(self._frame.design.terms.response), list(self.params.index))

    def conf_int(self, alpha: float = 0.05, *, uniform: bool = False) -> pd.DataFrame:
        """Equal-tailed 1 - `alpha` intervals: `lower` and `upper`, by term or by (tau, term).

        Parameters
        ----------
        alpha
            The chance that an interval misses.
        uniform
            Widen each term's intervals into a band that holds at all the fitted levels at once.

        Examples
        --------
        >>> import bqreg
        >>> engel = bqreg.datasets.load("engel")
        >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.25, 0.5, 0.75]).fit(seed=0)
        >>> bool((result.conf_int(uniform=True).lower < result.conf_int().lower).all())
        True
        """
        return self._blocks[0].conf_int(alpha, uniform)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `draws`, which is joint across levels."""
        block = self._blocks[0]
        centred = block.draws - block.draws.mean(axis=0)
        return pd.DataFrame(centred.T @ centred / (len(centred) - 1), index=block.index, columns=block.index)

    @property
    def posterior(self) -> pd.DataFrame:
        """The sampler's raw draws: rows by (chain, draw), and columns by term or by (tau, term)."""
        return self._blocks[0].draws_table(raw=True)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws after the correction `cov_type`, from which every interval comes."""
        return self._blocks[0].draws_table()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The effective sample sizes, R-hat and Monte Carlo error of each coefficient.

        The columns are `ess_bulk`, `ess_tail`, `r_hat` and `mcse`, and `tidy()` has them for every parameter.
        The effective sample sizes are those of `draws` where these have fewer, as after resampling.
        """
        return self._blocks[0].diagnostics_table()

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions that `fit` warned of, each with a `kind` and a `message`."""
        messages = _convergence(self._checked()) if self._from_chains() else []
        found = (
            Caution("convergence", message, _unconverged_levels(self._checked())) for message in messages
        )
        return tuple(dict.fromkeys([*self._fit.cautions, *found]))

    @property
    def nobs(self) -> int | float:
        """The number of rows used; with frequency weights, their sum."""
        design = self._frame.design
        if design.weights is None or self._fit.weight_type != "frequency":
            return len(design.rows)
        total = float(design.weights.sum())
        return int(total) if total.is_integer() else total

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Tabulate the fit, with intervals of probability 1 - `alpha`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_text`, `as_html`, `as_latex` or `as_csv`.
        """
        from bqreg.results.tables.rendering import render

        report = self._report(checks.probability("alpha", alpha))
        inference.add_to(report, self._fit.inference, self._fit.tau)
        report.notes.extend(f"Warning: {caution.message}" for caution in self.cautions)
        return render(report)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """List every estimate in one long table.

        Returns
        -------
        DataFrame
            The labels of each parameter and its `component` (such as "coefficients" or "variances"), then
            `mean`, `se`, `lower`, `upper`, `prob_positive` and the convergence diagnostics.
        """
        blocks = [block for block in self._blocks if block.raw.size]
        tables = [block.table(alpha).reset_index().assign(component=block.name) for block in blocks]
        labels = list(dict.fromkeys([*(axis for block in blocks for axis in block.axes), "component"]))
        table = pd.concat(tables, ignore_index=True)
        return self._with_level(table[labels + [column for column in table.columns if column not in labels]])

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ, with named coordinates. Needs `pip install "bqreg[arviz]"`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses. The group `posterior` holds the draws that bqreg's
            intervals come from: `coefficients`, `variances` and each group term, with the coordinates `tau`,
            `term` and the factors' labels. Where a correction changed them, `raw_posterior` holds the
            sampler's own.
        """
        from bqreg.results.tables.export import to_arviz

        return to_arviz([*self._blocks, *self._group_parameters()])

    def plot_trace(self, term: str | None = None, *, ax: "Axes | None" = None, **where: Any) -> "Axes":
        """Plot each chain's raw draws of one parameter: by default, the one that mixed worst.

        Parameters
        ----------
        term
            A coefficient or a variance parameter, as named in `tidy()`.
        ax
            The axes to draw on; by default, a new figure's.
        **where
            Other labels of the parameter, such as `tau=0.9`.
        """
        from bqreg.results.plots import figures

        if "tau" in where and (level := self._single_level()) is not None:
            checks.level_position(where.pop("tau"), np.array([level]))
        return figures.trace(self._blocks, where if term is None else {"term": term, **where}, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which `bqreg.load` reads. The file includes the columns fitted."""
        files.save(self, path)

    @functools.cached_property
    def _blocks(self) -> tuple[Parameters, ...]:
        return tuple(self._parameters())

    @property
    def _distinct_draws(self) -> int | None:
        """The fewest distinct draws that a level has, if that was recorded."""
        return fewest_distinct_draws(self._fit.inference)

    def _with_level(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give a long table its column `tau`, so that the tables of different fits stack."""
        if "tau" not in table and self._single_level() is not None:
            table.insert(0, "tau", self._single_level())
        return table

    def _check(self) -> None:
        """Refuse a loaded result whose parts do not go together. A subclass adds its own checks."""
        tau = self._fit.tau
        require(np.array_equal(checks.levels(tau), tau), "tau")
        require(len(tau) == 1 or not self._fit.scalar_tau, "tau")
        require(len(self._fit.inference) in (0, len(tau)), "the record of inference")
        require(self._frame.design.y is not None, "the response")

    def _replaced(self, **arguments: Any) -> Self:
        """The result with other values for some of its constructor's arguments."""
        return type(self)(**self._state() | arguments)

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in inspect.signature(type(self)).parameters}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._state()), ()

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def _unconverged_levels(blocks: Sequence[Parameters]) -> tuple[float, ...]:
    """The levels at which some parameter has not converged.

    The result is empty, which stands for all levels, if such a parameter belongs to no one level.
    """
    levels: set[float] = set()
    for block in (block for block in blocks if block.raw.size):
        is_unconverged = ~((block.diagnostics.r_hat <= MAX_R_HAT) & (block.diagnostics.ess >= MIN_ESS))
        if "tau" in block.axes:
            levels.update(block.index.get_level_values("tau")[is_unconverged].tolist())
        elif is_unconverged.any():
            return ()
    return tuple(sorted(levels))


def _convergence(blocks: Sequence[Parameters]) -> list[str]:
    """A sentence or two on the parameters that converged worst, if any falls short."""
    blocks = [block for block in blocks if block.raw.size]
    if not blocks or (
        all(clearly_converged(block.chains) for block in blocks) and np.ptp(blocks[0].chains[..., 0])
    ):
        return []
    r_hat = np.concatenate([block.diagnostics.r_hat for block in blocks])
    ess = np.concatenate([block.diagnostics.ess for block in blocks])

    def name(position: Any) -> str:
        places = [(block, i) for block in blocks for i in range(block.chains.shape[2])]
        block, i = places[position]
        return block.label(i)

    check = "Check the data for extreme values, and simplify the model."
    if np.isnan(r_hat).any():
        return [f"Some draws of {name(np.isnan(r_hat).argmax())} are not finite. {check}"]
    if not any(block.diagnostics.mcse.any() for block in blocks):
        return [f"The chains never moved, so the intervals have no width. {check}"]
    faults = []
    if r_hat.max() > MAX_R_HAT:
        faults.append(f"R-hat is {r_hat.max():.3f} for {name(r_hat.argmax())}, above {MAX_R_HAT}")
    if ess.min() < MIN_ESS:
        faults.append(
            f"the effective sample size (ESS) is {int(ess.min())} for {name(ess.argmin())}, "
            f"under {MIN_ESS:.0f}"
        )
    if not faults:
        return []
    factor = int(np.clip(np.ceil(2 * MIN_ESS / ess.min()), 2, 20))
    return [
        f"The chains may not have converged: {', and '.join(faults)}. Fit again with "
        f"draws={max(1000, factor * blocks[0].raw.shape[1])}; if that does not help, simplify the model."
    ]
