"""Where a study's time goes: `python -m benchmarks.studies STUDY [OPTION...]` prints one row.

Run as the driver runs it, in a new process, with `TBCAL_CACHE` at an empty or a used folder.
"""

import contextlib
import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

COLUMNS = (
    *("Import", "Set up", "Fit", "Analyse", "Report", "All, s"),
    *("Tracing", "Compiling", "Peak, GB", "Least ESS", "ESS a second of fitting"),
)
_PHASES = {"set_up": "Set up", "conclude": "Analyse", "write_report": "Report"}


def main() -> None:
    """Run the study with a clock on each phase."""
    start = time.perf_counter()
    import jax

    from tbcal import cli
    from tbcal.studies import run, stages

    from .timing import rounded

    spent: Any = Counter({"Import": time.perf_counter() - start})
    sizes: list[float] = []

    def timed(function: Callable[..., Any], phase: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments)
            spent[phase] += time.perf_counter() - began
            if phase == "Report":
                done = arguments[0]
                fits = [done.stages["joint"]] if "joint" in done.stages else done.places.values()
                sizes.extend(fit.diagnosis.statistics["ess"] for fit in fits)
            return result

        return call

    def note(event: str, seconds: float, fun_name: Any = "", **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            spent["Compiling"] += seconds
        elif event.endswith("mlir_module_duration") or fun_name in ("sharded", "_advance"):
            spent["Tracing"] += seconds  # traces nest, so only the outermost count

    jax.monitoring.register_event_duration_secs_listener(note)
    for name, phase in _PHASES.items():
        module = run if name == "set_up" else stages
        setattr(module, name, timed(getattr(module, name), phase))
    with contextlib.redirect_stdout(sys.stderr):
        cli.app(["run", *sys.argv[1:]], standalone_mode=False)
    spent["All, s"] = time.perf_counter() - start
    spent["Fit"] = spent["All, s"] - sum(spent[phase] for phase in ("Import", *_PHASES.values()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = [f"{spent[column]:,.0f}" for column in COLUMNS[:8]]
    figures += [f"{peak / (1e9 if sys.platform == 'darwin' else 1e6):.1f}", f"{min(sizes):,.0f}"]
    print(" | ".join([*figures, rounded(sum(sizes) / spent["Fit"])]))


if __name__ == "__main__":
    main()
