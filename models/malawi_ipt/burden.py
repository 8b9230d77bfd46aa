"""TB and HIV in each district and in all of them, in the year up to the start of 2018."""

from collections.abc import Mapping

import numpy as np

from tbcal import Fit, Problem, Results

# The model's time for each quantity. Its counts are of the year that follows, and ART of mid-year.
RATES = {
    "tb_incidence_per_100k": 2017,
    "tb_prevalence_per_100k": 2018,
    "hiv_incidence_per_1000": 2017,
    "hiv_prevalence_pct": 2018,
    "untreated_tb_per_100k_2013": 2013,
}
COUNTS = {
    "tb_notified": 2017,
    "on_art": 2017,
    "tb_cases": 2017,
    "tb_deaths_hiv": 2017,
    "art_patients_2018": 2018,
}


def burden(problem: Problem, fits: Mapping[str, Fit]) -> Results:
    """Posterior draws of each quantity. Districts are independent or paired, so draws add up."""
    results = {}
    for place, fit in fits.items():
        outputs = problem.at(place).simulate(fit.draws)
        for quantity, year in (RATES | COUNTS).items():
            results[place, "base", quantity] = (
                outputs[quantity.removesuffix(f"_{year}")].sel(time=year).to_numpy()
            )
    adults = [float(problem.at(place).fixed["adults"](2018.0)) for place in fits]
    for quantity in RATES | COUNTS:
        draws = np.array([results[place, "base", quantity] for place in fits])
        total = np.average(draws, axis=0, weights=adults) if quantity in RATES else draws.sum(0)
        results["all", "base", quantity] = total
    return results
