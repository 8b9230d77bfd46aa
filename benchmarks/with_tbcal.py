"""The Malawi equations as the study declares them, in quarter-year Runge-Kutta steps."""

import jax
import jax.numpy as jnp
from tbcal.models.malawi_ipt import flows, inputs
from tbcal.models.malawi_ipt.study import MalawiIPT

import tbcal

from . import harness, malawi

TABLE = tbcal.read_priors(MalawiIPT.parameter_table)
NUMBERS = {name: value for name, value in TABLE.items() if isinstance(value, float)}
# Like the other contenders, it carries every flow of IPT, with rates of zero at run time.
NUMBERS |= inputs.PAPER_STAGE_ONE | dict.fromkeys(inputs.IPT_PARAMETERS, 0.0)
NUMBERS |= {"ipt_adherence": 1.0, "ipt_risk_ratio": 1.0, "time_limited": 0.0, "art_scale": 1.0}
SERIES = inputs.hiv_incidence()
INITIAL = {
    f"child_{state}": malawi.INITIAL[f"{state}_child"] for state in ("susceptible", "latent")
} | {
    tbcal.at(state, care="negative"): malawi.INITIAL[f"{state}_negative"]
    for state in ("susceptible", "latent", "active")
}


def run(beta: jax.Array, scale: jax.Array) -> jax.Array:
    """Cumulative TB cases, people with active TB and people on ART in 2018."""
    params = jax.lax.optimization_barrier(jax.tree.map(jnp.float64, NUMBERS))
    params |= {"transmission": beta, "hiv_scale": scale}
    params |= {"hiv_incidence": SERIES, "programme": True}
    end = flows.EPIDEMIC.solve(
        params, INITIAL, [malawi.END], start=malawi.START, engine=tbcal.ODE(step=0.25)
    ).at(malawi.END)
    return jnp.stack([end.count("tb_cases"), end.sum("active"), end.sum(care=flows.ON_ART)])


if __name__ == "__main__":
    harness.time_jax(
        run,
        malawi.draws(),
        batch_sizes=(64,) if jax.default_backend() == "cpu" else (malawi.DRAWS,),
        gradient_modes=("reverse",),
        packages=("tb-calibration",),
    )
