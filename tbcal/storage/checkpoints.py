"""Checkpoints. A fit is decided by its seed, so it resumes by recalling what it had computed.

The sampler starts again from the top, and each costly call whose arguments are in the journal
returns at once. No sampler has to save or restore a state of its own.
"""

import io
import threading
import time
import zipfile
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .fingerprint import digest

Arrays = dict[str, np.ndarray]


class Journal:
    """Results by their arguments. Every `interval` seconds, new ones go to `write` as one page."""

    def __init__(
        self,
        pages: Iterable[bytes] = (),
        write: Callable[[bytes], None] | None = None,
        interval: float = 0.0,
    ) -> None:
        self._write, self._interval = write, interval
        self._written = time.monotonic()
        self._new: dict[str, Any] = {}
        self._lock = threading.Lock()
        self._known: dict[str, Arrays] = {}
        for page in pages:
            for name, array in _read(page).items():
                key, _, field = name.partition(".")
                self._known.setdefault(key, {})[field] = array

    def recall(self, arguments: Any, compute: Callable[[], Arrays]) -> Arrays:
        """What `compute` gives, or gave before for the same `arguments`."""
        if self._write is None:
            return compute()
        if (found := self.find(key := digest(arguments))) is None:
            self.keep(key, found := compute())
        return found

    def find(self, key: str) -> Arrays | None:
        """What an earlier attempt kept under a key. It is given once."""
        return self._known.pop(key, None)

    def keep(self, key: str, found: Arrays) -> None:
        """Have some arrays in the next page."""
        if self._write is None:
            return
        with self._lock:
            self._new |= {f"{key}.{field}": array.copy() for field, array in found.items()}
            if time.monotonic() - self._written >= self._interval:
                page, new, self._new = io.BytesIO(), self._new, {}
                np.savez(page, **new)
                self._write(page.getvalue())
                self._written = time.monotonic()


def _read(page: bytes) -> Arrays:
    try:
        with np.load(io.BytesIO(page), allow_pickle=False) as arrays:
            return dict(arrays)
    except (zipfile.BadZipFile, ValueError, EOFError, OSError):
        return {}  # a damaged page costs only the time to compute it again
