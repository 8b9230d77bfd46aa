import cases
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import tbcal
from tbcal.posterior.space import Space


def test_any_prior_is_drawn_from_and_evaluated_rightly():
    pairs = {
        "beta": (dist.Beta(2, 8), stats.beta(2, 8)),
        "uniform": (dist.Uniform(2, 5), stats.uniform(2, 3)),
        "gamma": (dist.Gamma(3, 2), stats.gamma(3, scale=0.5)),
        "uniform2": (dist.Uniform(-1, 0), stats.uniform(-1, 1)),
        "half": (dist.HalfNormal(2), stats.halfnorm(scale=2)),
        "exponential": (dist.Exponential(3), stats.expon(scale=1 / 3)),
        "truncated": (dist.TruncatedNormal(0, 1, low=-1, high=2), stats.truncnorm(-1, 2)),
        "student": (dist.StudentT(4), stats.t(4)),
    }
    space = Space({name: prior for name, (prior, _) in pairs.items()})
    points = space.draw(2000, np.random.default_rng(1))
    values = space.values_by_row(points)
    for name, (_, exact) in pairs.items():
        limit = 0.02 if name == "student" else 0.00051  # a Latin hypercube fills every slice
        assert stats.kstest(values[name], exact.cdf).statistic < limit, name
    density = sum(exact.logpdf(values[name][0]) for name, (_, exact) in pairs.items())
    assert space.log_prior(points[0])[0] == pytest.approx(density)


def test_a_vector_prior():
    model = tbcal.Model(lambda p: {"first": p["shares"][0]})
    targets = cases.table({"output": "first", "value": 0.7, "n": 20, "likelihood": "binomial"})
    problem = tbcal.Problem(model, {"shares": dist.Dirichlet(jnp.ones(3))}, targets)
    fit = tbcal.calibrate(problem)
    np.testing.assert_allclose(fit.summary()["mean"], np.array([15, 4, 4]) / 23, atol=0.015)
    np.testing.assert_allclose(problem.simulate(fit.draws)["first"], fit.draws["shares[0]"])


def test_a_discrete_prior_needs_sir():
    targets = cases.table({"output": "k", "value": 1, "sd": 1})
    problem = tbcal.Problem(cases.ECHO, {"k": dist.Bernoulli(0.5)}, targets)
    mean = tbcal.calibrate(problem, "sir").draws["k"].mean()
    assert mean == pytest.approx(special.expit(0.5), abs=0.04)
    with pytest.raises(tbcal.InputError, match="discrete"):
        tbcal.calibrate(problem, "nuts")
