"""Quarter-year RK4 in C, loaded by ctypes. The variable LANES sets how many runs go at once."""

import ctypes
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from . import compiler, harness, malawi

STEPS_A_YEAR = 4
YEARS = malawi.END - malawi.START


def header(table: list[malawi.Flow], lanes: int) -> str:
    """The model as C definitions. The flows' rates stay run-time values."""

    def total(names: Sequence[str]) -> str:
        return "(" + " + ".join(f"y[{name}]" for name in names) + ")"

    macros = {
        "LANES": lanes,
        "STEPS_A_YEAR": STEPS_A_YEAR,
        "YEARS": YEARS,
        "EARLY_YEARS": malawi.FIRST_ESTIMATE - malawi.START,
        "HIV_SEED": malawi.HIV_SEED,
        "HIV_GROWTH": malawi.HIV_GROWTH,
        "ADULTS": total(malawi.ADULTS),
        "HIV_NEGATIVE": total(malawi.HIV_NEGATIVE),
        "ACTIVE": total(malawi.ACTIVE),
        "ON_ART": total(malawi.ON_ART),
        "INFECTIOUS": f"y[active_negative] + {malawi.HIV_INFECTIOUSNESS} * "
        + total(malawi.ACTIVE[1:]),
        "FLOWS": " ".join(
            f"FLOW({flow.source}, {flow.target or 'susceptible_child'}, "
            f"rate[{index}] * {flow.force or 1}, {flow.is_case:d})"
            for index, flow in enumerate(table)
        ),
    }
    arrays = {"initial": malawi.INITIAL_STATE, "hiv_incidence": malawi.HIV_INCIDENCE}
    lines = [f"enum {{{', '.join(malawi.COMPARTMENTS)}, cases, STATES}};"]
    lines += [f"#define {name} {text}" for name, text in macros.items()]
    for name, values in arrays.items():
        lines.append(f"static const double {name}[] = {{{', '.join(map(str, values))}}};")
    return "\n".join(lines) + "\n"


def build(lanes: int) -> harness.Run:
    """Compile rk4.c, and return a function from two vectors to a row of outputs a run."""
    table = malawi.flows(*malawi.NO_IPT)
    solve = compiler.load(Path(__file__).with_name("rk4.c"), header(table, lanes)).solve
    solve.argtypes, solve.restype = [ctypes.c_int, *[ctypes.c_void_p] * 5], None
    rates = np.array([flow.rate for flow in table]).ctypes
    half_steps = np.linspace(malawi.START, malawi.END, 2 * STEPS_A_YEAR * YEARS + 1)
    art = malawi.art_start(np, half_steps).ctypes

    def run(beta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        beta, scale = np.ascontiguousarray(beta, float), np.ascontiguousarray(scale, float)
        out = np.empty((len(beta), 3))
        solve(len(beta), beta.ctypes, scale.ctypes, rates, art, out.ctypes)
        return out

    return run


if __name__ == "__main__":
    compiler.time_c(partial(build, int(os.environ.get("LANES", "1"))), malawi.draws())
