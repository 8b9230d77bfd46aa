"""Settings that must be in place before JAX starts."""

import os
import sys

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def configure_jax() -> None:
    """Turn on float64 and fast loops, and make run-time errors values. Imports nothing."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
    os.environ["XLA_FLAGS"] = with_fused_loops(os.environ.get("XLA_FLAGS", ""))
    # A failed solve in a user's own diffrax call then gives NaN instead of ending the run.
    os.environ.setdefault("EQX_ON_ERROR", "nan")


def with_fused_loops(flags: str) -> str:
    """Add the XLA option that compiles a time loop into one kernel, keeping the user's flags."""
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=10000000"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()
