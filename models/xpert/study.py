"""The study: five countries, each calibrated on its own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from tbcal import Analysis, Fit, Problem, Request, Study

from . import inputs
from .analysis import Projections
from .model import MODEL


class Xpert(Study):
    """Menzies et al., PLoS Med 2012; 9: e1001347."""

    title = "Xpert MTB/RIF in five countries of southern Africa (Menzies 2012)"
    question = "Is diagnosing TB by Xpert worth its cost in southern Africa?"
    labels: ClassVar = {
        "base": "diagnosis by smear",
        "icer": "US$ per DALY averted",
        "mdr_share_new": "MDR among new cases",
        "mdr_share_retreated": "MDR among retreated cases",
        "south_african": "South Africa's algorithm",
        "chance_best_at_1000": "chance of being best at US$1,000",
    }
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {name: inputs.TABLES / f"{name}.csv" for name in ("observed", "latest")}
    draws = 600
    options: ClassVar = {
        "sir": {"samples": 20_000},  # the paper's procedure
        "imis": {"ess": 500, "max_iterations": 60},
        "nuts": {"warmup": 100, "starts": 2, "target_accept": 0.85},
    }

    def parameters(self, request: Request, **defaults: Any) -> dict[str, Any]:
        """The table, and how case detection becomes a rate of attendance."""
        return super().parameters(request, attendance_formula="rate", **defaults)

    def problem(self, request: Request) -> Problem:
        """Parameters that cannot affect the past are held at their medians."""
        values = self.parameters(request) | self.uncalibrated(request)[1]
        formula = str(values.pop("attendance_formula"))
        places = {country: inputs.series(country, formula) for country in inputs.COUNTRIES}
        return Problem(MODEL, values, self.targets(request), places=places)

    def place(self, name: str, request: Request) -> str:
        """The paper's Swaziland is Eswatini."""
        return "Eswatini" if name.casefold() == "swaziland" else name

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """Section 5, and the main results."""
        projections = Projections(problem, fits, self.uncalibrated(request)[0], request.seed)
        published = inputs.TABLES["paper_results"]
        if len(fits) < len(inputs.COUNTRIES):
            published = published[published["place"] != "all"]
        notes = [
            "The paper's country series were not published. Public stand-ins take their place. "
            "Nothing was fitted to the paper's results, but those marked `matched` guided a "
            "reading."
        ]
        return projections.report() + Analysis(results={}, published=published, notes=notes)
