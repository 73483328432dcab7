"""Real data sets for examples. Their sources and terms are in the README.md beside the files."""

from pathlib import Path

import pandas as pd

from bqreg import checks

__all__ = ["load", "names"]

_NAMES = (
    "engel",
    "gag_urine",
    "gbsg",
    "mcycle",
    "melbourne",
    "mroz",
    "orthodont",
    "rice_farms",
    "star",
    "wagepan",
)


def names() -> list[str]:
    """List the bundled data sets.

    Examples
    --------
    >>> import bqreg.datasets
    >>> bqreg.datasets.names()[:3]
    ['engel', 'gag_urine', 'gbsg']
    """
    return list(_NAMES)


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a bundled data set.

    Parameters
    ----------
    name
        - "engel": `foodexp` and `income` of 235 Belgian households.
        - "gag_urine": the concentration `GAG` in the urine of 314 children, by `Age`.
        - "gbsg": days free of recurrence `rfstime`, and `status`, of 686 women in a breast cancer trial.
        - "mcycle": head acceleration `accel` at 133 `times` after a simulated crash.
        - "melbourne": the daily maximum temperature `tmax` by `time` in years, 1981 to 1990.
        - "mroz": `hours` worked, `participation` and background of 753 married women.
        - "orthodont": a skull `distance` by `age`, `Subject` and `Sex` for 27 children.
        - "rice_farms": output and inputs of 171 Indonesian farms (`id`), six rows each.
        - "star": `math` and `read` scores of first-grade pupils, with `class_type`, the teacher's
          `experience`, `school`, `gender` and `lunch`. It has missing values.
        - "wagepan": the log wage `lwage` of 545 men (`nr`) in each `year` from 1980 to 1987.

    Examples
    --------
    >>> import bqreg.datasets
    >>> bqreg.datasets.load("engel").shape
    (235, 2)
    """
    checks.choice("The data set", name, _NAMES)
    package = Path(__file__).parent
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return pd.read_csv(folder / f"{name}.csv")
