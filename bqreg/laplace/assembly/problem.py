"""From a design, levels and priors to the sampler's `Problem`."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bqreg import checks
from bqreg.design import Design, Floats, Ints, Terms
from bqreg.errors import BqregError, DataError
from bqreg.formula.terms.fixed_effects import NullSpace
from bqreg.laplace.assembly import absorbed
from bqreg.laplace.assembly.assignment import Assignment, assign
from bqreg.laplace.assembly.columns import Columns
from bqreg.laplace.assembly.components import Block, variance_components
from bqreg.laplace.assembly.levels import LevelMaps, level_maps
from bqreg.laplace.assembly.prior_rows import DEFAULT_WIDTH, RowBuilder
from bqreg.laplace.assembly.shrinkage import Pool, pool
from bqreg.laplace.assembly.units import Units, check_identified, measure
from bqreg.laplace.assembly.weights import row_weights
from bqreg.laplace.specification import Specification
from bqreg.numerics.geometry import Geometry
from bqreg.numerics.matrices import from_entries
from bqreg.numerics.order_statistics import median
from bqreg.numerics.outliers import typical_size, winsorised
from bqreg.samplers.problem import PriorRows, Problem

# σ has the prior 1/σ, cut off at this share of the response's spread so that a perfect fit stays proper.
_SMALLEST_SCALE = 1e-9
# With a column for every row a perfect fit is always possible, and σ needs this inverse gamma prior instead.
_SATURATED_SHAPE, _SATURATED_RATE = 2.0, 0.1  # the rate is a share of the response's spread
_LATENT_SPREAD = 2.5  # the assumed spread of a binary outcome's latent response, about that of log odds


@dataclass(frozen=True, eq=False)
class Assembly:
    """A problem in working units, with what is needed to read its draws.

    `copies` (n,) is the number of independent observations that each row stands for. A `regularised` model
    rests on its priors for coefficients: it has shrinkage priors, or no more rows than columns.

    The problem's prior rows include any that the caller `stated`, which are also kept with the levels apart,
    beside the `RowBuilder`'s errors. If the rows determine the model without them, `default` is the prior
    that it would then have.
    """

    design: Design
    maps: LevelMaps
    units: Units
    problem: Problem
    copies: Floats
    smooths: tuple[Block, ...]
    groups: tuple[Block, ...]
    pools: tuple[Pool, ...] = ()
    regularised: bool = False
    stated: PriorRows | None = None
    stated_errors: Floats | None = None
    default: PriorRows | None = None

    @property
    def shrunk_columns(self) -> Ints:
        """The columns that have a shrinkage prior."""
        return np.concatenate([np.empty(0, np.int64), *(shrunk.columns for shrunk in self.pools)])

    @property
    def unshrunk_columns(self) -> Ints:
        """The columns that have neither a shrinkage prior nor a smooth's penalty."""
        return np.setdiff1d(self.design.terms.unpenalised, self.shrunk_columns, assume_unique=True)

    @property
    def n_unshrunk(self) -> int:
        """The number of linear columns without a shrinkage prior."""
        return self.design.terms.n_linear - len(self.shrunk_columns)

    @property
    def random_groups(self) -> list[Block]:
        """The group terms whose variances are learnt."""
        return [block for block, term in zip(self.groups, self.design.terms.groups) if term.is_random]

    @property
    def n_fixed_effects(self) -> int:
        """The number of unpenalised effects at one level, among the group columns."""
        return sum(len(term.labels) for term in self.design.terms.groups if not term.is_random)

    @property
    def shift(self) -> Floats | float:
        """What was taken off each response before it was scaled."""
        return self.units.centre + (0.0 if self.design.offset is None else self.design.offset)

    @functools.cached_property
    def columns(self) -> list[Columns]:
        """Each level's columns. Levels with the same rows and weights share one object."""
        problem = self.problem
        distinct = max(len(problem.X), len(problem.weights))
        found = [Columns(problem.geometry(k), problem.level(k)[2], self.copies) for k in range(distinct)]
        return found * (len(problem.tau) // distinct)

    @functools.cached_property
    def _null_space(self) -> NullSpace | None:
        return NullSpace.if_disconnected([self.design.groups[t] for t in self.design.terms.absorbed])

    def centre_absorbed(self, theta: Floats) -> None:
        """Normalise the absorbed effects in the draws `theta` (S, M), which changes no row's fitted value.

        The later factors' effects get the least sum of squares, and each factor's average goes to the
        intercept.
        """
        intercepts = self.problem.column_map(np.zeros(1, np.int64)).indices
        effects = [
            theta[:, self.groups[t].free].reshape(len(theta), len(intercepts), -1)
            for t in self.design.terms.absorbed
        ]
        if self._null_space is not None:
            for level in range(len(intercepts)):
                self._null_space.normalise([by_level[:, level] for by_level in effects])
        for by_level in effects:
            means = by_level.mean(axis=2)
            by_level -= means[..., None]
            theta[:, intercepts] += means

    def changed(self, **fields: Any) -> "Assembly":
        """The same assembly, with other values for some `fields` of its problem."""
        return replace(self, problem=replace(self.problem, **fields))

    def coefficients(self, theta: Floats, n_columns: int, levels: Ints | None = None) -> Floats:
        """Draws (..., M) as coefficients (..., levels, `n_columns`) in the data's units."""
        problem = self.problem
        levels = np.arange(len(problem.tau)) if levels is None else levels
        rows, flat = problem.map, theta.reshape(-1, theta.shape[-1])
        if len(levels) * n_columns < rows.shape[0]:
            rows = problem.column_map(np.arange(n_columns), levels)
            used = np.unique(rows.indices)
            rows, flat = rows[:, used], flat[:, used]
        working = (rows @ flat.T).T
        return self.units.coefficients(working.reshape(*theta.shape[:-1], len(levels), n_columns))


def assemble(
    spec: Specification,
    design: Design | None = None,
    *,
    response: Floats | None = None,
    signs: Floats | None = None,
    importance: Floats | None = None,
    shrinkage: bool = False,
) -> Assembly:
    """Check that the model is identified, and build its problem.

    Parameters
    ----------
    spec
        The model.
    design
        Rows and columns in place of those of `spec.frame`.
    response
        (1 or K, n) values in place of `design.outcome`; the offset is still taken off.
    signs
        (n,) values of -1 and 1, if all that is seen of a row is on which side of the `response` it lies.
        Such a latent response has no units to standardise.
    importance
        (1 or K, n) sampling weights on top of the design's own, such as a kernel's heights.
    shrinkage
        Whether the caller can sample under shrinkage priors, which are otherwise refused.
    """
    design, bands = (spec.frame.design, spec.frame.bands) if design is None else (design, ())
    terms, tau = design.terms, spec.tau
    if not terms.columns and not terms.groups:
        raise BqregError("The formula has no terms to estimate. For the quantiles alone, use y ~ 1.")
    if len(tau) > 1 and " and " in terms.curvature:
        raise BqregError(
            "Quantiles that must not cross can keep a convex smooth or a concave one, but not both. Put one "
            "of them inside shared(), or fit one level at a time."
        )
    response = design.outcome[None] if response is None else response
    y = response if design.offset is None else response - design.offset
    weights, copies, group_weights = row_weights(design, spec.weight_type, importance)
    maps, priors = level_maps(design, tau, spec.constraints), assign(spec.prior, terms)
    _check_absorbed(terms, maps, priors)
    size = sum(level_map.size for level_map in maps.columns)
    checks.memory(50 * len(terms.columns) * size, f"A model with {size:,} coefficients", largest_term(design))
    units, X = measure(design, y, weights.mean(axis=0), terms.has_intercept and maps.columns[0].varies_freely)
    units = replace(units, group_weights=group_weights)
    if signs is not None:
        units = replace(units, centre=0.0, scale=1.0)
    y = (y - units.centre) / units.scale
    if not np.abs(y).max() < 1e100:
        raise DataError(f"{terms.response[0]} has values over 1e100 times its typical size. Transform it.")

    level_map, starts, columns, values = _map_and_group_columns(design, maps, units, len(tau))
    builder, stated = (RowBuilder(terms, maps, units, level_map, apart) for apart in (False, True))
    unpenalised = np.setdiff1d(terms.unpenalised, priors.covered("shrinkage"), assume_unique=True)
    geometry = Geometry(X)
    weak, gram = _identified_defaults(terms, geometry, weights, priors, unpenalised)
    default_sd = DEFAULT_WIDTH * max(float(np.sqrt(np.vdot(y, y) / y.size)), 1.0)
    default_sd *= absorbed.widening(design, X, weights[0], unpenalised)
    fixed = [pair for pair in priors.linear if not (shrinkage and pair[0]._kind == "shrinkage")]
    for prior, covered in priors.linear:
        is_shrunk = shrinkage and prior._kind == "shrinkage"
        if is_shrunk and signs is not None and getattr(prior, "_distribution", None) != "spike and slab":
            # A column that separates the outcomes would otherwise keep the prior's Cauchy tail.
            builder.add_cap(covered, 4 * _LATENT_SPREAD)
    default = None
    if fixed and len(unpenalised) < len(X):
        default = (
            builder.copy().add_default(np.union1d(weak, priors.covered("fixed")), gram, default_sd).rows()
        )
    builder.add_default(weak, gram, default_sd)
    for (prior, covered), target in itertools.product(fixed, (builder, stated)):
        prior._add_rows(target, covered)
    is_saturated = bool(priors.covered("fixed", "shrinkage").size) and terms.n_linear >= len(X)
    spread = 1.0
    if terms.smooths or terms.groups or is_saturated or priors.covered("shrinkage").size:
        spread = _spread(y) if signs is None else _LATENT_SPREAD
    components, smooths, groups = variance_components(terms, maps, units, priors, starts, spread, default_sd)
    shrunk, pools = pool(priors, terms, maps, starts, spread, units.scale)
    smallest = _SMALLEST_SCALE * float(weights.sum(axis=1).min())
    problem = Problem(
        X=X[None],
        y=y,
        weights=weights,
        tau=tau,
        map=level_map,
        prior=builder.rows(),
        scale=None if spec.scale is None else spec.scale / units.scale,
        scale_prior=(_SATURATED_SHAPE, _SATURATED_RATE * spread) if is_saturated else (0.0, smallest),
        group_columns=columns,
        group_values=values,
        components=components,
        shrunk=shrunk,
        signs=signs,
        bands=bands,
        geometries=(geometry,),
    )
    assembly = Assembly(
        design, maps, units, problem, copies, smooths, groups, pools, is_saturated or bool(pools)
    )
    if not stated:
        return assembly
    default = None if is_saturated else default
    return replace(assembly, stated=stated.rows(), stated_errors=stated.errors, default=default)


def _check_absorbed(terms: Terms, maps: LevelMaps, priors: Assignment) -> None:
    for t in terms.absorbed:
        is_free = maps.groups[t].varies_freely and maps.columns[0].varies_freely
        if not is_free or priors.groups[t] is not None or any(0 in columns for _, columns in priors.linear):
            raise BqregError(
                f"The absorbed effects of {terms.groups[t].name}, and the intercept that is part of them, "
                f"take no prior and no constraint. For effects that do, write (1 | {terms.groups[t].name})."
            )


def largest_term(design: Design) -> str:
    """A sentence that names the term with the most coefficients, for refusals."""
    terms = design.terms
    sizes = {term.name: term.stop - term.start for term in terms.linear}
    sizes |= {term.name: term.stop - term.start for term in terms.smooths}
    sizes |= {term.name: len(term.labels) * len(term.columns) for term in terms.groups}
    name = max(sizes, key=sizes.__getitem__)
    return f"The largest term is {name}, with {sizes[name]:,} coefficients a level."


def _identified_defaults(
    terms: Terms, geometry: Geometry, weights: Floats, priors: Assignment, unpenalised: Ints
) -> tuple[Ints, Floats]:
    """Check the rank at every level; return the default prior's columns, and all mean cross-products."""
    (n, p), checked = geometry.X.shape, unpenalised
    if len(unpenalised) > n:
        checked = np.setdiff1d(unpenalised, priors.covered("fixed"), assume_unique=True)
    weak = np.setdiff1d(
        unpenalised, priors.covered("flat", "fixed", "shrinkage", "other"), assume_unique=True
    )
    mean_gram = np.zeros((p, p))
    for level_weights in weights:
        gram = geometry.gram(level_weights) / level_weights.sum()
        n_rows = int(np.count_nonzero(level_weights))
        check_identified(gram[np.ix_(checked, checked)], n_rows, [terms.columns[j] for j in checked])
        mean_gram += gram / len(weights)
    return weak, mean_gram


def _map_and_group_columns(
    design: Design, maps: LevelMaps, units: Units, n_levels: int
) -> tuple[sparse.csr_array, Ints, Ints, Floats]:
    """The sparse map, where each column's and group term's parameters start, and the rows' group entries.

    A dense column's parameters are consecutive. A group term's run over (level set, group, effect).
    """
    p, n = len(maps.columns), len(design.X)
    counts = [1] * p + [len(term.labels) * len(term.columns) for term in design.terms.groups]
    every = [*maps.columns, *maps.groups]
    first_column = np.cumsum([0, *counts])
    starts = np.cumsum([0, *(count * level_map.size for count, level_map in zip(counts, every, strict=True))])
    width, entries = int(first_column[-1]), []
    for i, level_map in enumerate(every):
        level, parameter = np.nonzero(level_map.matrix)
        within = np.arange(counts[i])[:, None]
        entries.append(
            (
                (level * width + first_column[i] + within).ravel(),
                (starts[i] + parameter * counts[i] + within).ravel(),
                np.tile(level_map.matrix[level, parameter], counts[i]),
            )
        )
    row, column, value = map(np.concatenate, zip(*entries, strict=True))

    columns, values = [np.empty((n, 0), np.int64)], [np.empty((n, 0))]
    for t, (rows, weights) in enumerate(zip(design.groups, units.group_weights, strict=True)):
        q = rows.values.shape[1]
        columns.append(first_column[p + t] + rows.codes[:, None] * q + np.arange(q))
        values.append(rows.values @ units.groups[t])
        if weights is not None:
            values[-1] /= np.sqrt(weights)[rows.codes, None]
    whole = from_entries(value, row, column, (n_levels * width, starts[-1]))
    return whole, starts, np.hstack(columns), np.hstack(values)


def _spread(y: Floats) -> float:
    """The standard deviation of the response, less the effect of outliers."""
    deviation = y - median(y)
    typical = typical_size(deviation) or 1.0
    return max(float(np.std(winsorised(deviation, typical))), typical / 10)
