"""The stable steady state of a declaration, with its derivatives.

Plain Newton iteration is as content with the unstable, disease-free root as with the endemic one,
and its Jacobian is singular when the population is conserved. So this takes implicit Euler steps
that lengthen until they are Newton's (pseudo-transient continuation; Kelley and Keyes 1998). They
conserve whatever the flows conserve, and near an unstable root a long step turns a cell negative
and is refused.
"""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..failure import because
from ..speed.field import Field

_LONGEST_STEP = 1e7  # in units of the fastest time scale
_GROWTH = 8.0
_MAX_STEPS = 500
_TOLERANCE = 1e-8  # like _FLOOR, a share of the population
_FLOOR = 1e-12  # kept in every cell, so that an epidemic that can start does
_NONE = (
    "No equilibrium was found. The population may grow or shrink for ever, a rate may be NaN, or "
    "people may flow out of `among`."
)


def find_equilibrium(
    dynamics: Dynamics, guess: Population, time: float, among: Mapping[str, np.ndarray] | None
) -> Population:
    """The steady state with inputs held at `time`; NaN throughout if there is none."""
    field = Field(dynamics, guess, among)
    start, unravel = ravel_pytree(field.start)
    moment = np.float64(time)

    def rates(state: jax.Array) -> jax.Array:
        return ravel_pytree(field(moment, unravel(state))[0])[0]

    arrays, rest = eqx.partition(eqx.filter_closure_convert(rates, start), eqx.is_array)
    frozen = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    fixed_start = jax.lax.stop_gradient(start)
    root, inverse, converged = _continue(frozen, fixed_start)

    # Newton steps from the root leave it in place, and their derivative tends to the implicit
    # one. The start enters for the sake of what is conserved, such as the population's size.
    def polish(_: int, state: jax.Array) -> jax.Array:
        return state + (inverse * rates(state)).sum(axis=1)

    root = jax.lax.fori_loop(0, 3, polish, root + (start - fixed_start))
    size = root.sum()
    root = jnp.where(root > _FLOOR * size, root, 0.0)
    if among is not None:
        converged &= field.leak(moment, unravel(root)) <= _TOLERANCE * size
    people = field.people(unravel(jnp.where(converged, root, because(_NONE))))
    return Population(dynamics.layout, people, field.occupied)


def _continue(rates: Callable[[jax.Array], jax.Array], start: jax.Array) -> tuple[Any, Any, Any]:
    identity = jnp.eye(start.size)

    def attempt(carry: Any) -> Any:
        state, _, length, _, steps = carry
        size = state.sum()
        state = jnp.maximum(state, _FLOOR * size)
        jacobian, change = jax.jacfwd(lambda y: (rates(y),) * 2, has_aux=True)(state)
        speed = jnp.maximum(jnp.abs(jnp.diag(jacobian)).max(), 1e-12)
        inverse = jnp.linalg.inv(identity * speed / length - jacobian)
        move = (inverse * change).sum(axis=1)
        accepted = jnp.all(state + move >= -1e-9 * _FLOOR * size)
        done = accepted & (length >= _LONGEST_STEP) & (jnp.abs(move).max() <= _TOLERANCE * size)
        length = jnp.where(accepted, jnp.minimum(length * _GROWTH, _LONGEST_STEP), length / 5)
        steps = jnp.where(jnp.all(jnp.isfinite(change)), steps + 1, _MAX_STEPS)
        return jnp.where(accepted, state + move, state), inverse, length, done, steps

    carry = (start, identity, jnp.array(1.0), jnp.array(False), jnp.array(0))
    root, inverse, _, done, _ = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < _MAX_STEPS), attempt, carry
    )
    return root, inverse, done
