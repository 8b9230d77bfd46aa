import jax
import numpy as np
import pandas as pd
import pytest
from tbcal.models.xpert import care, economics, inputs, model, outcomes, strata
from tbcal.models.xpert.study import Xpert
from typed import typed

import tbcal
from benchmarks import xpert_numpy
from benchmarks.xpert import as_array


@pytest.fixture(scope="module")
def base():
    values = pd.read_csv(Xpert.parameter_table, index_col="name")["value"].to_dict()
    return values | inputs.series("South Africa", "rate")


def section_2_1(x, r, step):
    """The appendix's eight equations, for one HIV state and one strain; X5 and X7 are DOTS."""
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    mu, k, g, d, v, p, f, m = (
        r[name] for name in ("mu", "kappa", "g", "delta", "v", "p", "f", "m")
    )
    force = r["beta"] * (r["q"] @ x) / x.sum()
    new = x1 * force * p + x2 * r["tau"] + x2 * (1 - m) * force * p
    back = {i: x[i - 1] * (k[i] * (1 - g[i]) * (1 - v) + d[i]) for i in (5, 6, 7, 8)}
    cured = sum(x[i - 1] * k[i] * g[i] for i in (5, 6, 7, 8))
    start = {i: (x3 if i < 7 else x4) * r["start"][i] for i in (5, 6, 7, 8)}
    change = [
        r["eta"] - x1 * force,
        x1 * force * (1 - p)
        - x2 * (1 - m) * force * p
        + (x3 + x4) * r["sigma"]
        + cured
        - x2 * r["tau"],
        new * (1 - f) + back[5] + back[6] - x3 * (r["sigma"] + r["alpha"]) - start[5] - start[6],
        new * f + back[7] + back[8] - x4 * r["sigma"] + x3 * r["alpha"] - start[7] - start[8],
        *(
            start[i] - n * (k[i] * (1 - v * (1 - g[i])) + d[i])
            for i, n in zip((5, 6, 7, 8), (x5, x6, x7, x8), strict=True)
        ),
    ]
    return x + step * (np.array(change) - mu * x)


def constant(series, value):
    return tbcal.TimeSeries(series.times, np.full(len(series.times), value))


@jax.jit
def solve(p, start):
    initial = dict(zip(strata.COMPARTMENTS, [start[0, :1, :1], *start[1:]], strict=True))
    run = model.EPIDEMIC.solve(p, initial, [2012], start=1950, engine=model.MONTHLY).at(2012)
    return (
        {name: run[name] for name in strata.COMPARTMENTS},
        run.count("tb_cases"),
        run.count("deaths"),
    )


@pytest.fixture(scope="module")
def start(base):
    return as_array(model.in_1950(base))


