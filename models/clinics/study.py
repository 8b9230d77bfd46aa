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
            main, fit = problem.at(MAIN), fits[MAIN]
            results |= analysis.table_s3(main, fit, request.seed)
            exhibits += analysis.checks(main, fit, self.options, request.seed)
        notes = ["Each place is a scenario of Table S2, refitted. `all` is the best estimate."]
        return Analysis(
            results=results, published=TABLES["paper_results"], exhibits=exhibits, notes=notes
        )
