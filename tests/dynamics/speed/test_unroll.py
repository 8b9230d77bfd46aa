import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbcal
from tbcal.dynamics.speed import field
from tbcal.dynamics.speed.unroll import Unrolled, join, split


def test_unrolling_changes_no_value():
    table = np.arange(12.0)

    def function(x, y):
        mixed = jnp.array([[1.0, 0.0], [0.5, 2.0]]) @ x
        chosen = jnp.where(x > y, jnp.exp(x), -(x**2)) * np.array([0.0, 1.0, 2.0])
        looked_up = jnp.interp(y[0], table, table**2)
        padded = jnp.pad(x.T[::2].sum(0), (1, 0)) / (1 + jnp.cumsum(y))
        return mixed, chosen, looked_up, padded, x.at[1, 2].add(y[1]).max(0), jnp.stack([y, 1 - y])

    rng = np.random.default_rng(3)
    x, y = jnp.array(rng.normal(size=(2, 3))), jnp.array(rng.random(3))
    unrolled = Unrolled(jax.make_jaxpr(function)(x, y), limit=6)
    found = jax.jit(lambda x, y: [join(c) for c in unrolled([split(x), split(y)])])(x, y)
    for ours, exact in zip(found, function(x, y), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-13)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda y: jnp.nan_to_num(y["idle"] / y["idle"], nan=0.5), 0.5),
        (lambda y: jnp.where(jnp.isnan(y["idle"] * jnp.log(y["idle"])), 0.25, 0.0), 0.25),
        (lambda y: jnp.where(y["idle"] / (y["A"] - y["A"]) < 1, 0.5, 0.125), 0.125),
    ],
)
@pytest.mark.parametrize("most", [0, 80])
def test_an_idle_compartment_gives_the_nan_that_plain_jax_does(rate, expected, most, monkeypatch):
    monkeypatch.setattr(field, "MAX_UNROLLED_CELLS", most)
    system = tbcal.Compartments(["A", "idle"], lambda t, y, p: [tbcal.Flow("A", None, rate(y))])
    left = jax.jit(lambda: system.solve({}, {"A": 1}, [0, 1], engine=tbcal.Difference(1))["A"])()
    assert left[1] == 1 - expected
