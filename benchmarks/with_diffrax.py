"""Plain diffrax: adaptive Tsit5 on unrolled arithmetic, told where HIV incidence jumps."""

import diffrax
import jax
import jax.numpy as jnp

from . import harness, malawi

jax.config.update("jax_enable_x64", True)

RTOL, ATOL = 1e-3, 1e-3


def run(beta: jax.Array, scale: jax.Array) -> jax.Array:
    """The three outputs."""
    table = malawi.flows(*jax.lax.optimization_barrier(jnp.array(malawi.NO_IPT)))
    jumps = jnp.arange(malawi.FIRST_ESTIMATE, malawi.END, dtype=float)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda time, state, _: malawi.change(jnp, time, state, beta, scale, table)),
        diffrax.Tsit5(),
        t0=malawi.START,
        t1=malawi.END,
        dt0=0.5,
        y0=jnp.array(malawi.INITIAL_STATE),
        stepsize_controller=diffrax.PIDController(RTOL, ATOL, jump_ts=jumps),
        # With two parameters, forward mode is several times faster than the default adjoint.
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return malawi.outputs(jnp, solution.ys[-1])


if __name__ == "__main__":
    harness.time_jax(run, malawi.draws(), batch_sizes=(16, 64, 256), packages=("diffrax",))
