"""Each contender on the Malawi equations."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from . import harness, malawi, reference
from .processes import HERE, call, pin

ONE_KERNEL = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
CONTENDERS = {  # name: module, environment variables
    "tbcal": ("with_tbcal", {}),
    "summer": ("with_summer", {"SUMMER_SOLVER": "odeint", "JAX_PLATFORMS": "cpu"}),
    "summer-diffrax": ("with_summer", {"SUMMER_SOLVER": "diffrax", "JAX_PLATFORMS": "cpu"}),
    "diffrax": ("with_diffrax", {}),
    "diffrax-one-kernel": ("with_diffrax", {"XLA_FLAGS": ONE_KERNEL}),
    "c": ("with_c", {"LANES": "1"}),
    "c-vector": ("with_c", {"LANES": "8"}),
}
TIMINGS = ("single", "batch", "gradient")
COLUMNS = (
    *("Contender", "Single, µs", "In a batch, µs", "Gradient, µs", "Compile, s"),
    *("Error", "Gradient error", "Settings"),
)
GRADIENTS_CHECKED = 4

Result = dict[str, Any]


def summer_python() -> Path:
    """The interpreter of summer's environment, which is made on first use or if the pins change."""
    folder, pins = HERE / ".venvs" / "summer", HERE / "requirements-summer.txt"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed = folder / pins.name
    if not (python.exists() and installed.exists() and installed.read_text() == pins.read_text()):
        print(f"Installing summer in {folder}", file=sys.stderr)
        call(sys.executable, "-m", "venv", "--clear", folder)
        call(python, "-m", "pip", "install", "--disable-pip-version-check", "-r", pins)
        installed.write_text(pins.read_text())
    return python


def contend(name: str, cores: int) -> Result:
    """Run one contender in a process of its own, on the same cores as the others."""
    print(f"Timing {name}", file=sys.stderr)
    module, variables = CONTENDERS[name]
    try:
        python = summer_python() if module == "with_summer" else sys.executable
        command = (python, "-m", f"benchmarks.{module}", str(cores))
        output = call(*command, env=os.environ | variables, preexec_fn=pin(cores))
    except OSError as error:
        return {"failure": str(error)}
    return json.loads(output.splitlines()[-1])


def cells(result: Result, ours: Result, outputs: np.ndarray, gradients: np.ndarray) -> list[str]:
    """One contender's figures; each time is followed by its ratio to `ours`."""
    if "failure" in result:
        return [*["-"] * (len(COLUMNS) - 2), f"not run: {result['failure']}"]

    def timing(kind: str) -> str:
        if not result[kind]:
            return "-"
        time = result[kind]["microseconds"]
        ratio = f" ({time / ours[kind]['microseconds']:.2f}x)" if ours.get(kind) else ""
        return f"{time:,.{int(time < 100)}f}{ratio}"

    def error(values: list[Any], exact: np.ndarray) -> str:
        return f"{np.abs(np.array(values) / exact - 1).max():.0e}"

    single, batch, gradient = (result[kind] for kind in TIMINGS)
    compilation = " / ".join(f"{part['first_call']:.1f}" for part in (single, gradient) if part)
    return [
        *map(timing, TIMINGS),
        compilation,
        error([single["values"], batch["values"]], outputs),
        error(gradient["values"][: len(gradients)], gradients) if gradient else "-",
        f"batches of {batch['size']}" + (f", {gradient['mode']} mode" if gradient else ""),
    ]


def compare(cores: int) -> str:
    """The table, and the versions behind it."""
    results = {name: contend(name, cores) for name in CONTENDERS}
    points = np.transpose(malawi.draws())
    outputs = np.array([reference.solve(*point) for point in points[: harness.CHECKED]])
    gradients = np.array([reference.gradient(*point) for point in points[:GRADIENTS_CHECKED]])
    rows = [COLUMNS, ["---"] * len(COLUMNS)]
    for name, result in results.items():
        rows.append([name, *cells(result, results.get("tbcal", {}), outputs, gradients)])
    used = {" ".join(each) for r in results.values() for each in r.get("versions", {}).items()}
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{table}\n\nOn {cores} core(s), with {', '.join(sorted(used))}."
