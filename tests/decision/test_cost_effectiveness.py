import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbcal
from tbcal import CostEffectiveness


def from_file(path):
    draws = pd.read_csv(path)
    parts = (
        draws.filter(like=kind).rename(columns=lambda c: c.partition("_")[2])
        for kind in ("cost", "effect")
    )
    return CostEffectiveness(*parts)


def test_the_vaccine_case(shared):
    cea = from_file(shared / "reference/cea_vaccine_draws.csv")
    benefit = cea.net_benefit(25_000).mean()
    assert round(cea.table()["icer"]["vaccination"], 2) == 20_097.59
    assert round(benefit["vaccination"] - benefit["status_quo"], 6) == 1.228428
    assert cea.acceptability(25_000)["vaccination"] == 0.529
    assert round(cea.evpi(25_000), 6) == 2.414467


def test_the_eleven_strategies(shared):
    exact = pd.read_csv(shared / "reference/cea_cdiff_frontier.csv", index_col="Strategy")
    table = from_file(shared / "reference/cea_cdiff_draws.csv").table().loc[exact.index]
    words = {"ND": "frontier", "ED": "extendedly dominated", "D": "dominated"}
    assert list(table["status"]) == list(exact["Status"].map(words))
    np.testing.assert_allclose(
        table[["cost", "effect", "icer"]], exact[["Cost", "Effect", "ICER"]], rtol=1e-9
    )


def of(**points):
    return CostEffectiveness(
        *(pd.DataFrame({k: [v[i]] for k, v in points.items()}) for i in (0, 1))
    )


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ({"a": (0, 0)}, "f"),
        ({"a": (0, 5), "b": (1, 4), "c": (2, 5)}, "fdd"),
        ({"a": (0, 0), "b": (1, 1), "c": (1, 1), "d": (1, 0.5)}, "fffd"),
        ({"a": (0, 0), "b": (5, 1), "c": (8, 2), "d": (9, 3), "e": (10, 9)}, "feeef"),
        ({"a": (0, 0), "b": (1, 1), "c": (2, 2)}, "fff"),
    ],
)
def test_ties_one_survivor_and_a_run_of_extended_dominance(points, expected):
    assert "".join(of(**points).table()["status"][list(points)].str[0]) == expected


def test_the_frontier_is_whatever_is_best_at_some_threshold():
    rng = np.random.default_rng(0)
    for _ in range(30):
        points = dict(zip("abcdefg", rng.random((7, 2)), strict=True))
        slopes = [
            (a[0] - b[0]) / (a[1] - b[1]) for a, b in itertools.combinations(points.values(), 2)
        ]
        thresholds = [0, *(s * (1 + 1e-9) for s in slopes if s > 0)]
        best = {max(points, key=lambda k, w=w: w * points[k][1] - points[k][0]) for w in thresholds}
        assert set(of(**points).table().query("status == 'frontier'").index) == best


def test_strategies_match_by_name_and_an_icer_is_a_ratio_of_means():
    costs = pd.DataFrame({"old": [0, 0], "new": [10, 30]})
    effects = pd.DataFrame({"new": [9.0, 1.0], "old": [0, 0]}, index=[1, 0])
    cea = CostEffectiveness(costs, effects)
    assert cea.table()["icer"]["new"] == cea.icer("new", "old").mean == 4
    assert list(cea.acceptability([0, 5, 10, 20])["new"]) == [0, 0.5, 0.75, 1]
    assert list(cea.acceptability_frontier([3.9, 4.1])["strategy"]) == ["old", "new"]
    with pytest.raises(tbcal.InputError, match="'new' needs both"):
        CostEffectiveness(costs, effects[["old"]])
    with pytest.raises(tbcal.InputError, match="1 of 2 draws"):
        CostEffectiveness(costs.mask(costs > 20), effects)


def test_the_value_of_information_matches_closed_forms():
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(20_000, 3)), columns=list("abc"))

    def study(gain):
        return CostEffectiveness(
            pd.DataFrame({"no": 0 * gain, "yes": 0}), pd.DataFrame({"no": 0, "yes": gain})
        )

    def normal_loss(mean, sd):
        return sd * stats.norm.pdf(mean / sd) - mean * stats.norm.sf(mean / sd)

    linear = study(0.3 + x["a"] + 2 * x["b"])
    assert linear.evpi(1) == pytest.approx(normal_loss(0.3, 5**0.5), abs=0.03)
    assert linear.evppi(x["a"], 1) == pytest.approx(normal_loss(0.3, 1), abs=0.02)
    assert linear.evppi(x["c"], 1) < 0.005
    curved = study(x["a"] ** 2 - 1 + x["b"])
    assert curved.evppi(x["a"], 1) == pytest.approx(2 * stats.norm.pdf(1), abs=0.03)
    assert study(x["a"] * x["b"] + x["c"]).evppi(x[["a", "b"]], 1) == pytest.approx(
        1 / np.pi, abs=0.02
    )


def gaining(gain):
    gain = pd.Series(gain)
    return CostEffectiveness(
        pd.DataFrame({"no": 0 * gain, "yes": 0}), pd.DataFrame({"no": 0, "yes": gain})
    )


def test_evppi_matches_rows_by_label_or_refuses():
    x = pd.Series(np.random.default_rng(0).normal(size=1000), [f"draw {i}" for i in range(1000)])
    cea = gaining(x[x < 2])  # some draws were dropped
    assert (
        cea.evppi(x[::-1], 1)
        == cea.evppi(x[x < 2].to_numpy(), 1)
        == pytest.approx(cea.evpi(1), abs=0.002)
    )
    with pytest.raises(tbcal.InputError, match="not labelled as the draws"):
        cea.evppi(x[x < 2].sort_values().reset_index(drop=True), 1)
    shares = tbcal.decision.squared_correlations(x.to_frame("x"), x.sort_values())
    assert shares["x"] == pytest.approx(1)


@pytest.mark.parametrize(("distinct", "inputs"), [(150, 3), (2000, 40)])
def test_evppi_of_noise_is_nothing_for_repeated_draws_and_for_many_inputs(distinct, inputs):
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        draws = pd.DataFrame(rng.normal(size=(distinct, inputs + 1))).iloc[
            rng.integers(distinct, size=2000)
        ]
        draws = (
            draws.reset_index(drop=True)
            if distinct < 2000
            else pd.DataFrame(rng.normal(size=draws.shape))
        )
        found.append(gaining(draws.pop(0)).evppi(draws, 1))
    assert all(value <= 2 * value.standard_error < 0.2 for value in found)  # the EVPI is 0.4


def test_evppi_finds_two_inputs_among_forty():
    x = pd.DataFrame(np.random.default_rng(3).normal(size=(3000, 41)))
    value = gaining(x.pop(40) + 0.6 * x[0] + 0.8 * x[1]).evppi(x, 1)
    assert value == pytest.approx(stats.norm.pdf(0), abs=2.5 * value.standard_error)


@pytest.mark.parametrize("copies", [1, 5])
def test_evppis_standard_error_is_its_spread_over_samples(copies):
    found = []
    for seed in range(40):
        x = np.random.default_rng(seed).normal(size=(300, 2)).repeat(copies, axis=0)
        found.append(gaining(0.4 + x.sum(axis=1)).evppi(x[:, 0], [1]))
    stated = np.mean([each.attrs["standard_error"] for each in found])
    assert stated == pytest.approx(np.std(found), rel=0.3)
