"""The age model in C. The variable RUNS is 8 for eight runs in a vector, or 1 for eight ages."""

import ctypes
import os
from functools import partial
from pathlib import Path

import numpy as np

from .. import compiler, harness
from . import model

_TABLES = (
    *("AGEING", "PROGRESSION", "STABILISATION", "INFECTIVITY", "USUAL_SIZE", "AREA_SHARES"),
    *("MORTALITY", "BIRTHS", "SUCCESS", "GAPS", "SHARES", "FAMILY"),
)


def header(runs: int) -> str:
    """The model's names and tables as C definitions."""
    names = {"STATES": model.STATES, "COUNTERS": model.COUNTERS, "PARAMETERS": model.RANGES}
    macros = {
        "RUNS": runs,
        "START": model.YEARS[0],
        "YEARS": len(model.YEARS) - 1,
        "REPORTED": len(model.REPORTED),
        "SHED": " + ".join(f"{weight} * both[{name}]" for name, weight in model.SHEDDING.items()),
    } | {name: getattr(model, name) for name in ("STEPS_A_YEAR", "SQUARINGS", "DETECTION_SLOPE")}
    nobody = np.zeros_like(model.INITIAL["naive"])
    tables = {name: getattr(model, name) for name in _TABLES}
    tables["INITIAL"] = [model.INITIAL.get(state, nobody).T for state in model.STATES]
    lines = [f"enum {{{', '.join([*each, count])}}};" for count, each in names.items()]
    lines += [f"#define {name} {text}" for name, text in macros.items()]
    for name, values in tables.items():
        numbers = ", ".join(map(str, np.ravel(values)))
        lines.append(f"static const _Alignas(64) double {name}[] = {{{numbers}}};")
    return "\n".join(lines) + "\n"


def build(runs: int) -> harness.Run:
    """Compile rk4.c, and return a function from a vector a parameter to each run's outputs."""
    solve = compiler.load(Path(__file__).with_name("rk4.c"), header(runs)).solve
    solve.argtypes, solve.restype = [ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p], None

    def run(*values: np.ndarray) -> np.ndarray:
        draws = np.array(values, float).reshape(len(values), -1)
        out = np.empty((draws.shape[1], len(model.REPORTED), 2 + len(model.COUNTERS)))
        solve(len(out), draws.ctypes, out.ctypes)
        return out

    return run


if __name__ == "__main__":
    compiler.time_c(partial(build, int(os.environ.get("RUNS", "1"))), model.draws())
