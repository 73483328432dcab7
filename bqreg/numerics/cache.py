"""Keep a kernel's machine code on disk, in such a way that no trouble with the files can stop a fit.

numba writes and reads the files. This module names them, and keeps a checksum beside them, since numba would
run damaged machine code as readily as sound code.
"""

import contextlib
import os
import pickle
import re
import threading
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from bqreg.numerics.cache_key import code_key, settings_key


class CachedFunction:
    """A function compiled under numba's `options`, which does without the cache where it must."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._signatures_on_disk, self._lock = 0, threading.Lock()
        settings, code = settings_key(options), code_key(function, options)
        # numba names its files after the function.
        function.__qualname__ = f"{function.__name__}_{settings}_{code}"
        self._files: _Files | None = None
        try:
            self._dispatcher = numba.njit(cache=True, **options)(function)
            self._files = _Files(Path(self._dispatcher.stats.cache_path), function, settings, code)
            if not self._files.are_sound():
                self._files.remove()
        except (RuntimeError, OSError):  # numba found no writable folder, or damaged files cannot be removed
            self._stop_caching()

    @property
    def signatures(self) -> list[Any]:
        """The types of arguments for which machine code is in memory."""
        return list(self._dispatcher.signatures)

    def __call__(self, *arguments: Any) -> Any:
        # numba keeps what it has compiled even if it cannot save it, so a second try gets past a full disk.
        for _ in range(2):
            try:
                return self._dispatcher(*arguments)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                # These come from the cache, before the kernel has begun. But an OSError without a number is
                # the user's, such as the TimeoutError of a signal handler.
                if self._files is None or getattr(error, "errno", 0) is None:
                    raise
                with contextlib.suppress(OSError):
                    self._files.remove()
            finally:
                if len(self._dispatcher.signatures) != self._signatures_on_disk:
                    self._record_new_files()
        self._stop_caching()
        return self._dispatcher(*arguments)

    def _record_new_files(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._signatures_on_disk = len(self._dispatcher.signatures)
            if self._files and self._dispatcher.stats.cache_misses and not self._files.are_sound():
                self._files.write_checksum()
                self._files.remove_outdated()

    def _stop_caching(self) -> None:
        self._dispatcher = numba.njit(**self._options)(self._function)


class _Files:
    """The files of one kernel under one choice of settings: numba's index, its machine code, a checksum."""

    def __init__(self, folder: Path, function: Callable[..., Any], settings: str, code: str) -> None:
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        self._folder, self._prefix = folder, f"{name}_{settings}_{code}-"
        self._checksum_file = folder / f"{self._prefix}checksum"
        # Earlier releases ended the name in a single checksum of eight digits.
        self._any_version = re.compile(rf"{re.escape(name)}_({settings}_[0-9a-f]+|[0-9a-f]{{8}})-")

    def are_sound(self) -> bool:
        """Whether the files are as they were when the checksum was written."""
        try:
            return self._checksum_file.read_bytes() == self._checksum()
        except OSError:
            return False

    def write_checksum(self) -> None:
        """Replace the checksum in one step, since other processes may be reading it."""
        draft = self._folder / f"{self._prefix}{uuid.uuid4().hex[:8]}.tmp"
        try:
            draft.write_bytes(self._checksum())
            draft.replace(self._checksum_file)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        """Remove numba's files, so that it compiles the kernel again."""
        for path in self._numba_files():
            path.unlink(missing_ok=True)

    def remove_outdated(self) -> None:
        """Remove what earlier versions of the kernel left. The files for other settings stay."""
        for name in os.listdir(self._folder):
            if self._any_version.match(name) and not name.startswith(self._prefix):
                (self._folder / name).unlink(missing_ok=True)

    def _numba_files(self) -> list[Path]:
        names = (name for name in os.listdir(self._folder) if name.endswith((".nbi", ".nbc")))
        return [self._folder / name for name in sorted(names) if name.startswith(self._prefix)]

    def _checksum(self) -> bytes:
        return repr([(path.name, zlib.crc32(path.read_bytes())) for path in self._numba_files()]).encode()
