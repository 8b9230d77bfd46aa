"""Exponentials and logarithms over vectors, since the C library's take one lane at a time.

They are good to a few last bits. A power's relative error grows with its logarithm, to 1e-13 at the
ends of the range of floats.
"""

import math
from typing import Any

import numpy as np

from .assembly import Module, function

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the last bits
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # the first has trailing zeros


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _polynomial(x: Any, terms: list[Any]) -> Any:
    """In pairs, by Estrin's scheme, so that few products wait for each other."""
    while len(terms) > 1:
        paired = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


def _exponential(m: Module, x: Any, less_one: bool) -> Any:
    held = m.where(x > 710, 710, m.where(x < -746, -746, x))
    rounded = held * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest = held - twos * _LN2[0] - twos * _LN2[1]
    small = rest + rest * rest * _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])
    count = rounded.cast("bitcast", m.whole) - _bits(_ROUNDER)
    half, result = m.binary("ashr", count, 1), small + 1
    for part in (half, count - half):  # in two, so that neither overflows
        result *= ((part + 1023) << 52).cast("bitcast", m.real)
    if less_one:
        result = m.where(twos.equals(0), small, result - 1)
    return m.where(x.differs(x), x, result)


@function
def exp(m: Module, x: Any) -> Any:
    return _exponential(m, x, False)


@function
def expm1(m: Module, x: Any) -> Any:
    return _exponential(m, x, True)


@function
def log(m: Module, x: Any) -> Any:
    bits = x.cast("bitcast", m.whole)
    twos = m.binary("ashr", bits - _bits(math.sqrt(0.5)), 52)
    rest = (bits - (twos << 52)).cast("bitcast", m.real)
    ratio, count = (rest - 1) / (rest + 1), twos.cast("sitofp", m.real)
    series = _polynomial(ratio * ratio, [2 / n for n in range(1, 23, 2)])
    result = m.where(x < math.inf, ratio * series + count * _LN2[1] + count * _LN2[0], x)
    return m.where(x <= 0, m.where(x.equals(0), -math.inf, math.nan), result)


@function
def log1p(m: Module, x: Any) -> Any:
    more = x + 1
    return m.where(more.equals(1) | x.equals(math.inf), x, log(m, more) * (x / (more - 1)))


@function
def tanh(m: Module, x: Any) -> Any:
    rise = _exponential(m, 2 * m.minimum(x, 20), True)
    return rise / (rise + 2)


@function
def logistic(m: Module, x: Any) -> Any:
    return 1 / (_exponential(m, -x, False) + 1)


@function
def power(m: Module, x: Any, y: Any) -> Any:
    size, half = _exponential(m, y * log(m, m.abs(x)), False), y * 0.5
    signed = m.where(m.floor(half).equals(half), size, -size)
    negative = m.where(m.floor(y).equals(y), signed, m.where(x.equals(-math.inf), size, math.nan))
    return m.where(y.equals(0) | x.equals(1), 1, m.where(x < 0, negative, size))


FUNCTIONS = {"exp": exp, "expm1": expm1, "log": log, "log1p": log1p, "tanh": tanh}
FUNCTIONS |= {"logistic": logistic, "pow": power}
