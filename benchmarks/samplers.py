"""Effective draws a second, by sampler and study: `python -m benchmarks.samplers STUDY...`."""

import argparse
import time

import tbcal
from tbcal.study import find_study

from .timing import print_table

CASES = {  # study: place, methods
    "malawi-ipt": ("Blantyre", ("sir", "imis", "nuts")),
    "xpert": ("South Africa", ("sir", "imis", "nuts")),
    "cape-town": ("Cape Town", ("sir", "twin")),
}


def measure(name: str, method: str) -> list[str]:
    """One fit with the study's own settings, compilation included."""
    study = find_study(name)
    problem = study.problem(tbcal.Request(targets="observed")).at(CASES[name][0])
    start = time.perf_counter()
    fit = tbcal.calibrate(problem, method, draws=study.draws, **study.options.get(method, {}))
    seconds, facts = time.perf_counter() - start, fit.diagnosis.statistics
    figures = (f"{x:,.0f}" for x in (facts["model_runs"], seconds, facts["ess"]))
    return [name, method, *figures, f"{facts['ess'] / seconds:.2g}"]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.samplers", description=__doc__)
    parser.add_argument("studies", nargs="+", choices=CASES)
    parser.add_argument("--skip", action="append", default=[], help="a method to leave out")
    options = parser.parse_args()
    rows = [
        measure(name, method)
        for name in options.studies
        for method in CASES[name][1]
        if method not in options.skip
    ]
    print_table(("Study", "Method", "Model runs", "Seconds", "ESS", "ESS a second"), rows)


if __name__ == "__main__":
    main()
