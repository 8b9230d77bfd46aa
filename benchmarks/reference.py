"""The tight scipy solution against which every contender's error is measured."""

import numpy as np
from scipy.integrate import solve_ivp

from . import malawi


def solve(beta: float, scale: float) -> np.ndarray:
    """The three outputs, solved a year at a time so that no step crosses a jump."""
    table = malawi.flows(*malawi.NO_IPT)

    def change(time: float, state: np.ndarray, latest: float) -> np.ndarray:
        return malawi.change(np, min(time, latest), state.tolist(), beta, scale, table)

    state = np.array(malawi.INITIAL_STATE)
    for year in range(malawi.START, malawi.END):
        latest = np.nextafter(year + 1.0, year)
        solution = solve_ivp(
            change, (year, year + 1), state, "DOP853", args=(latest,), rtol=1e-10, atol=1e-8
        )
        state = solution.y[:, -1]
    return malawi.outputs(np, state)


def gradient(beta: float, scale: float, step: float = 1e-4) -> np.ndarray:
    """Central differences of the sum of the outputs' logs."""
    point = np.array([beta, scale])
    rises = [np.log(solve(*point + move) / solve(*point - move)).sum() for move in step * np.eye(2)]
    return np.array(rises) / (2 * step)
