import cases
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import tbcal

WIDTH = 2 * stats.norm.ppf(0.975)


X = 0.37


LIKELIHOODS = [
    ({"value": 0.3, "sd": 0.1}, stats.norm.logpdf(0.3, X, 0.1)),
    ({"value": 0.3, "lower": 0.1, "upper": 0.6}, stats.norm.logpdf(0.3, X, 0.5 / WIDTH)),
    ({"value": 0.3, "sd": "noise"}, stats.norm.logpdf(0.3, X, 0.05)),
    ({"value": 0.3, "sd": 0.2, "likelihood": "lognormal"}, stats.lognorm.logpdf(0.3, 0.2, scale=X)),
    (
        {"value": 0.3, "lower": 0.2, "upper": 0.5, "likelihood": "lognormal"},
        stats.lognorm.logpdf(0.3, np.log(2.5) / WIDTH, scale=X),
    ),
    ({"value": 0.3, "n": 50, "likelihood": "binomial"}, stats.binom.logpmf(15, 50, X)),
    ({"value": 0.0, "n": 50, "likelihood": "binomial"}, stats.binom.logpmf(0, 50, X)),
    ({"value": 0.3, "n": 50, "likelihood": "beta"}, stats.beta.logpdf(0.3, 50 * X, 50 - 50 * X)),
    (
        {"value": 0.3, "sd": "noise", "likelihood": "beta"},
        stats.beta.logpdf(0.3, 83 * X, 83 - 83 * X),
    ),
    ({"value": 2, "likelihood": "poisson"}, stats.poisson.logpmf(2, X)),
    (
        {"value": 2, "n": 3, "likelihood": "negative_binomial"},
        stats.nbinom.logpmf(2, 3, 3 / (3 + X)),
    ),
    (
        {"value": 2, "sd": 2, "likelihood": "negative_binomial"},
        stats.nbinom.logpmf(2, 2, 2 / (2 + X)),
    ),
    ({"lower": 0.3, "likelihood": "range"}, 0.0),
]


def test_every_likelihood_matches_scipy_and_they_are_summed():
    targets = pd.DataFrame([row for row, _ in LIKELIHOODS]).assign(output="x")
    problem = tbcal.Problem(cases.ECHO, {"x": dist.Normal()}, targets, fixed={"noise": 0.05})
    posterior, exact = problem._posterior(), [density for _, density in LIKELIHOODS]
    found = posterior.compare({"x": X}, {"x": jnp.array(X)})
    np.testing.assert_allclose(found["pointwise"][: len(exact)], exact, rtol=1e-10)
    assert found["log_likelihood"] == pytest.approx(sum(exact))
    gradient = jax.jit(lambda x: posterior.value_and_gradient(jnp.array([x]), False))
    slope = (gradient(X + 1e-6)[0] - gradient(X - 1e-6)[0]) / 2e-6
    assert gradient(X)[1][0] == pytest.approx(float(slope), rel=1e-6)
    assert gradient(0.29)[0] == gradient(1.5)[0] == -np.inf  # impossible, which is not a failure


@pytest.mark.parametrize("row", [{"likelihood": "poisson"}, {"likelihood": "binomial", "n": 9}])
def test_zero_predicted_and_zero_seen_is_certain_with_a_finite_gradient(row):
    targets = cases.table({"output": "x", "value": 0, **row})
    posterior = tbcal.Problem(cases.ECHO, {"x": dist.Normal()}, targets)._posterior()
    value, gradient = jax.jit(lambda z: posterior.value_and_gradient(z, False))(jnp.zeros(1))
    assert value == pytest.approx(stats.norm.logpdf(0))
    assert np.isfinite(gradient[0])
