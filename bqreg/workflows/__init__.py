"""Work that takes many fits: one for each group, cross-validation and model comparison."""

from bqreg.workflows.by_group import GroupFits, fit_by
from bqreg.workflows.comparison import compare
from bqreg.workflows.validation import CrossValidation, cross_validate

__all__ = ["CrossValidation", "GroupFits", "compare", "cross_validate", "fit_by"]
