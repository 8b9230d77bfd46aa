"""Fits two places, apart and together, and carries the fits into a decision."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import tbcal
import tbcal.plots
from tbcal import decision
from tbcal.decision import run_scenarios
from tbcal.plots import forest


def simulate(p):
    cases = p["rate"] * p["adults"] * (1 - p["coverage"] * p["efficacy"])
    dalys = decision.dalys({"ill": cases}, {"ill": 0.5}) * decision.annuity(1, 0.0)
    return {"cases": cases, "dalys": dalys, "cost": 1000 * p["coverage"]}


Path("targets.csv").write_text("place,output,value,sd\nNorth,cases,200,10\nSouth,cases,50,5\n")
Path("priors.csv").write_text("name,distribution,lower,upper\nrate,normal,40,120\n")
problem = tbcal.Problem(
    tbcal.Model(simulate, units={"cases": "a year"}),
    tbcal.read_priors("priors.csv"),
    tbcal.read_targets("targets.csv"),
    fixed={"coverage": 0.0, "efficacy": 0.0},
    places={"North": {"adults": 2.0}, "South": {"adults": 1.0}},
)
assert tbcal.check_priors(problem.at("North")).warnings == []
with tbcal.computing(device="cpu"):
    fits = tbcal.calibrate_places(problem, "imis", draws=1000, seed=1, out="towns")
north = fits["North"]
assert isinstance(north, tbcal.Fit) and north.verdict == "ok" and north.warnings == []
assert abs(north.summary().loc["rate", "mean"] - 98.87) < 0.6  # the conjugate answer
assert north.diagnosis.statistics["ess"] > 400 and north.log_evidence < 0
north.save("north.nc")
assert tbcal.load("north.nc").draws.equals(north.draws)
assert np.allclose(problem.at("North").simulate(north.draws)["cases"], 2 * north.draws["rate"])

wide = tbcal.calibrate(problem.at("North").replace({"rate": dist.Uniform(0, 4000)}), "sir")
assert tbcal.compare({"usual": north, "wide": wide}).loc["wide", "log_bayes_factor"] < -3
mode = tbcal.calibrate(problem.at("North"), "nelder-mead", starts=2)
assert abs(mode.draws["rate"][0] - 98.87) < 0.01

joint = tbcal.Joint(problem, {"rate": 25.0}, sums=["cases"], centred=["rate"])
together = tbcal.calibrate(joint, draws=400, chains=2)
parts = joint.split(together)
assert parts["North"].draws["rate"].mean() > 90 > 60 > parts["South"].draws["rate"].mean()
assert list(joint.differences(together)["differs_from"]) == [1, 1]

scenarios = {"base": {}, "campaign": {"coverage": 0.5}}
runs = run_scenarios(problem, fits, scenarios, shared={"efficacy": tbcal.beta(0.2, 0.6)})
assert isinstance(runs, decision.ScenarioRuns)
cea = tbcal.CostEffectiveness(runs.table("cost"), -runs.table("dalys"))
icer = cea.icer("campaign", "base")
assert isinstance(icer, tbcal.Estimate) and icer.lower < 41 < icer.upper
assert list(cea.table()["status"]) == ["frontier", "frontier"]
value = cea.evppi(runs.inputs["North"]["efficacy"], wtp=41)
assert isinstance(value, float) and 0.8 < value / cea.evpi(41) < 1.05
assert cea.acceptability([0, 1000])["campaign"].tolist() == [0, 1]
assert len(cea.pairwise()) == 1 and len(cea.acceptability_frontier([0, 1000])) == 2

inputs, gain = runs.inputs["North"], cea.increments("campaign", "base")[1]
assert decision.squared_correlations(inputs, gain).idxmax() == "efficacy"
assert len(decision.partial_rank_correlations(inputs, gain)) == 2
base = {"a": 1.0, "b": 2.0}
swings = decision.one_way(lambda rows: rows["a"] * rows["b"], base, {"a": (0, 2), "b": (1, 3)})
decision.multi_way(lambda rows: rows["a"] * rows["b"], base, {"a": [0, 1], "b": [1, 2]})
assert np.isclose(decision.discount(1, 0.25), 0.8)
assert decision.qalys({"well": 2.0}, {"well": 0.5}) == 1
costs = pd.DataFrame({"North": [4.0, 4.0], "South": [3.0, 1.0]})
assert list(decision.budget_risk(costs, 6)) == [0, 0.5]
assert list(decision.fill_budget(costs, 6)["South"]) == [False, True]
assert list(decision.best_allocation(costs, pd.Series({"North": 1, "South": 2}), 6)) == ["South"]

figures = [forest(fits), tbcal.plots.pooled(parts, fits), tbcal.plots.traces(together)]
figures += [tbcal.plots.plane(cea), tbcal.plots.tornado(swings), tbcal.plots.weights(north)]
figures += [tbcal.plots.targets(north), tbcal.plots.residuals(north), tbcal.plots.priors(north)]
figures += [tbcal.plots.pairs(together), tbcal.plots.heat_map(costs)]
figures.append(tbcal.plots.curves({"cost": tbcal.plots.band(pd.DataFrame(np.eye(3)))}))
assert all(figure.axes for figure in figures)
curves = tbcal.plots.acceptability(cea, np.linspace(0, 100, 11), unit="$ a DALY")
north.report("north.html", exhibits=[tbcal.Exhibit("curves", "Decision", "A campaign.", curves)])
assert "A campaign." in Path("north.html").read_text(encoding="utf-8")
