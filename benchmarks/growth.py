"""What ten times the draws, places or compartments cost, once everything is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import tbcal
from tbcal.samplers.density import Density
from tbcal.studies.run import set_up
from tbcal.studies.study import find_study

from .timing import best_seconds, print_table, rounded

MALAWI, _ = set_up(find_study("malawi-ipt"), tbcal.Request())


def draws(count: int) -> Callable[[], Any]:
    """IMIS on one district, to an ESS of half the draws."""
    return partial(tbcal.calibrate, MALAWI.at("Blantyre"), draws=count)


def places(count: int) -> Callable[[], Any]:
    """IMIS on each of some districts."""
    return partial(tbcal.calibrate_places, MALAWI.at(*MALAWI.places[:count]))


def joint_places(count: int) -> Callable[[], Any]:
    """One gradient of those districts' joint posterior."""
    joint = tbcal.Joint(MALAWI.at(*MALAWI.places[:count]), {"transmission": 0.1, "hiv_scale": 0.3})
    density = Density(joint._posterior(), 1, "reverse")
    return partial(density.value_and_gradient, density.centre)


def compartments(count: int) -> Callable[[], Any]:
    """1,024 runs of 40 years of a four-state model with ageing, in quarter-year steps."""
    ages = [str(age) for age in range(count // 4)]

    def flows(time: Any, people: tbcal.Tally, p: Any) -> Any:
        yield tbcal.Flow("S", "L", p["beta"] * people.sum("I") / people.sum())
        yield tbcal.Flow("L", "I", 0.01)
        yield tbcal.Flow("I", "R", 1.0)
        yield tbcal.Flow(tbcal.at(age=ages[:-1]), tbcal.at(age=ages[1:]), 0.5)

    declared = tbcal.Compartments(list("SLIR"), flows, strata=tbcal.Strata(age=ages))
    start = {tbcal.at("S", age="0"): 990, tbcal.at("I", age="0"): 10}
    model = declared.model([0, 40], start, engine=tbcal.ODE(step=0.25))
    return partial(model.run, {"beta": np.linspace(5, 10, 1024)})


def set_up_with(targets: pd.DataFrame, times: np.ndarray) -> Callable[[], Any]:
    """From a table to every place's posterior."""
    model = tbcal.Model(lambda p: {"cases": p["level"] + 0 * times}, times)
    targets = targets.assign(output="cases", value=1.0, sd=1.0)

    def task() -> None:
        problem = tbcal.Problem(model, {"level": tbcal.normal(0, 2)}, targets)
        for place in problem.places:
            problem.at(place)._posterior()

    return task


def correlated_rows(count: int) -> Callable[[], Any]:
    """Setting up one correlated series."""
    times = np.arange(float(count))
    return set_up_with(pd.DataFrame({"place": "A", "time": times, "correlation": 0.8}), times)


def table_places(count: int) -> Callable[[], Any]:
    """Setting up places of ten rows each."""
    names, times = [f"Place {i}" for i in range(count)], np.arange(10.0)
    return set_up_with(
        pd.DataFrame({"place": np.repeat(names, 10), "time": np.tile(times, count)}), times
    )


CASES = (
    ("Rows of a correlated series, to set up", correlated_rows, 500),
    ("Places in a table, to set up", table_places, 50),
    ("Draws of a Malawi district", draws, 2000),
    ("Malawi districts, fitted apart", places, 2),
    ("Malawi districts, in a joint gradient", joint_places, 2),
    ("Compartments, unrolled to arrays", compartments, 20),
    ("Compartments, in arrays", compartments, 200),
)


def row(name: str, task: Callable[[int], Callable[[], Any]], size: int) -> list[str]:
    """Both times, and their ratio."""
    small, large = (best_seconds(task(count), 2) for count in (size, 10 * size))
    times = f"{rounded(small)} to {rounded(large)}"
    return [name, f"{size:,} to {10 * size:,}", times, f"{large / small:.1f}"]


if __name__ == "__main__":
    print_table(("Ten times the", "Size", "Seconds", "Ratio"), (row(*case) for case in CASES))
