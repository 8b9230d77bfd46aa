"""What happens to someone who seeks care: tests, loss to follow-up, and a regimen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .strata import STRAINS, Params, by, ramp

XPERT_BEGINS = 2012


class Pathway(NamedTuple):
    """For each person who attends: the chance of each treatment, and the services used."""

    first_line: Any  # starts the standard regimen
    tailored: Any  # starts the regimen that a susceptibility test points to
    smears: Any = 0.0
    xperts: Any = 0.0
    cultures: Any = 0.0
    xrays: Any = 0.0
    dsts: Any = 0.0
    rif_alerts: Any = 0.0

    @property
    def treated(self) -> Any:
        """The chance of starting any treatment."""
        return self.first_line + self.tailored


def _accuracy(p: Params, smear: str | None) -> dict[str, Any]:
    """The chance of a positive result. `smear` is None for someone without TB."""
    if smear is None:
        tests = ("smear", "culture", "xpert", "clinical", "rif")
        return {test: 1 - p[f"{test}_specificity"] for test in tests}
    missed = 1 - p["rif_specificity"]
    return {
        "smear": float(smear == "positive"),
        "culture": 1.0,
        "xpert": p[f"xpert_sensitivity_{smear}"],
        "clinical": p["clinical_sensitivity"],
        "rif": by(strain={"sensitive": missed, "inh": missed}, default=p["rif_sensitivity"]),
    }


def _followed_up(p: Params, positive: dict[str, Any], clinical: Any, culture: Any) -> tuple:
    """After a negative first test: those diagnosed clinically, cultured, and found by culture."""
    on_sight = clinical * positive["clinical"]
    cultured = (1 - on_sight) * culture
    return on_sight, cultured, cultured * positive["culture"]


def status_quo(time: Any, p: Params, smear: str | None) -> Pathway:
    """A smear; for some, culture if it is negative and a susceptibility test if either is not."""
    positive, access = _accuracy(p, smear), ramp(time, XPERT_BEGINS - 20, XPERT_BEGINS)
    culture = access * by(history=[p["culture_new"], p["culture_retreated"]])
    dst = access * by(history=[p["dst_new"], p["dst_retreated"]])
    negative, clinical = 1 - positive["smear"], p.get("clinical_diagnosis", 0.0)
    on_sight, cultured, late = (negative * x for x in _followed_up(p, positive, clinical, culture))
    tested = dst * (positive["smear"] + late)
    prompt = (1 - dst) * positive["smear"] + on_sight
    delayed = (1 - dst) * late + (1 - access) * tested  # second-line drugs arrive with the tests
    return Pathway(
        first_line=prompt * (1 - p["lost_prompt"]) + delayed * (1 - p["lost_delayed"]),
        tailored=access * tested * (1 - p["lost_delayed"]),
        smears=1.0,
        cultures=cultured,
        xrays=negative * clinical,
        dsts=tested,
    )


def xpert(p: Params, smear: str | None) -> Pathway:
    """Xpert, and a susceptibility test if it finds resistance to rifampicin.

    A negative result is final, except under South Africa's guidelines for anyone who may have HIV.
    """
    positive = _accuracy(p, smear)
    alerts = positive["xpert"] * positive["rif"]
    may_have_hiv = by(hiv={"negative": 1 - p["known_negative"]}, default=1.0)
    pursued = p["south_african"] * (1 - positive["xpert"]) * may_have_hiv
    on_sight, _, late = (pursued * x for x in _followed_up(p, positive, 1.0, 1.0))
    prompt = positive["xpert"] - alerts + on_sight
    return Pathway(
        first_line=prompt * (1 - p["lost_prompt"]) + late * (1 - p["lost_delayed"]),
        tailored=alerts * (1 - p["lost_delayed"]),
        xperts=1.0,
        cultures=pursued,
        xrays=pursued,
        dsts=alerts,
        rif_alerts=alerts,
    )


def pathway(time: Any, p: Params, provider: str, smear: str | None) -> Pathway:
    """Other providers have no test but smears. DOTS moves to Xpert as it is phased in."""
    if provider == "other":
        positive = _accuracy(p, smear)
        on_sight = (1 - positive["smear"]) * p["clinical_other"] * positive["clinical"]
        return Pathway((positive["smear"] + on_sight) * (1 - p["lost_prompt"]), 0.0, smears=1.0)
    old = status_quo(time, p, smear)
    if "xpert" not in p:
        return old
    share = p["xpert"] * ramp(time, XPERT_BEGINS, XPERT_BEGINS + p["xpert_phase_in"] + 1e-9)
    return jax.tree.map(lambda a, b: a + share * (b - a), old, xpert(p, smear))


def attendance(time: Any, p: Params, provider: str) -> Any:
    """The rate at which people with TB come for a test."""
    early, late = (p[f"attendance_{provider}_{year}"] for year in (1990, 2010))
    scale = early + (late - early) * ramp(time, 1990, 2010)
    if provider == "dots":
        return scale * p["attendance"](time) * ramp(time, 1986, 1990)
    return scale * p["attendance_other"] * ramp(time, 1970, 1974)


class Course(NamedTuple):
    """Treatment in one state, averaged over the regimens that its patients start."""

    completion: Any  # a rate
    success: Any  # among those who complete
    default: Any  # a rate
    tailored: Any  # the share of patient-time on a tailored regimen


def course(time: Any, p: Params, provider: str, smear: str) -> Course:
    """The paper's states do not record a regimen, so each takes the mix of those now starting."""
    usual = p["success"](time)
    best = usual * p["success_scale"] / (1 - usual + usual * p["success_scale"])
    if provider == "other":
        relative = by(strain=[p["success_other"]] * 3 + [p["success_other_mdr"]] * 2)
        return Course(12 / p["months_other"], best * relative, p["default_other"], 0.0)
    path = pathway(time, p, provider, smear)
    share = path.tailored / jnp.maximum(path.treated, 1e-12)
    tailored_months = share * by(strain=[p[f"months_{strain}"] for strain in STRAINS])
    months = tailored_months + (1 - share) * p["months_sensitive"]
    first = by(
        strain=[
            1.0,
            *[p["success_first_line_partial"]] * 2,
            *[p["success_first_line_resistant"]] * 2,
        ]
    )
    second = by(strain=[1.0, *[p["success_second_line"]] * 3, p["success_second_line_resistant"]])
    success = best * (first + share * (second - first))
    return Course(
        12 / months, success, p["default_scale"] * p["default"](time), tailored_months / months
    )
