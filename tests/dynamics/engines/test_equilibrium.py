import jax
import jax.numpy as jnp
import numpy as np

from tbcal import Compartments, Flow

SIR = Compartments(
    ["S", "I", "R"],
    lambda t, y, p: [
        Flow("S", "I", p["beta"] * y["I"] / y.sum(), "infection"),
        Flow("I", "R", p["gamma"]),
        Flow(["I", "R"], "S", p["mu"]),
    ],
)


@jax.jit
def infected_at_equilibrium(beta, gamma, mu, size):
    p = {"beta": beta, "gamma": gamma, "mu": mu}
    return SIR.equilibrium(p, {"S": 0.999 * size, "I": 0.001 * size})["I"]


def test_equilibrium_and_its_gradient_match_the_closed_form():
    def exact(beta, gamma, mu, size):
        return size * jnp.maximum(1 - (gamma + mu) / beta, 0) * mu / (gamma + mu)

    rng = np.random.default_rng(0)
    gamma, mu, size = np.exp(rng.uniform([-2, -5, 0], [4, -1, 16], (300, 3))).T
    ratio = np.concatenate([[0.99, 1.01, 20], np.exp(rng.uniform(-1, 3, 297))])
    arguments = (ratio * (gamma + mu), gamma, mu, size)
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1, 2, 3))))(*arguments)
        for f in (infected_at_equilibrium, exact)
    )
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-6)
    assert np.all(found[0][ratio < 1] == 0)  # no epidemic
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-4)


def test_equilibrium_of_an_open_population_and_the_lack_of_one():
    system = Compartments(
        ["A", "B"],
        lambda t, y, p: [Flow(None, "A", 6.0), Flow("A", "B", 2.0), Flow("B", None, p["k"])],
    )
    np.testing.assert_allclose(system.equilibrium({"k": 0.5}, {"A": 1})["B"], 12)
    assert np.isnan(system.equilibrium({"k": 0.0}, {"A": 1})["B"])
    assert np.isnan(system.equilibrium({"k": 0.5}, {"A": 1}, among=["A"])["A"])
