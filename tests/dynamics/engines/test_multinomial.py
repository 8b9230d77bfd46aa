import jax
import jax.numpy as jnp
import numpy as np
import pytest
from goodness import fit_p_value
from scipy import stats

import tbcal
from tbcal import ODE, Compartments, Flow, Multinomial, Strata, at

DRAWS = 200_000


def repeated(system, initial, times, count, engine, read, params=None):
    def one(key):
        return read(system.solve(params or {}, initial, times, engine=engine, key=key))

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(1), count)))


def test_competing_exits_are_multinomial_and_entrants_poisson():
    rates = {"B": 0.5, "C": 2.0, "D": 0.1}
    entries = [Flow(None, "E", 3.0), Flow(None, "F", 900.0)]
    system = Compartments(
        ["A", "B", "C", "D", "E", "F"],
        lambda t, y, p: [*(Flow("A", k, r) for k, r in rates.items()), *entries],
    )
    end = repeated(
        system,
        {"A": 40},
        [0, 1],
        40_000,
        Multinomial(1.0),
        lambda run: jnp.stack([run[k][1] for k in "ABCDEF"]),
    )
    chances = np.array([np.exp(-2.6), *(-np.expm1(-2.6) * r / 2.6 for r in rates.values())])
    exact = [*(stats.binom(40, chance) for chance in chances), stats.poisson(3), stats.poisson(900)]
    assert min(fit_p_value(end[:, i], law) for i, law in enumerate(exact)) > 0.001
    assert np.all(end[:, :4].sum(axis=1) == 40)
    np.testing.assert_allclose(
        np.cov(end[:, :4].T), stats.multinomial(40, chances).cov(), atol=0.25
    )


STRATA = Strata(strain=["a", "b"])


def flows(t, y, p):
    force = 3 * STRATA.by(strain=[1, 0.8]) * y["I"] / y.sum()
    yield Flow("S", "I", force, "cases")
    yield Flow("R", "I", 0.5 * force, "cases", redraw="strain")
    yield Flow("I", "R", 12 * (t > 2) + 1.0)
    yield Flow(at("R", strain="a"), "S", 0.3)


SYSTEM = Compartments({"S": (), "I": "strain", "R": "strain"}, flows, strata=STRATA)


def start(size):
    return {"S": 0.9 * size, "I": STRATA.by(strain=[0.04 * size, 0.06 * size])}


def everything(run):
    return jnp.concatenate(
        [run["S"][:, None], run["I"], run["R"], run.count("cases")[:, None]], axis=1
    )


def test_counts_are_whole_never_negative_and_conserved():
    found = repeated(SYSTEM, start(50), range(5), 500, Multinomial(0.25), everything)
    assert np.all((found >= 0) & (found == found.round()))
    assert np.all(found[..., :5].sum(axis=-1) == 50)


def test_a_large_population_approaches_the_twin_and_the_twin_the_ode():
    engine = Multinomial(0.05)
    twin = np.asarray(everything(SYSTEM.solve({}, start(1e7), range(3), engine=engine.twin())))
    found = repeated(SYSTEM, start(1e7), range(3), 64, engine, everything)
    assert np.all(np.abs(found.mean(axis=0) - twin) <= 4 * found.std(axis=0) / 8 + 1e-6)
    exact = SYSTEM.solve({}, start(1), [0, 2], engine=ODE()).count("cases")[1]
    errors = [
        SYSTEM.solve({}, start(1), [0, 2], engine=Multinomial(h).twin()).count("cases")[1] - exact
        for h in (0.02, 0.01)
    ]
    assert float(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_trajectory_depends_on_its_key_and_not_on_its_batch():
    def simulate(p, key):
        run = SYSTEM.solve({}, start(p["size"]), range(4), engine=Multinomial(0.25), key=key)
        return {"cases": run.count("cases")}

    rows = {"size": np.tile([50, 1e7], 20), "seed": np.arange(40.0)}
    model = tbcal.Model(simulate, range(4), stochastic=True, batch=32)
    together, alone = model.run(rows), model.run({k: v[34:36] for k, v in rows.items()})
    np.testing.assert_array_equal(together["cases"][34:36], alone["cases"])
    assert len(np.unique(together["cases"][1::2, -1])) == 20
    assert "callback" not in jax.jit(simulate).lower({"size": 50.0}, jax.random.key(0)).as_text()


def test_a_negative_rate_fails_the_run_and_a_key_is_needed():
    system = Compartments(["A"], lambda t, y, p: [Flow("A", None, p["k"])])
    assert np.isnan(
        repeated(system, {"A": 9}, [0, 1], 2, Multinomial(1), lambda run: run["A"], {"k": -1.0})
    ).all()
    with pytest.raises(tbcal.InputError, match="needs a `key`"):
        system.solve({"k": 1.0}, {"A": 9}, [0, 1], engine=Multinomial(1))


def test_lag_gives_the_stays_of_shorter_steps():
    flows = lambda t, y, p: [tbcal.Flow(None, "A", 100.0), tbcal.Flow("A", None, p["rate"])]  # noqa: E731
    queue = tbcal.Compartments(["A"], flows)

    def size(rate, step, lag=None):
        engine = tbcal.Multinomial(step, expected=True, lag=lag)
        return float(queue.solve({"rate": rate}, {"A": 0}, [0, 10], engine=engine)["A"][-1])

    assert size(5.0, 0.1, lag=0) == pytest.approx(20, rel=1e-9)
    assert size(5.0, 0.1, lag=0.01) == pytest.approx(1 / -np.expm1(-0.05), rel=1e-9)
    with pytest.warns(tbcal.ModelWarning, match="must be at most 1"):
        assert np.isnan(size(11.0, 0.1, lag=0))
