"""The table that opens the page: each ratio that has a goal."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from . import peers, release
from .contenders import contend
from .timing import markdown, rounded

COLUMNS = ("What is measured", "Ratio", "Goal", "Met", "From")


class Ratio(NamedTuple):
    """One contender's time over the best of some others', each with the kind of timing."""

    name: str
    contest: str
    over: tuple[str, str]
    under: tuple[Sequence[str], str]
    goal: float


_AGES_IN_C = (("c-eight-ages", "c-eight-runs"), "batch")
_SMALL = "Compartments of a small model"
RATIOS = (
    Ratio(
        "Malawi's equations, a run in a batch, over vectorised C",
        *("malawi", ("tbcal", "batch"), (["c-vector"], "batch"), 2),
    ),
    Ratio(
        "Malawi's single gradient, over hand-written diffrax in one kernel",
        *("malawi", ("tbcal", "gradient"), (["diffrax-one-kernel"], "gradient"), 0.7),
    ),
    Ratio(
        "160 cells with ages and mixing, a run in a batch, over vectorised C",
        *("ages", ("tbcal", "batch"), _AGES_IN_C, 2),
    ),
    Ratio(
        "The same, a gradient in a batch, over C's run",
        *("ages", ("tbcal", "gradient"), _AGES_IN_C, 7),
    ),
    Ratio(
        "The same with `ODE()` and matrices built in `flows`, a run, over the tuned form",
        *("ages", ("tbcal-default", "batch"), (["tbcal"], "batch"), 3),
    ),
    Ratio(
        "The same with `ODE()` and matrices built in `flows`, a gradient, over the tuned form",
        *("ages", ("tbcal-default", "gradient"), (["tbcal"], "gradient"), 3),
    ),
    Ratio(
        "Ten times the compartments, from 20",
        *("growth", (_SMALL, "large"), ([_SMALL], "small"), 12),
    ),
    Ratio(
        "Cape Town's trajectory, over NumPy's time",
        *("cape_town", ("tbcal", "batch"), (["numpy"], "batch"), 0.5),
    ),
)
SPEED_UPS = {"cold": 3, "again": 4}


def _row(name: str, goal: float, bound: str, ratio: float | None, source: str) -> list[str]:
    if ratio is None:
        return [name, "-", f"{goal} or {bound}", "-", f"not measured: {source}"]
    met = ratio <= goal if bound == "less" else ratio >= goal
    return [name, f"{ratio:.2f}", f"{goal} or {bound}", "yes" if met else "**no**", source]


def _time(microseconds: float) -> str:
    return f"{rounded(microseconds / 1e3)} ms" if microseconds >= 1e3 else f"{microseconds:.3g} µs"


def _measured(ratio: Ratio, cores: int) -> tuple[float | None, str]:
    """The ratio and what it comes from; or None, and why."""
    (name, kind), (rivals, their_kind) = ratio.over, ratio.under
    ours, *theirs = (contend(ratio.contest, each, cores) for each in (name, *rivals))
    for result in (ours, *theirs):
        if "failure" in result:
            return None, result["failure"]
    best = min(theirs, key=lambda result: result[their_kind]["microseconds"])
    over, under = ours[kind]["microseconds"], best[their_kind]["microseconds"]
    source = f"{_time(over)} over {_time(under)}"
    if "values" in ours[kind]:
        errors = (peers.error(ratio.contest, *each) for each in ((ours, kind), (best, their_kind)))
        source += "; errors {:.0e} and {:.0e}".format(*errors)
    return over / under, source


def _against_the_release(runs: release.Runs | str, words: str) -> Iterator[list[str]]:
    for when, goal in SPEED_UPS.items():
        name = f"`{words}`, {when}: the release's time over today's"
        if isinstance(runs, str):
            yield _row(name, goal, "more", None, runs)
        else:
            then, now = runs["release", when], runs["today", when]
            source = f"{then.seconds:.0f} s over {now.seconds:.0f} s"
            source += f"; peaks of {then.gigabytes:.2f} and {now.gigabytes:.2f} GB"
            yield _row(name, goal, "more", then.seconds / now.seconds, source)


def table(cores: int, whole_study: bool, place: str | None) -> str:
    """Every ratio beside its goal. The whole study takes the longest, and can be left out."""
    rows = [_row(each.name, each.goal, "less", *_measured(each, cores)) for each in RATIOS]
    runs = release.measure(place) if whole_study else "add `--only release`"
    return markdown(COLUMNS, [*rows, *_against_the_release(runs, " ".join(release.words(place)))])
