"""A problem over some of its columns, with the others held at given values."""

from dataclasses import replace

import numpy as np

from bqreg.design import Floats, Ints
from bqreg.samplers.problem import PriorRows, Problem


def restricted(problem: Problem, theta: Floats, columns: Ints, groups: bool) -> tuple[Problem, Ints]:
    """The problem of the dense `columns`, and perhaps the `groups`, with the positions of its parameters.

    The other parameters are held at `theta`. The new problem has no variance components.
    """
    p, prior = problem.X.shape[2], problem.prior
    kept = np.concatenate([columns, np.arange(p, problem.width if groups else p)])
    level_map = problem.column_map(kept)
    free, others = np.unique(level_map.indices), theta.copy()
    others[free] = 0
    used = np.flatnonzero(np.diff(prior.rows[:, free].indptr))
    entries = np.s_[:, : None if groups else 0]
    smaller = replace(
        problem,
        X=problem.X[:, :, columns],
        y=problem.residuals(others),
        map=level_map[:, free],
        prior=PriorRows(
            prior.rows[used][:, free], (prior.centre - prior.rows @ others)[used], prior.df[used]
        ),
        group_columns=problem.group_columns[entries] - p + len(columns),
        group_values=problem.group_values[entries],
        components=(),
        shrunk=(),
        bands=(),
    )
    return smaller, free
