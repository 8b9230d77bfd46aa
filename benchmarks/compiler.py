"""Compiling and timing the contenders that are written in C."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from . import harness

FLAGS = (
    *("-O3", "-march=native", "-fno-signed-zeros", "-fno-math-errno", "-fopenmp-simd"),
    *("-shared", "-fPIC"),
)


def find() -> str | None:
    """The C compiler, if there is one."""
    return shutil.which(os.environ.get("CC", "cc"))


def load(source: Path, header: str) -> ctypes.CDLL:
    """Compile a file that includes `header` as model.h."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "model.h").write_text(header)
        library = Path(folder, "model.so")
        subprocess.run([find(), *FLAGS, "-I", folder, source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


def time_c(build: Callable[[], harness.Run], draws: np.ndarray) -> None:
    """Measure what `build` returns, which takes a vector a parameter. It has no gradient."""
    if (compiler := find()) is None:
        sys.exit("no C compiler: install cc, or name one in CC")
    banner = subprocess.check_output([compiler, "--version"], text=True).splitlines()[0]
    start = time.perf_counter()
    run = build()
    harness.measure(
        draws,
        single=lambda *point: run(*point)[0],
        batch=run,
        batch_sizes=(draws.shape[1],),
        versions={"compiler": banner},
        setup_seconds=time.perf_counter() - start,
    )
