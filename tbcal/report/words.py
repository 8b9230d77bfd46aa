"""Identifiers as plain words, for as long as a page or its figures are being made."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_labels: ContextVar[Mapping[str, str] | None] = ContextVar("labels", default=None)
_CAPITALS = "art bcg daly dots dst etb gdp hiv icer ipt mdr ptb qaly rr tb tpt uk xdr"
_SPELLINGS = {word: word.upper() for word in _CAPITALS.split()}
_SPELLINGS |= {"dalys": "DALYs", "qalys": "QALYs", "xpert": "Xpert", "xray": "X-ray"}
_SPELLINGS |= {"100k": "100,000", "1000": "1,000", "pct": "(%)", "percent": "(%)"}
_PROSE = (  # words of tbcal's own warnings, which may also be somebody's names
    "all bound correlation data depth draws energy error mass model of output prior range rank "
    "rate runs sd size step tail target time to total weight"
)
_NAME = r"[a-z][a-z0-9]*(?:_[a-z0-9]+)*"
_QUALIFIED = re.compile(rf"(?s)({_NAME})((?:\[| \(| in | centre| spread| offset).*)")
_YEARS = re.compile(r"(.+?)_((?:19|2[01])\d\d)(?:_((?:19|2[01])\d\d))?")


@contextmanager
def labelled(labels: Mapping[str, str]) -> Iterator[None]:
    """A block in which names are put in words: by these labels, or else by their own."""
    token = _labels.set({**(_labels.get() or {}), **labels})
    try:
        yield
    finally:
        _labels.reset(token)


def worded(name: str) -> str:
    """`tb_deaths_2035` as `TB deaths in 2035`. Text that is no identifier stays as it is."""
    if (labels := _labels.get()) is None:
        return name
    if name in labels:
        return labels[name]
    if found := _QUALIFIED.fullmatch(name):
        return worded(found[1]) + found[2]
    if not re.fullmatch(_NAME, name):
        return name
    if found := _YEARS.fullmatch(name):
        return f"{worded(found[1])} in {'-'.join(filter(None, found.groups()[1:]))}"
    return " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))


def in_words(sentence: str, names: set[str]) -> str:
    """A sentence with some identifiers in words. Those in backticks are to be typed, and stay."""
    names = {name for name in names if len(name) > 1} - set(_PROSE.split())
    return re.sub(r"`[^`]*`|\w+", lambda x: worded(x[0]) if x[0] in names else x[0], sentence)


def opening(text: str) -> str:
    """Text to begin a sentence with."""
    return text[0].upper() + text[1:] if text[:2].islower() else text
