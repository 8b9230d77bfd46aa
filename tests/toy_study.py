"""A study that runs in seconds, with awkward names for its places."""

from typing import ClassVar

import jax.numpy as jnp

import tbcal

PLACES = ["<img src=x onerror=alert(1)>", "=1+1", "../up", "NA", "$a^{$"]
MODEL = tbcal.Model(
    lambda p: {"cases": p["rate"] * p["share"] * jnp.exp(-p["fall"] * jnp.arange(3))},
    [2000, 2001, 2002],
    units={"cases": "a year"},
)


def make(folder):
    folder.mkdir()
    (folder / "parameters.csv").write_text(
        "name,distribution,value,lower,upper,unit\n"
        "rate,lognormal,,50,500,\nfall,uniform,,-0.5,0.5,\nshare,fixed,0.5,,,proportion\n"
    )
    rows = [
        f"{p},cases,{2000 + t},{100 - 9 * t + i},9" for i, p in enumerate(PLACES) for t in range(3)
    ]
    (folder / "seen.csv").write_text("\n".join(["place,output,year,value,sd", *rows]))

    class Toy(tbcal.Study):
        title = "A <toy> study"
        parameter_table = folder / "parameters.csv"
        target_sets: ClassVar = {"seen": folder / "seen.csv"}

        def problem(self, request):
            places = {place: {} for place in PLACES}
            return tbcal.Problem(
                MODEL, self.parameters(request), self.targets(request), places=places
            )

        def analyse(self, problem, fits, request):
            results = {(place, "base", "rate"): fit.draws["rate"] for place, fit in fits.items()}
            return tbcal.Analysis(results=results)

    return Toy()
