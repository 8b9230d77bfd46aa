"""A model that is not JAX and takes 50 ms: one IMIS fit on one core, and on two."""

import sys
import time
from typing import Any

from .processes import call, pin
from .timing import print_table


def simulate(p: Any) -> dict[str, float]:
    """It computes, since a sleeping model would need no second core."""
    end = time.thread_time() + 0.05
    while time.thread_time() < end:
        pass
    return {"y": p["x"]}


def fit() -> None:
    """Print the seconds and runs of a fit, after a first that pays for imports and compiling."""
    import pandas as pd

    import tbcal

    targets = pd.DataFrame({"output": ["y"], "value": 1.0, "sd": 0.5})
    model = tbcal.Model(simulate, external=True)
    problem = tbcal.Problem(model, {"x": tbcal.normal(-2, 2)}, targets)
    tbcal.calibrate(problem, "sir", draws=10, samples=20)
    start = time.perf_counter()
    done = tbcal.calibrate(problem, "imis", draws=200, ess=400, seed=1)
    print(time.perf_counter() - start, done.diagnosis.statistics["model_runs"])


def main() -> None:
    """Each in a process of its own."""
    command = (sys.executable, "-m", "benchmarks.external", "fit")
    found = {n: list(map(float, call(*command, preexec_fn=pin(n)).split())) for n in (1, 2)}
    rows = [
        (n, f"{runs:.0f}", f"{s:.1f}", f"{found[1][0] / s:.2f}") for n, (s, runs) in found.items()
    ]
    print_table(("Cores", "Runs", "Seconds", "Speed"), rows)


if __name__ == "__main__":
    fit() if sys.argv[1:] == ["fit"] else main()
