"""Health and spending, as rates that a projection accumulates. Money is in 2011 US dollars."""

from typing import Any

import jax.numpy as jnp

from tbcal import Tally, decision

from .care import XPERT_BEGINS, Pathway, attendance, pathway
from .flows import courses, tb_mortality
from .strata import ACTIVE, CD4, MULTIDRUG, ON_ART, PROVIDERS, SMEARS, STRAINS, Params, by

DAYS_A_MONTH = 365.25 / 12
_RIF_SENSITIVE = by(strain={"sensitive": 1.0, "inh": 1.0}, default=0.0)


def monthly_costs(p: Params) -> tuple[Any, Any, Any]:
    """A month of first-line treatment; and by strain, of a tailored regimen and its hospital."""

    def monitoring(line: str) -> Any:
        return (
            p[f"visits_{line}"] * p["cost_treatment_visit"] + p[f"smears_{line}"] * p["cost_smear"]
        )

    drugs = {strain: p["drug_cost_scale"] * p[f"drug_cost_{strain}"] for strain in STRAINS}
    first = drugs["sensitive"] + monitoring("first_line")
    second = monitoring("second_line") + p["cultures_second_line"] * p["cost_culture"]
    second += p["xrays_second_line"] * p["cost_xray"]
    stay = p["inpatient_months"] * DAYS_A_MONTH * p["cost_inpatient_day"]
    return (
        first,
        by(strain=[first, *(drugs[strain] + second for strain in STRAINS[1:])]),
        by(strain={strain: stay / p[f"months_{strain}"] for strain in MULTIDRUG}, default=0.0),
    )


def _testing(p: Params, path: Pathway) -> Any:
    """Tests other than Xpert, a first visit, and another for each result that is awaited."""
    tests = path.smears * p["cost_smear"] + path.cultures * p["cost_culture"]
    tests += path.dsts * p["cost_dst"] + path.xrays * p["cost_xray"]
    return tests + (1 + path.cultures + path.dsts) * p["cost_diagnostic_visit"]


def account(time: Any, people: Tally, p: Params) -> dict[str, Any]:
    """TB deaths; and, discounted, healthy years and each kind of spending."""
    treatment = courses(time, p)
    first_line, tailored, inpatient = monthly_costs(p)
    spent: dict[str, Any] = dict.fromkeys(
        ("diagnosis", "xperts", "false_positives", "rif_alerts"), 0.0
    )
    # The never infected are tested as new patients, whatever `by(history=...)` says of others.
    well = people["latent"] + people["susceptible"] * by(history=[1.0, 0.0]) * by(
        strain={"sensitive": 1.0}, default=0.0
    )
    for provider in PROVIDERS:
        rate = attendance(time, p, provider)
        groups: dict[Any, Any] = {smear: people[f"smear_{smear}"] for smear in SMEARS}
        for smear, group in {**groups, None: well * p["attendance_without_tb"]}.items():
            path = pathway(time, p, provider, smear)
            uses = {
                "diagnosis": _testing(p, path),
                "xperts": path.xperts,
                # For a confirmed patient, the wait is part of the course.
                "rif_alerts": path.rif_alerts * (1.0 if smear is None else _RIF_SENSITIVE),
            }
            if smear is None:  # a needless course of first-line treatment, unless it is given up
                given = treatment[provider, "positive"]
                length = p["months_sensitive" if provider == "dots" else "months_other"]
                uses["false_positives"] = (
                    path.treated * first_line / (1 / length + given.default / 12)
                )
            for name, use in uses.items():
                spent[name] += rate * jnp.sum(group * use)

    spent["treatment"] = spent["inpatient"] = 0.0
    for (provider, smear), given in treatment.items():
        months = 12 * people[f"{provider}_{smear}"]
        spent["treatment"] += jnp.sum(
            months * (first_line + given.tailored * (tailored - first_line))
        )
        spent["inpatient"] += jnp.sum(months * given.tailored * inpatient)
    spent["art"] = 12 * p["cost_art_month"] * people.sum(hiv=ON_ART)
    spent["cheaper_art"] = spent["art"] * 0.5 ** ((time - XPERT_BEGINS) / 10)
    mdr_month = jnp.sum((tailored + inpatient) * by(strain={"mdr": 1.0}, default=0.0))
    spent["empiric"] = spent.pop("rif_alerts") * mdr_month * p["dst_wait"] / DAYS_A_MONTH

    # Disabilities combine by multiplying what each leaves.
    able = 1 - by(hiv=[0.0, *(p[f"disability_{state}"] for state in (*CD4, *ON_ART))])
    spent["healthy_years"] = people.sum(weights=able) - p["disability_tb"] * people.sum(
        *ACTIVE, weights=able
    )
    present = decision.discount(time - XPERT_BEGINS, p["discount_rate"])
    excess = tb_mortality(p, treatment)
    deaths = sum(people.sum(state, weights=rate) for state, rate in excess.items())
    return {name: present * rate for name, rate in spent.items()} | {"tb_deaths": deaths}
