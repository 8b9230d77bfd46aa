"""What no one place's checks can show: a miss that most places share, and a total that is off."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr

FEWEST_PLACES = 8  # with fewer, even a miss in every one may be chance
_MOST = 0.75  # of the places
_RARE = 0.01  # the chance of so lopsided a count, for any output, if misses go either way
_LEAST_RESIDUAL = 0.3  # in sds, averaged over the places


def shared_misses(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """A sentence for each output that most places miss in one direction, given their targets."""
    by_output = defaultdict(list)
    for table in tables.values():
        for output, rows in table.dropna(subset="residual").groupby("output"):
            by_output[output].append(np.mean(rows["residual"].to_numpy(float).clip(-5, 5)))
    for output, residuals in by_output.items():
        count, typical = len(residuals), float(np.mean(residuals))
        alike = int(np.sum(np.sign(residuals) == np.sign(typical)))
        chance = 2 * bdtr(count - alike, count, 0.5) * len(by_output)
        if alike >= _MOST * count and chance < _RARE and abs(typical) > _LEAST_RESIDUAL:
            yield (
                f"The model is too {'low' if typical > 0 else 'high'} for {output} in {alike} of "
                f"{count} places, by {abs(typical):.1f} sd on average. Such misses add up in a "
                "total. Free a parameter that they could inform, or check the target's definition."
            )


def missed_totals(comparison: pd.DataFrame) -> Iterator[str]:
    """A sentence for each national figure whose interval does not hold our mean."""
    for row in comparison.to_dict("records"):
        if row["mean"] < row["published_lower"] or row["mean"] > row["published_upper"]:
            ours, theirs, low, high = (
                f"{float(f'{row[name]:.3g}'):,g}"
                for name in ("mean", "published", "published_lower", "published_upper")
            )
            yield (
                f"Over all places, {row['quantity']} is {ours}, against a national figure of "
                f"{theirs} ({low} to {high}). Its source: {row['source']}."
            )
