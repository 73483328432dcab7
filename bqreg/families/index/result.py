"""The result of a quantile regression with single-index smooths."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.design import Floats
from bqreg.errors import BqregError, require, suggest
from bqreg.families.index.predictor import IndexDraws, IndexPredictor, unit_length, warn_if_beyond
from bqreg.fit import Fit
from bqreg.formula import Frame
from bqreg.results.plots import figures, style
from bqreg.results.quantile import QuantileResult
from bqreg.results.tables.parameters import Parameters, interval_table
from bqreg.results.tables.report import Report, section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200


class IndexResult(QuantileResult):
    """A fitted quantile regression with `si()` terms.

    An index is reported in its covariates' own units, with length 1 and a positive first coefficient.

    Examples
    --------
    >>> import bqreg, numpy as np
    >>> x1, x2, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> data = {"x1": x1, "x2": x2, "y": (0.6 * x1 - 0.8 * x2) ** 2 + 0.2 * noise}
    >>> bqreg.quantreg("y ~ si(x1, x2)", data).fit(seed=0).index_params.round(1).tolist()
    [0.6, -0.8]
    """

    def __init__(self, frame: Frame, fit: Fit, indices: tuple[IndexDraws, ...]) -> None:
        super().__init__(frame, fit)
        self._indices = indices

    @property
    def index_params(self) -> pd.Series | pd.DataFrame:
        """The estimated index, shaped like `params`. With several `si()` terms, rows are "term[column]"."""
        return self._fitted.by_term(self._estimates, self._index.axes["term"])

    @property
    def index_bse(self) -> pd.Series | pd.DataFrame:
        """Standard errors, shaped like `index_params`."""
        return self._fitted.by_term(self._index.draws.std(axis=0, ddof=1), self._index.axes["term"])

    def index_conf_int(self, alpha: float = 0.05, *, uniform: bool = False) -> pd.DataFrame:
        """Equal-tailed 1 - `alpha` intervals for `index_params`, or `uniform` bands, as in `conf_int`."""
        return self._index.conf_int(alpha, uniform)

    @property
    def index_draws(self) -> pd.DataFrame:
        """Draws of the index after the correction `cov_type`, each of length 1; shaped like `draws`."""
        return self._index.draws_table()

    @property
    def index_diagnostics(self) -> pd.DataFrame:
        """Convergence diagnostics of the index, shaped like `diagnostics`."""
        return self._index.diagnostics_table()

    def index_curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The centred curves of one single-index term, with their pointwise bands.

        Parameters
        ----------
        term
            The `si()` term. It may be left out if the model has only one.
        at
            Values of the index, which is the covariates times `index_params`; by default, 200 across its
            range in each category at each level.
        alpha
            The bands have probability 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `lower` and `upper`, with rows by `index`, after `tau` for a list of levels and
            `category` for a term with `by=`.
        """
        t = self._index_position(term)
        draws = self._indices[t]
        labels = self._fitted.terms.indices[t].labels
        tables = []
        points = None if at is None else np.ravel(checks.finite("at", at))
        observed = draws.observed_range(self._frame.design.indices[t])
        if points is not None:
            warn_if_beyond(
                self._fitted.terms.indices[t],
                points[:, None, None] * np.ones(observed.shape[1:]),
                observed[:, None],
            )
        for level, tau in enumerate(self._fit.tau):
            for c, label in enumerate(labels or [None]):
                low, high = observed[:, c, draws.source[level]]
                x = np.linspace(low, high, _POINTS) if points is None else points
                pieces = np.array_split(x, 1 + len(x) // 256)
                curve = pd.concat(
                    interval_table(draws.curve(level, c, piece).T, pd.Index(piece, name="index"), alpha)
                    for piece in pieces
                )
                categories = pd.Series([label] * len(x), dtype=object).values
                tables.append(curve.assign(tau=tau, category=categories))
        axes = [*self._fitted.level_axis, *(["category"] if labels else []), "index"]
        return pd.concat(tables).reset_index().set_index(axes)[["mean", "lower", "upper"]]

    def plot_index(
        self, term: str | None = None, tau: Any = None, alpha: float = 0.05, *, ax: Any = None
    ) -> Any:
        """Plot `index_curve(term)` with its bands, at the levels `tau` or at all of them.

        With `by=`, each category has a panel, and `ax` is a sequence with one for each.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        t, levels = self._index_position(term), self._fitted.level_positions(tau)
        name, labels = self._fitted.terms.indices[t].name, self._fitted.terms.indices[t].labels
        count = max(len(labels), 1)
        ax, panels = style.one_each(ax, count, "Plot some rows of index_curve().")
        table = self.index_curve(name, alpha=alpha)
        x = table.index.get_level_values("index").to_numpy().reshape(-1, count, _POINTS)[levels]
        curves = table.to_numpy().reshape(-1, count, _POINTS, 3)[levels]
        for c, panel in enumerate(panels):
            if len(set(self._indices[t].source[levels])) == 1:
                figures.smooth(pd.Index(x[0, c]), curves[:, c], self._fit.tau[levels], name, panel)
            else:
                for k, colour in enumerate(style.level_colours(len(levels))):
                    mean, lower, upper = curves[k, c].T
                    label = f"τ = {self._fit.tau[levels[k]]}"
                    style.band(panel, x[k, c], mean, lower, upper, colour, label=label)
                if c == 0:
                    panel.legend(frameon=False, fontsize="small", reverse=True)
            style.label(panel, "index", name, labels[c] if labels else None)
        return ax

    def smooth_curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One `s()` term's centred curve with its pointwise band, or `index_curve` for an `si()` term."""
        return (self.index_curve if self._refers_to_index(term) else super().smooth_curve)(term, at, alpha)

    def plot_smooth(
        self, term: str | None = None, tau: Any = None, alpha: float = 0.05, *, ax: "Axes | None" = None
    ) -> Any:
        """Plot `smooth_curve(term)` with its band, at the levels `tau` or at all of them."""
        return (self.plot_index if self._refers_to_index(term) else super().plot_smooth)(
            term, tau, alpha, ax=ax
        )

    def _refers_to_index(self, term: str | None) -> bool:
        return not self._fitted.terms.smooths or (term is not None and bool(self._index_matches(term)))

    def _index_matches(self, term: str | None) -> list[int]:
        written = self._frame.recipe.term_names(term) if isinstance(term, str) else ()
        return [
            t
            for t, candidate in enumerate(self._fitted.terms.indices)
            if term is None or candidate.name in written
        ]

    def _index_position(self, term: str | None) -> int:
        matches = self._index_matches(term)
        names = [candidate.name for candidate in self._fitted.terms.indices]
        if len(matches) != 1:
            raise BqregError(f"term must be one of {names}, not {term!r}.{suggest(term, names)}")
        return matches[0]

    def _predictor(self) -> IndexPredictor:
        return IndexPredictor(self._fit, self._indices, self._frame.design)

    @property
    def _estimates(self) -> Floats:
        return np.hstack([index.estimates[index.source] for index in self._indices])

    @functools.cached_property
    def _index(self) -> Parameters:
        terms = self._fitted.terms.indices
        names = [
            f"{term.name}[{column}]" if len(terms) > 1 else column
            for term in terms
            for column in term.columns
        ]

        def by_level(index: IndexDraws, loadings: Floats) -> Floats:
            return (np.moveaxis(unit_length(loadings), 0, -2) * index.signs[:, None])[..., index.source, :]

        raw = np.concatenate([by_level(index, index.posterior) for index in self._indices], axis=-1)
        corrected = np.concatenate([by_level(index, index.loadings) for index in self._indices], axis=-1)
        axes = self._fitted.level_axis | {"term": names}
        df = self._fit.dependence_df
        if df is not None:
            # The draws of an index that levels share were widened with the largest of their df.
            largest_df = [
                [df[draws.source == source].max() for source in draws.source] for draws in self._indices
            ]
            df = np.repeat(np.transpose(largest_df), [len(term.columns) for term in terms], axis=1).ravel()
        return Parameters("index", axes, raw, corrected, distinct=self._distinct_draws, df=df)

    def _check(self) -> None:
        super()._check()
        chains, draws, n_levels, _ = self._fit.posterior.shape
        for term, index in zip(self._fitted.terms.indices, self._indices, strict=True):
            # The kernel that evaluates the curves does not check its bounds.
            sizes = (
                max(len(term.labels), 1),
                chains * draws,
                max(term.k, 4),
                chains,
                draws,
                len(term.columns),
            )
            require(index.splines.shape[1:] + index.posterior.shape[1:] == sizes, term.name)
            require(np.array_equal(np.unique(index.source), range(len(index.ranges))), term.name)
            require(len(index.source) == n_levels and (np.diff(index.ranges) > 0).all(), term.name)

    def _parameters(self) -> Sequence[Parameters]:
        return [*super()._parameters(), self._index]

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        table = self._index.table(alpha).assign(mean=self._estimates.ravel())
        size = len(self._index.axes["term"])
        first = 0
        sections = []
        for term, index in zip(self._fitted.terms.indices, self._indices, strict=True):
            rows = {}
            several = len(index.ranges) > 1
            # An index that levels share is listed once, from the first of them.
            for k in np.unique(index.source, return_index=True)[1]:
                levels = ", ".join(map(str, self._fit.tau[index.source == index.source[k]]))
                for a, column in enumerate(term.columns):
                    rows[f"{column}, tau = {levels}" if several else column] = k * size + first + a
            sections.append(
                section(f"Index of {term.name}", table.iloc[list(rows.values())].set_axis(list(rows)), alpha)
            )
            first += len(term.columns)
        report.sections[len(self._fit.tau) : len(self._fit.tau)] = sections
        return report
