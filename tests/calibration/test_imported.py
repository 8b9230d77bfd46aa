"""Out to other samplers, and back."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import tbcal

PRIORS = {"rate": dist.Gamma(2.0, 1.0), "share": dist.Uniform(0.0, 1.0)}
TARGETS = pd.DataFrame(
    {
        "output": ["cases", "share"],
        "value": [7, 0.3],
        "likelihood": ["poisson", "binomial"],
        "n": [None, 10],
    }
)
EXACT = {"rate": stats.gamma(9, scale=1 / 2), "share": stats.beta(4, 8)}


@pytest.fixture(scope="module")
def problem():
    return tbcal.Problem(
        tbcal.Model(lambda p: {"cases": p["rate"], "share": p["share"]}), PRIORS, TARGETS
    )


def test_the_density_its_gradient_and_its_transforms(problem):
    density = problem.log_density()
    points = density.draw(5)
    values = density.constrain(points)
    np.testing.assert_allclose(density.unconstrain(values), points)
    for i, point in enumerate(points):
        jacobian = np.array(list(jax.jacfwd(density.constrain)(point).values()))
        exact = (
            sum(EXACT[k].logpdf(v[i]) for k, v in values.items()) + np.linalg.slogdet(jacobian)[1]
        )
        height, slope = density.value_and_gradient(point)
        assert height - exact == pytest.approx(np.log(stats.nbinom.pmf(7, 2, 0.5) / 11))
        differences = [(density(point + h) - density(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(slope, differences, atol=1e-6)
    with pytest.raises(tbcal.InputError, match=r"'share' is 1\.2, which its prior"):
        density.unconstrain({"rate": 1, "share": 1.2})


@pytest.mark.slow
def test_numpyros_own_sampler_and_back_to_a_report(problem, tmp_path):
    sampler = MCMC(
        NUTS(problem.numpyro_model()),
        num_warmup=300,
        num_samples=1000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    fit = tbcal.fit_from(problem, sampler, method="numpyro")
    assert (fit.verdict, fit.diagnosis.statistics["divergences"]) == ("ok", 0)
    for name, exact in EXACT.items():
        assert fit.draws[name].mean() == pytest.approx(exact.mean(), abs=0.12 * exact.std())
    fit.save(tmp_path / "fit.nc")
    assert "numpyro" in tbcal.load(tmp_path / "fit.nc").report()
    points = problem.log_density().unconstrain(sampler.get_samples(True))
    for form in (fit.tree, points, fit.draws.assign(chain=np.repeat([1, 2], 1000), lp__=0.0)):
        np.testing.assert_allclose(tbcal.fit_from(problem, form).draws, fit.draws)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (EXACT["rate"], None),
        (stats.gamma(14, scale=1 / 2), "lie off its centre"),
        (stats.gamma(90, scale=1 / 21), "too narrow or too wide"),
    ],
)
def test_draws_of_another_posterior_fail(problem, rate, words):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        given = EXACT | {"rate": rate}
        draws = {name: each.rvs(size=(4, 400), random_state=rng) for name, each in given.items()}
        fit = tbcal.fit_from(problem, draws)
        assert (fit.verdict == "failed" and words in fit.warnings[0]) if words else not fit.warnings


def test_one_chain_is_judged_by_its_halves(problem):
    draws = {
        name: each.rvs(size=1601, random_state=i) for i, (name, each) in enumerate(EXACT.items())
    }
    assert tbcal.fit_from(problem, draws).verdict == "ok"
    assert tbcal.fit_from(problem, draws | {"rate": np.sort(draws["rate"])}).verdict == "failed"
