"""DALYs and US dollars, as rates that a projection accumulates: section S9."""

from typing import Any

from tbcal import Tally, decision

from .flows import HIV, ON_TREATMENT, WITH_HIV, Params, after, by_hiv

PROGRAMME_BEGINS = 2019


def account(time: Any, people: Tally, moved: Tally, p: Params) -> dict[str, Any]:
    """Discounted DALYs and costs, and cases of liver injury."""
    followed = people.sum(*after(("latent", "active"), ("followed",)))  # each examined once a year
    injuries = p["ipt"] * p["injury"] * moved.sum("enrolled")
    admissions = injuries * p["injury_admitted"]

    weights = HIV.by(hiv=[0.0, *(p[f"disability_{state}"] for state in WITH_HIV)])
    with_tb = (
        people.sum("active", *after(("active",)), weights=1 - weights) + people["child_active"]
    )
    dalys = people.sum(hiv=WITH_HIV, weights=weights) + p["disability_tb"] * with_tb
    dalys += p["years_lost_tb"] * (moved.sum("tb_deaths") + admissions * p["injury_fatal"])
    dalys += p["years_lost_hiv"] * moved.sum("hiv_deaths")
    dalys += injuries * p["disability_injury"] / 12 + admissions * p["disability_admitted"] / 52

    diagnosis = sum(
        p[f"cost_{item}"] for item in ("first_visit", "culture", "dst", "smear", "xray")
    )
    new = moved.sum("treated_naive_adults", "treated_children")
    again = moved.sum("treated_experienced_adults", "treated_followed")
    cost = (new + again) * (diagnosis + p["cost_treatment"]) + new * p["cost_xpert"]
    cost += (
        moved.sum("treated_followed")
        * p["mdr_share"]
        * (p["cost_mdr_treatment"] - p["cost_treatment"])
    )
    cost += followed * (p["cost_visit"] + p["cost_culture"] + p["ipt"] * p["cost_ipt_year"])
    cost += injuries * p["cost_injury"] + admissions * p["cost_admission"]
    cost += people.sum(hiv="art") * p["cost_art_year"]

    present = decision.discount(
        time // 1 + 1 - PROGRAMME_BEGINS, p["discount_rate"]
    )  # at year ends
    excess = by_hiv(p, "tb_mortality")  # the authors count only these deaths
    return {
        "dalys": present * dalys,
        "cost": present * cost,
        "liver_injuries": injuries,
        "adult_excess_tb_deaths": people.sum("active", *after(("active",)), weights=excess)
        + p["treatment_mortality"] * people.sum(*ON_TREATMENT),
    }
