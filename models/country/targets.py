"""A country's targets, from WHO's figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tbcal import Indicators

from .trends import FIRST_FITTED, knots

HALF_INTERVAL = 1.959963984540054  # of a normal 95% interval, in sds


def country_targets(
    who: Indicators, place: str, with_hiv: bool, last: int, p: Mapping[str, Any]
) -> pd.DataFrame:
    """Incidence, mortality, notifications and the HIV-positive share, in every year since 2000."""

    def table(*indicators: str) -> pd.DataFrame:
        for name in indicators:
            if len(who.figures(place, name)):
                settings = {key: p[key] for key in ("discrepancy", "correlation")}
                return who.targets(place, [name], **settings).set_index("time")
        return pd.DataFrame(columns=["value", "sd"], dtype=float)

    people = who.figures(place, "population")["value"]
    incidence = table("incidence_per_100k")
    notifications = table("notifications")
    if len(notifications):
        rate = 1e5 * notifications["value"] / people
        notifications = notifications.assign(output="notifications_per_100k", value=rate)
    else:
        notifications = table("notifications_per_100k")
    parts = [incidence, table("mortality_per_100k", "mortality_no_hiv_per_100k"), notifications]
    parts = [_with_chance(part, part["value"] * people / 1e5) for part in parts]
    if with_hiv:
        share = _hiv_share(table("hiv_share_pct"), incidence, table("incidence_hiv_per_100k"), p)
        parts.append(_with_chance(share, share["value"] / 100 * incidence["value"] * people / 1e5))
    parts = [_with_scatter(part, last, p["own_scatter"]) for part in parts if len(part)]
    rows = pd.concat(parts).rename_axis("time")
    return rows[rows.index >= FIRST_FITTED].dropna(subset=["value", "sd"]).reset_index()


def _with_chance(table: pd.DataFrame, events: pd.Series) -> pd.DataFrame:
    """Add the scatter of a Poisson count, which matters where there are few events."""
    variance = (1 / events.clip(lower=1)).reindex(table.index).where(table["value"] > 0, 0)
    return table.assign(sd=np.sqrt(table["sd"] ** 2 + variance))


def _with_scatter(table: pd.DataFrame, last: int, weight: float) -> pd.DataFrame:
    """A series with no published bounds shows its own noise, as scatter about four-year trends."""
    logs = np.log(table["value"][table["value"] > 0].loc[FIRST_FITTED:last])
    if table["upper"].notna().any() or logs.empty:
        return table
    ramps = np.maximum(logs.index.to_numpy()[:, None] + 0.5 - knots(last)[:-1], 0)
    basis = np.column_stack([np.ones(len(logs)), ramps])
    slopes, _, rank, _ = np.linalg.lstsq(basis, logs)
    variance = np.square(logs - basis @ slopes).sum() / max(len(logs) - rank, 1)
    return table.assign(sd=np.sqrt(table["sd"] ** 2 + weight**2 * variance))


def _hiv_share(
    share: pd.DataFrame, incidence: pd.DataFrame, with_hiv: pd.DataFrame, p: Mapping[str, Any]
) -> pd.DataFrame:
    """Where the share has no bounds, they are what HIV-positive incidence adds to incidence's."""
    share = share[share["value"] > 0]
    if share.empty:
        return share
    added = (with_hiv["sd"].where(with_hiv["value"] > 0) ** 2 - incidence["sd"] ** 2).clip(lower=0)
    added = added.reindex(share.index).fillna(0).where(share["upper"].isna(), 0)
    small = np.log1p(HALF_INTERVAL * p["hiv_share_discrepancy"] / share["value"]) / HALF_INTERVAL
    return share.assign(sd=np.sqrt(share["sd"] ** 2 + added + small**2))
