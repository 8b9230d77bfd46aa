"""Labels as people write them, and age bands."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import InputError, unknown

Band = tuple[float, float]  # from, and up to but not including
_N = r"(\d+(?:\.\d+)?)"
_UNITS = re.compile(r"\b(?:aged?|ages)\b|(?:years?|yrs?|y|ans|anos|años)(?: old)?\b")
_FORMS = (
    (rf"{_N}(?:-|to)<{_N}", lambda a, b: (a, b)),
    (rf"{_N}(?:-|_|to|à|a){_N}", lambda a, b: (a, b + 1)),
    (
        rf"{_N}(?:\+|-?plus|and(?:over|above|older)|or(?:more|over|older)|etplus|ymás|emais)",
        lambda a: (a, math.inf),
    ),
    (rf"(?:>=|≥){_N}", lambda a: (a, math.inf)),
    (rf">{_N}", lambda a: (a + 1, math.inf)),
    (rf"(?:<|under){_N}", lambda b: (0.0, b)),
    (rf"(?:<=|≤){_N}", lambda b: (0.0, b + 1)),
)
_OLDEST = 100  # a band such as 15-99 means 15+
_EVERYONE = {"all", "total", "allages", "both", "bothsexes", "tous", "todos"}


def ages(edges: Iterable[float]) -> tuple[str, ...]:
    """Labels for age bands, from where each begins: `ages([0, 5, 15])` is 0-4, 5-14 and 15+."""
    try:
        starts = [float(edge) for edge in edges]
    except (TypeError, ValueError):
        raise InputError(
            f"`ages` takes the age at which each band begins, not {edges!r}."
        ) from None
    if not (
        starts
        and starts[0] >= 0
        and starts[-1] < math.inf
        and all(a < b for a, b in pairwise(starts))
    ):
        raise InputError(
            f"The ages at which bands begin must increase from zero or more, unlike {starts}."
        )
    whole = [
        f"{a:g}-{b - 1:g}" if a.is_integer() and b.is_integer() else f"{a:g}-<{b:g}"
        for a, b in pairwise(starts)
    ]
    return (*whole, f"{starts[-1]:g}+")


def text(label: Any) -> str:
    """A label as text, in which 5 and 5.0 are alike."""
    return (
        f"{label:.15g}"
        if isinstance(label, numbers.Real) and not isinstance(label, bool)
        else str(label)
    )


@lru_cache(4096)
def _folded(label: str) -> str:
    plain = unicodedata.normalize("NFKC", label).casefold()
    return "".join(re.sub("[\u2010-\u2015\u2212]", "-", plain).split())


@lru_cache(4096)
def band(label: str) -> Band | None:
    """The ages that a label covers, if it is a band."""
    words = _folded(_UNITS.sub("", label.casefold()))
    for pattern, make in _FORMS:
        if found := re.fullmatch(pattern, words):
            return make(*map(float, found.groups()))
    return None


def means_everyone(label: Any) -> bool:
    """Whether a label stands for all of its stratum."""
    return _folded(text(label)) in _EVERYONE


def bands(labels: Sequence[Any]) -> list[Band] | None:
    """The band of each label, if all are bands. Plain numbers are where each begins."""
    words = [text(label) for label in labels]
    found = [band(word) for word in words]
    starts = [
        each[0] if each else float(word) if re.fullmatch(_N, word.strip()) else None
        for word, each in zip(words, found, strict=True)
    ]
    known = sorted(start for start in starts if start is not None)
    if len(set(known)) < len(labels):
        return None
    following = dict(pairwise([*known, math.inf]))
    return [
        # Some write 0-5, 5-15 for what others write as 0-4, 5-14.
        each if each and each[1] != following[start] + 1 else (start, following[start])
        for start, each in zip(starts, found, strict=True)
        if start is not None
    ]


def contiguous(stratum: str, labels: Sequence[Any]) -> list[Band]:
    """The bands of some labels, which must leave no gap and not overlap."""
    if (found := bands(labels)) is None:
        raise InputError(
            f"The labels of {stratum} are not all age bands: {', '.join(map(text, labels[:6]))}. "
            "Write them as 0-4, 5-14 and 15+, or make them with `tbcal.ages`."
        )
    for (a, first), (b, second) in pairwise(sorted(zip(found, map(text, labels), strict=True))):
        if a[1] != b[0]:
            fault = "leave a gap" if a[1] < b[0] else "overlap"
            raise InputError(f"The bands {first} and {second} of {stratum} {fault}.")
    return found


def positions(stratum: str, label: Any, labels: Sequence[Any]) -> tuple[int, ...]:
    """Where a label is among a stratum's: one place, or several for a wider band."""
    words = [text(each) for each in labels]
    if (word := text(label)) in words:
        return (words.index(word),)
    alike = [i for i, each in enumerate(words) if _folded(each) == _folded(word)]
    if len(alike) == 1:
        return tuple(alike)
    wanted, own = band(word), bands(labels)
    if wanted is None or own is None:
        raise unknown(f"label of {stratum}", label, words)
    low, high = wanted
    # 0-5 is a band only where the stratum's own labels are written so.
    if any(
        band(each) == (a, b + 1) and b == high - 1 for each, (a, b) in zip(words, own, strict=True)
    ):
        high -= 1
    if high >= _OLDEST and high > max(a for a, _ in own):
        high = max(b for _, b in own)
    inside = tuple(i for i, (a, b) in enumerate(own) if low <= a and b <= high)
    cut = [words[i] for i, (a, b) in enumerate(own) if a < high and b > low and i not in inside]
    if cut:
        raise InputError(
            f"The band {word} cuts across the model's {cut[0]}. Use a band that is made of whole "
            f"ones of {', '.join(words)}, or give the model another edge."
        )
    ends = sorted(own[i] for i in inside)
    if not ends or [low, *(b for _, b in ends)] != [*(a for a, _ in ends), high]:
        raise InputError(
            f"The band {word} has ages that the model's {stratum} lacks: it has {', '.join(words)}."
        )
    return inside


def overlaps(old: Sequence[Band], new: Sequence[Band]) -> np.ndarray:
    """The share of each old band, a column, that lies in each new one, if ages are even in it.

    A band with no end is taken to last as long as the one before it.
    """
    (a, b), (low, high) = np.array(old).T, np.array(new).T[..., None]
    widths = (b - a)[np.argsort(a)]
    b = np.where(b < math.inf, b, a + (widths[-2] if len(a) > 1 else _OLDEST))
    return np.maximum(np.minimum(b, high) - np.maximum(a, low), 0) / (b - a)
