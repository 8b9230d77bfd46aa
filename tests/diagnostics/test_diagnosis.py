"""Fits broken on purpose get the right warning, and healthy ones get none."""

import cases
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import tbcal

LINE = tbcal.Model(
    lambda p: {"y": p["a"] + p["b"] * jnp.arange(10.0, 20)}, range(10, 20), batch=1024
)
WIDE = dict.fromkeys("ab", dist.Normal(0, 3))


def line(sd=0.3, shift=0.0, priors=WIDE):
    time = np.arange(10, 20)
    values = 1 + 0.5 * time + np.random.default_rng(1).normal(0, sd, 10) + shift
    targets = pd.DataFrame({"output": "y", "time": time, "value": values, "sd": sd})
    return tbcal.Problem(LINE, priors, targets)


def raised(findings):
    return {finding.check for finding in findings if finding.verdict != "ok"}


@pytest.mark.parametrize("method", ["sir", "imis", "nuts", "lbfgs"])
def test_a_healthy_fit_has_no_warning_though_its_parameters_are_correlated(method):
    fit = tbcal.calibrate(line(), method)
    assert (fit.warnings, fit.verdict) == ([], "ok")
    if method != "lbfgs":
        assert fit.draws.corr()["a"]["b"] < -0.95


def test_collapsed_weights():
    checks = tbcal.calibrate(line(sd=0.01), "sir", samples=2000).diagnosis
    assert "ess" in raised(checks.convergence)
    assert (checks.convergence_verdict, checks.agreement_verdict) == ("failed", "unknown")
    assert checks.statistics["distinct_draws"] < 5


def test_a_stuck_chain_is_named():
    tree = tbcal.calibrate(line(), "nuts").tree.copy(deep=True)
    tree["posterior"]["a"].values[2] = 1.7
    fit = tbcal.Fit(tree)
    assert {"r_hat", "stuck_chain"} <= raised(fit.diagnosis.convergence)
    assert [w[:16] for w in fit.warnings if "stuck" in w] == ["Chain 2 is stuck"]


def test_divergences_in_a_funnel():
    def funnel(p, _):
        return dist.Normal(0, jnp.exp(p["a"])).log_prob(p["b"])

    problem = tbcal.Problem(cases.ECHO, WIDE, log_likelihood=funnel)
    fit = tbcal.calibrate(problem, "nuts", target_accept=0.7, max_thinning=1)
    assert "divergences" in raised(fit.diagnosis.convergence)
    assert fit.tree["sample_stats"]["diverging"].sum() == fit.diagnosis.statistics["divergences"]


def test_nuts_points_out_a_second_mode():
    targets = cases.table({"output": "y", "value": 4, "sd": 0.1})
    model = tbcal.Model(lambda p: {"y": p["a"] ** 2})
    fit = tbcal.calibrate(tbcal.Problem(model, {"a": dist.Normal(0, 3)}, targets), "nuts")
    assert raised(fit.diagnosis.convergence) == {"modes"}


def test_a_target_that_the_model_misses_is_not_blamed_on_the_sampler():
    fit = tbcal.calibrate(line(shift=np.eye(10)[4] * 2))
    assert fit.diagnosis.convergence_verdict == "ok"
    assert raised(fit.diagnosis.agreement) == {"missed_target"}
    assert "y in 14" in fit.warnings[0]


def test_an_unreachable_target_is_found_before_and_after_the_run():
    problem = line(priors={"a": dist.Uniform(0, 1), "b": dist.Uniform(0, 0.1)})
    check = tbcal.check_priors(problem)
    assert not check.targets["reachable"].any()
    assert "y in 10" in check.warnings[0]
    assert raised(tbcal.calibrate(problem).diagnosis.agreement) == {"missed_target", "bound"}
    assert tbcal.check_priors(line()).warnings == []


def test_a_small_value_under_a_wide_prior_is_not_pressed_against_its_bound():
    fit = tbcal.calibrate(line(priors={"a": 1.0, "b": dist.Uniform(0, 200)}))
    assert fit.warnings == []


def test_a_lognormal_has_no_bound_to_press_against():
    # Exactly: log a is normal with mean -3.2 and sd 1.4, so most draws are in the prior's tail.
    model = tbcal.Model(lambda p: {"y": jnp.log(p["a"])})
    targets = cases.table({"output": "y", "value": -6.4, "sd": 2.0})
    assert (
        tbcal.calibrate(tbcal.Problem(model, {"a": dist.LogNormal(0, 2)}, targets)).warnings == []
    )


@pytest.mark.parametrize("prior", [dist.LogNormal(0, 0.5), dist.Uniform(0.5, 2)])
def test_two_parameters_that_enter_only_as_a_product(prior):
    model = tbcal.Model(lambda p: {"y": p["a"] * p["b"] + 0 * p["c"]})
    targets = cases.table({"output": "y", "value": 1.2, "sd": 0.05})
    fit = tbcal.calibrate(tbcal.Problem(model, dict.fromkeys("abc", prior), targets))
    assert [w[:33] for w in fit.warnings] == ["The data cannot separate a from b"]
    assert abs(fit.diagnosis.parameters["narrowing"]["c"]) < 0.1


@pytest.mark.parametrize(("step", "expected"), [(1.0, {"solver"}), (0.1, set())])
def test_a_step_too_coarse(step, expected):
    decay = tbcal.Compartments(["A"], lambda t, y, p: [tbcal.Flow("A", None, p["k"])])
    model = decay.model([0, 1, 2], {"A": 1000}, engine=tbcal.ODE(step=step))
    targets = cases.table({"output": "A", "time": 1, "value": 300, "sd": 5})
    fit = tbcal.calibrate(tbcal.Problem(model, {"k": dist.Uniform(0.5, 1.5)}, targets))
    assert raised(fit.diagnosis.convergence) == expected


def test_narrowing_residuals_and_loo_match_the_conjugate_answers():
    values = np.random.default_rng(2).normal(1, 1, 8)
    targets = pd.DataFrame({"output": "a", "value": values, "sd": 1.0})
    problem = tbcal.Problem(cases.ECHO, {"a": dist.Normal()}, targets)
    checks = tbcal.calibrate(problem, draws=8000).diagnosis
    assert checks.parameters["narrowing"]["a"] == pytest.approx(1 - 1 / 3, abs=0.02)
    residuals = (values - values.sum() / 9) / np.sqrt(1 + 1 / 9)
    np.testing.assert_allclose(checks.targets["residual"], residuals, atol=0.06)
    left_out = stats.norm.logpdf(values, (values.sum() - values) / 8, np.sqrt(1 + 1 / 8))
    np.testing.assert_allclose(checks.targets["elpd_loo"], left_out, atol=0.04)


def test_a_comparison_prefers_the_right_model_and_only_on_the_same_data():
    fits = {"line": line(), "flat": line(priors=WIDE | {"b": 0.0})}
    fits = {name: tbcal.calibrate(problem) for name, problem in fits.items()}
    table = tbcal.compare(fits)
    assert (table.loc["line", ["log_bayes_factor", "elpd_difference"]] == 0).all()
    assert (table.loc["flat", ["log_bayes_factor", "elpd_difference"]] < -50).all()
    other = tbcal.compare(fits | {"shifted": tbcal.calibrate(line(shift=1))})
    assert other["log_bayes_factor"].isna().all()
