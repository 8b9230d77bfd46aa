"""Whether draws follow a distribution."""

import numpy as np
from scipy import stats


def fit_p_value(draws, exact):
    """Chi-squared, over bins that reach into both tails."""
    levels = [1e-4, 1e-3, 1e-2, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999]
    edges = np.unique([-1, *exact.ppf(levels), np.inf])
    expected = np.diff(exact.cdf(edges)) * len(draws)
    seen = np.histogram(draws, edges + 0.5)[0]
    assert seen[expected == 0].sum() == 0
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue
