import jax
import numpy as np
import pytest

import tbcal
from tbcal import ODE, Compartments, Difference, Event, Flow, Multinomial, Strata, at

STRATA = Strata(age=["0-14", "15+"])


def flows(t, y, p):
    yield Flow("ill", None, 0.1, "deaths")
    yield Event([0, 2, 4], "ill", "treated", p["share"] * STRATA.by(age=[0.5, 1]), "found")


def counters(t, y, moved, p):
    return {"cost": 100 * moved.sum("found") + y.sum("treated")}


SYSTEM = Compartments(["ill", "treated"], flows, strata=STRATA, counters=counters)
START = {"ill": STRATA.by(age=[1e6, 1e6])}


@pytest.mark.parametrize(
    ("engine", "survival", "error"),
    [
        (ODE(), np.exp(-0.2), 1e-5),
        (Difference(0.5), 0.95**4, 1e-12),
        (Multinomial(0.5), np.exp(-0.2), 0.01),
    ],
    ids=repr,
)
def test_a_round_moves_its_share_just_after_its_time_and_is_counted(engine, survival, error):
    def outputs(run, p):
        return {
            "ill": run["ill"],
            "children": run.count("found", age="0-14"),
            "cost": run.count("cost"),
        }

    found = SYSTEM.model([0, 2, 4], START, outputs, engine=engine).run({"share": 0.4})
    left = np.array([0.8, 0.6]) * survival
    np.testing.assert_allclose(found["ill"], 1e6 * left ** np.arange(3)[:, None], rtol=error)
    np.testing.assert_allclose(found["children"], [0, 2e5, 2e5 * (1 + left[0])], rtol=error)
    assert found["cost"][1] == pytest.approx(6e5 * (100 + 2), rel=error)


def test_a_run_in_two_parts_has_each_round_once_and_counts_by_stratum_when_asked():
    @jax.jit
    def both(share):
        def solve(start, times):
            return SYSTEM.solve({"share": share}, start, times, engine=ODE(step=0.3))

        whole, first = solve(START, [0, 3]).at(3), solve(START, [0, 2])
        parts = solve(first.final, [2, 3]).at(3)
        return whole["ill"], parts["ill"], whole.count("deaths", keep="age"), whole["treated"]

    whole, parts, deaths, treated = both(0.4)
    np.testing.assert_allclose(whole, parts)
    np.testing.assert_allclose(whole + deaths + treated, 1e6)


def test_shares_over_one_fail_the_run_and_bad_events_are_refused():
    with pytest.warns(tbcal.ModelWarning, match="share was outside 0 to 1"):
        SYSTEM.model([0, 1], START, engine=Difference(1)).run({"share": 1.2})
    for event, message in (
        (Event(0.5, "ill", None, 0.1), "not at the start of a step"),
        (Event(1, at("ill"), None, 70), "between 0 and 1, not 70"),
    ):
        with pytest.raises(tbcal.InputError, match=message):
            Compartments(["ill"], lambda *_, e=event: [e]).solve(
                {}, {"ill": 1}, [0, 2], engine=Difference(1)
            )
