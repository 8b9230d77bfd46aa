"""The study: fit two parameters on the twin, in each of Table S2's nine scenarios."""

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

from tbcal import Analysis, Fit, Problem, Request, Study

from . import analysis
from .analysis import MAIN, TABLES
from .twin import TWIN

_VARIED = ["smear_positive_no_hiv", "smear_positive_hiv", "combination"]


class Clinics(Study):
    """McCreesh et al., IJTLD 2020; 24: 403-8. Its scenarios stand as places."""

    title = "TB transmission in South Africa's clinics (McCreesh 2020)"
    question = "How much TB comes from transmission in clinics?"
    labels: ClassVar = {
        **{
            place: place.replace("_", " ").replace("hiv", "HIV")
            for place in TABLES["table_s2"]["place"]
        },
        MAIN: "best estimate",
        **{
            name: "visits x{rr_hiv:g} with HIV, x{rr_tb:g} with TB".format(**v)
            for name, v in analysis.GRID.items()
        },
        **{name: f"TB from clinics in {who} (%)" for name, who in analysis.SHARES.items()},
        "rr_hiv": "clinic visits with HIV, times others'",
        "rr_tb": "clinic visits with TB, times others'",
        "reactivation_hiv": "reactivation with HIV",
        "hiv_share_of_tb": "share of TB that is with HIV",
    }
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {"observed": TABLES / "observed.csv"}
    draws = 800
    options: ClassVar = {
        "sir": {"ess": 400},
        "imis": {"initial": 512, "starts": 1, "ess": 600},
        "nuts": {"warmup": 100, "starts": 1},
    }

    def problem(self, request: Request) -> Problem:
        """Each scenario changes only what Table S2 changes from the best estimate."""
        rows = TABLES["table_s2"].set_index("place")[_VARIED]
        places = {place: row[row != rows.loc[MAIN]].to_dict() for place, row in rows.iterrows()}
        return Problem(TWIN, self.parameters(request), self.targets(request), places=places)

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """The grid in every scenario; and for the best estimate, the checks and Table S3."""
        results, exhibits = analysis.grids(problem, fits, request.seed)
        if MAIN in fits:
            results[MAIN, *analysis.USUAL] = results["all", *analysis.USUAL]  # for the overview
            main, fit = problem.at(MAIN), fits[MAIN]
            results |= analysis.table_s3(main, fit, request.seed)
            exhibits += analysis.checks(main, fit, self.options, request.seed)
        notes = [
            "Each place is a scenario of Table S2, refitted. The results for all are the best "
            "estimate's."
        ]
        return Analysis(
            results=results,
            published=TABLES["paper_results"],
            exhibits=exhibits,
            notes=notes,
            answer=analysis.answer(results, MAIN if MAIN in fits else next(iter(fits))),
        )
