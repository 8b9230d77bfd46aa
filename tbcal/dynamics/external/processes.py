"""Runs in processes of their own, so that a crash or a time limit ends only the one run."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from typing import Any

from ...errors import InputError
from .worker import KILLED, UNLOADED, Outcome

_START = (
    "import os, sys; sys.path[:] = sys.argv[1].split(os.pathsep); "
    "from tbcal.dynamics.external.worker import serve; serve()"
)
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Processes:
    """As many as there are threads that call `run` at once. Each loads a function once."""

    def __init__(self, parcel: bytes, time_limit: float | None) -> None:
        self._first = (os.getcwd(), list(sys.path), parcel)
        self._limit, self._idle = time_limit, list[subprocess.Popen]()
        weakref.finalize(self, _end_all, self._idle)

    def run(self, arguments: bytes) -> Outcome:
        """A run whose process dies is tried once more, since the cause may lie outside it."""
        outcome = self._attempt(arguments)
        return self._attempt(arguments) if outcome.kind == KILLED else outcome

    def _attempt(self, arguments: bytes) -> Outcome:
        process, outcome = self._ready()
        if not outcome.why:
            outcome = _ask(process, arguments, self._limit)
        if process.returncode is None:
            self._idle.append(process)
        return outcome

    def _ready(self) -> tuple[subprocess.Popen, Outcome]:
        with contextlib.suppress(IndexError):
            while (process := self._idle.pop()).poll() is not None:
                _end(process)
            return process, Outcome({})
        # The model's own folder comes later, so that none of its files can stand for ours.
        path = [p for p in sys.path if os.path.abspath(p) != self._first[0]]
        process = subprocess.Popen(
            [sys.executable, "-B", "-c", _START, os.pathsep.join([*path, self._first[0]])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict.fromkeys(_THREADS, "1") | os.environ,
            start_new_session=True,
        )
        if (outcome := _ask(process, self._first, None)).kind == UNLOADED:
            _end(process)
            raise InputError(f"The model cannot be loaded in a process of its own. {outcome.why}")
        return process, outcome


def _ask(process: Any, task: Any, limit: float | None) -> Outcome:
    late = threading.Event()

    def stop() -> None:
        late.set()
        _kill(process)

    timer = threading.Timer(limit or 0, stop)
    timer.daemon = True
    try:
        if limit is not None:
            timer.start()
        pickle.dump(task, process.stdin)
        process.stdin.flush()
        outcome = pickle.load(process.stdout)
        timer.cancel()
        if late.is_set():
            _end(process)
        return outcome
    except (EOFError, OSError, pickle.UnpicklingError):
        timer.cancel()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(1)
        _end(process)
    if late.is_set():
        return Outcome({}, f"A run passed its time limit of {limit:g} s.", "time", limit or 0)
    return Outcome({}, f"The model's process {ending(process.returncode)}.", KILLED)


def ending(status: int) -> str:
    """How a process ended."""
    if status >= 0:
        return f"ended with status {status}"
    return f"was stopped by signal {-status} ({signal.strsignal(-status)})"


def _kill(process: Any) -> None:
    with contextlib.suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()


def _end(process: Any) -> None:
    _kill(process)
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            pipe.close()


def _end_all(processes: list[subprocess.Popen]) -> None:
    while processes:
        _end(processes.pop())
