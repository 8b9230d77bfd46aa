"""Every contender that has a process of its own. Each is run once, whichever tables show it."""

import json
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from .processes import HERE, call, pin

_ONE_KERNEL = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
_PLAIN, _CPU = {"TBCAL_KERNEL": "off"}, {"JAX_PLATFORMS": "cpu"}
CONTENDERS: dict[str, dict[str, tuple[str, dict[str, str]]]] = {  # module, environment variables
    "malawi": {
        "tbcal": ("with_tbcal", {}),
        "tbcal-plain-jax": ("with_tbcal", _PLAIN),
        "summer": ("with_summer", {"SUMMER_SOLVER": "odeint"} | _CPU),
        "summer-diffrax": ("with_summer", {"SUMMER_SOLVER": "diffrax"} | _CPU),
        "diffrax": ("with_diffrax", {}),
        "diffrax-one-kernel": ("with_diffrax", {"XLA_FLAGS": _ONE_KERNEL}),
        "c": ("with_c", {"LANES": "1"}),
        "c-vector": ("with_c", {"LANES": "8"}),
    },
    "ages": {
        "tbcal": ("ages.with_tbcal", {"FORM": "tuned"}),
        "tbcal-default": ("ages.with_tbcal", {"FORM": "default"}),
        "tbcal-plain-jax": ("ages.with_tbcal", {"FORM": "tuned"} | _PLAIN),
        "summer-diffrax": ("ages.with_summer", _CPU),
        "c-eight-ages": ("ages.with_c", {"RUNS": "1"}),
        "c-eight-runs": ("ages.with_c", {"RUNS": "8"}),
    },
    "cape_town": {
        "tbcal": ("cape_town", {"CONTENDER": "tbcal"}),
        "tbcal-plain-jax": ("cape_town", {"CONTENDER": "tbcal"} | _PLAIN),
        "numpy": ("cape_town", {"CONTENDER": "numpy"}),
    },
    "growth": {
        name: ("growth", {"CASE": case, "SIZE": str(size)})
        for name, case, size in (
            ("Rows of a correlated series, to set up", "correlated_rows", 500),
            ("Places in a table, to set up", "table_places", 50),
            ("Draws of a Malawi district", "draws", 2000),
            ("Malawi districts, fitted apart", "places", 2),
            ("Malawi districts, in a joint gradient", "joint_places", 2),
            ("Compartments of a small model", "compartments", 20),
            ("Compartments of a large model", "compartments", 200),
        )
    },
}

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


@cache
def contend(contest: str, name: str, cores: int) -> Result:
    """What one contender prints, on the same cores as the others; or its `failure`."""
    print(f"Timing {contest}: {name}", file=sys.stderr)
    module, variables = CONTENDERS[contest][name]
    try:
        python = summer_python() if module.endswith("with_summer") else sys.executable
        command = (python, "-m", f"benchmarks.{module}", str(cores))
        output = call(*command, env=os.environ | variables, preexec_fn=pin(cores))
    except OSError as error:
        return {"failure": str(error)}
    return json.loads(output.splitlines()[-1])


def everyone(contest: str, cores: int) -> dict[str, Result]:
    """A contest's results, by name."""
    return {name: contend(contest, name, cores) for name in CONTENDERS[contest]}
