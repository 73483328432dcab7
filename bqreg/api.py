"""The functions that turn a formula and a table into a model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bqreg import checks
from bqreg.constraints import Constraint
from bqreg.design import Floats
from bqreg.errors import BqregError
from bqreg.families.linear import LaplaceModel
from bqreg.formula import Frame, as_text, build, caller_context
from bqreg.formula.data.tables import is_partitioned
from bqreg.formula.evaluation.binding import named_in
from bqreg.formula.training import PartOfTable
from bqreg.laplace.assembly.earlier import as_prior
from bqreg.laplace.assembly.identification import explaining_aliases
from bqreg.laplace.model import Model
from bqreg.laplace.specification import Specification
from bqreg.storage import classes


def quantreg(
    formula: str,
    data: Any,
    tau: Any = 0.5,
    *,
    likelihood: str = "laplace",
    prior: Any = None,
    scale: Any = None,
    constraints: Mapping[str, Any] | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    subset: Any = None,
    directions: Any = None,
    jitter: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Model[Any]:
    """Set up a Bayesian quantile regression; call `fit` on what it returns.

    Parameters
    ----------
    formula
        An R-style formula. Every term varies across levels unless it is wrapped in `shared()`.
    data
        A pandas or polars DataFrame, or an Arrow table. It is not changed. A Dask DataFrame is fitted in a
        few passes, without being held in memory, if the terms are linear.
    tau
        A level, or a list of levels, strictly between 0 and 1. Results list the levels in increasing order.
    likelihood
        "laplace" or "empirical".
    prior
        An object from `bqreg.priors` for all slopes, a dict from term name to one, or an earlier result.
        The defaults are weak and scaled from the data.
    scale
        The Laplace scale σ: None to estimate it for each level, or one number, or one for each of `tau`.
    constraints
        A dict from term name to a matrix A with a row for each of `tau`, so that the term's values are
        `A @ theta`, or to a helper from `bqreg.constraints`.
    weights
        A column name or an array.
    weight_type
        "frequency" weights count repeated rows; "sampling" weights matter only relative to each other.
        The default is "sampling" in a fit with `strata`. Otherwise it is "frequency", with a warning if the
        weights are not whole numbers.
    subset
        The subpopulation to fit: a condition such as `"age >= 65"`, or a mask. Unlike rows that are dropped
        beforehand, the other rows stay in the sampling design, as a survey's standard errors require.
    directions
        With `cbind`, a number of directions or an array of them.
    jitter
        With `cbind`, break ties with uniform noise: a width, a width per response, or True for each
        response's smallest gap between values.
    missing
        "drop" leaves out incomplete rows; "raise" refuses them.
    context
        The functions and variables that the formula may use; by default the caller's.

    Examples
    --------
    >>> import bqreg
    >>> engel = bqreg.datasets.load("engel")
    >>> result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.5, 0.9]).fit(seed=0)
    >>> result.params.loc["income"].round(1).tolist()
    [0.4, 0.6, 0.7]
    """
    levels = checks.levels(tau)
    checks.choice("likelihood", likelihood, ("laplace", "empirical"))
    scalar_tau = checks.is_scalar(tau)
    order = np.argsort(np.array([tau] if scalar_tau else list(tau), dtype=float))
    context = caller_context() if context is None else context
    scale = _scale(scale, levels, order)
    constraints = None if constraints is None else _constraints(constraints, levels, order)
    specify = functools.partial(_specification, levels, scalar_tau, prior, scale, constraints)
    options: dict[str, Any] = {"weights": weights, "subset": subset, "missing": missing}
    if is_partitioned(data):
        from bqreg.families.partitioned.model import PartitionedModel
        from bqreg.families.partitioned.support import Supported

        options["weight_type"] = checks.choice(
            "weight_type", _or_frequency(weight_type), ("frequency", "sampling")
        )
        options |= {"likelihood": likelihood, "prior": prior, "directions": directions, "jitter": jitter}
        supported = Supported(formula, data, context, options)
        return PartitionedModel(supported, functools.partial(specify, weight_type))
    family = functools.partial(_family, likelihood=likelihood, directions=directions, jitter=jitter)
    model = _model(family, specify, formula, data, weight_type, context=context, **options)
    if weights is not None and weight_type is None:
        # A fit with strata takes such weights to be sampling weights, and must then build the model again.
        table = model._spec.frame._table
        options["context"] = named_in([as_text(formula), subset], table, context)
        rows = data if isinstance(data, PartOfTable) else table.frame
        model._as_survey = functools.partial(_model, family, specify, formula, rows, "sampling", **options)
    return model


def _model(
    family: Callable[[Specification], Model[Any]],
    specify: Callable[[str | None, Frame], Specification],
    formula: Any,
    data: Any,
    weight_type: str | None,
    **options: Any,
) -> Model[Any]:
    frame = build(formula, data, weight_type=_or_frequency(weight_type), **options)
    spec = specify(weight_type, frame)
    with explaining_aliases(frame), checks.out_of_memory("The model", "Use fewer levels or terms."):
        return family(spec)


def _or_frequency(weight_type: str | None) -> str:
    return "frequency" if weight_type is None else weight_type


def _specification(
    levels: Floats,
    scalar_tau: bool,
    prior: Any,
    scale: Floats | None,
    constraints: Mapping[str, Any] | None,
    weight_type: str | None,
    frame: Frame,
) -> Specification:
    return Specification(
        frame,
        levels,
        scalar_tau,
        frame.recipe.by_term(prior) if isinstance(prior, Mapping) else as_prior(prior, frame, levels),
        scale,
        None if constraints is None else frame.recipe.by_term(constraints),
        _or_frequency(weight_type),
        (*frame.cautions, *(checks.whole_weights(frame.design.weights) if weight_type is None else ())),
    )


def _family(spec: Specification, likelihood: str, directions: Any, jitter: Any) -> Model[Any]:
    terms = spec.frame.design.terms
    is_plain = (
        terms.response_kind == "plain" and likelihood == "laplace" and not (terms.indices or terms.local)
    )
    if terms.absorbed and not is_plain:
        name = terms.groups[terms.absorbed[0]].name
        raise BqregError(
            f"Absorbed factors need an ordinary numeric response, the Laplace likelihood, and no si() or "
            f"local(). Move {name} before the bar, as C({name}) or as (1 | {name})."
        )
    if terms.response_kind == "cbind" or terms.local is not None:
        if likelihood != "laplace":
            raise BqregError('cbind() and local() need likelihood="laplace".')
        from bqreg.families.directional.model import DirectionalModel

        return DirectionalModel(spec, directions, jitter)
    for name, value in (("directions", directions), ("jitter", jitter)):
        if value is not None:
            raise BqregError(f"{name}= is for several responses, as in cbind(y1, y2) ~ x.")
    if likelihood == "empirical":
        from bqreg.families.empirical.model import EmpiricalModel

        return EmpiricalModel(spec)
    if terms.indices:
        from bqreg.families.index.model import IndexModel

        return IndexModel(spec)
    return LaplaceModel(spec, classes.response(terms.response_kind))


def _row_order(value: Any, levels: Floats, order: Any) -> Any:
    """How to sort one value per level: by its labels if they are the levels, else as `tau` was sorted."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind == "f":
        return np.argsort([checks.level_position(label, levels) for label in value.index])
    return order


def _scale(scale: Any, levels: Floats, order: Any) -> Floats | None:
    if scale is None:
        return None
    if checks.is_scalar(scale):
        return np.full(len(order), checks.positive("scale", scale))
    if len(scale) != len(order):
        raise BqregError(f"scale has {len(scale)} values for {len(order)} levels.")
    return np.array([checks.positive("scale", value) for value in scale])[_row_order(scale, levels, order)]


def _constraints(constraints: Any, levels: Floats, order: Any) -> dict[str, Any]:
    """Put each matrix's rows in the order of the sorted levels."""
    if not isinstance(constraints, Mapping):
        raise BqregError(
            f"constraints must be a dict from term name to a matrix or a helper, not {constraints!r}."
        )
    ordered = dict(constraints)
    for name, value in constraints.items():
        if not isinstance(value, Constraint):
            matrix = checks.finite(f"The constraint on {name}", value)
            ordered[name] = (
                matrix[_row_order(value, levels, order)] if matrix.shape[:1] == order.shape else matrix
            )
    return ordered
