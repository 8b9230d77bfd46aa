"""From a projection's running totals to added costs and health."""

from typing import Any, NamedTuple

import xarray as xr

from .care import XPERT_BEGINS
from .model import LATER

USUAL = {f"later_{name}": -1.0 for name in LATER}
USUAL |= dict.fromkeys(("later_clinical_diagnosis", "south_african", "fixed_art"), 0.0)
# Section 5.3's scenarios that change the epidemic, and so need runs of their own.
RUNS: dict[str, dict[str, float]] = {
    "xpert": {},
    "fixed_art": {"fixed_art": 1.0},
    "south_african": {"south_african": 1.0},
    "full_culture": {"later_culture_retreated": 1.0},
    "full_culture_and_dst": {"later_culture_retreated": 1.0, "later_dst_retreated": 1.0},
    "clinical_diagnosis": {"later_clinical_diagnosis": 1.0},
}
_USUAL_COSTS = ("diagnosis", "false_positives", "treatment", "inpatient", "art")


class Scenario(NamedTuple):
    """A run, and how to add it up."""

    run: str = "xpert"
    years: int = 10
    price: float = 30.0  # of a test
    costs: tuple[str, ...] = _USUAL_COSTS


_CHEAPER_ART = (*_USUAL_COSTS[:-1], "cheaper_art")
MAIN = {
    f"xpert{f'_{price}_dollars' * (price != 30)}{'_20_years' * (years == 20)}": Scenario(
        "xpert", years, price
    )
    for years in (10, 20)
    for price in (30, 20, 40)
}
SCENARIOS = (
    MAIN
    | {name: Scenario(name) for name in RUNS}
    | {
        "falling_art_price": Scenario(costs=_CHEAPER_ART),
        "falling_art_price_20_years": Scenario(years=20, costs=_CHEAPER_ART),
        "no_inpatient_care": Scenario(costs=tuple(c for c in _USUAL_COSTS if c != "inpatient")),
        "empiric_mdr_treatment": Scenario(costs=(*_USUAL_COSTS, "empiric")),
    }
)


def added(outputs: xr.Dataset, scenario: Scenario = SCENARIOS["xpert"]) -> dict[str, Any]:
    """Xpert less the status quo. Costs and DALYs are discounted, and counts are not."""
    end = outputs.sel(time=XPERT_BEGINS + scenario.years)

    def more(name: str) -> Any:
        return (end[name] - end[f"base_{name}"]).to_numpy()

    return {
        "added_cost": sum(map(more, scenario.costs)) + scenario.price * more("xperts"),
        "dalys_averted": more("healthy_years"),
        "tb_cases_averted": -more("tb_cases"),
        "mdr_cases_averted": -more("mdr_cases"),
        "tb_deaths_averted": -more("deaths_with_tb"),
        "excess_tb_deaths_averted": -more("tb_deaths"),
        "deaths_averted": -more("deaths"),
        "prevalence_fall_pct": -100 * more("prevalent") / end["base_prevalent"].to_numpy(),
        "mdr_prevalence_fall_pct": -100
        * more("prevalent_mdr")
        / end["base_prevalent_mdr"].to_numpy(),
    }


def icer(outputs: xr.Dataset) -> Any:
    """Dollars for each DALY averted in each run, over 10 years at $30 a test."""
    found = added(outputs)
    return found["added_cost"] / found["dalys_averted"]
