import numpy as np
import pytest
from scipy import special, stats

import tbcal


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
