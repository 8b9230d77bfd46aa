import numpy as np
import pandas as pd
import pytest
from scipy import special

from tbcal.diagnostics.targets import check_targets


def table(errors, times, correlation):
    tail = special.ndtr(-abs(errors))
    columns = {"output": "y", "time": times, "value": errors, "fitted": 0.0, "residual": errors}
    columns |= {"tail": tail, "covered": tail >= 0.025, "loo_pareto_k": 0.0}
    return pd.DataFrame(columns | {"correlation": correlation}).sample(frac=1, random_state=0)


@pytest.mark.parametrize(("correlation", "gap"), [(0.9, 1.0), (0.5, 0.25)])
def test_coverage_keeps_its_rate_of_false_alarms_under_correlation(correlation, gap):
    rng, times = np.random.default_rng(1), gap * np.arange(40)
    errors = rng.multivariate_normal(0 * times, correlation ** np.abs(times[:, None] - times), 2000)
    suspect = errors[(np.abs(errors) > 1.96).sum(axis=1) >= 7]
    assert len(suspect) > 0.05 * len(errors)  # what a binomial test would have warned of
    checks = [f.check for row in suspect for f in check_targets(table(row, times, correlation))]
    assert checks.count("coverage") < 0.015 * len(errors)


def test_a_real_misfit_is_still_found_and_runs_are_named():
    times = np.arange(40.0)
    (finding,) = check_targets(table(np.full(40, 2.5), times, 0.8))
    assert "40 of 40 targets lie outside" in finding.text
    (finding,) = check_targets(table(2.2 * np.sin(times / 13), times, 0.0))
    assert "in runs" in finding.text
