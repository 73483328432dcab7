"""The model that `quantreg` returns for a Dask frame, and the order of its passes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bqreg.design import Design, Floats
from bqreg.errors import DataError, FormulaError
from bqreg.families.partitioned import passes, search
from bqreg.families.partitioned.band import Band
from bqreg.families.partitioned.reduction import Reduction
from bqreg.families.partitioned.response import LeftTheBand, Reduced, clusters_of, working_coefficients
from bqreg.families.partitioned.result import PartitionedResult, Tally
from bqreg.families.partitioned.scan import Scan, Scanner
from bqreg.families.partitioned.source import Source
from bqreg.families.partitioned.support import Supported
from bqreg.families.partitioned.survey import Sample, Survey
from bqreg.formula import Frame, build
from bqreg.formula.data.columns import to_numbers
from bqreg.formula.sampling.design import SamplingDesign
from bqreg.laplace import pipeline
from bqreg.laplace.assembly.identification import explaining_aliases
from bqreg.laplace.assembly.problem import Assembly, assemble
from bqreg.laplace.assembly.units import AliasedError, Units
from bqreg.laplace.calibration.pilot import Pilot
from bqreg.laplace.conclusion import conclude
from bqreg.laplace.dependent_rows import DependentRows
from bqreg.laplace.model import Model
from bqreg.laplace.options import Options
from bqreg.laplace.specification import Specification
from bqreg.laplace.stages import Sampled
from bqreg.numerics.chains import Run
from bqreg.numerics.matrices import weighted_gram

_MOST_PASSES = 12  # for each fit, of which a stated prior needs two
_RESPONSE_VALUES = 200  # that a result keeps, to check that the left side is monotone

T = TypeVar("T")


class PartitionedModel(Model[PartitionedResult]):
    """A linear quantile regression on a Dask frame. Nothing is read until `fit`.

    `specify` checks the model's other arguments against a frame.
    """

    _methods, _cov_types = Reduced.methods, Reduced.cov_types

    def __init__(self, supported: Supported, specify: Callable[[Frame], Specification]) -> None:
        self._supported, self._specify = supported, specify

    def _sampling(self, dependent: DependentRows, cov_type: str) -> SamplingDesign:
        return self._supported.sampling(dependent, cov_type)

    def _fit(self, options: Options, run: Run, sampling: SamplingDesign) -> PartitionedResult:
        table = _Passes(self._supported, self._supported.source(sampling), run)
        spec = self._specify(table.frame)
        template, multiples = table.assemble(spec)
        templates = [template]
        if pipeline.adds_prior(template, options, run):
            templates.append(template.changed(prior=template.default))
        bands = [search.from_sample(assembly, multiples, Pilot(run)) for assembly in templates]
        spec, templates = replace(spec, frame=spec.frame.without_rows()), list(map(_without_rows, templates))
        del template
        table.forget_sample()

        def sample(reduction: Reduction) -> tuple[Sampled, Floats | None]:
            return pipeline.sample(Reduced(spec, reduction), options, run), None

        # The data alone may put the fit far from the posterior, so each has a band of its own.
        posterior = table.settle(templates[0], bands[0], sample) if len(templates) > 1 else None

        def finish(reduction: Reduction) -> tuple[PartitionedResult, Floats | None]:
            return _result(Reduced(spec, reduction), reduction, posterior, table, options, run)

        return table.settle(templates[-1], bands[-1], finish)


def _result(
    response: Reduced,
    reduction: Reduction,
    posterior: Sampled | None,
    table: "_Passes",
    options: Options,
    run: Run,
) -> tuple[PartitionedResult, Floats | None]:
    """The result, and its coefficients (S, K, p) in working units if they were resampled.

    Resampled draws can lie further out than the sampler's, so the band may have to grow to hold them.

    If the `posterior` has been sampled already, the `response` is that of the data alone.
    """
    groups = table.source.groups
    clusters = None if groups is None else clusters_of(reduction, groups)
    if clusters is not None and clusters.count < 2:
        raise DataError(f"{groups} has only one cluster, and clustered intervals need many.")
    sampled = pipeline.sample(response, options, run)
    planned = pipeline.plan_correction(posterior or sampled, posterior and sampled, options, run, clusters)
    correction, reached = planned.correction, None
    correction.spread(run.branch(1))
    if (resampled := correction.plan.resampled).any():
        reached = working_coefficients(reduction.assembly.problem, sampled.draws)
        reached = np.where(resampled[:, None], reached, reduction.band.centres)
    correction.finish(run.branch(1))
    used, weight, _ = reduction.scan.totals.tolist()
    tally = Tally(
        sum(count for count, _ in table.fingerprints),
        int(used),
        None if table.source.weights is None else weight,
        len(table.fingerprints),
        table.count,
        reduction.share_below(correction.centre),
        table.response_values,
        table.dummies,
    )
    return PartitionedResult(response.spec.frame, conclude(planned), tally), reached


class _Passes:
    """The passes of one fit, of which the first is made at once and gives the `frame` of a sample."""

    def __init__(self, supported: Supported, source: Source, run: Run) -> None:
        self.source, self.count, self._progress = source, 1, run.progress
        self._data = passes.reading(supported.data, source.types)
        survey = Survey(
            source, supported.layout, supported.required, supported.context, self._data.npartitions
        )
        sample = passes.reduce(self._data, survey.read, survey.merge, run.progress, "pass 1")
        self.fingerprints = sample.fingerprints
        self.frame, self._multiples = _learn(supported, source, sample)
        self._recipe = self.frame.recipe
        self.response_values, self.dummies = _response_values(self.frame), _dummies(self.frame)

    def forget_sample(self) -> None:
        """Free the memory of the first pass."""
        del self.frame, self._multiples

    def assemble(self, spec: Specification) -> tuple[Assembly, Floats]:
        """The model on a sample, and how many of the table's rows each of its rows stands for."""
        design = spec.frame.design
        try:
            return _assembled(spec, design, self._multiples), self._multiples
        except AliasedError:
            # The rows that tell the columns apart may be so rare that the sample has none. Their leverage
            # finds them.
            X, rows = design.X, float(self._multiples.sum())
            means = np.where(np.arange(X.shape[1]) < 1, 0, X.mean(axis=0) * design.terms.has_intercept)
            units = Units(0.0, 1.0, means, np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1.0), ())
            gram, none = (
                weighted_gram((X - means) / units.sds, self._multiples) / rows,
                np.zeros((1, *[X.shape[1]] * 2)),
            )
            kept = self.scan(units, Band(none[0, :1], none, np.ones(1), gram, rows, np.inf, 0.0)).kept
        weights = None if design.weights is None else kept.weight
        design = Design(
            design.terms, np.arange(len(kept.y)), kept.X * units.sds + means, kept.y, weights=weights
        )
        with explaining_aliases(spec.frame):
            return _assembled(spec, design, kept.count / kept.chance), kept.count / kept.chance

    def settle(
        self, template: Assembly, band: Band, fit: Callable[[Reduction], tuple[T, Floats | None]]
    ) -> T:
        """Scan until a band holds the draws of a `fit`, which also returns any that it resampled."""
        may_widen = True
        for _ in range(_MOST_PASSES):
            reduction = Reduction(template, band, self.scan(template.units, band), self.source.is_sampling)
            try:
                if band.share < 1:
                    band = search.after_scan(reduction)
                else:
                    found, resampled = fit(reduction)
                    wider = (
                        search.after_resampling(reduction, resampled)
                        if may_widen and resampled is not None
                        else None
                    )
                    if wider is None:
                        return found
                    band, may_widen = wider, False
            except LeftTheBand as left:
                band = search.after_draws(reduction, left.coefficients, left.scale)
            del reduction  # before the next pass fills the memory again
        raise DataError(
            f"The fit has not settled after {self.count} passes. Check for heavy ties or extreme values, "
            f"or fit a sample in memory: data.sample(frac=0.01).compute()."
        )

    def scan(self, units: Units, band: Band) -> Scan:
        """One more pass."""
        self.count += 1
        scanner = Scanner(self.source, self._recipe, units, band, self.fingerprints, self.count)
        return passes.reduce(self._data, scanner.read, Scan.merge, self._progress, f"pass {self.count}")


