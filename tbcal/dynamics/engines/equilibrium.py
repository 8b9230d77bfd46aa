"""The stable steady state of a declaration, with its derivatives.

Plain Newton iteration is as content with the unstable, disease-free root as with the endemic one,
and its Jacobian is singular when the population is conserved. So this takes implicit Euler steps
that lengthen until they are Newton's (pseudo-transient continuation; Kelley and Keyes 1998). They
conserve whatever the flows conserve, and near an unstable root a long step turns a cell negative
and is refused.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..failure import because
from ..kernel.settling import Settling
from .field import Field, Move, by_compartment, flat, rates_of

_NONE = (
    "No equilibrium was found. The population may grow or shrink for ever, a rate may be NaN, or "
    "people may flow out of `among`."
)


def find_equilibrium(
    dynamics: Dynamics, guess: Population, time: float, among: Mapping[str, np.ndarray] | None
) -> Population:
    """The steady state with inputs held at `time`; NaN throughout if there is none."""
    scheme, flows = Settling((np.array([time], float),)), rates_of(dynamics)
    outside = [np.where(on, 0.0, 1.0) for _, on in sorted((among or {}).items())]

    def leaking(time: Any, state: list[Any]) -> Any:
        change = flows(time, state)[0]
        leaks = (jnp.sum(off * jnp.abs(part)) for off, part in zip(outside, change, strict=False))
        return change, {"leak": sum(leaks, jnp.zeros(()))}

    cells = None if among is None else flat(among)
    found = Field([leaking], guess).solve(scheme, partial(_plainly, scheme), among=cells)
    root = found.state[1]
    size = root.sum()
    converged = found.counters["leak"][1] <= scheme.tolerance * size
    root = jnp.where(converged, jnp.where(root > scheme.floor * size, root, 0.0), because(_NONE))
    layout = dynamics.layout
    return Population(layout, by_compartment(layout, root), by_compartment(layout, found.occupied))


def _plainly(
    scheme: Settling, moves: Sequence[Move], totals: Any, _: Any, occupied: np.ndarray
) -> Any:
    whole, unravel = ravel_pytree(totals[0])
    cells, moment = np.flatnonzero(occupied), jnp.asarray(scheme.inputs[0][0])

    def spread(state: jax.Array) -> Any:
        return unravel(jnp.zeros_like(whole).at[cells].set(state))

    def rates(state: jax.Array) -> jax.Array:
        return ravel_pytree(moves[0](moment, spread(state))[0])[0][cells]

    start = whole[cells]
    arrays, rest = eqx.partition(eqx.filter_closure_convert(rates, start), eqx.is_array)
    frozen = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    fixed_start = jax.lax.stop_gradient(start)
    root, inverse, converged = _continue(scheme, frozen, fixed_start)

    # Newton steps from the root leave it in place, and their derivative tends to the implicit
    # one. The start enters for the sake of what is conserved, such as the population's size.
    def polish(_: int, state: jax.Array) -> jax.Array:
        return state + (inverse * rates(state)).sum(axis=1)

    root = jax.lax.fori_loop(0, scheme.polish, polish, root + (start - fixed_start))
    state = spread(jnp.where(converged, root, jnp.nan))
    return jax.tree.map(lambda *rows: jnp.stack(rows), totals, (state, moves[0](moment, state)[1]))


def _continue(
    scheme: Settling, rates: Callable[[jax.Array], jax.Array], start: jax.Array
) -> tuple[Any, Any, Any]:
    identity = jnp.eye(start.size)

    def attempt(carry: Any) -> Any:
        state, _, length, _, steps = carry
        size = state.sum()
        state = jnp.maximum(state, scheme.floor * size)
        jacobian, change = jax.jacfwd(lambda y: (rates(y),) * 2, has_aux=True)(state)
        speed = jnp.maximum(jnp.abs(jnp.diag(jacobian)).max(), 1e-12)
        inverse = jnp.linalg.inv(identity * speed / length - jacobian)
        move = (inverse * change).sum(axis=1)
        accepted = jnp.all(state + move >= -1e-9 * scheme.floor * size)
        done = (
            accepted & (length >= scheme.longest) & (jnp.abs(move).max() <= scheme.tolerance * size)
        )
        length = jnp.where(
            accepted, jnp.minimum(length * scheme.growth, scheme.longest), length / 5
        )
        steps = jnp.where(jnp.all(jnp.isfinite(change)), steps + 1, scheme.most)
        return jnp.where(accepted, state + move, state), inverse, length, done, steps

    carry = (start, identity, jnp.array(1.0), jnp.array(False), jnp.array(0))
    root, inverse, _, done, _ = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < scheme.most), attempt, carry
    )
    return root, inverse, done
