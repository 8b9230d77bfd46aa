"""Every engine and fast path against plain NumPy and scipy, on random models."""

import jax
import numpy as np
import pytest
from dynamics.random_models import STEP, TIMES, RandomModel

from tbcal import ODE, Difference, Multinomial

# Each with the equations that it solves, and its error.
ENGINES = {
    "adaptive": (ODE(rtol=1e-8), "ode", 2e-6),
    "fixed steps": (ODE(step=STEP / 4), "ode", 2e-6),
    "differences": (Difference(STEP), "difference", 1e-11),
    "expected multinomial": (Multinomial(STEP, expected=True), "multinomial", 1e-11),
}
PATHS = {f"{name}, {on}": (*each, on) for name, each in ENGINES.items() for on in ("on", "off")}
QUICK = list(enumerate(PATHS))
LONG = [(seed, path) for seed in range(100, 114) for path in PATHS]


@pytest.mark.parametrize(
    ("seed", "path"), QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in LONG]
)
def test_values_and_gradients_singly_and_in_a_batch(seed, path, monkeypatch):
    engine, kind, error, kernel = PATHS[path]
    monkeypatch.setenv("TBCAL_KERNEL", kernel)
    model = RandomModel(seed)
    exact = np.array([model.exact(kind, point) for point in model.points])
    size = np.abs(exact).max()

    def solved(point):
        return model.solved(engine, point)

    np.testing.assert_allclose(jax.jit(jax.vmap(solved))(model.points), exact, atol=error * size)

    def total(point):
        values = solved(point)
        return values[-1] @ model.weights, values

    gradient = jax.jit(jax.grad(total, has_aux=True))
    for point, expected in zip(model.points[:2], exact, strict=False):
        slope, values = gradient(point)
        np.testing.assert_allclose(values, expected, atol=error * size)
        stepped = [model.exact(kind, point + 1e-20j * way)[-1] for way in np.eye(len(point))]
        np.testing.assert_allclose(
            slope, np.imag(stepped) @ model.weights * 1e20, atol=100 * error * size
        )


@pytest.mark.parametrize(
    "seed", [7, *(pytest.param(s, marks=pytest.mark.slow) for s in range(100, 106))]
)
def test_random_trajectories_are_whole_and_average_to_the_equations(seed):
    model = RandomModel(seed)
    model.start = np.round(model.start * 1e5 / model.start.sum())
    keys = jax.random.split(jax.random.key(seed), 200)
    runs = np.asarray(
        jax.jit(jax.vmap(lambda k: model.solved(Multinomial(STEP), model.points[0], k)))(keys)
    )
    assert runs.shape[1] == len(TIMES)
    np.testing.assert_allclose(runs, np.abs(np.round(runs)), atol=1e-6)
    gaps = np.abs(runs.mean(axis=0) - model.exact("multinomial", model.points[0]))
    assert np.all(gaps <= 5 * runs.std(axis=0) / len(keys) ** 0.5 + 0.1)
