import jax
import jax.numpy as jnp
import numpy as np
from goodness import fit_p_value
from scipy import stats

import tbcal

binomial = jax.jit(tbcal.binomial)
DRAWS = 200_000


def test_the_binomial_fits_over_a_grid():
    cases = [
        (n, p)
        for n in (1, 2, 7, 60, 399, 401, 5000, 10**7)
        for p in (1e-6, 0.003, 0.0401, 0.3, 0.5, 0.77, 0.9999)
    ]
    cases = [(n, p) for n, p in cases if n * min(p, 1 - p) > 1e-3]
    p_values = []
    for seed, (n, p) in enumerate(cases):
        draws = np.asarray(binomial(jax.random.key(seed), np.full(DRAWS, float(n)), p))
        assert np.all((draws >= 0) & (draws <= n) & (draws == draws.round()))
        p_values.append(fit_p_value(draws, stats.binom(n, p)))
    assert min(p_values) > 0.01 / len(cases)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_the_binomial_at_its_edges():
    n, p = (
        jnp.array([0, 0, 9, 9, 1e9, 1e9, 5, -1, np.nan]),
        jnp.array([0.3, 1, 0, 1, 0, 1, 1.1, 0.5, 0.5]),
    )
    np.testing.assert_array_equal(
        binomial(jax.random.key(0), n, p), [0, 0, 0, 9, 0, 1e9, *[np.nan] * 3]
    )
