"""The study: recover the unpublished inputs from Table I, then repeat the paper's analyses."""

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

from tbcal import Analysis, Fit, InputError, Problem, Request, Study

from .analysis import KINDS, Economics
from .inputs import TABLES
from .model import MODEL


class LondonTracing(Study):
    """Cavany et al., Thorax 2019; 74: 185-93."""

    title = "Screening the contacts of TB cases in London (Cavany 2019)"
    question = "Whose contacts are worth screening for TB?"
    labels: ClassVar = KINDS | {
        "icer": "£ a QALY, at central values",
        "icer_over_draws": "£ a QALY, over all draws",
        "threshold_r": "r that meets the threshold",
    }
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {"published": TABLES / "table_i.csv"}
    method = "nuts"

    def problem(self, request: Request) -> Problem:
        """Table I was computed at central values, so the known inputs are held at theirs."""
        if not isinstance(r := self.parameters(request)["r"], int | float) or r < 0:
            raise InputError("`r` must be a number, zero or more.")
        _, central = self.uncalibrated(request)
        places: dict[str, dict] = {"London": {}}
        return Problem(
            MODEL, self.parameters(request), self.targets(request), fixed=central, places=places
        )

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """Tables I, J, L, M and N, and the threshold."""
        economics = Economics(problem, fits["London"], self.uncalibrated(request)[0], request.seed)
        results = economics.results()
        central, overall = (results["all", "ptb_r1", q].mean for q in ("icer", "icer_over_draws"))
        return economics.conclusion(results) + Analysis(
            results={},
            published=TABLES["paper_results"],
            exhibits=economics.exhibits(),
            notes=[
                "The fit recovers inputs that only the paper's main text holds, from its own Table "
                "I at r = 0 and r = 1. Results at r = 2 and the threshold are predictions. The "
                "intervals rest in part on assumed uncertainty.",
                "There are two costs a QALY. For pulmonary contacts at r = 1, one is "
                f"£{central:,.0f}, at the inputs' central values as in the paper. "
                f"The other is £{overall:,.0f}, mean cost over mean "
                "QALYs, which is the one to decide by. They differ because no draw lets tracing "
                "lengthen an illness, which raises the mean gain.",
            ],
        )
