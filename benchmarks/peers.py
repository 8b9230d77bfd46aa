"""The tables of contenders: their times, and their errors against scipy."""

from functools import cache
from typing import Any

import numpy as np

from . import harness, malawi, reference
from .ages import model as age_model
from .ages import reference as age_reference
from .contenders import Result, everyone
from .timing import markdown, rounded

TIMINGS = ("single", "batch", "gradient")
GRADIENTS_CHECKED = 4


@cache
def _exact(contest: str) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the gradients of the first draws."""
    if contest == "ages":
        draws = age_model.draws()[:, : harness.CHECKED]
        gradients = [age_reference.gradient(point) for point in draws.T[:2]]
        return age_reference.solve(draws), np.array(gradients)
    points = malawi.draws().T[: harness.CHECKED]
    gradients = [reference.gradient(*point) for point in points[:GRADIENTS_CHECKED]]
    return np.array([reference.solve(*point) for point in points]), np.array(gradients)


def error(contest: str, result: Result, kind: str) -> float:
    """The worst relative error of any output, or of any entry of the gradient."""
    exact = _exact(contest)[kind == "gradient"]
    return float(np.abs(np.array(result[kind]["values"][: len(exact)]) / exact - 1).max())


def _cells(contest: str, result: Result, ours: Result) -> list[str]:
    """One contender's figures; each time is followed by its ratio to `ours`."""
    if "failure" in result:
        return [*["-"] * 6, f"not run: {result['failure']}"]

    def timing(kind: str) -> str:
        if not result[kind]:
            return "-"
        time = result[kind]["microseconds"]
        ratio = f" ({time / ours[kind]['microseconds']:.2f}x)" if ours.get(kind) else ""
        return f"{time:,.{int(time < 100)}f}{ratio}"

    single, batch, gradient = (result[kind] for kind in TIMINGS)
    return [
        *map(timing, TIMINGS),
        " / ".join(f"{part['first_call']:.1f}" for part in (single, gradient) if part),
        f"{np.max([error(contest, result, kind) for kind in TIMINGS[:2]]):.0e}",
        f"{error(contest, result, 'gradient'):.0e}" if gradient else "-",
        f"batches of {batch['size']}" + (f", {gradient['mode']} mode" if gradient else ""),
    ]


def compare(contest: str, cores: int) -> str:
    """The table of `malawi` or `ages`, and the versions behind it."""
    results = everyone(contest, cores)
    gradient = "Gradient in a batch, µs" if contest == "ages" else "Single gradient, µs"
    columns = ("Contender", "Single, µs", "In a batch, µs", gradient, "First call, s")
    rows = [[name, *_cells(contest, each, results["tbcal"])] for name, each in results.items()]
    table = markdown((*columns, "Error", "Gradient error", "Settings"), rows)
    used = {" ".join(each) for r in results.values() for each in r.get("versions", {}).items()}
    return f"{table}\n\nOn {cores} core(s), with {', '.join(sorted(used))}."


def cape_town(cores: int) -> str:
    """The time of a trajectory."""
    results = everyone("cape_town", cores)

    def cells(result: Result) -> list[Any]:
        if "failure" in result:
            return ["-", "-", f"not run: {result['failure']}"]
        time, ours = result["batch"]["microseconds"], results["tbcal"].get("batch")
        ratio = f"{time / ours['microseconds']:.1f}" if ours else "-"
        return [rounded(time / 1e3), ratio, f"batches of {result['batch']['size']:,}"]

    rows = [[name, *cells(result)] for name, result in results.items()]
    return markdown(("Cape Town", "ms a trajectory", "Ratio", "Settings"), rows)


def growth(cores: int) -> str:
    """The time at each size, and their ratio."""

    def cells(result: Result) -> list[str]:
        if "failure" in result:
            return ["-", "-", f"not run: {result['failure']}"]
        small, large = result["small"], result["large"]
        times = [each["microseconds"] / 1e6 for each in (small, large)]
        sizes = f"{small['size']:,} to {large['size']:,}"
        return [sizes, " to ".join(map(rounded, times)), f"{times[1] / times[0]:.1f}"]

    rows = [[name, *cells(result)] for name, result in everyone("growth", cores).items()]
    return markdown(("Ten times the", "Size", "Seconds", "Ratio"), rows)
