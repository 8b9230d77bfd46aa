"""What the appendix builds from its tables: unit costs, discounting and lifetime QALYs."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from tbcal import Tables, decision

TABLES = Tables("tbcal.targets.london_tracing")


def unit_costs(early_stoppers: Any) -> dict[str, Any]:
    """Pounds for a contact screened, a diagnosis, a course of prevention and one of treatment."""
    items = TABLES["costs"]
    spent = items["quantity"] * items["unit_cost"] * items["inflation"]
    costs = spent.groupby(items["service"]).sum().to_dict()
    # Those who stop after two months of six are admitted as often, and use a third of the rest.
    admission = float(spent[items["item"] == "Admission"].sum())
    costs["treatment"] -= early_stoppers * 2 / 3 * (costs["treatment"] - admission)
    return costs


def discount_factor(rate: Any) -> Any:
    """The mean discount on a case, over the years from infection to disease. The first has none."""
    years, risks = (TABLES["progression"][column].to_numpy() for column in ("year", "risk"))
    return (risks * decision.discount(years - 1, rate)).sum() / risks.sum()


@cache
def lifetime_qalys() -> tuple[float, float]:
    """The QALYs that a Londoner has lived at death: in general, and if TB is the cause."""
    ages = TABLES["ages"]
    middle = ages["age"] + 2
    lived = np.concatenate([[0], np.cumsum(5 * ages["utility"])])

    def up_to(age: pd.Series) -> np.ndarray:
        return np.interp(age, [*ages["age"], ages["age"].iloc[-1] + 5], lived)

    at_death = np.concatenate(
        [up_to(middle + ages[f"years_left_{sex}"]) for sex in ("men", "women")]
    )
    healthy = np.average(at_death, weights=np.concatenate([ages["men"], ages["women"]]))
    return float(healthy), float(
        np.average(up_to(middle), weights=ages["cases"] * ages["fatality_pct"])
    )


def styblo(r: float, days: float) -> float:
    """Infections by one smear-positive case; 45% of PTB is, and the rest is 0.22 as infectious."""
    return 12 * r / (0.45 + 0.55 * 0.22) * days / 365.25
