"""Any of a user's tables, as it was understood."""

import pandas as pd

from .table import NoHeader, Source, keyword
from .targets import read_targets


def understood(source: Source) -> pd.DataFrame:
    """Targets, parameters, a time series or countries' figures, in standard columns."""
    try:
        return read_targets(source)
    except NoHeader as not_targets:
        for read in (_parameters, _series, _indicators):
            try:
                return read(source)
            except NoHeader:
                continue
        raise not_targets from None


def _parameters(source: Source) -> pd.DataFrame:
    from .priors import numbers, parameter_rows, parse_prior  # imports JAX

    table = []
    for name, row in parameter_rows(source).items():
        kind = "fixed" if isinstance(parse_prior(row), float) else keyword(row.text("distribution"))
        table.append((name, kind, *numbers(row)))
    return pd.DataFrame(table, columns=["name", "distribution", "value", "lower", "upper"])


def _series(source: Source) -> pd.DataFrame:
    from .series import read_series

    series = read_series(source)
    return pd.DataFrame({"time": series.times, "value": series.values})


def _indicators(source: Source) -> pd.DataFrame:
    from .unaids import read_unaids
    from .who import read_who

    try:
        return read_who(source).table
    except NoHeader:
        return read_unaids(source).table
