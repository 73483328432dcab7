"""Save and load results."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bqreg import checks
from bqreg.errors import BqregError, StorageError, require
from bqreg.storage import archive, codec


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`, replacing any file there only once the new one is complete."""
    arrays: list[np.ndarray] = []
    archive.write(path, codec.encode(result, arrays), arrays)


def load(
    path: str | os.PathLike[str],
    *,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    trusted: bool = False,
) -> Any:
    """Read a result that `result.save` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The saved file.
    functions
        Your own functions that the formula calls, by name.
    trusted
        Allow any Python in the stored formula. Use it only for a file whose author you trust.

    Raises
    ------
    StorageError
        If the file is missing, cut, altered or from a newer release, or its formula needs more than
        the known transforms and `functions`.
    """
    trusted = checks.flag("trusted", trusted)
    if functions is not None and not isinstance(functions, Mapping):
        raise BqregError(f"functions must be a dict from name to function, not {functions!r}.")
    tree, arrays, size = archive.read(path)
    try:
        result = codec.Reader(arrays, size, functions or {}, trusted).decode(tree)
        require(hasattr(result, "save"), "the type of its contents")
    except BqregError as error:
        raise StorageError(f"Cannot load {os.fspath(path)!r}: {error}") from None
    except Exception as error:  # pandas and NumPy raise many kinds for values that they cannot take.
        raise StorageError(f"{os.fspath(path)!r} does not hold a valid result ({error!r}).") from error
    return result
