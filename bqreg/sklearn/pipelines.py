"""Whether the steps of a pipeline have seen the outcomes before the estimator does."""

import inspect
from typing import Any

from sklearn.feature_selection import SelectorMixin, VarianceThreshold
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags


def supervised_steps() -> tuple[str, ...]:
    """The classes of the earlier steps that may learn from y, in the pipelines that are now being fitted.

    A pipeline tells its last step nothing about the others, and the rows do not show what was done to them.
    So the pipelines are found among the callers, and only their public `steps` are read.
    """
    found: list[str] = []
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and isinstance(caller := frame.f_locals.get("self"), Pipeline):
            found += [
                type(part).__name__ for _, step in caller.steps[:-1] for part in _supervised_parts(step)
            ]
        frame = frame.f_back
    return tuple(dict.fromkeys(found))


def _supervised_parts(step: Any) -> list[Any]:
    """Those of a step and the transformers inside it that may use y."""
    if not hasattr(step, "fit"):  # "passthrough" or None
        return []
    try:
        if _may_use_outcomes(step):
            return [step]
        inner = step.get_params(deep=True).values()
        return [
            part
            for part in inner
            if hasattr(part, "fit") and hasattr(part, "transform") and _may_use_outcomes(part)
        ]
    except (AttributeError, TypeError):  # a pipeline can fit a user's class that cannot list its parameters
        return [step]


def _may_use_outcomes(step: Any) -> bool:
    """A step shows only whether it requires y. Selectors use it without that, and so may a user's class."""
    if not type(step).__module__.startswith("sklearn."):
        return True
    is_selector = isinstance(step, SelectorMixin) and not isinstance(step, VarianceThreshold)
    y = inspect.signature(step.fit).parameters.get("y")
    return is_selector or get_tags(step).target_tags.required or (y is not None and y.default is y.empty)
