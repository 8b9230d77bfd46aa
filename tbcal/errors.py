"""The errors that users are meant to see."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any


class InputError(ValueError):
    """A mistake in a declaration, a table or a setting. The message says what to change."""


class CalibrationError(RuntimeError):
    """A sampler found nothing that it could return. `fits` holds other places that finished."""

    def __init__(self, message: str, fits: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.fits = dict(fits or {})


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


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
