"""The tight scipy solution of the age model, for many draws at once."""

import numpy as np
from scipy.integrate import solve_ivp

from . import model

_SHAPE = (len(model.STATES), len(model.AGES), len(model.AREAS))
_CELLS = int(np.prod(_SHAPE))
_ROW = model.STATES.index


def solve(draws: np.ndarray, rtol: float = 1e-9) -> np.ndarray:
    """By draw and reported year: everyone, those with active TB, and the three counters."""
    p, runs = dict(zip(model.RANGES, draws, strict=True)), draws.shape[1]
    matrices = np.stack(
        [model.contacts(np, dict(zip(p, each, strict=True))) for each in draws.T], -1
    )
    table = []
    for flow in model.flows(p):
        rate = flow.rate * np.ones((*_SHAPE[1:], runs))
        rate *= 1 if flow.by_age is None else flow.by_age[:, None, None]
        rate[:, 1] *= 1 if flow.in_country is None else flow.in_country
        table.append(flow._replace(rate=rate))

    def change(time: float, state: np.ndarray, year: int) -> np.ndarray:
        def now(series: np.ndarray) -> np.ndarray:
            return series[year] + (time - model.YEARS[year]) * (series[year + 1] - series[year])

        people = state[: _CELLS * runs].reshape(*_SHAPE, runs)
        shed = sum(weight * people[_ROW(name)] for name, weight in model.SHEDDING.items()).sum(1)
        usual = model.USUAL_SIZE[:, None]
        pressure = model.INFECTIVITY[:, None] * shed / usual
        pressure *= (usual / people.sum((0, 2))) ** p["crowding"]
        forces = {
            None: 1.0,
            "infection": (matrices[year] * pressure).sum(1)[:, None],
            "detection": model.detection(np, time, p["detection_midpoint"]),
            "success": now(model.SUCCESS),
            "failure": 1 - now(model.SUCCESS),
        }
        net = -people * (now(model.MORTALITY) + model.AGEING)[:, None, None]
        net[:, 1:] += people[:, :-1] * model.AGEING[:-1, None, None]
        net[0, 0] += now(model.BIRTHS) * model.AREA_SHARES[:, None]
        counted = np.zeros((len(model.COUNTERS), runs))
        for flow in table:
            moved = flow.rate * forces[flow.force] * people[_ROW(flow.source)]
            net[_ROW(flow.source)] -= moved
            if flow.target:
                net[_ROW(flow.target)] += moved
            if flow.counter:
                counted[model.COUNTERS.index(flow.counter)] += moved.sum((0, 1))
        return np.append(net, counted)

    start = [model.INITIAL.get(name, np.zeros(_SHAPE[1:])) for name in model.STATES]
    state, rows = np.repeat(np.append(start, np.zeros(len(model.COUNTERS))), runs), []
    for index, year in enumerate(model.YEARS[:-1]):  # so that no step crosses a jump
        solved = solve_ivp(
            change, (year, year + 1), state, "DOP853", args=(index,), rtol=rtol, atol=rtol
        )
        state = solved.y[:, -1]
        people, counted = np.split(state.reshape(-1, runs), [_CELLS])
        totals = people.reshape(_SHAPE[0], -1, runs).sum(1)
        rows.append([totals.sum(0), sum(totals[_ROW(name)] for name in model.ACTIVE), *counted])
    return np.moveaxis(rows[-len(model.REPORTED) :], -1, 0)


def gradient(point: np.ndarray, step: float = 1e-6) -> np.ndarray:
    """Central differences of the sum of the outputs' logs. Every solve takes the same steps."""
    moves = np.diag(step * point)
    up, down = np.split(solve(point[:, None] + np.hstack([moves, -moves])), 2)
    return np.log(up / down).sum((1, 2)) / (2 * step * point)