def test_the_core_matches_section_2_1(base, start):
    p = base | {"acquisition_scale": 0.0, "hiv_incidence": constant(base["hiv_incidence"], 0.0)}
    p |= {
        "culture_retreated": p["culture_new"],
        "dst_retreated": 0.0,
    }  # history then does not matter
    x = start.sum((1, 2, 3))
    for time in 1950 + np.arange(744) / 12:
        now = {k: np.interp(time, v.times, v.values) for k, v in p.items() if hasattr(v, "times")}
        dots = now["attendance"] * np.interp(time, [1986, 1990], [0, 1])
        other = 0.2 * np.interp(time, [1970, 1974], [0, 1])
        culture = 0.2 * np.interp(time, [1992, 2012], [0, 1])
        g = {5: now["success"], 6: 0.73 * now["success"]}
        g |= {7: g[5], 8: g[6]}
        kappa = {5: 2, 6: 2 / 3, 7: 2, 8: 2 / 3}
        excess = np.array([0, 0, 0.21, 0.3, 0.21 / 3, 0.21 / 9, 0.3 / 3, 0.3 / 9])
        rates = {
            "eta": now["entrants"],
            "mu": now["background_mortality"] + excess,
            "g": g,
            "kappa": kappa,
        }
        rates |= {"beta": 11 * 0.993 ** (time - 1950), "m": 0.65, "p": 0.115, "f": 0.62, "v": 0.5}
        rates |= {"tau": 0.001, "alpha": 0.015, "sigma": 0.2}
        rates["q"] = np.array(
            [0, 0, 0.22, 1, 0.22 * (1 - g[5]), 0.22 * (1 - g[6]), 1 - g[7], 1 - g[8]]
        )
        rates["delta"] = {5: now["default"], 6: 0.58, 7: now["default"], 8: 0.58}
        rates["start"] = {5: dots * culture * 0.75, 6: 0, 7: dots * 0.85, 8: other * 0.85}
        x = section_2_1(x, rates, 1 / 12)
    ours = as_array(solve(p, start)[0]).sum((1, 2, 3))
    np.testing.assert_allclose(ours[[0, 1, 2, 3, 4, 6, 5, 7]], x, rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_whole_model_matches_numpy_and_conserves_people(base, start, seed):
    # No two parameters are equal and no multiplier is 1, so that a swap shows.
    rng = np.random.default_rng(seed)
    base = base | {
        k: v * rng.uniform(0.8, 1) for k, v in base.items() if isinstance(v, float) and v < 100
    }
    base["clinical_other"] = rng.random()
    people, cases, deaths = solve(base, start)
    exact, exact_cases = xpert_numpy.run(base, start)
    np.testing.assert_allclose(as_array(people), exact, rtol=1e-10)
    assert float(cases) == pytest.approx(exact_cases, rel=1e-10)
    entered = base["entrants"](1950 + np.arange(744) / 12).sum() / 12
    assert exact.sum() == pytest.approx(float(start.sum() + entered - deaths), rel=1e-11)


def test_1950_is_an_equilibrium(base, start):
    deaths = start.sum() * base["background_mortality"](1950.0) + start[2:4].sum((1, 2, 3)) @ [
        0.21,
        0.3,
    ]
    step = xpert_numpy.monthly_step(base | {"entrants": constant(base["entrants"], deaths)})
    assert start[2:4].sum() > 1e-3 * start.sum()
    np.testing.assert_allclose(step(1950, start)[0], start, rtol=1e-10)


def test_equal_strains_keep_their_shares(base, start):
    p = base | {"fitness_cost_scale": 0.0, "acquisition_scale": 0.0}
    p |= {name: 1.0 for name in p if name.startswith("success_")}
    p |= {f"months_{strain}": 6.0 for strain in strata.STRAINS}
    shares = np.array([0.4, 0.25, 0.2, 0.1, 0.05])
    mixed = start.copy()
    mixed[1:] = start[1:, :, :1] * shares[:, None]
    end = as_array(solve(p, mixed)[0])[1:].sum((1, 3))[[0, 1, 2, 3, 4, 6]]
    np.testing.assert_allclose(
        end / end.sum(axis=1, keepdims=True), np.tile(shares, (6, 1)), rtol=1e-10
    )


def test_the_two_algorithms_by_hand(base):
    p = base | {"south_african": 0.0}
    old = care.status_quo(2012.0, p, "negative")
    np.testing.assert_allclose(old.treated.ravel(), [0.2 * 0.75, 0.8 * 0.75])
    np.testing.assert_allclose(old.tailored.ravel(), [0, 0.8 * 0.8 * 0.75])
    new = care.xpert(p, "negative")
    assert float(new.tailored[0, 3, 0]) == pytest.approx(0.725 * 0.976 * 0.75)
    assert float(care.xpert(p, None).treated.max()) == pytest.approx(
        0.008 * (0.981 * 0.85 + 0.019 * 0.75)
    )


def test_the_accounts_by_hand(base):
    # A thousand smear-positive new patients without HIV, of each strain, in DOTS under Xpert.
    prices = inputs.TABLES["costs"].query("place == 'Lesotho'").set_index("name")["value"].to_dict()
    p = base | prices | outcomes.USUAL | {"xpert": 1.0, "attendance_other": 0.0}
    ill = {tbcal.at("smear_positive", history="new", hiv="negative"): strata.by(strain=[1e3] * 5)}
    people = model.EPIDEMIC.population(ill)
    spent = economics.account(2022.0, people.layout.tally(people.arrays), p)
    attending, present = 1e3 * p["attendance"](2022.0), 1.03**-10
    found = attending * p["xpert_sensitivity_positive"]
    false, true = 2 * found * (1 - p["rif_specificity"]), 3 * found * p["rif_sensitivity"]
    visit = p["cost_diagnostic_visit"]
    month = p["drug_cost_mdr"] + 22.3 * p["cost_treatment_visit"] + p["cost_smear"]
    month += 0.43 * p["cost_culture"] + 0.14 * p["cost_xray"]
    month += 4 * 30.4375 * p["cost_inpatient_day"] / p["months_mdr"]
    expected = {
        "xperts": 5 * attending,
        "diagnosis": 5 * attending * visit + (false + true) * (p["cost_dst"] + visit),
        "empiric": false * month * 80 / 30.4375,
        "healthy_years": 5e3 * (1 - p["disability_tb"]),
    }
    for name, value in expected.items():
        assert float(spent[name]) == pytest.approx(float(present * value), rel=1e-9), name
    assert float(spent["tb_deaths"]) == pytest.approx(5e3 * 0.3)


def test_the_logistic_trend_recovers_a_line():
    exact = 1 / (1 + np.exp(-0.3 - 0.08 * np.arange(-10, 12)))
    np.testing.assert_allclose(inputs.logistic_trend(pd.Series(exact, range(1990, 2012))), exact)


@pytest.mark.slow
def test_the_study():
    run = typed("tbcal run xpert").run
    assert min(fit.diagnosis.statistics["ess"] for fit in run.places.values()) >= 400
    table = run.comparison.query("place == 'all' and scenario == 'xpert'").set_index("quantity")
    table = table.loc[["icer", "tb_cases_averted", "tb_deaths_averted"]]
    cost = run.comparison.query("place == 'all' and quantity == 'added_cost'").iloc[0]
    assert cost["lower"] < cost["published"] < cost["upper"]
    assert table["mean"].between(table["published_lower"], table["published_upper"]).all()


@pytest.mark.slow
def test_nuts_agrees_with_imis():
    problem = Xpert().problem(tbcal.Request(targets="observed")).at("South Africa")
    a, b = (
        tbcal.calibrate(problem, m, draws=800, **Xpert.options[m]).summary()
        for m in ("nuts", "imis")
    )
    assert a["r_hat"].max() < 1.01
    assert np.all(np.abs(a["mean"] - b["mean"]) < 4 * np.hypot(a["mcse"], b["mcse"]))
