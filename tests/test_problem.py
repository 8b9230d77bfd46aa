import cases
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import tbcal
from tbcal.space import Space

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


def test_range_helpers_have_the_published_quantiles():
    rng = np.random.default_rng(0)
    for lower, upper in [*np.sort(special.expit(rng.normal(0, 3, (20, 2)))), (0.8409, 0.8441)]:
        b, g = tbcal.beta(lower, upper), tbcal.gamma(lower, upper)
        logit, log = tbcal.logitnormal(lower, upper), tbcal.lognormal(lower, upper)
        ends = np.array([lower, upper])
        for tails in (
            stats.beta.cdf(ends, b.concentration1, b.concentration0),
            stats.gamma.cdf(ends, g.concentration, scale=1 / g.rate),
            stats.norm.cdf(special.logit(ends), logit.loc, logit.scale),
            stats.norm.cdf(np.log(ends), log.loc, log.scale),
        ):
            np.testing.assert_allclose(tails, [0.025, 0.975], atol=1e-7)


@pytest.mark.parametrize(
    ("helper", "ends"), [("lognormal", (0, 1)), ("beta", (20, 60)), ("logitnormal", (0.5, 0.2))]
)
def test_range_helpers_refuse_impossible_ranges(helper, ends):
    with pytest.raises(tbcal.InputError):
        getattr(tbcal, helper)(*ends)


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


@pytest.mark.parametrize("method", ["imis", "nuts"])
def test_one_compilation_serves_all_places(method, caplog):
    traces = []

    def simulate(p):
        traces.append(1)
        return {"y": p["x"] * p["size"] * jnp.arange(1, 4)}

    rows = [("A", 1, 10), ("B", 1, 40), ("B", 3, 120), ("C", 2, 180)]
    targets = pd.DataFrame(rows, columns=["place", "year", "value"]).assign(output="y", sd=0.5)
    places = {"A": {"size": 10}, "B": {"size": 20.0}, "C": {"size": 30, "x": dist.Normal(1, 4)}}
    model = tbcal.Model(simulate, [1, 2, 3])
    problem = tbcal.Problem(model, {"x": dist.Normal(0, 5)}, targets, places=places)
    tbcal.calibrate(problem.at("A"), method)
    before = len(traces)
    with jax.log_compiles():
        tbcal.calibrate(problem.at("c"), method)
    fits = tbcal.calibrate_places(problem, method)
    assert len(traces) == before
    assert "XLA compilation" not in caplog.text
    means = [fits[place].draws["x"].mean() for place in "ABC"]
    np.testing.assert_allclose(means, [1, 2, 3], atol=0.01)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda p: {"x": p["y"]}, "reads 'y'"),
        (lambda p: {"x": np.exp(p["x"])}, "jax.numpy"),
        (lambda p: {"x": jnp.ones(3)}, "has shape"),
        (lambda p: p["x"], "dict of outputs"),
    ],
)
def test_mistakes_in_a_model_are_named(simulate, message):
    with pytest.raises(tbcal.InputError, match=message):
        tbcal.Problem(tbcal.Model(simulate, [1, 2]), {"x": dist.Normal()})
