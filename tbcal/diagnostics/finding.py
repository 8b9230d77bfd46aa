"""One thing that a check found."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

VERDICTS = ("ok", "warning", "failed")


@dataclass(frozen=True)
class Finding:
    """What is so, and what to try. A finding whose verdict is `ok` is only a note."""

    check: str
    verdict: str
    text: str


def worst(verdicts: Iterable[str]) -> str:
    """The gravest of some verdicts."""
    return max(verdicts, key=VERDICTS.index, default="ok")


def listed(items: Sequence[str], most: int = 4) -> str:
    """A few items as words: `a, b and 3 more`."""
    shown = list(items[:most]) + ([f"{len(items) - most} more"] if len(items) > most else [])
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def figure(value: float) -> str:
    """A number to about four digits, in exponent form only if it is extreme."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
