"""A study of a user's own, with a stochastic model, run into a folder."""

from pathlib import Path
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
from scipy import stats

import tbcal

Path("parameters.csv").write_text("name,distribution,value,lower,upper\nlevel,normal,,-1.96,1.96\n")
Path("seen.csv").write_text("place,output,year,value,sd\nHill,y,2001,1,1\nVale,y,2001,-1,1\n")
TWIN = tbcal.Model(lambda p: {"y": p["level"] * np.ones(2)}, [2000, 2001])
MODEL = tbcal.Model.stepwise(
    lambda p, key: p["level"],
    lambda state, time, p, key: (state, {"y": state + jax.random.normal(key)}),
    [2000, 2001],
    twin=TWIN,
)


class Towns(tbcal.Study):
    title = "Two towns"
    parameter_table = Path("parameters.csv")
    target_sets: ClassVar = {"seen": Path("seen.csv")}
    method = "sir"
    draws = 500

    def problem(self, request):
        return tbcal.Problem(MODEL, self.parameters(request), self.targets(request))

    def analyse(self, problem, fits, request):
        results: tbcal.Results = {(p, "base", "level"): f.draws["level"] for p, f in fits.items()}
        table = tbcal.Exhibit("sizes", "Sizes", "Draws.", pd.DataFrame({"draws": [request.draws]}))
        return tbcal.Analysis(results=results, notes=["Made-up data."], exhibits=[table])


run = tbcal.run_study(Towns(), tbcal.Request(seed=2), "towns")
assert (run.title, run.method, run.notes) == ("Two towns", "sir", ["Made-up data."])
assert run.folder == Path("towns") and list(run.places) == ["Hill", "Vale"]
np.testing.assert_allclose(run.results["mean"], [1 / 3, -1 / 3], atol=0.12)
assert (run.folder / "tables/sizes.csv").exists() and (run.folder / "report.html").exists()

hill = Towns().problem(tbcal.Request(targets="seen")).at("Hill")
found = tbcal.particle_likelihood(hill, {"level": [0.0]}, particles=2000)
np.testing.assert_allclose(found, stats.norm.logpdf(1, 0, 2**0.5), atol=0.06)
assert not hill.twin().model.stochastic
assert tbcal.random_numbers(1, "a").random() == tbcal.random_numbers(1, "a").random()
for helper in (tbcal.normal, tbcal.lognormal, tbcal.logitnormal, tbcal.beta, tbcal.gamma):
    assert 0.25 < np.median(helper(0.2, 0.6).sample(jax.random.key(0), (500,))) < 0.45

tables = tbcal.Tables("tbcal.targets.country")
who, unaids = tbcal.read_who(tables / "who.csv"), tbcal.read_unaids(tables / "unaids.csv")
assert isinstance(who, tbcal.Indicators) and who.code("Kenya") == "KEN"
assert len(who.targets("KEN", {"incidence": "incidence_per_100k"})) > 20
assert 50 < unaids.series("Kenya", "art_coverage_pct")(2020.0) < 100
assert "value" in who.figures("Kenya", "population") and len(tables["who"]) > 100

impossible = pd.DataFrame({"output": ["y"], "time": 2000, "lower": 50, "likelihood": "range"})
for error, call in (
    (tbcal.InputError, lambda: tbcal.lognormal(-1, 1)),
    (
        tbcal.CalibrationError,
        lambda: tbcal.calibrate(tbcal.Problem(TWIN, hill.priors, impossible)),
    ),
):
    try:
        call()
    except error:
        continue
    raise AssertionError(error)
