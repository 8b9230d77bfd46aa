"""Problems with known answers."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd

import tbcal

ECHO = tbcal.Model(lambda p: dict(p), batch=1024)


def table(*rows):
    return pd.DataFrame(rows)


def _correlated(p, outputs):
    covariance = jnp.array([[1, 0.6], [0.6, 1]])
    return dist.MultivariateNormal(jnp.ones(2), covariance).log_prob(jnp.stack([p["a"], p["b"]]))


def gaussian():
    return tbcal.Problem(
        ECHO, dict.fromkeys("ab", dist.Normal(0, 3**0.5)), log_likelihood=_correlated
    )


def _wavy(p, outputs):
    return -jnp.sin(3 * p["x"]) * jnp.sin(p["x"] ** 2) - 0.1 * p["x"] ** 2


def many_modes():
    return tbcal.Problem(ECHO, {"x": dist.Normal(0, 5)}, log_likelihood=_wavy)
