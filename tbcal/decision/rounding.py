"""Figures rounded to what is known of them, and put in words."""

import math
import re

import numpy as np

_CURRENCY = re.compile(r"([A-Z]{0,3}[$£€₹¥₦₱])(.*)")
_LARGE = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))


def rounded(value: float, width: float = math.nan) -> float:
    """To about a tenth of its interval's width, but to two digits at least; with none, to three."""
    if not math.isfinite(value) or not value:
        return value + 0.0
    leading = math.floor(math.log10(abs(value)))
    if not 0 < width < math.inf:
        return round(value, 2 - leading)
    last = math.floor(math.log10(width / 10))
    return round(value, -max(min(last, leading - 1), last - 2, leading - 7)) + 0.0


def digits(value: float) -> str:
    """A rounded number in full, with separators."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 and not value % 1 else f"{value:,.8g}"


def amount(value: float, unit: str = "", width: float = math.nan) -> str:
    """A figure for a sentence: `6.7 million DALYs`, `US$430 a year`, `12%`."""
    value = rounded(float(value), width)
    size, name = next(((s, n) for s, n in _LARGE if s <= abs(value) < 1e15), (1, ""))
    sign, text = "-" * (value < 0), digits(abs(value) / size) + name
    if money := _CURRENCY.fullmatch(unit):
        return f"{sign}{money[1]}{text}{money[2]}"
    return f"{sign}{text}{' ' * bool(unit and unit[0] != '%')}{unit}"


def r_hat_text(value: float) -> str:
    """Rounded down, so that one under its limit looks it."""
    return f"{np.floor(1000 * value) / 1000:.3f}"
