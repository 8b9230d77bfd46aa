"""Running a benchmark in a process of its own."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent


def call(*command: str | Path, **options: Any) -> str:
    """A command's output; a failure is raised with the last line of its errors."""
    done = subprocess.run(
        command, cwd=HERE.parent, capture_output=True, text=True, check=False, **options
    )
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        reason = (done.stderr.strip() or f"exit status {done.returncode}").splitlines()[-1]
        raise ChildProcessError(reason.replace("|", "/"))
    return done.stdout


def pin(cores: int) -> Callable[[], None] | None:
    """What a child process calls to keep to the last `cores`, where the system allows it."""
    if not hasattr(os, "sched_setaffinity"):
        return None
    return partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[-cores:])
