import jax
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import tbcal


@pytest.mark.parametrize("count", [2, 7])
def test_a_smooth_series_is_scipys_pchip_and_keeps_monotone_data_monotone(count):
    rng = np.random.default_rng(count)
    times, values = np.cumsum(rng.uniform(0.1, 3, count)), rng.normal(size=(count, 4, 2))
    values[:, 0] = np.sort(values[:, 0].round(), axis=0)
    moments = np.linspace(-1, times[-1] + 1, 300)
    found = jax.jit(lambda v: tbcal.TimeSeries(times, v, "smooth")(moments))(values)
    exact = PchipInterpolator(times, values)(np.clip(moments, times[0], times[-1]))
    np.testing.assert_allclose(found, exact, atol=1e-12)
    assert np.diff(found[:, 0], axis=0).min() > -1e-12


def test_a_scale_ups_date_and_a_series_values_are_parameters():
    def flows(t, y, p):
        level = tbcal.TimeSeries([0, 30], [p["level"], p["level"]], "smooth")(t)
        return [tbcal.Flow("A", None, tbcal.scale_up(t, p["start"], p["start"] + 2, 0.0, level))]

    def hazard(p):
        return -jax.numpy.log(
            tbcal.Compartments(["A"], flows).solve(
                p, {"A": 1}, [0, 30], engine=tbcal.ODE(rtol=1e-10)
            )["A"][1]
        )

    value, slope = jax.jit(jax.value_and_grad(hazard))({"start": 19.0, "level": 0.1})
    assert (value, slope["start"], slope["level"]) == pytest.approx((1, -0.1, 10), rel=1e-4)
    with pytest.raises(tbcal.InputError, match="scale_up"):
        jax.eval_shape(lambda t: tbcal.TimeSeries([0, t], [0, 1]), 1.0)


@pytest.mark.parametrize("kind", ["step", "linear"])
@pytest.mark.parametrize("times", [[2000.0], [2000, 2003, 2010], np.arange(2000, 2012)])
def test_a_series_is_the_same_at_plain_and_traced_times(kind, times):
    series = tbcal.TimeSeries(times, np.outer(np.sin(times), [1, 2]), kind)
    moments = np.arange(1998, 2014, 0.25)
    traced = jax.jit(lambda time: series(time))(moments)
    np.testing.assert_allclose(series(moments), traced, atol=1e-14)
    np.testing.assert_allclose(series(2003), traced[20], atol=1e-14)
