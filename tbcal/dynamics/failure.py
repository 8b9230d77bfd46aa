"""A failed run is NaN, and the NaN says why.

A NaN has 51 spare bits, which arithmetic carries along. Holding the number of a sentence there
costs nothing, and passes through any loop, batch or formula that a user puts around a solve. Where
some operation drops the bits, the run is still a failure, only an unexplained one.
"""

import zlib
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_QUIET_NAN = 0x7FF8 << 48
_BITS = 2**32 - 1
_sentences: dict[int, str] = {}


def because(sentence: str) -> jax.Array:
    """A NaN that stands for a reason."""
    return as_reason(nan_for(sentence))


def as_reason(nan: np.float64) -> jax.Array:
    """A NaN of `nan_for` in a trace, with its bits."""
    return jax.lax.bitcast_convert_type(nan.view(np.int64), np.float64)


def nan_for(sentence: str) -> np.float64:
    """A NaN that stands for a reason, outside JAX."""
    number = zlib.crc32(sentence.encode(errors="replace")) or 1
    _sentences[number] = sentence
    return np.int64(_QUIET_NAN | number).view(np.float64)


def keeping_reason(value: Any, otherwise: Any) -> Any:
    """`value` if it is a NaN that has a reason already."""
    value = jax.lax.stop_gradient(jnp.asarray(value, float))
    explained = jnp.isnan(value) & (jax.lax.bitcast_convert_type(value, np.int64) & _BITS != 0)
    return jnp.where(explained, value, otherwise)


def reasons(runs: np.ndarray) -> Counter[str]:
    """How many runs, one a row, failed for each reason that is known."""
    if not runs.size:
        return Counter()
    values = np.ascontiguousarray(runs, np.float64).reshape(len(runs), -1)
    numbers = np.where(np.isnan(values), values.view(np.int64) & _BITS, 0).max(axis=1, initial=0)
    counts = Counter(numbers[numbers > 0].tolist())
    return Counter({_sentences[n]: count for n, count in counts.items() if n in _sentences})


def told(counts: Counter[str]) -> str:
    """The commonest reasons, as sentences."""
    if len(counts) == 1:
        return next(iter(counts))
    return " ".join(f"In {count:,}: {sentence}" for sentence, count in counts.most_common(3))
