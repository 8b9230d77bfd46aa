"""WHO's Global TB Database: the burden, notification and outcome files, of any vintage."""

import math
from collections.abc import Iterator
from dataclasses import replace

from ..errors import InputError
from .indicators import Figure, Indicators, amount, country_rows, figure, gather
from .table import NoHeader, Row, Source

# Columns that are an indicator as they stand.
_DIRECT = {
    "e_pop_num": "population",
    "e_inc_100k": "incidence_per_100k",
    "e_inc_num": "incident_cases",
    "e_inc_tbhiv_100k": "incidence_hiv_per_100k",
    "e_tbhiv_prct": "hiv_share_pct",
    "e_prev_100k": "prevalence_per_100k",
    "e_mort_100k": "mortality_per_100k",
    "e_mort_exc_tbhiv_100k": "mortality_no_hiv_per_100k",
    "e_mort_tbhiv_100k": "mortality_hiv_per_100k",
    "c_cdr": "case_detection_pct",
    "c_newinc_100k": "notifications_per_100k",
}
# WHO's definitions changed in 2012-13. Of each indicator's sums, the first with a figure counts.
_SUMS = {
    "notifications": (
        ("c_newinc",),
        ("tot_newrel",),
        (
            *("new_labconf", "new_clindx", "new_ep"),
            *("ret_rel_labconf", "ret_rel_clindx", "ret_rel_ep"),
        ),
    ),
    "notifications_hiv": (("newrel_hivpos",), ("hivtest_pos",)),
}
_COHORTS = {
    "newrel_coh": (("newrel_succ",), ("newrel_died",), ("newrel_fail",), ("newrel_lost",)),
    "new_sp_coh": (
        *(("new_sp_cur", "new_sp_cmplt"), ("new_sp_died",)),
        *(("new_sp_fail",), ("new_sp_def",)),
    ),
}
_OUTCOMES = ("success", "died", "failed", "lost")
_COLUMNS = (
    *_DIRECT,
    *_COHORTS,
    *(column for sums in (*_SUMS.values(), *_COHORTS.values()) for s in sums for column in s),
)


def read_who(*files: Source) -> Indicators:
    """Read any of WHO's burden, notification and outcome files, as they are downloaded."""
    if not files:
        raise InputError("`read_who` needs at least one file.")
    figures, every = [], []
    for file in files:
        rows = country_rows(file, _COLUMNS)
        if not (found := [each for row in rows for each in _figures(row)]):
            raise NoHeader(
                f"{rows[0].table} is not one of WHO's burden, notification or outcome files: it "
                "has no figure under e_inc_100k, c_newinc, newrel_coh or their like."
            )
        figures += found
        every += rows
    return gather(figures, every)


def _figures(row: Row) -> Iterator[Figure]:
    found = {
        name: each
        for column, name in _DIRECT.items()
        if column in row.cells
        for each in figure(row, column, name)
    }
    yield from found.values()
    parts = [found.get(f"mortality_{group}_per_100k") for group in ("no_hiv", "hiv")]
    if "e_mort_100k" not in row.cells and parts[0] and parts[1]:
        yield _joined(parts[0], parts[1])._replace(indicator="mortality_per_100k")
    for name, sums in _SUMS.items():
        totals = (_total(row, columns) for columns in sums if row.text(columns[0]))
        yield from _derived(row, name, next((t for t in totals if not math.isnan(t)), math.nan))
    for cohort, outcomes in _COHORTS.items():
        if (size := amount(row, cohort)[0]) > 0:
            for outcome, columns in zip(_OUTCOMES, outcomes, strict=True):
                share = 100 * _total(row, columns) / size
                yield from _derived(row, f"treatment_{outcome}_pct", share)
            break


def _total(row: Row, columns: tuple[str, ...]) -> float:
    given = [n for column in columns if not math.isnan(n := amount(row, column)[0])]
    return sum(given) if given else math.nan


def _derived(row: Row, name: str, value: float) -> Iterator[Figure]:
    if not math.isnan(value):
        yield from figure(replace(row, cells={**row.cells, name: value}), name, name)


def _joined(a: Figure, b: Figure) -> Figure:
    """The sum of two figures whose errors are independent."""
    value = a.value + b.value
    below = math.hypot(a.value - a.lower, b.value - b.lower)
    above = math.hypot(a.upper - a.value, b.upper - b.value)
    return a._replace(value=value, lower=value - below, upper=value + above)
