"""Draws for ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqreg.results.tables.parameters import Parameters


def to_arviz(blocks: Sequence[Parameters]) -> Any:
    """Build what the installed ArviZ reads: `InferenceData` before version 1, and a `DataTree` since."""
    try:
        import arviz
        import xarray
    except ModuleNotFoundError as error:
        raise ImportError('to_arviz needs ArviZ: pip install "bqreg[arviz]".', name="arviz") from error
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"ArviZ is installed but fails to import ({error}). ArviZ before 1.0 needs matplotlib "
            'before 3.11: pip install "bqreg[arviz]" picks versions that work together.',
            name="arviz",
        ) from error

    blocks = [block for block in blocks if block.raw.size]
    chains, draws = blocks[0].raw.shape[:2]
    coordinates: dict[str, list[Any]] = {"chain": list(range(chains)), "draw": list(range(draws))}
    taken = {_name(block.name) for block in blocks}
    posterior, raw = {}, {}
    for block in blocks:
        dimensions = ["chain", "draw"]
        for axis, given in block.axes.items():
            name, labels = _name(axis), [_label(label) for label in given]
            while name in taken or name in dimensions or coordinates.setdefault(name, labels) != labels:
                name = f"{_name(block.name)}_{name}"
            dimensions.append(name)
        shape = (chains, draws, *map(len, block.axes.values()))
        values = (block.raw if block.corrected is None else block.corrected).reshape(shape)
        posterior[_name(block.name)] = (dimensions, _read_only(values))
        if block.corrected is not None and not np.array_equal(values, block.raw.reshape(shape)):
            raw[_name(block.name)] = (dimensions, _read_only(block.raw.reshape(shape)))

    groups = {}
    for group, variables in (("posterior", posterior), ("raw_posterior", raw)):
        used = {
            name: pd.Index(coordinates[name]) for dimensions, _ in variables.values() for name in dimensions
        }
        if variables:
            groups[group] = xarray.Dataset(variables, used, attrs={"inference_library": "bqreg"})
    if arviz.__version__.startswith("0."):
        # Some releases warn of an unknown group in the constructor, but none does when it is assigned.
        data = arviz.InferenceData()
        for group, dataset in groups.items():
            data[group] = dataset
        return data
    return xarray.DataTree.from_dict(groups)


def _name(text: str) -> str:
    """netCDF and DataTree read a slash as a path."""
    return str(text).replace("/", "_")


def _label(label: Any) -> Any:
    return ":".join(map(str, label)) if isinstance(label, tuple) else label


def _read_only(values: np.ndarray) -> np.ndarray:
    """Large arrays are shared with the result, which a change to them would corrupt."""
    if values.nbytes < 2**26:
        return values.copy()
    view = values.view()
    view.flags.writeable = False
    return view
