"""The errors and warnings that users are meant to see."""

import difflib
import numbers
import site
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

MOST_DRAWS = 1_000_000
_NOT_THE_USERS = ("tbcal", "jax", "contextlib")
_gathering: ContextVar[dict[str, None] | None] = ContextVar("gathering", default=None)


class InputError(ValueError):
    """A mistake in a declaration, a table or a setting. The message says what to change."""


class CalibrationError(RuntimeError):
    """A sampler found nothing that it could return. `fits` holds other places that finished."""

    def __init__(self, message: str, fits: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.fits = dict(fits or {})


class ModelWarning(UserWarning):
    """Results that were computed, but may not mean what the user intended."""


def warn(message: str) -> None:
    """Give a `ModelWarning` at the user's own line; inside `gathered_warnings`, only note it."""
    if (gathered := _gathering.get()) is not None:
        gathered[message] = None
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def gathered_warnings() -> Iterator[Collection[str]]:
    """The distinct sentences that `warn` was given in the block, for a fit or a page to keep."""
    gathered: dict[str, None] = {}
    token = _gathering.set(gathered)
    try:
        yield gathered
    finally:
        _gathering.reset(token)


def users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """The lines on an error's way that are in no library, nor in tbcal."""
    libraries = ("<frozen", sysconfig.get_path("stdlib"), *site.getsitepackages())
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith(libraries)
        and "site-packages" not in frame.f_code.co_filename
        and str(frame.f_globals.get("__name__")).partition(".")[0] != "tbcal"
    ]
    return list(traceback.StackSummary.extract(iter(frames)))


def hint(name: object, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known name, or else lists them."""
    folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    options = list(folded.values())
    if not options:
        return "There are none."
    more = f" and {len(options) - 30} more" if len(options) > 30 else ""
    return f"Choose from {', '.join(options[:30])}{more}."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`."""
    return InputError(f"Unknown {kind} {name!r}. {hint(name, known)}")


def require_count(name: str, value: object, minimum: int = 1, most: int | None = None) -> None:
    """Refuse a setting that is not a whole number of at least `minimum`, or is over `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"`{name}` is {value:,}, but the limit is {most:,}, which bounds memory.")
