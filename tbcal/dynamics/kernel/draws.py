"""The random numbers of `jax.random`, and tbcal's binomials, in each lane.

A key is 64 bits that travel as a double. The generator is Threefry-2x32 (Salmon et al. 2011).
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

from ..binomial import attempt, drawn, walk
from .assembly import Module, function
from .elementary import exp, log, log1p

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_ONE = 0x3FF << 52


def _packed(m: Module, high: Any, low: Any) -> Any:
    return ((high.cast("zext", m.whole) << 32) | low.cast("zext", m.whole)).cast("bitcast", m.real)


def key(m: Module, high: Any, low: Any) -> Any:
    """From its two words."""
    return _packed(m, high.cast("fptoui", m.word), low.cast("fptoui", m.word))


@function
def fold(m: Module, key: Any, number: Any) -> Any:
    """A new key, which is also the random bits at a position."""
    bits = key.cast("bitcast", m.whole)
    words = [(bits >> 32).cast("trunc", m.word), bits.cast("trunc", m.word)]
    words.append(words[0] ^ words[1] ^ _PARITY)
    a, b = words[0], words[1] + number.cast("fptoui", m.word)
    for turn in range(1, 6):
        for rotation in _ROTATIONS[(turn - 1) % 2]:
            a += b
            b = m.intrinsic("fshl", b, b, m.typed(rotation, m.word)) ^ a
        a, b = a + words[turn % 3], b + words[(turn + 1) % 3] + turn
    return _packed(m, a, b)


@function
def uniform(m: Module, key: Any, position: Any) -> Any:
    bits = fold(m, key, position).cast("bitcast", m.whole)
    return ((bits >> 12) | _ONE).cast("bitcast", m.real) - 1


@function
def binomial(m: Module, given: Any, key: Any, n: Any, p: Any, position: Any, size: Any) -> Any:
    """The draw at one position of a vector."""
    names = ("where", "minimum", "sqrt", "abs", "floor")
    xp = SimpleNamespace(
        **{name: getattr(m, name) for name in names}, log=partial(log, m), log1p=partial(log1p, m)
    )

    def invert(given: Any, n: Any, p: Any) -> Any:
        count = m.variable(0.0)
        with m.when(m.any(given > 1 - n * p)):  # the chance of none is at least that
            first = exp(m, n * log1p(m, -p))
            carry = [m.variable(given - first), m.variable(first), count, m.variable(0.0)]
            with m.loop() as (_, go_on_if):
                go_on_if(m.any(carry[0].now > 0))
                for each, value in zip(carry, walk(xp, n, p, [x.now for x in carry]), strict=True):
                    each.now = value
        return count.now

    def reject(n: Any, p: Any, large: Any, first: Any) -> Any:
        count, pending, turn = m.variable(first), m.variable(large), m.variable(0.0)
        with m.loop() as (_, go_on_if):
            go_on_if(m.any(pending.now))
            turn.now += 1
            own = fold(m, key, turn.now)
            u, v = uniform(m, own, position), uniform(m, own, position + size)
            count.now, pending.now = attempt(xp, n, p, u, v, count.now, pending.now)
        return count.now

    return drawn(xp, given, n, p, invert, reject)


FUNCTIONS = {"key": key, "fold": fold, "uniform": uniform, "binomial": binomial}
