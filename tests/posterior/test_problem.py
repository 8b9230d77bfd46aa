import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import tbcal


@pytest.mark.parametrize("method", ["imis", "nuts"])
def test_one_compilation_serves_all_places(method, caplog):
    traces = []

    def simulate(p):
        traces.append(1)
        return {"y": p["x"] * p["size"] * jnp.arange(1, 4)}

    rows = [("A", 1, 10), ("B", 1, 40), ("B", 3, 120), ("C", 2, 180)]
    targets = pd.DataFrame(rows, columns=["place", "year", "value"]).assign(output="y", sd=0.5)
    places = {"A": {"size": 10}, "B": {"size": 20.0}, "C": {"size": 30, "x": dist.Normal(1, 4)}}
    model = tbcal.Model(simulate, [1, 2, 3])
    problem = tbcal.Problem(model, {"x": dist.Normal(0, 5)}, targets, places=places)
    tbcal.calibrate(problem.at("A"), method)
    before = len(traces)
    jax.config.update("jax_log_compiles", True)  # in every thread
    try:
        tbcal.calibrate(problem.at("c"), method)
    finally:
        jax.config.update("jax_log_compiles", False)
    fits = tbcal.calibrate_places(problem, method)
    assert len(traces) == before
    assert "XLA compilation" not in caplog.text
    means = [fits[place].draws["x"].mean() for place in "ABC"]
    np.testing.assert_allclose(means, [1, 2, 3], atol=0.01)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda p: {"x": p["y"]}, "reads 'y'"),
        (lambda p: {"x": np.exp(p["x"])}, "jax.numpy"),
        (lambda p: {"x": jnp.ones(3)}, "has shape"),
        (lambda p: p["x"], "dict of outputs"),
    ],
)
def test_mistakes_in_a_model_are_named(simulate, message):
    with pytest.raises(tbcal.InputError, match=message):
        tbcal.Problem(tbcal.Model(simulate, [1, 2]), {"x": dist.Normal()})
