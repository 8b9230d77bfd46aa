import cases
import numpy as np
import pytest
import tutorial

import tbcal

SAMPLERS = ["sir", "imis", "nuts"]


def assert_means(fit, expected, slack=0.0):
    summary = fit.summary()
    assert np.all(np.abs(summary["mean"] - expected) < 4 * summary["mcse"] + slack)


@pytest.mark.parametrize("method", SAMPLERS)
def test_gaussian(method):
    fit = tbcal.calibrate(cases.gaussian(), method, draws=8000, seed=1)
    assert fit.warnings == []
    assert len(fit.draws) == 8000
    assert_means(fit, 0.652174)
    exact = [[0.698210, 0.345269], [0.345269, 0.698210]]
    np.testing.assert_allclose(fit.draws.cov(), exact, atol=0.055)
    if method == "nuts":
        assert fit.log_evidence is None
        assert fit.tree["posterior"]["a"].shape == (4, 2000)
    else:
        assert fit.log_evidence == pytest.approx(-3.430184, abs=0.04)


@pytest.mark.parametrize("method", ["sir", "imis"])
def test_many_modes(method):
    fit = tbcal.calibrate(cases.many_modes(), method, draws=8000, seed=2)
    x = fit.draws["x"]
    assert_means(fit, 0.02068)
    assert x.std() == pytest.approx(2.07333, abs=0.08)
    np.testing.assert_allclose(x.quantile([0.025, 0.5, 0.975]), [-4.0736, 0.0166, 3.9457], atol=0.2)
    assert fit.log_evidence == pytest.approx(-0.81304, abs=0.03)


@pytest.mark.parametrize("method", SAMPLERS)
def test_tutorial(method):
    options = {"samples": 500_000} if method == "sir" else {}
    fit = tbcal.calibrate(tutorial.problem, method, seed=3, **options)
    means = np.array([0.04192, 0.1636, 0.02175, 0.1329, 0.5865, 0.5419, 0.214])
    sds = np.array([0.0175, 0.05401, 0.009551, 0.0356, 0.2786, 0.03051, 0.02157])
    assert_means(fit, means, slack=2 * sds / 29_000**0.5)
    np.testing.assert_allclose(fit.summary()["sd"], sds, rtol=0.2)
    if method != "nuts":
        error = fit.diagnosis.statistics["log_evidence_se"]
        assert fit.log_evidence == pytest.approx(-27.014, abs=4 * error + 0.02)
    if method != "sir":
        assert fit.warnings == []


@pytest.mark.parametrize("method", ["nelder-mead", "lbfgs"])
def test_optimisers_find_the_mode_on_the_natural_scale(method):
    import numpyro.distributions as dist

    counts = cases.table({"output": "rate", "value": 7, "likelihood": "poisson"})
    fit = tbcal.calibrate(tbcal.Problem(cases.ECHO, {"rate": dist.Gamma(3, 2)}, counts), method)
    assert fit.draws["rate"].item() == pytest.approx((3 + 7 - 1) / (2 + 1), rel=1e-4)
    assert fit.warnings == []


def test_several_starts_find_the_highest_of_many_modes():
    x = np.linspace(-6, 6, 200_001)
    best = x[np.argmax(-np.sin(3 * x) * np.sin(x**2) - 0.1 * x**2 - x**2 / 50)]
    fit = tbcal.calibrate(cases.many_modes(), "lbfgs")
    assert fit.draws["x"].item() == pytest.approx(best, abs=1e-3)


def test_imis_in_many_dimensions():
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from scipy import stats

    design, seen = np.random.default_rng(0).normal(size=(4, 40)), np.array([3.0, -2, 5, 0])
    names = [f"x{i}" for i in range(40)]
    model = tbcal.Model(
        lambda p: {"y": design @ jnp.stack([p[n] for n in names])}, range(4), batch=1024
    )
    targets = cases.table(
        *({"output": "y", "time": t, "value": y, "sd": 0.2} for t, y in enumerate(seen))
    )
    fit = tbcal.calibrate(tbcal.Problem(model, dict.fromkeys(names, dist.Normal()), targets))
    covariance = design @ design.T + 0.04 * np.eye(4)
    assert fit.warnings == []
    assert_means(fit, design.T @ np.linalg.solve(covariance, seen))
    assert fit.log_evidence == pytest.approx(
        stats.multivariate_normal.logpdf(seen, cov=covariance), abs=0.1
    )