def _learn(supported: Supported, source: Source, sample: Sample) -> tuple[Frame, Floats]:
    """The frame of the sample, with the table's own weights, and the multiple of each of its rows."""
    if not len(sample.rows):
        total, gaps = sum(count for count, _ in sample.fingerprints), sample.gaps.items()
        causes = (
            ", ".join(f"{name!r} is missing in {count:,}" for name, count in gaps)
            or "their weights are all zero"
        )
        raise DataError(
            f"No rows are left of the {total:,} in the data: {causes}." if total else "The data have no rows."
        )
    weights = source.row_weights(source.table(sample.rows))
    counts = sample.multiples if weights is None or source.is_sampling else sample.multiples * weights
    frame = build(
        supported.formula, sample.rows, weights=counts, context=supported.context, layout=supported.layout
    )
    for text in frame.recipe.fixed:
        raise FormulaError(
            f"{text} depends on other rows, so it cannot be worked out by partition. Make it a column."
        )
    design = replace(frame.design, weights=None if weights is None else weights[frame.design.rows])
    return replace(frame, design=design), sample.multiples[design.rows]


def _numbers(frame: Frame, name: str) -> Floats:
    """The distinct values of a column in the sample's rows, or none unless it holds numbers."""
    column = frame._table[name].take(frame.design.rows)
    values = to_numbers(column, name) if column.kind == "number" else np.empty(0)
    return np.unique(values[~np.isnan(values)])


def _response_values(frame: Frame) -> tuple[float, ...]:
    """Some values of the one column on the left side, from its least to its greatest."""
    names = frame.recipe.response_variables
    values = _numbers(frame, names[0]) if len(names) == 1 else np.empty(0)
    positions = np.linspace(0, len(values) - 1, min(len(values), _RESPONSE_VALUES)).astype(int)
    return tuple(values[positions].tolist())


def _dummies(frame: Frame) -> tuple[str, ...]:
    """The covariates that hold only 0 and 1. If a column has another value, so has the sample."""
    return tuple(name for name in frame.recipe.variables if np.array_equal(_numbers(frame, name), [0, 1]))


def _assembled(spec: Specification, design: Design, multiples: Floats) -> Assembly:
    weights = design.row_weights
    if spec.weight_type == "sampling":
        weights = weights * (multiples @ weights) / (multiples @ weights**2)
    return assemble(replace(spec, weight_type="frequency"), replace(design, weights=weights * multiples))


def _without_rows(assembly: Assembly) -> Assembly:
    problem = assembly.problem.take(np.arange(0))
    design = Design(assembly.design.terms, np.arange(0), problem.X[0])
    return replace(assembly, design=design, problem=problem, copies=np.empty(0))
