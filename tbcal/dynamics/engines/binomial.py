"""Exact binomial draws, vectorised for the small means that epidemic steps mostly have.

Each draw depends on its key and its position alone, and never on what else is in a batch.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_FOR_INVERSION = 200.0  # a mean; about where rejection becomes the cheaper
_TERMS_A_PASS = 8
# log(k!) less Stirling's approximation to it, for k below 10.
_STIRLING = np.array(
    [
        np.log(np.arange(1, k + 1)).sum()
        - (k + 0.5) * np.log(k + 1)
        + k
        + 1
        - np.log(2 * np.pi) / 2
        for k in range(10)
    ]
)


def binomial(key: jax.Array, n: Any, p: Any) -> jax.Array:
    """Successes in `n` trials of chance `p`, as floats; NaN where `n` or `p` is impossible."""
    n, p = jnp.broadcast_arrays(jnp.asarray(n, float), jnp.asarray(p, float))
    return binomial_from(jax.random.uniform(key, n.shape), key, n, p)


def binomial_from(uniform: jax.Array, key: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """The same, given a uniform for each draw. Only those with large means use `key`."""
    valid = (n >= 0) & (n < jnp.inf) & (p >= 0) & (p <= 1)
    rare = jnp.where(valid, jnp.minimum(p, 1 - p), 0.0)
    trials = jnp.where(valid, n, 0.0)
    large = trials * rare > _MOST_FOR_INVERSION
    # Mirrored with the chance, so that the same uniform gives more successes at a higher chance.
    uniform = jnp.where(p > 0.5, 1 - uniform, uniform)
    count = _invert(uniform, jnp.where(large, 0.0, trials), rare)
    count = _reject(key, trials, rare, large, count)
    return jnp.where(valid, jnp.where(p > 0.5, trials - count, count), jnp.nan)


def _invert(uniform: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Walk up the distribution from zero until the uniform is used up."""
    odds, first = p / (1 - p), jnp.exp(n * jnp.log1p(-p))

    def more(carry: Any) -> Any:
        left, mass, count, k = carry
        for _ in range(_TERMS_A_PASS):
            mass = mass * (n - k) * (odds * (1 / (k + 1)))
            count = count + (left > 0)
            left, k = left - mass, k + 1
        # Rounding can leave a trace of the uniform when the distribution has no more to give.
        return jnp.where((mass < 1e-20) & (k > n * p), 0.0, left), mass, count, k

    start = (uniform - first, first, jnp.zeros(n.shape), jnp.zeros(()))
    return jnp.minimum(jax.lax.while_loop(lambda c: _anywhere(c[0] > 0), more, start)[2], n)


def _reject(
    key: jax.Array, n: jax.Array, p: jax.Array, pending: jax.Array, count: jax.Array
) -> Any:
    """Transformed rejection, BTRS (Hörmann 1993). With nothing pending it costs nothing."""

    def attempt(carry: Any) -> Any:
        count, pending, turn = carry
        trials, chance = jnp.where(pending, n, 100.0), jnp.where(pending, p, 0.5)
        u, v = jax.random.uniform(jax.random.fold_in(key, turn), (2, *n.shape))
        sd, odds = jnp.sqrt(trials * chance * (1 - chance)), chance / (1 - chance)
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * chance
        edge, mode = 0.5 - jnp.abs(u - 0.5), jnp.floor((trials + 1) * chance)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + trials * chance + 0.5)
        height = jnp.log(v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b))
        log_ratio = (
            (mode + 0.5) * jnp.log((mode + 1) / (odds * (trials - mode + 1)))
            + (trials + 1) * jnp.log1p((k - mode) / (trials - k + 1))
            + (k + 0.5) * jnp.log(odds * (trials - k + 1) / (k + 1))
            + (_stirling(mode) + _stirling(trials - mode) - _stirling(k) - _stirling(trials - k))
        )
        accepted = pending & (k >= 0) & (k <= trials) & (height <= log_ratio)
        return jnp.where(accepted, k, count), pending & ~accepted, turn + 1

    return jax.lax.while_loop(lambda c: _anywhere(c[1]), attempt, (count, pending, 1))[0]


def _stirling(k: jax.Array) -> jax.Array:
    square = (k + 1) ** 2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / square) / square) / square) / (k + 1)
    return jnp.where(k < 10, jnp.asarray(_STIRLING)[jnp.clip(k, 0, 9).astype(int)], series)


@jax.custom_batching.custom_vmap
def _anywhere(flags: jax.Array) -> jax.Array:
    """Whether any flag is set, in any member of a batch.

    A finished draw ignores further turns, so a batch can share one loop with no masking.
    """
    return jnp.any(flags)


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(flags), False
