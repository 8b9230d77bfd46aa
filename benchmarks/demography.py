"""The UN's births, deaths and migration from 1950, with no TB, against its 2020 population.

`python -m benchmarks.demography FOLDER` prints the manual's table, given the folder of the UN's
three files of World Population Prospects 2022.
"""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import tbcal

BANDS = tbcal.ages([0, 5, 15, 25, 35, 45, 55, 65])
WIDTHS = {
    "These eight bands": [0, 5, 15, 25, 35, 45, 55, 65],
    "Five-year bands": range(0, 101, 5),
    "Single years": range(101),
}


def errors(folder: Path, country: str, edges: Sequence[int]) -> dict[str, float]:
    """The model's population over the UN's, less one, in percent: by band and in all."""
    people, rates, flows = (
        pd.read_csv(folder / f"wpp2022_{name}.csv")
        .query(f"iso3 == '{country}'")
        .drop(columns="iso3")
        for name in ("population_by_age", "death_rates_by_age", "births_deaths_migration")
    )
    strata = tbcal.Strata(age=tbcal.ages(edges))
    people["year"] += 0.5  # the UN counts people on 1 July
    deaths = tbcal.read_series(rates, "step", strata=strata, regroup=people)
    born, net = (
        tbcal.TimeSeries(flows["year"], flows[c], "step") for c in ("births", "net_migration")
    )

    def demography(time: Any, people: tbcal.Tally, p: Any) -> Iterator[Any]:
        yield tbcal.Flow("alive", None, deaths(time))
        yield tbcal.births("alive", number=born(time))
        yield tbcal.migration(net(time))
        yield tbcal.ageing()

    start, end = (people[people["year"] == year] for year in (1950.5, 2020.5))
    system = tbcal.Compartments(["alive"], demography, strata=strata)
    initial = {"alive": tbcal.read_by_strata(start, strata, regroup="counts")}

    @jax.jit
    def carried() -> list[jax.Array]:
        final = system.solve({}, initial, [1950.5, 2020.5], engine=tbcal.ODE(step=0.25)).final
        return [final.sum(age=band) for band in (*BANDS, "0+")]

    counted = tbcal.read_by_strata(end, tbcal.Strata(age=BANDS), regroup="counts")
    pairs = zip([*BANDS, "All"], carried(), [*counted, counted.sum()], strict=True)
    return {band: 100 * float(ours / theirs - 1) for band, ours, theirs in pairs}


def table(folder: Path) -> str:
    """In Markdown."""
    lines = [
        "| Model | Country | " + " | ".join([*BANDS, "All"]) + " |",
        "|---" * (len(BANDS) + 3) + "|",
    ]
    for name, edges in WIDTHS.items():
        for country, code in (("Kenya", "KEN"), ("India", "IND")):
            cells = (f"{error:+.1f}" for error in errors(folder, code, edges).values())
            lines.append(f"| {' | '.join([name, country, *cells])} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(Path(sys.argv[1])))
