"""The value of sample information, against conjugate cases."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbcal

LEVELS = np.random.default_rng(0).permutation((np.arange(4000) + 0.5) / 4000)


def choice(gain):
    noise = np.random.default_rng(1).normal(0, 0.2 * gain.std(), len(gain))  # of other unknowns
    effects = pd.DataFrame({"base": 0.0, "new": gain + noise})
    return tbcal.CostEffectiveness(0 * effects, effects)


def test_a_normal_mean():
    truth, sizes = pd.Series(stats.norm(1, 2).ppf(LEVELS)), [10, 50, 200, 10**7]
    cea = choice(300 * truth)
    costs = {"fixed_cost": 20, "cost_each": 0.5}
    survey = tbcal.Survey("x", sizes, likelihood="normal", sd=5, design_effect=2, **costs)
    table = cea.evsi(truth, survey, wtp=1)
    spread = 2 * np.sqrt(4 / (4 + 2 * 25 / np.array(sizes)))  # of the posterior mean, beforehand
    exact = 300 * (spread * stats.norm.pdf(1 / spread) - stats.norm.sf(1 / spread))
    np.testing.assert_allclose(table["value"], exact, rtol=0.04)
    assert table["value"].is_monotonic_increasing
    assert table["value"].iloc[-1] == pytest.approx(cea.evppi(truth, 1), rel=0.005)
    assert table.attrs["limit"] == pytest.approx(cea.evppi(truth, 1))
    assert table["net_benefit"][50] == pytest.approx(table["value"][50] - 45)


@pytest.mark.parametrize("likelihood", ["binomial", "poisson"])
def test_a_count(likelihood):
    prior = stats.beta(4, 96) if likelihood == "binomial" else stats.gamma(4, scale=0.01)
    truth = pd.Series(prior.ppf(LEVELS))
    survey = tbcal.Survey("x", [30, 100, 1000], likelihood=likelihood, per=100, reach=10)
    table = choice(truth - 0.045).evsi(100 * truth, survey, wtp=1)
    for size, value in table["value"].items():
        found = np.arange(size + 1)
        ahead = (
            stats.betabinom(size, 4, 96)
            if likelihood == "binomial"
            else stats.nbinom(4, 100 / (100 + size))
        )
        exact = ahead.pmf(found) @ np.maximum((4 + found) / (100 + size) - 0.045, 0)
        assert value == pytest.approx(10 * exact, rel=0.06)


def test_a_survey_of_something_that_does_not_matter_is_worth_nothing():
    rng = np.random.default_rng(2)
    cea, truth = choice(pd.Series(rng.normal(0.3, 1, 1000))), pd.Series(rng.beta(2, 9, 1000))
    assert cea.evsi(truth, tbcal.Survey("x", [10, 10_000]), 1)["value"].max() < 0.02 * cea.evpi(1)
    with pytest.raises(tbcal.InputError, match="Give its scale as `per`"):
        cea.evsi(100 * truth, tbcal.Survey("x", [10]), 1)


@pytest.mark.parametrize(
    ("sizes", "given"),
    [
        (100, {}),
        ([0], {}),
        ([9], {"sd": 1}),
        ([9], {"likelihood": "normal"}),
        ([9], {"per": 0}),
        ([9], {"likelihood": "poisson"}),
    ],
)
def test_a_survey_that_makes_no_sense_is_refused(sizes, given):
    with pytest.raises(tbcal.InputError):
        tbcal.Survey("x", sizes, **given)
