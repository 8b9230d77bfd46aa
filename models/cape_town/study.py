"""The study: calibrate the stochastic model, then compare strategies."""

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

from tbcal import Analysis, Fit, Problem, Request, Study, Tables, read_priors

from . import analysis, screening
from .model import MODEL

TABLES = Tables("tbcal.targets.cape_town")
PLACE = "Cape Town"


class CapeTown(Study):
    """Marx et al., Lancet Glob Health 2020; 8: e1223-33."""

    title = "Follow-up and secondary prevention after TB treatment in Cape Town (Marx 2020)"
    question = "Should people be followed up, and given IPT, after TB treatment?"
    labels = analysis.LABELS
    parameter_table = Path(__file__).with_name("parameters.csv")
    target_sets: ClassVar = {"observed": TABLES / "observed.csv"}
    method = "guided"
    draws = 1000
    options: ClassVar = {
        "guided": {"ess": 1000},
        "twin": {"ess": 400, "max_filters": 4608},
        "sir": {"feasible": 20_000, "design": "random"},
    }

    def problem(self, request: Request) -> Problem:
        """Parameters that matter only after 2008 are held at their medians."""
        values = self.parameters(request) | self.uncalibrated(request)[1]
        return Problem(MODEL, values, self.targets(request), places={PLACE: {}})

    def analyse(self, problem: Problem, fits: Mapping[str, Fit], request: Request) -> Analysis:
        """The strategies, Table S17's posteriors, and the choice of test."""
        fit, (drawn, _) = fits[PLACE], self.uncalibrated(request)
        futures, repeat = (
            analysis.Futures(problem, fit, drawn, 2 * request.seed + i) for i in (0, 1)
        )
        published = TABLES["paper_results"]
        results = analysis.results(futures, repeat)
        results |= {
            ("all", "base", k): v for k, v in fit.draws.items() if k in set(published["quantity"])
        }
        results |= screening.table_s19(read_priors(TABLES / "screening.csv"), request.seed)
        table_s21 = TABLES["table_s21"].drop(columns="source")
        table_s21 = table_s21[table_s21["parameter"].isin(futures.inputs.columns)]
        return analysis.conclusion(futures, results) + Analysis(
            results={},
            published=published,
            exhibits=analysis.exhibits(futures, repeat, table_s21),
        )
