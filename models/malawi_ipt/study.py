"""The study: a national fit, then one for each district."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpyro.distributions as dist

from tbcal import Analysis, Fit, InputError, Joint, Problem, Request, Study, calibrate

from . import inputs
from .burden import burden
from .exhibits import LABELS
from .inputs import COUNTRY, IPT_PARAMETERS, PAPER_STAGE_ONE, TABLES, WHO_DETECTION
from .model import MODEL, POOLED
from .policy import compare_policies
from .threshold import LogNormalBetween, endemic

_DERIVED = (
    "District TB notifications are derived, not observed: the national count is shared out in the "
    "paper's proportions. Differences in TB between districts largely repeat the paper's."
)
_POOLED = (
    "The pooled fit uses the national TB notifications once, and none by district. The separate "
    "fits use district counts derived from them, and hold stage one's parameters fixed, so "
    "their differences in transmission are not evidence. Each place below is its part of the "
    "pooled fit."
)
_NO_IPT = (
    "The base case gives nobody IPT, now or before, as in the paper. The ministry counted "
    "255,000 people on it in mid-2018, so gains are over having no programme, not over that one."
)
_VARYING = ("transmission", "hiv_scale", "art_scale")
_NOT_IN_HISTORY = (*IPT_PARAMETERS, "populations", *(f"{name}_spread" for name in _VARYING))
_ART = ("on_art", "art_patients")
# Where clinics have more patients than the district can supply, the data set no limit to the rate
# of starting ART. Ours is an assumption: a mean wait of about half a year in 2018.
_CEILINGS = {"art_scale": 10.0, "fast_progression_hiv": 1.0}
_SUMS = ("tb_notified", "tb_notified_hiv", "on_art", "tb_cases", "tb_deaths_hiv")
_RATES = ("tb_incidence_per_100k", "tb_prevalence_per_100k", "hiv_incidence_per_1000")
_MEANS = dict.fromkeys((*_RATES, "hiv_prevalence_pct"), "adults")
_MEANS["tb_share_of_hiv_deaths"] = "deaths_hiv"


class MalawiIPT(Study):
    """Hsieh et al., JAIDS 2020; 85: 643-50."""

    title = "Isoniazid preventive therapy in Malawi's 27 districts (Hsieh 2020)"
    question = "Should people with HIV get IPT for six months or for good, and in which districts?"
    labels = LABELS
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {name: TABLES / f"{name}.csv" for name in ("observed", "published")}
    extras = ("pooled",)

    def problem(self, request: Request) -> Problem:
        """Stage two. Until stage one has run, its parameters have the paper's values."""
        everywhere = self._everywhere(request)
        districts = [place for place in everywhere.places if place != COUNTRY]
        if not districts:
            raise InputError("The targets name no district.")
        values = self.values(request)
        pending = {k: v for k, v in PAPER_STAGE_ONE.items() if _is_prior(values[k])}
        problem = everywhere.at(*districts)
        if _is_prior(values["art_scale"]) and not problem.targets["output"].isin(_ART).any():
            pending["art_scale"] = 1.0
        return problem.replace(pending)

    def joint(self, request: Request) -> Joint:
        """Both stages at once. The national count replaces the notifications derived from it."""
        if request.places:
            raise InputError("--pooled sums all 27 districts, so it cannot take --place.")
        everywhere, values = self._everywhere(request), self.values(request)
        targets = everywhere.targets
        targets = targets[~targets["source"].str.startswith("Derived")]
        national = targets["place"] == COUNTRY
        places = inputs.populations(values["populations"])
        del places[COUNTRY]
        common = {k: v for k, v in values.items() if k not in _NOT_IN_HISTORY} | {
            "programme": False
        }
        # The thresholds below need a known detection. Only the product of the two rates of ART
        # matters, so the centre of the districts' own stands for the country's.
        held = {"case_detection": WHO_DETECTION}
        if not national.any():
            held = {k: PAPER_STAGE_ONE[k] for k in ("case_detection", "art_uptake")}
        if not targets["output"][~national].isin(_ART).any():
            held["art_scale"] = 1.0
        elif _is_prior(common["art_scale"]):
            held.setdefault("art_uptake", 1.0)
        common |= {name: value for name, value in held.items() if _is_prior(common[name])}
        # Every district has TB, and in none does it run away. Each threshold is a cliff.
        common["transmission"] = endemic(common["transmission"], common)
        for name, most in _CEILINGS.items():
            prior: Any = common[name]
            if type(prior) is dist.LogNormal:
                common[name] = LogNormalBetween(prior.loc, prior.scale, 0.0, most)
        varying = {name: values[f"{name}_spread"] for name in _VARYING if _is_prior(common[name])}
        return Joint(
            Problem(POOLED, common, targets[~national], places=places),
            varying,
            totals=targets[national] if national.any() else None,
            sums=_SUMS,
            means=_MEANS,
            centred=[name for name in varying if name == "hiv_scale"],
        )

    def prepare(self, problem: Problem, request: Request) -> tuple[Problem, dict[str, Fit]]:
        """Stage one: if there are national targets, fit them and fix five parameters."""
        everywhere = self._everywhere(request)
        if COUNTRY not in everywhere.places:
            return problem, {}
        national = everywhere.at(COUNTRY).replace({"art_scale": 1.0})
        fitted = [name for name in PAPER_STAGE_ONE if name in national.priors]
        if not fitted:
            return problem, {}
        fit = calibrate(national, "nelder-mead", seed=request.seed)
        return problem.replace(fit.draws.iloc[0][fitted].to_dict()), {COUNTRY: fit}

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """The burden at the start of 2018, and what IPT would avert within the budget."""
        results = burden(problem, fits)
        values = self.values(request)
        ipt = {name: values[name] for name in IPT_PARAMETERS}
        policy = compare_policies(problem, fits, ipt, results, request.seed)
        published = TABLES["paper_results"]
        whole = set(fits) >= set(published["place"]) - {"all"}
        if not whole:
            published = published[published["place"] != "all"]
        # A figure counts as fitted if a target was taken or derived from the same table.
        targets = problem.targets
        used = targets.loc[targets["source"].str.contains("appendix 5"), "output"]
        role = published["quantity"].isin(used).map({True: "fitted", False: "predicted"})
        if request.pooled and COUNTRY in self._everywhere(request).places:
            role[(published["place"] == "all") & (published["quantity"] == "tb_notified")] = (
                "fitted"
            )
        # The date of ART and the offer to former TB patients were read so as to match the paper.
        role[(role == "predicted") & published["quantity"].str.match("on_art|ipt_person_years")] = (
            "matched"
        )
        national = TABLES["national"] if whole and request.targets != "published" else None
        if national is not None and request.targets != "observed":
            national = national.assign(role="")
        derived = targets["source"].str.startswith("Derived").any()
        return (
            Analysis(
                results=results,
                published=published.assign(role=role),
                national=national,
                notes=[_DERIVED] * int(derived) + [_POOLED] * request.pooled + [_NO_IPT],
            )
            + policy
        )

    def tables(self) -> dict[str, Path]:
        """The usual tables, and the series that `--set hiv_incidence=FILE` replaces."""
        return super().tables() | {"hiv_incidence.csv": TABLES / "hiv_incidence.csv"}

    def values(self, request: Request) -> dict[str, Any]:
        """Every parameter and switch."""
        populations = "paper" if request.targets == "published" else "census"
        return self.parameters(
            request,
            populations=populations,
            offer_after_tb=True,
            hiv_incidence=inputs.hiv_incidence(),
        )

    def _everywhere(self, request: Request) -> Problem:
        values = self.values(request)
        places = inputs.populations(values["populations"])
        values = {k: v for k, v in values.items() if k not in _NOT_IN_HISTORY}
        fixed = {"programme": False}
        return Problem(MODEL, values, self.targets(request), fixed=fixed, places=places)


def _is_prior(value: Any) -> bool:
    return isinstance(value, dist.Distribution)
