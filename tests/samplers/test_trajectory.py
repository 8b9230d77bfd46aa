import numpy as np
from scipy import stats

from tbcal.samplers.trajectory import State, transition


def chain(density, size, length):
    rng, state = np.random.default_rng(0), State(np.zeros(2), *density(np.zeros(2)))
    for _ in range(length):
        moving = transition(state, size, 6, rng)
        try:
            position = next(moving)
            while True:
                position = moving.send(density(position))
        except StopIteration as end:
            state, facts = end.value
            yield state.position, facts


def test_long_steps_leave_a_skewed_density_as_it_is():
    def density(x):  # the log of a gamma variable, and a wide normal one
        return 2 * x[0] - np.exp(x[0]) - x[1] ** 2 / 18, np.array([2 - np.exp(x[0]), -x[1] / 9])

    positions, facts = zip(*chain(density, 0.7, 8000), strict=True)
    assert np.mean([each["acceptance_rate"] for each in facts]) < 0.93  # so the weights matter
    for draws, exact in zip(
        np.transpose(positions), (stats.loggamma(2), stats.norm(0, 3)), strict=True
    ):
        assert stats.kstest(draws, exact.cdf).statistic < 0.025


def test_a_failed_run_is_a_divergence_and_is_never_drawn():
    def density(x):
        return (np.nan if x[0] > 1 else -float(x @ x) / 2), -x

    positions, facts = zip(*chain(density, 0.5, 300), strict=True)
    assert np.max(positions, axis=0)[0] <= 1
    assert sum(f["failures"] for f in facts) == sum(f["diverging"] for f in facts) > 10
