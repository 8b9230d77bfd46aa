"""Exact binomial draws, vectorised for the small means that epidemic steps mostly have.

Each draw depends on its key and its position alone, and never on what else is in a batch. The
kernel makes the same draws, by the functions here that take their arithmetic from `xp`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_FOR_INVERSION = 200.0  # a mean; about where rejection becomes the cheaper
_TERMS_A_PASS = 8


def binomial(key: jax.Array, n: Any, p: Any) -> jax.Array:
    """Successes in `n` trials of chance `p`, as floats; NaN where `n` or `p` is impossible."""
    n, p = jnp.broadcast_arrays(jnp.asarray(n, float), jnp.asarray(p, float))
    return tbcal_binomial(jax.random.uniform(key, n.shape), key, n, p)


@partial(jax.jit, static_argnums=1)
def tbcal_uniform(key: jax.Array, count: int) -> jax.Array:
    """Uniforms, under a name that the kernel knows."""
    return jax.random.uniform(key, (count,))


@jax.jit
def tbcal_binomial(uniform: jax.Array, key: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Binomials, given a uniform for each draw. Only those with large means use `key`."""

    def invert(uniform: Any, n: Any, p: Any) -> Any:
        first = jnp.exp(n * jnp.log1p(-p))
        start = (uniform - first, first, jnp.zeros(n.shape), jnp.zeros(()))
        more = partial(walk, jnp, n, p)
        return jax.lax.while_loop(lambda c: _anywhere(c[0] > 0), more, start)[2]

    def reject(n: Any, p: Any, pending: Any, count: Any) -> Any:
        def again(carry: Any) -> Any:
            count, pending, turn = carry
            u, v = jax.random.uniform(jax.random.fold_in(key, turn), (2, *n.shape))
            return *attempt(jnp, n, p, u, v, count, pending), turn + 1

        return jax.lax.while_loop(lambda c: _anywhere(c[1]), again, (count, pending, 1))[0]

    return drawn(jnp, uniform, n, p, invert, reject)


def drawn(
    xp: Any, uniform: Any, n: Any, p: Any, invert: Callable[..., Any], reject: Callable[..., Any]
) -> Any:
    """A draw, given the loops of `walk` for small means and of `attempt` for large ones."""
    valid = (n >= 0) & (n < np.inf) & (p >= 0) & (p <= 1)
    rare, trials = xp.where(valid, xp.minimum(p, 1 - p), 0.0), xp.where(valid, n, 0.0)
    large = trials * rare > _MOST_FOR_INVERSION
    # Mirrored with the chance, so that the same uniform gives more successes at a higher chance.
    uniform, few = xp.where(p > 0.5, 1 - uniform, uniform), xp.where(large, 0.0, trials)
    count = reject(trials, rare, large, xp.minimum(invert(uniform, few, rare), few))
    return xp.where(valid, xp.where(p > 0.5, trials - count, count), np.nan)


def walk(xp: Any, n: Any, p: Any, carry: Any) -> Any:
    """Some more terms of the distribution, upwards from zero, until the uniform is used up."""
    (left, mass, count, k), odds = carry, p / (1 - p)
    for _ in range(_TERMS_A_PASS):
        mass = mass * ((n - k) * (odds * (1 / (k + 1))))
        count = xp.where(left > 0, count + 1, count)
        left, k = left - mass, k + 1
    # Rounding can leave a trace of the uniform when the distribution has no more to give.
    return xp.where((mass < 1e-20) & (k > n * p), 0.0, left), mass, count, k


def attempt(xp: Any, n: Any, p: Any, u: Any, v: Any, count: Any, pending: Any) -> Any:
    """Transformed rejection, BTRS (Hörmann 1993): the counts, and which are still pending."""
    trials, chance = xp.where(pending, n, 100.0), xp.where(pending, p, 0.5)
    sd, odds = xp.sqrt(trials * chance * (1 - chance)), chance / (1 - chance)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    edge, mode = 0.5 - xp.abs(u - 0.5), xp.floor((trials + 1) * chance)
    k = xp.floor((2 * a / edge + b) * (u - 0.5) + trials * chance + 0.5)
    height = xp.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b))
    log_ratio = (
        (mode + 0.5) * xp.log((mode + 1) / (odds * (trials - mode + 1)))
        + (trials + 1) * xp.log1p((k - mode) / (trials - k + 1))
        + (k + 0.5) * xp.log(odds * (trials - k + 1) / (k + 1))
        + (_stirling(xp, mode) + _stirling(xp, trials - mode))
        - (_stirling(xp, k) + _stirling(xp, trials - k))
    )
    accepted = pending & (k >= 0) & (k <= trials) & (height <= log_ratio)
    return xp.where(accepted, k, count), pending & ~accepted


def _stirling(xp: Any, k: Any) -> Any:
    """log(k!) less Stirling's approximation to it.

    The series is exact to rounding for any count that has a chance, since the mean is over 200.
    """
    square = (k + 1) * (k + 1)
    return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / square) / square) / square) / (k + 1)


@jax.custom_batching.custom_vmap
def _anywhere(flags: jax.Array) -> jax.Array:
    """Whether any flag is set, in any member of a batch.

    A finished draw ignores further turns, so a batch can share one loop with no masking.
    """
    return jnp.any(flags)


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(flags), False
