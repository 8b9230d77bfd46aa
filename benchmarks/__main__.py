"""Time each contender on the Malawi equations, then the other models, as Markdown tables."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import harness, reference

HERE = Path(__file__).resolve().parent
ONE_KERNEL = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
CONTENDERS = {  # name: module, environment variables
    "tbcal": ("with_tbcal", {}),
    "summer": ("with_summer", {"SUMMER_SOLVER": "odeint"}),
    "summer-diffrax": ("with_summer", {"SUMMER_SOLVER": "diffrax"}),
    "diffrax": ("with_diffrax", {}),
    "diffrax-one-kernel": ("with_diffrax", {"XLA_FLAGS": ONE_KERNEL}),
    "c": ("with_c", {"LANES": "1"}),
    "c-vector": ("with_c", {"LANES": "8"}),
}
MODELS = ("xpert", "cape_town", "clinics")  # modules that print their own tables
TIMINGS = ("single", "batch", "gradient")
COLUMNS = (
    *("Contender", "Single, µs", "In a batch, µs", "Gradient, µs", "Compile, s"),
    *("Error", "Gradient error", "Settings"),
)
GRADIENTS_CHECKED = 4

Result = dict[str, Any]


def call(*command: str | Path, **options: Any) -> str:
    """A command's output; a failure is raised with the last line of its errors."""
    done = subprocess.run(
        command, cwd=HERE.parent, capture_output=True, text=True, check=False, **options
    )
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        raise ChildProcessError(last_line(done.stderr, done.returncode))
    return done.stdout


def last_line(errors: str, status: int) -> str:
    """The reason for a failure, fit for a table cell."""
    return (errors.strip() or f"exit status {status}").splitlines()[-1].replace("|", "/")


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


def pin(cores: int) -> Callable[[], None] | None:
    """What a child process calls to keep to the last `cores`, where the system allows it."""
    if not hasattr(os, "sched_setaffinity"):
        return None
    return partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[-cores:])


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


def compare(names: list[str], cores: int) -> None:
    """Print the table, and the versions behind it."""
    results = {name: contend(name, cores) for name in names}
    points = np.transpose(harness.draws())
    outputs = np.array([reference.solve(*point) for point in points[: harness.CHECKED]])
    gradients = np.array([reference.gradient(*point) for point in points[:GRADIENTS_CHECKED]])
    rows = [COLUMNS, ["---"] * len(COLUMNS)]
    for name, result in results.items():
        rows.append([name, *cells(result, results.get("tbcal", {}), outputs, gradients)])
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n")
    print(
        f"\nWall time a run on {cores} core(s), best of several repeats; in brackets, the ratio to"
        " tbcal.\nCompile: the run / the gradient. Errors: worst relative, against scipy.\n"
    )
    for name, result in results.items():
        if "versions" in result:
            print(f"- {name}:", ", ".join(map(" ".join, result["versions"].items())))


def study() -> str:
    """Time the whole Malawi study on all cores."""
    print("Timing the study", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tbcal", "run", "malawi-ipt", "--out", folder]
        start, memory = time.perf_counter(), ""
        with subprocess.Popen(
            command, cwd=HERE.parent, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            errors = process.stderr.read() if process.stderr else ""
            if hasattr(os, "wait4"):
                _, status, usage = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
                memory = f", peak memory {peak:,.0f} MiB (largest process)"
        elapsed = time.perf_counter() - start
    if process.returncode:
        return f"failed: {last_line(errors, process.returncode)}"
    return f"{elapsed:.0f} s on all cores{memory}"


def processor() -> str:
    """The CPU's model name."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def main() -> None:
    """The command line."""
    names = [*CONTENDERS, *MODELS, "study"]
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", action="append", choices=names, help="repeat to give several")
    parser.add_argument("--cores", type=int, default=1, help="cores a contender (default 1)")
    options = parser.parse_args()
    if not 1 <= options.cores <= (available or 1):
        parser.error(f"--cores must be from 1 to {available}, not {options.cores}")
    chosen = options.only or names
    print(f"{processor()}, {available} cores; Python {platform.python_version()}\n")
    if contenders := [name for name in CONTENDERS if name in chosen]:
        compare(contenders, options.cores)
    for name in MODELS:
        if name in chosen:
            print(f"Timing {name}", file=sys.stderr)
            print(call(sys.executable, "-m", f"benchmarks.{name}", preexec_fn=pin(options.cores)))
    if "study" in chosen:
        print(f"\n`tbcal run malawi-ipt`: {study()}")


if __name__ == "__main__":
    main()
