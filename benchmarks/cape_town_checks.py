"""Cape Town's step size, and the worth of the paper's SIR: give it the study's saved fit."""

import argparse
import time
from functools import partial

import jax
import numpy as np
from scipy.special import logsumexp
from tbcal.models.cape_town import model
from tbcal.models.cape_town.study import CapeTown

import tbcal

from .cape_town import plausible
from .timing import print_table

_PAPERS_RUNS = 897_704
_OUR_RUNS = 2048


def in_2008(steps: int, p: dict) -> dict:
    """The expected outputs, with so many steps a year."""
    engine = tbcal.Multinomial(1 / steps, expected=True)
    run = model.EPIDEMIC.solve(p, model.in_1992(p), [2008, 2008.5, 2009], start=1992, engine=engine)
    return model.outputs(run.at(2008.0), p)


def convergence() -> None:
    """The worst of the targets' outputs, against the authors' daily steps."""
    p = plausible()
    found = {steps: jax.jit(partial(in_2008, steps))(p) for steps in (12, 52, 364)}
    daily, rows = found.pop(364), []
    for steps, outputs in found.items():
        gaps = {name: float(outputs[name] / daily[name] - 1) for name in daily}
        worst = max(gaps, key=lambda name: abs(gaps[name]))
        rows.append((steps, f"{gaps[worst]:+.1%}", worst))
    print_table(("Steps a year", "Largest difference", "In"), rows)


def papers_procedure(fit: tbcal.Fit) -> None:
    """A short run of SIR, and the ESS that a long one tends to.

    That is its runs times the evidence, over the posterior mean of a trajectory's likelihood.
    """
    problem = CapeTown().problem(tbcal.Request(targets="observed"))
    likelihoods = fit.tree["sample_stats"]["log_likelihood_total"].to_numpy()[0]
    share = np.exp(fit.log_evidence - logsumexp(likelihoods) + np.log(len(likelihoods)))
    for samples in (256, _OUR_RUNS):  # the first compiles
        start = time.process_time()
        short = tbcal.calibrate(problem, "sir", draws=32, samples=samples, design="random")
    seconds, facts = time.process_time() - start, short.diagnosis.statistics
    print(f"{_OUR_RUNS:,} runs: {seconds:.0f} core-seconds, {facts['feasible']} feasible,", end=" ")
    print(
        f"ESS {facts['ess']:.1f}. In the long run, {1 / share:.1e} runs an effective draw:", end=" "
    )
    print(f"{share * _PAPERS_RUNS:.2g} from the paper's {_PAPERS_RUNS:,}.")


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", help="fits/Cape Town.nc, from `tbcal run cape-town`")
    fit = tbcal.load(parser.parse_args().fit)
    convergence()
    papers_procedure(fit)


if __name__ == "__main__":
    main()
