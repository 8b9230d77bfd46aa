import numpy as np
import pandas as pd
import pytest

import tbcal
from tbcal.diagnostics.places import missed_totals, shared_misses


def test_a_batch_that_is_low_everywhere_warns_though_each_place_passes():
    model = tbcal.Model(lambda p: {"free": p["x"], "held": 90.0})
    rows = [(f"P{i}", name, 100.0 + i % 3, 15.0) for i in range(10) for name in ("free", "held")]
    targets = pd.DataFrame(rows, columns=["place", "output", "value", "sd"])
    problem = tbcal.Problem(model, {"x": tbcal.normal(50, 150)}, targets)
    with pytest.warns(tbcal.ModelWarning, match="too low for held in 10 of 10") as caught:
        fits = tbcal.calibrate_places(problem, "sir", draws=400)
    assert len(caught) == 1
    assert {fit.verdict for fit in fits.values()} == {"ok"}


def test_chance_seldom_looks_like_a_shared_miss():
    def alarms(rng):
        tables = {
            i: pd.DataFrame({"output": ["a", "b", "c"], "residual": rng.normal(size=3)})
            for i in range(27)
        }
        return any(shared_misses(tables))

    assert sum(alarms(np.random.default_rng(seed)) for seed in range(60)) <= 2


def test_totals():
    table = pd.DataFrame(
        {"quantity": ["cases", "art"], "mean": [49_800, 750e3], "published": [29e3, 771e3]}
    )
    table = table.assign(published_lower=[14e3, 694e3], published_upper=[49e3, 848e3], source="WHO")
    (sentence,) = missed_totals(table)
    assert "cases is 49,800, against a national figure of 29,000 (14,000 to 49,000)" in sentence
