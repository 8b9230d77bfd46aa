import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tbcal
from tbcal import ODE, Compartments, Flow, TimeSeries

ENGINES = [ODE(rtol=1e-9), ODE(step=0.02)]
SIR = Compartments(
    ["S", "I", "R"],
    lambda t, y, p: [
        Flow("S", "I", p["beta"] * y["I"] / y.sum(), "infection"),
        Flow("I", "R", p["gamma"]),
        Flow(["I", "R"], "S", p["mu"]),
    ],
)


@pytest.mark.parametrize("engine", ENGINES)
def test_sir_matches_scipy_and_counts_its_flow_exactly(engine):
    times = [0, 1, 2.5, 10]
    run = SIR.solve({"beta": 2, "gamma": 0.5, "mu": 0}, {"S": 990, "I": 10}, times, engine=engine)
    exact = solve_ivp(
        lambda t, y: [-0.002 * y[0] * y[1], 0.002 * y[0] * y[1] - 0.5 * y[1]],
        (0, 10),
        [990, 10],
        t_eval=times,
        rtol=1e-11,
        atol=1e-11,
    )
    np.testing.assert_allclose([run["S"], run["I"]], exact.y, rtol=1e-6)
    np.testing.assert_allclose(run.count("infection"), 990 - run["S"], atol=1e-9)
    np.testing.assert_allclose(run.sum(), 1000, rtol=1e-12)


@pytest.mark.parametrize("engine", [ODE(rtol=1e-8), ODE(step=0.1)])
@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_series_carries_its_breakpoints_into_values_and_gradients(engine, kind):
    times = [0, 0.33, 1.07, 2]
    widths = np.diff(times)
    weights = np.append(widths, 0) if kind == "step" else np.convolve(widths, [0.5, 0.5])

    def left(rates):
        decay = Compartments(
            ["A"], lambda t, y, p: [Flow("A", None, TimeSeries(times, rates, kind)(t))]
        )
        return decay.solve({}, {"A": 1}, [0, 2], engine=engine)["A"][-1]

    rates = jnp.array([0.1, 0.9, 0.2, 0.5])
    value, gradient = jax.jit(jax.value_and_grad(left))(rates)
    assert value == pytest.approx(np.exp(-weights @ rates), rel=2e-6)
    np.testing.assert_allclose(gradient, -weights * value, rtol=1e-5, atol=1e-12)


def test_outputs_may_read_the_run_between_and_beyond_the_models_times():
    decay = Compartments(["A"], lambda t, y, p: [Flow("A", None, p["k"], "left")])

    def outputs(run, p):
        return {
            "middle": run.later(0.5)["A"],
            "next": run.during("left"),
            "last": run.during("left", -1),
            "once": run.at(0.25)["A"],
        }

    model = decay.model([1, 3], {"A": 1}, outputs, start=0, engine=ODE(step=0.05))
    found, t = model.simulate({"k": 1.0}), np.array([1, 3])
    np.testing.assert_allclose(found["middle"], np.exp(-t - 0.5), rtol=1e-6)
    np.testing.assert_allclose(found["next"], np.exp(-t) - np.exp(-t - 1), rtol=1e-6)
    np.testing.assert_allclose(found["last"], np.exp(1 - t) - np.exp(-t), rtol=1e-6)
    assert found["once"] == pytest.approx(np.exp(-0.25))


@pytest.mark.parametrize("engine", [ODE(max_steps=5), ODE(step=1.0)])
def test_a_failed_solve_is_nan(engine):
    with pytest.warns(tbcal.ModelWarning, match="out of steps|below zero|too fast"):
        model = SIR.model(range(20), {"S": 990, "I": 10}, engine=engine)
        assert np.isnan(model.simulate({"beta": 9.0, "gamma": 4.0, "mu": 0.0})["S"]).all()


def test_bad_series_and_times():
    with pytest.raises(tbcal.InputError, match="must increase"):
        TimeSeries([2, 1], [0, 0])
    with pytest.raises(tbcal.InputError, match="starts at 5"):
        SIR.solve({}, {"S": 1}, [1, 9], start=5)


def test_a_stiff_model_is_solved_by_the_engine_that_the_default_names():
    times, start = [0, 1, 10, 50], {"S": 990, "I": 10}
    system = Compartments(
        ["S", "I", "R"],
        lambda t, y, p: [
            Flow("S", "I", 2.0),
            Flow("I", "R", p["k"]),
            Flow("R", "S", 0.1 + t / 100),
        ],
    )

    def change(t, y):
        return [
            (0.1 + t / 100) * y[2] - 2 * y[0],
            2 * y[0] - 365 * y[1],
            365 * y[1] - (0.1 + t / 100) * y[2],
        ]

    with pytest.warns(tbcal.ModelWarning, match=r"ran out of steps.*`ODE\(stiff=True\)`"):
        system.model(times, start).run({"k": 365})
    found = system.model(times, start, engine=ODE(stiff=True)).run({"k": 365})
    exact = solve_ivp(change, (0, 50), [990, 10, 0], "Radau", times, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose([found[name] for name in "SIR"], exact, rtol=2e-4)


def test_reading_before_the_start_names_the_way_out():
    model = SIR.model([1850, 1851], {"S": 9}, lambda run, p: {"y": run.during("infection", -1)})
    with pytest.raises(tbcal.InputError, match="Give `start=1849`"):
        model.run({"beta": 1, "gamma": 1, "mu": 0})
