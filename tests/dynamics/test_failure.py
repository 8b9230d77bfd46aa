"""A failed run says why."""

import cases
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import tbcal
from tbcal import ODE, Compartments, Difference, Flow


def flows(t, y, p):
    return [
        Flow("A", "B", p["k"] * jnp.sqrt(p["end"] - t)),
        Flow("B", "A", p["k"]),
        Flow(None, "A", 1.0),
    ]


SYSTEM = Compartments(["A", "B"], flows)


def outputs(run, p):
    return {"y": 1e5 * run["A"] / run.sum()}


@pytest.mark.parametrize(
    ("engine", "rows", "message"),
    [
        (ODE(), {"k": [1, 1e5, 1], "end": [9, 9, 3]}, "2 of 3 runs.*ran out of steps.*became NaN"),
        (
            Difference(0.5),
            {"k": [0.1, 9], "end": [9, 9]},
            "1 of 2 runs.*below zero.*Shorten `step`",
        ),
    ],
)
def test_the_reason_passes_through_the_users_own_formulas(engine, rows, message):
    model = SYSTEM.model([0, 5], {"A": 9}, outputs, engine=engine)
    with pytest.warns(tbcal.ModelWarning, match=message):
        found = model.run(rows)["y"]
    assert np.isfinite(found[0]).all() and np.isnan(found[1:]).all()


def test_a_fit_says_why_some_or_all_of_its_runs_failed():
    model = SYSTEM.model([0, 1], lambda p: SYSTEM.equilibrium(p, {"A": 1}), engine=Difference(1))
    targets = cases.table({"output": "A", "time": 1, "value": 1, "sd": 1})
    problem = tbcal.Problem(model, {"k": dist.Uniform(0, 0.1)}, targets, fixed={"end": 9})
    with pytest.raises(tbcal.CalibrationError, match="No equilibrium was found"):
        tbcal.calibrate(problem, "sir", samples=64)
    root = tbcal.Model(lambda p: {"root": jnp.sqrt(p["x"])})
    targets = cases.table({"output": "root", "value": 1, "sd": 1})
    fit = tbcal.calibrate(tbcal.Problem(root, {"x": dist.Normal()}, targets), "sir", samples=2048)
    assert "The output 'root' is NaN" in fit.warnings[0]
