"""Declares stratified models, and runs them by every engine against closed forms."""

import jax
import numpy as np
import pandas as pd

import tbcal
from tbcal import ODE, Compartments, Difference, Flow, Multinomial, Strata, TimeSeries, at

strata = Strata(hiv=["negative", "positive"], strain=["sensitive", "resistant"])
pd.DataFrame({"year": [0, 1], "value": [1.0, 2.0]}).to_csv("effort.csv", index=False)
assert float(tbcal.read_series("effort.csv")(1.0)) == 2.0
effort = TimeSeries([0, 1], [1.0, 2.0], "step")


def flows(time, people, p):
    assert isinstance(people, tbcal.Tally)
    by_strain = strata.by(strain={"resistant": 0.5}, default=1.0)
    yield Flow("ill", "well", p["cure"] * effort(time) * by_strain, "cured")
    yield Flow(at("well", hiv="negative"), at(hiv="positive"), 0.1)


def counters(time, people, moved, p):
    return {"cured_hiv": moved.sum("cured", hiv="positive"), "years_ill": people.sum("ill")}


system = Compartments(
    {"well": "hiv", "ill": ("hiv", "strain")}, flows, strata=strata, counters=counters
)
start = {at("ill", hiv="negative"): strata.by(strain=[6000, 2000])}
start[at("ill", hiv="positive", strain="sensitive")] = 2000
left = 8000 * np.exp(-0.9) + 2000 * np.exp(-0.45)
for engine, error in ((ODE(), 1e-5), (ODE(step=0.1), 1e-5), (Difference(0.01), 1e-2)):
    run = system.solve({"cure": 0.3}, start, [0, 1, 2], engine=engine)
    assert isinstance(run, tbcal.Run) and isinstance(run.final, tbcal.Population)
    np.testing.assert_allclose(run.sum("ill")[-1], left, rtol=error)
    np.testing.assert_allclose(run.count("cured")[-1], 10_000 - left, rtol=error)
    np.testing.assert_allclose(run.at(0).during("cured", 2), 10_000 - left, rtol=error)
    assert run["ill"].shape == (3, 2, 2)
    assert run.sum("ill", keep="strain").shape == (3, 1, 2)
    assert run.final["well"].shape == (2, 1)
    np.testing.assert_allclose(run.final.sum(), 10_000)

random = system.solve({"cure": 0.3}, start, [0, 2], engine=Multinomial(0.25), key=jax.random.key(0))
assert abs(random.sum("ill")[-1] - left) < 250
assert 400 < tbcal.binomial(jax.random.key(1), 1000, 0.5) < 600

with tbcal.forward_mode():
    slope = jax.jacfwd(lambda k: system.solve({"cure": k}, start, [0, 2]).sum("ill")[-1])(0.3)
np.testing.assert_allclose(slope, -24_000 * np.exp(-0.9) - 3000 * np.exp(-0.45), rtol=1e-4)

sis = Compartments(
    ["S", "I"],
    lambda time, people, p: [
        Flow("S", "I", p["beta"] * people["I"] / people.sum()),
        Flow("I", "S", 1.0),
    ],
)
model = sis.model(
    [0, 5],
    lambda p: sis.equilibrium(p, sis.population({"S": 90, "I": 10})),
    lambda run, p: {"ill": run.later(0.5)["I"]},
    engine=ODE(step=0.25),
    units={"ill": "people"},
)
np.testing.assert_allclose(model.run({"beta": [2.0, 4.0]})["ill"], [[50, 50], [75, 75]], rtol=1e-6)
